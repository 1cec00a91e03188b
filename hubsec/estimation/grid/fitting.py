"""Fits a grid's line data, and its meters' gains, offsets and noise, to attack-free readings.

The case gives the prior. Each round estimates every row's state, and takes a Gauss-Newton step
in the parameters p on what the states cannot absorb:

    (sum over rows of A' R^-1 Omega R^-1 A + prior) step = sum over rows of A' R^-1 r - prior p

with A the derivative of h - z by p. Conjugate gradients solve this without forming the matrix, so
the work grows with the grid and not with its square. The noise follows by restricted maximum
likelihood.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from hubsec.estimation.grid.accuracy import Accuracy
from hubsec.estimation.grid.wls import GridEstimator
from hubsec.support import Bools, Floats, Ints
from hubsec.system.circuit import Branches, Circuit

_LINE_KEYS = ("resistance", "reactance", "charging", "tap")
_LINE_PRIOR, _TAP_PRIOR, _GAIN_PRIOR = 0.1, 0.01, 0.02  # deviations, as shares
# Where a meter's noise cannot be told from its neighbours', more rows only bias its gain. So
# against that prior the history counts as this many.
_GAIN_ROWS = 150
_SMALL_SHUNT = 0.01  # of a line's full scale
_CURVATURE_ROWS, _CG_STEPS = 96, 150
_LEAST_NOISE = 0.02  # of the nominal noise


class Calibrated(NamedTuple):
    """A grid as its history shows it. `parameters` are in deviations of their priors."""

    circuit: Circuit
    accuracy: Accuracy
    parameters: Floats


class Rows(NamedTuple):
    """A history: rows by meters of readings, and rows by lines that were out of service."""

    readings: Floats
    opened: Bools

    def at(self, rows: Ints | slice) -> "Rows":
        return Rows(self.readings[rows], self.opened[rows])


def _line_priors(circuit: Circuit) -> Floats:
    """`_LINE_KEYS` by lines. A case that was written for DC says nothing of two of them."""
    lines = circuit.branches
    size, unknown = np.hypot(lines.resistance, lines.reactance), not lines.resistance.any()
    rated = circuit.full_scale[len(circuit.devices) : circuit.active] / 100
    transformer = (lines.tap != 1) | (lines.charging == 0)
    return np.array(
        [
            _LINE_PRIOR * np.abs(lines.resistance) + size * (0.3 if unknown else 0.005),
            _LINE_PRIOR * size,
            _LINE_PRIOR * np.abs(lines.charging) + rated * _SMALL_SHUNT * (10 if unknown else 0.1),
            _TAP_PRIOR * np.where(transformer, 1.0, 0.01),
        ]
    )


def _moved(lines: Branches, change: Floats) -> Branches:
    return lines._replace(
        **{k: getattr(lines, k) + d for k, d in zip(_LINE_KEYS, change, strict=True)}
    )


class GridFitter:
    """Fits from the `estimator`'s circuit and the `nominal` accuracy. It changes that circuit."""

    def __init__(self, estimator: GridEstimator, nominal: Accuracy) -> None:
        self.estimator, self.case, self.nominal = estimator, estimator.circuit, nominal
        self.line_priors = _line_priors(self.case)
        self.shunt_prior = _LINE_PRIOR * np.abs(self.case.shunt_susceptance)
        sizes = self.line_priors.size, len(self.shunt_prior), len(nominal.gain), len(nominal.gain)
        self._ends = np.cumsum(sizes)
        self.prior = np.ones(self._ends[-1])  # each parameter's weight

    def split(self, parameters: Floats) -> list[Floats]:
        """Those of the lines, the shunts, the gains and the offsets."""
        lines, *others = np.split(parameters, self._ends[:-1])
        return [lines.reshape(self.line_priors.shape), *others]

    def start(self) -> Calibrated:
        nominal = self.nominal
        return Calibrated(self.case, nominal._replace(fitted=True), np.zeros(self._ends[-1]))

    def _applied(self, parameters: Floats, noise: Accuracy) -> Calibrated:
        lines, shunts, gains, offsets = self.split(parameters)
        circuit = replace(
            self.case,
            branches=_moved(self.case.branches, lines * self.line_priors),
            shunt_susceptance=self.case.shunt_susceptance + shunts * self.shunt_prior,
        )
        gain, offset = self.nominal.gain * (1 + _GAIN_PRIOR * gains), self.nominal.floor * offsets
        return Calibrated(circuit, noise._replace(gain=gain, offset=offset), parameters)

    def improved(
        self, known: Calibrated, rows: Rows, rounds: int, *, noise: bool = True
    ) -> Calibrated:
        """Go on from what is `known`. Unless `noise` is set, that stays as it is."""
        self.split(self.prior)[2][:] = max(len(rows.readings) / _GAIN_ROWS, 1.0)
        sample, stands_for = _spanning(rows.readings, _CURVATURE_ROWS)
        for _ in range(rounds):
            self.estimator.change_circuit(known.circuit)
            whole, part = (_Linearised(self, known, each) for each in (rows, rows.at(sample)))
            descent = whole.transposed(whole.weighted) - self.prior * known.parameters
            step = part.newton_step(descent, stands_for)
            # The sample gives the direction, and all rows the length.
            step *= descent @ step / max(float(step @ whole.curvature(step)), 1e-300)
            accuracy = whole.noise(known.accuracy) if noise else known.accuracy
            known = self._applied(known.parameters + step, accuracy)
        self.estimator.change_circuit(known.circuit)
        return known


def _spanning(readings: Floats, count: int) -> tuple[Ints, Floats]:
    """Rows that lie far apart, rare states included, and how many rows lie nearest to each."""
    known = np.isfinite(readings)
    filled = np.where(
        known, readings, np.nansum(readings, axis=0) / np.maximum(known.sum(axis=0), 1)
    )
    points = (filled - filled.mean(axis=0)) / np.maximum(np.abs(filled).max(axis=0), 1e-12)
    lengths, chosen = (points**2).sum(axis=1), [0]
    distance, nearest = np.full(len(points), np.inf), np.zeros(len(points), dtype=int)
    for k in range(min(count, len(points))):
        new = lengths - 2 * points @ points[chosen[k]] + lengths[chosen[k]]
        nearest[new < distance], distance = k, np.minimum(distance, new)
        # Every other row is spread evenly over time, so that usual states have their share.
        chosen.append(int(distance.argmax()) if k % 2 else k * len(points) // count)
    return np.array(chosen[:-1]), np.bincount(nearest, minlength=len(chosen) - 1) * 1.0


class _Linearised:
    """The rows' estimates, with A as a map from parameters to quantities by rows."""

    def __init__(self, fitter: GridFitter, known: Calibrated, rows: Rows) -> None:
        self._fitter, self._estimator = fitter, (estimator := fitter.estimator)
        circuit, closed = known.circuit, np.ascontiguousarray(~rows.opened.T)
        values = known.accuracy.corrected(rows.readings)
        deviations = np.ascontiguousarray(known.accuracy.deviations(values).T)
        values = np.ascontiguousarray(values.T)
        measured = estimator.measured(values, deviations)
        unseen = estimator.observability.of(measured.weights > 0, closed).unseen
        with np.errstate(all="ignore"):
            self._solution = solution = estimator.solve(measured, closed, unseen)
        self._weights, self._factors = measured.weights * solution.converged, measured.factors
        self.weighted = solution.weighted * solution.converged
        self._pull, self._variance = (
            a * solution.converged for a in estimator.by_meters(measured, solution)
        )
        # The reconciled values, as the noise in the readings would pull every gain towards 0.
        self._values = np.nan_to_num(values - deviations**2 * self._pull)
        angle, magnitude = np.split(solution.state, 2)
        voltage, lines = magnitude * np.exp(1j * angle), circuit.branches
        start, end = voltage[lines.start], voltage[lines.end]
        self._squares, self._by_lines = magnitude**2, []
        for change in 1e-4 * np.eye(len(_LINE_KEYS))[:, :, None] * fitter.line_priors:
            pairs = zip(_moved(lines, change).admittances(), lines.admittances(), strict=True)
            ff, ft, tf, tt = (1e4 * (new - old)[:, None] * closed for new, old in pairs)
            sent, arriving = (
                start * (ff * start + ft * end).conj(),
                end * (tf * start + tt * end).conj(),
            )
            self._by_lines.append(np.stack([sent.real, sent.imag, arriving.real, arriving.imag], 1))
        at, own = circuit.quantities, np.arange(len(lines.start))
        quantities = [at.line_p.start + own, at.line_q.start + own]
        quantities += [
            kind.start + bus for bus in (lines.start, lines.end) for kind in (at.bus_p, at.bus_q)
        ]
        columns = np.concatenate([4 * own + k for k in (0, 1, 0, 1, 2, 3)])
        self._to_quantities = sparse.csr_array(
            (np.ones(len(columns)), (np.concatenate(quantities), columns)),
            (at.passive.stop, 4 * len(own)),
        )
        self._to_lines = self._to_quantities.T.tocsr()
        self._slopes = np.stack(self._by_lines, 1).reshape(len(own), len(_LINE_KEYS), -1)
        self._by_lines.clear()

    def _applied(self, parameters: Floats) -> Floats:
        """A p."""
        fitter, estimator, count = self._fitter, self._estimator, self._values.shape[1]
        lines, shunts, gains, offsets = fitter.split(parameters)
        found = self._to_quantities @ (lines.T[:, None] @ self._slopes).reshape(-1, count)
        found[fitter.case.quantities.bus_q] -= (shunts * fitter.shunt_prior)[
            :, None
        ] * self._squares
        readings = (
            _GAIN_PRIOR * gains[:, None] * self._values + (offsets * fitter.nominal.floor)[:, None]
        )
        return np.asarray(
            found - estimator.by_quantity @ (self._factors * readings[estimator.term_meter])
        )

    def transposed(self, weighted: Floats) -> Floats:
        """A' y, summed over the rows."""
        fitter, estimator = self._fitter, self._estimator
        lines = self._slopes @ (self._to_lines @ weighted).reshape(len(self._slopes), -1, 1)
        shunts = (weighted[fitter.case.quantities.bus_q] * self._squares).sum(axis=1)
        meters = estimator.by_meter @ (self._factors * weighted[estimator.term_quantity])
        return np.concatenate(
            [
                lines[:, :, 0].T.ravel(),
                -fitter.shunt_prior * shunts,
                -_GAIN_PRIOR * (meters * self._values).sum(axis=1),
                -fitter.nominal.floor * meters.sum(axis=1),
            ]
        )

    def curvature(self, parameters: Floats, stands_for: Floats | float = 1.0) -> Floats:
        """The matrix of the module's equation, times `parameters`."""
        solver, solution, change = self._estimator.solver, self._solution, self._applied(parameters)
        absorbed = solver.solve(
            solution.factor, solver.gradient(solution.jacobian, self._weights * change)
        )
        left = self._weights * (change - solver.product(solution.jacobian, absorbed))
        return self.transposed(left * stands_for) + self._fitter.prior * parameters

    def newton_step(self, descent: Floats, stands_for: Floats) -> Floats:
        size, rng = len(descent), np.random.default_rng(0)
        # The matrix's diagonal is the mean square of A' y, for residuals y of random readings.
        solver, solution, diagonal = (
            self._estimator.solver,
            self._solution,
            self._fitter.prior.copy(),
        )
        for _ in range(16):
            noise = np.sqrt(self._weights * stands_for) * rng.standard_normal(self._weights.shape)
            absorbed = solver.solve(solution.factor, solver.gradient(solution.jacobian, noise))
            left = noise - self._weights * solver.product(solution.jacobian, absorbed)
            diagonal += self.transposed(left) ** 2 / 16
        matrix = LinearOperator((size, size), lambda p: self.curvature(p, stands_for), dtype=float)
        inverse = sparse.diags_array(1 / diagonal)
        return np.asarray(cg(matrix, descent, rtol=1e-4, maxiter=_CG_STEPS, M=inverse)[0])

    def noise(self, accuracy: Accuracy) -> Accuracy:
        """Scale each part of a meter's noise by how large the residuals are where it counts."""
        checked, nominal, parts = self._variance > 0, self._fitter.nominal, {}
        for key, size in (("share", self._values**2), ("floor", 1.0)):
            seen, expected = (
                (a * size * checked).sum(axis=1) for a in (self._pull**2, self._variance)
            )
            ratio = np.divide(seen, expected, np.ones_like(seen), where=expected > 0)
            least = _LEAST_NOISE * getattr(nominal, key)
            parts[key] = np.maximum(getattr(accuracy, key) * np.sqrt(ratio), least)
        return accuracy._replace(share=parts["share"], floor=parts["floor"])
