"""Fits a grid's line data, and its meters' gains, offsets and noise, to attack-free readings.

The case gives the prior. Each round estimates every row's state, and takes a Gauss-Newton step
in the parameters p on what the states cannot absorb:

    (sum over rows of A' R^-1 Omega R^-1 A + prior) step = sum over rows of A' R^-1 r - prior p

with A the derivative of h - z by p. Conjugate gradients solve this without forming the matrix, so
the work grows with the grid and not with its square. The noise follows by restricted maximum
likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from hubsec.estimation.grid.accuracy import Accuracy
from hubsec.estimation.grid.parameters import LINE_KEYS, Calibrated, Groups, Parameters, moved
from hubsec.estimation.grid.wls import GridEstimator
from hubsec.support import Bools, Floats, Ints
from hubsec.system.circuit import Circuit

# Where a meter's noise cannot be told from its neighbours', more rows only bias its gain. So
# against that prior the history counts as this many.
_GAIN_ROWS = 150
_CURVATURE_ROWS, _CG_STEPS, _PROBES = 96, 150, 16
_LEAST_NOISE = 0.02  # of the nominal noise
_LARGEST_SHARE = 0.05
_STEADY = 0.02  # keeps the two parts of the noise as they are, where a reading hardly varies
_FIRST_DAMPING, _PATIENCE = 3.0, 3  # rounds may be multiplied by the latter
_SETTLED = 0.003  # a change in the misfit, as a share
_NUDGE = 1e-4  # of a prior, for derivatives by differences


class GridRows(NamedTuple):
    """A history: rows by meters of readings, and rows by lines that were out of service."""

    readings: Floats
    opened: Bools

    def at(self, rows: Ints) -> "GridRows":
        return GridRows(self.readings[rows], self.opened[rows])


def improved(
    estimator: GridEstimator,
    parameters: Parameters,
    known: Calibrated,
    rows: GridRows,
    rounds: int,
    *,
    noise: bool = True,
) -> Calibrated:
    """Go on from what is `known` for some `rounds`, and more while the misfit still falls.

    This leaves the `estimator` with the new circuit.
    Unless `noise` is set, the meters' noise stays as it is.
    """
    prior = np.ones(len(known.parameters))
    parameters.grouped(prior).gains[:] = max(len(rows.readings) / _GAIN_ROWS, 1.0)
    sample, stands_for = _spanning(rows.readings, _CURVATURE_ROWS)

    def linearised(at: Calibrated, rows: GridRows = rows) -> _Linearised:
        estimator.change_circuit(at.circuit)
        return _Linearised(estimator, parameters, at, rows)

    whole, damping = linearised(known), _FIRST_DAMPING
    for number in range(_PATIENCE * rounds):
        descent = whole.transposed(whole.weighted) - prior * known.parameters
        # The sample gives the step's direction, and all rows its length.
        held = prior + damping
        step = linearised(known, rows.at(sample)).newton_step(descent, held, stands_for)
        step *= descent @ step / max(float(step @ (whole.curvature(step) + held * step)), 1e-300)
        expected = descent @ step / len(rows.readings) / max(whole.misfit, 1.0)
        trial = parameters.at(known.parameters + step, known.accuracy)
        after = linearised(trial)
        gained = (whole.misfit - after.misfit) / max(whole.misfit, 1.0)
        # Levenberg and Marquardt: where a step fails its promise, the next is held back more.
        damping *= 0.2 if gained > expected / 2 - _SETTLED else 10.0
        if gained > -_SETTLED and after.converged > whole.converged - 0.02:
            known, whole = trial, after
            if noise:
                known = parameters.at(known.parameters, whole.noise(known.accuracy))
                whole = linearised(known)
        if number + 1 >= rounds and expected < _SETTLED:
            break
    estimator.change_circuit(known.circuit)
    return known


def _spanning(readings: Floats, count: int) -> tuple[Ints, Floats]:
    """Rows that lie far apart, rare states included, and how many rows lie nearest to each."""
    known = np.isfinite(readings)
    mean = np.nansum(readings, axis=0) / np.maximum(known.sum(axis=0), 1)
    filled = np.where(known, readings, mean)
    points = (filled - mean) / np.maximum(np.abs(filled).max(axis=0), 1e-12)
    lengths, chosen = (points**2).sum(axis=1), [0]
    distance, nearest = np.full(len(points), np.inf), np.zeros(len(points), dtype=int)
    for k in range(min(count, len(points))):
        new = lengths - 2 * (points @ points[chosen[k]]) + lengths[chosen[k]]
        nearest[new < distance], distance = k, np.minimum(distance, new)
        # Every other row is spread evenly over time, so that usual states have their share.
        chosen.append(int(distance.argmax()) if k % 2 else k * len(points) // count)
    return np.array(chosen[:-1]), np.bincount(nearest, minlength=len(chosen) - 1).astype(float)


def _line_slopes(circuit: Circuit, priors: Floats, state: Floats, closed: Bools) -> Floats:
    """Lines by `LINE_KEYS` by (P and Q at the start, then at the end, each for all rows)."""
    angle, magnitude = np.split(state, 2)
    voltage, lines, slopes = magnitude * np.exp(1j * angle), circuit.branches, []
    start, end = voltage[lines.start], voltage[lines.end]
    for only in np.eye(len(LINE_KEYS)):
        nudged = moved(lines, _NUDGE * only[:, None] * priors).admittances()
        pairs = zip(nudged, lines.admittances(), strict=True)
        ff, ft, tf, tt = ((new - old)[:, None] / _NUDGE * closed for new, old in pairs)
        sent = start * (ff * start + ft * end).conj()
        arriving = end * (tf * start + tt * end).conj()
        slopes.append(np.hstack([sent.real, sent.imag, arriving.real, arriving.imag]))
    return np.stack(slopes, axis=1)


def _line_sums(circuit: Circuit) -> sparse.csr_array:
    """From each line's four powers to the quantities that hold them."""
    at, lines, own = circuit.quantities, circuit.branches, np.arange(len(circuit.lines))
    places = [
        *((at.line_p.start + own, 0), (at.line_q.start + own, 1)),
        *((at.bus_p.start + lines.start, 0), (at.bus_q.start + lines.start, 1)),
        *((at.bus_p.start + lines.end, 2), (at.bus_q.start + lines.end, 3)),
    ]
    rows, columns = np.hstack([(quantity, 4 * own + power) for quantity, power in places])
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (at.passive.stop, 4 * len(own)))


class _Linearised:
    """The rows' estimates, with A as a map from parameters to quantities by rows."""

    def __init__(
        self, estimator: GridEstimator, parameters: Parameters, known: Calibrated, rows: GridRows
    ) -> None:
        self._estimator, self._parameters = estimator, parameters
        closed = np.ascontiguousarray(~rows.opened.T)
        values = known.accuracy.corrected(rows.readings)
        deviations = np.ascontiguousarray(known.accuracy.deviations(values).T)
        measured = estimator.measurements.of(np.ascontiguousarray(values.T), deviations)
        unseen = estimator.observability.of(measured.weights > 0, closed).unseen
        self._solution = solution = estimator.solve(measured, closed, unseen)
        used, (pull, variance) = solution.converged, estimator.by_meters(measured, solution)
        self._weights, self._factors = measured.weights * used, measured.factors
        self.weighted = solution.weighted * used
        self._pull = pull * used
        self._variance = variance * used
        squares = self._weights * (measured.values - solution.fitted) ** 2
        self.misfit, self.converged = float(squares.sum() / max(used.sum(), 1)), float(used.mean())
        # The reconciled values, as the noise in the readings would pull every gain towards 0.
        self._values = np.ascontiguousarray(np.nan_to_num(values.T - deviations**2 * self._pull))
        self._negative = np.minimum(self._values, 0.0)
        self._squares = solution.state[len(known.circuit.buses) :] ** 2
        self._slopes = _line_slopes(known.circuit, parameters.priors.lines, solution.state, closed)
        self._to_quantities = _line_sums(known.circuit)
        self._to_lines = self._to_quantities.T.tocsr()

    def _applied(self, vector: Floats) -> Floats:
        """A p."""
        parameters, estimator = self._parameters, self._estimator
        change = parameters.grouped(vector * parameters.deviations)
        powers = parameters.grouped(vector).lines.T[:, None] @ self._slopes
        found = self._to_quantities @ powers.reshape(-1, self._values.shape[1])
        found[parameters.case.quantities.bus_q] -= change.shunts[:, None] * self._squares
        readings = change.gains[:, None] * self._values + change.offsets[:, None]
        readings += change.reverse_gains[:, None] * self._negative
        found -= estimator.measurements.to_quantities(self._factors, readings)
        return np.asarray(found)

    def transposed(self, weighted: Floats) -> Floats:
        """A' y, summed over the rows."""
        priors, estimator = self._parameters.priors, self._estimator
        powers = (self._to_lines @ weighted).reshape(len(self._slopes), -1, 1)
        reactive = weighted[estimator.circuit.quantities.bus_q]
        meters = estimator.measurements.to_meters(self._factors, weighted)
        return Groups(
            (self._slopes @ powers)[:, :, 0].T,
            -priors.shunts * np.vecdot(reactive, self._squares),
            -priors.gains * np.vecdot(meters, self._values),
            -priors.reverse_gains * np.vecdot(meters, self._negative),
            -priors.offsets * meters.sum(axis=1),
        ).joined()

    def _unabsorbed(self, weighted: Floats) -> Floats:
        """The weighted residuals that these weighted errors would leave."""
        solver, solution = self._estimator.solver, self._solution
        states = solver.solve(solution.factor, solver.gradient(solution.jacobian, weighted))
        return weighted - self._weights * solver.product(solution.jacobian, states)

    def curvature(self, vector: Floats, stands_for: Floats | float = 1.0) -> Floats:
        """The sum in the module's equation, times a vector of parameters."""
        return self.transposed(self._unabsorbed(self._weights * self._applied(vector)) * stands_for)

    def newton_step(self, descent: Floats, prior: Floats, stands_for: Floats) -> Floats:
        # The matrix's diagonal is the mean square of A' y, for residuals y of random readings.
        rng, deviations = np.random.default_rng(0), np.sqrt(self._weights * stands_for)
        noises = (deviations * rng.standard_normal(deviations.shape) for _ in range(_PROBES))
        diagonal = prior + np.mean([self.transposed(self._unabsorbed(n)) ** 2 for n in noises], 0)
        matrix = LinearOperator(
            (len(prior),) * 2, lambda p: self.curvature(p, stands_for) + prior * p, dtype=float
        )
        inverse = sparse.diags_array(1 / diagonal)
        return np.asarray(cg(matrix, descent, rtol=1e-4, maxiter=_CG_STEPS, M=inverse)[0])

    def noise(self, accuracy: Accuracy) -> Accuracy:
        """Scale each meter's noise by the size of its residuals.

        How they grow with the reading tells what part of it is a share, and what a floor.
        """
        squares, nominal = self._pull**2 * (self._variance > 0), self._parameters.nominal
        # Rows count by how much of the meter's own noise shows in them.
        noise = accuracy.deviations(self._values.T).T ** 2
        seen, expected = squares * noise, self._variance * noise
        total = np.maximum(expected.sum(axis=1), 1e-300)
        ratio = np.where(expected.any(axis=1), seen.sum(axis=1) / total, 1.0).clip(1e-3)
        mean_square = np.maximum((self._values**2).mean(axis=1), 1e-300)
        variance = accuracy.share**2 * mean_square + accuracy.floor**2
        # The slope of the variance's logarithm in the part that is a share.
        slope = (self._values**2 / mean_square[:, None] - 1) * variance[:, None] / noise
        excess = ((seen / ratio[:, None] - expected) * slope).sum(axis=1)
        change = excess / ((expected * slope**2).sum(axis=1) + _STEADY * total)
        part = np.clip(1 - accuracy.floor**2 / variance + change.clip(-0.3, 0.3), 0.01, 0.99)
        # A reading that is mostly noise must not set its own sigma.
        most = np.maximum(_LARGEST_SHARE, nominal.share) ** 2 * mean_square
        part = np.minimum(part, most / (ratio * variance))
        share, floor = np.sqrt(ratio * variance * np.array([part / mean_square, 1 - part]))
        return accuracy._replace(
            share=np.maximum(share, _LEAST_NOISE * nominal.share),
            floor=np.maximum(floor, _LEAST_NOISE * nominal.floor),
        )
