"""The weighted least-squares state of a grid, row by row (Abur and Exposito 2004, chapters 2, 5).

    minimise  J(x) = sum of ((z - h(x)) / sigma)^2        by Gauss-Newton steps
    Omega = R - H (H' R^-1 H)^-1 H'                       the covariance of the residuals
    normalised residual = (z - h(x)) / sqrt(diag(Omega))

Each row sets out from a flat state, so no row's result depends on another's.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hubsec.estimation.grid.equations import AcEquations, DcEquations
from hubsec.estimation.grid.measurements import Measured, Measurements
from hubsec.estimation.grid.observability import Observability
from hubsec.optimize.least_squares import PINNED, BatchFactor, SparseLeastSquares
from hubsec.support import Bools, Floats, Ints
from hubsec.system.circuit import Circuit

_TOLERANCE = 5e-8  # the error left in the state, in radians and per unit
_NEAR_ENOUGH = 2e-4  # a last step, far below what the meters can tell
_FULL_STEPS, _USUAL_STEPS, _MOST_STEPS = 3, 5, 40
_LARGEST_STEP = 1.0
_GUESS = 400.0  # the weight of the flat value for a state that nothing measures
_UNCHECKED = 1e-6  # the share of an error that shows in its residual, below which none does
_CACHE_ENTRIES = 2**19


class GridFit(NamedTuple):
    """Each has a row for each row of readings. Meters' values are in their own units."""

    state: Floats  # angles in radians, then voltages
    unobservable: Bools  # by state
    converged: Bools  # if not, the rest is from the first step
    objective: Floats  # J, which is chi-square distributed without bad data
    freedom: Ints  # its degrees of freedom
    residuals: Floats  # normalised, by meter; 0 where a meter is missing or unchecked
    sensitivity: Floats  # by meter: what an error of 1 adds to its normalised residual
    estimates: Floats  # by meter, also where it is missing; NaN if nothing tells
    critical: Bools  # by meter

    def rows(self, rows: Any) -> "GridFit":
        return GridFit(*(each[rows] for each in self))

    def put(self, rows: Ints, other: "GridFit") -> None:
        for own, new in zip(self, other, strict=True):
            own[rows] = new


class GaussNewtonStep(NamedTuple):
    """The last Gauss-Newton step. Each has a column for each row."""

    state: Floats
    fitted: Floats  # h
    weighted: Floats  # R^-1 (z - h), with the multipliers of the zero injections
    jacobian: Floats
    factor: BatchFactor
    converged: Bools

    def arrays(self) -> tuple[Floats, ...]:
        return self.state, self.fitted, self.weighted, self.jacobian, self.factor.values


class GridEstimator:
    """Estimates from the circuit's meters at the positions `meters`, in that order."""

    def __init__(self, circuit: Circuit, meters: Ints, *, ac: bool) -> None:
        self.circuit, self.meters, self.ac = circuit, meters, ac
        self.equations = AcEquations(circuit) if ac else DcEquations(circuit)
        self.solver = SparseLeastSquares(self.equations.pattern)
        self.observability = Observability(self.equations, self.solver)
        self.measurements = Measurements(circuit, meters, self.equations.modelled)
        pattern, self._empty = self.equations.pattern, self.measurements.zero_injections
        self._empty_entries = np.flatnonzero(np.repeat(self._empty, np.diff(pattern.indptr)))
        own = pattern[self._empty]
        self._empty_states = own.indices
        self._by_empty = sparse.csr_array(
            (own.data, np.arange(own.nnz), own.indptr), (own.shape[0], own.nnz)
        )
        self.lanes = int(np.clip(_CACHE_ENTRIES // self.solver.stored_entries // 64, 1, 4)) * 64

    def change_circuit(self, circuit: Circuit) -> None:
        """Take other impedances and shunts on the same layout."""
        self.circuit, self.equations = circuit, type(self.equations)(circuit)

    def fit(
        self,
        readings: Floats,
        deviations: Floats,
        opened: Bools | None = None,
        dead: Bools | None = None,
    ) -> GridFit:
        """Estimate from rows by meters of readings, NaN where missing, and of their sigma.

        `opened` is rows by lines out of service, and `dead` rows by buses without voltage.
        """
        if opened is None:
            opened = np.zeros((len(readings), len(self.circuit.lines)), dtype=bool)
        pieces = []
        for first in range(0, len(readings), self.lanes):
            rows = slice(first, first + self.lanes)
            own, sigma = (np.ascontiguousarray(a[rows].T, float) for a in (readings, deviations))
            pieces.append(
                self._fit(own, sigma, ~opened[rows].T, None if dead is None else dead[rows].T)
            )
        return GridFit(*(np.concatenate(each, axis=-1).T for each in zip(*pieces, strict=True)))

    def _start(self, measured: Measured, closed: Floats, prior: Floats) -> Floats:
        """The flat state or, if all rows have the same meters and lines, one step on from it.

        There they have one Jacobian, so with each meter's least weight one gain matrix serves all.
        """
        flat, weights, count = self.equations.flat[:, None], measured.weights, closed.shape[1]
        least = weights.min(axis=1, keepdims=True)
        if not self.ac or (closed != closed[:, :1]).any() or weights[least[:, 0] == 0].any():
            return np.repeat(flat, count, axis=1)
        fitted, jacobian = self.equations.evaluate(flat.copy(), closed[:, :1])
        factor = self.solver.factor(jacobian, least, prior[:, :1])
        pattern = self.equations.pattern
        matrix = sparse.csr_array((jacobian[:, 0], pattern.indices, pattern.indptr), pattern.shape)
        shared = factor._replace(values=np.repeat(factor.values, count, axis=1))
        step = self.solver.solve(shared, matrix.T @ (least * (measured.values - fitted)))
        return np.asarray(
            flat + step * _LARGEST_STEP / np.abs(step).max(axis=0).clip(_LARGEST_STEP)
        )

    def solve(self, measured: Measured, closed: Bools, unseen: Bools) -> GaussNewtonStep:
        """Solve every row. One that does not converge is left at its first step."""
        with np.errstate(all="ignore"):  # a gross error can send a row anywhere
            solution, settled = self._iterate(measured, closed, unseen, _USUAL_STEPS)
            # The few slow rows begin again by themselves, so that the others need not keep up.
            slow = np.flatnonzero(~settled)
            for steps in (_MOST_STEPS, 1):
                if len(slow):
                    known = (
                        measured.at(slow),
                        closed[:, slow],
                        np.ascontiguousarray(unseen[:, slow]),
                    )
                    again = self._iterate(*known, steps)[0]
                    for own, new in zip(solution.arrays(), again.arrays(), strict=True):
                        own[:, slow] = new
                    solution.converged[slow] = again.converged & (steps > 1)
                    slow = slow[~again.converged]
        return solution

    def _iterate(
        self, measured: Measured, closed: Bools, unseen: Bools, steps: int
    ) -> tuple[GaussNewtonStep, Bools]:
        """Take up to so many Gauss-Newton steps. Also returns the rows that need no more."""
        equations, solver, weights = self.equations, self.solver, measured.weights
        flat, in_service = equations.flat[:, None], np.ascontiguousarray(closed, float)
        count, target = closed.shape[1], measured.values.copy()
        prior = _GUESS * unseen
        prior[self.circuit.reference] = PINNED
        state = self._start(measured, in_service, prior) if steps > 1 else np.repeat(flat, count, 1)
        moving, length = np.ones(count, dtype=bool), np.ones(count)
        before, size = np.zeros_like(state), np.zeros(count)
        for number in range(steps):
            fitted, jacobian = equations.evaluate(state, in_service)
            if self.ac or not number:
                factor = solver.factor(jacobian, weights, prior)
            pull = solver.gradient(jacobian, weights * (target - fitted)) + prior * (flat - state)
            step = solver.solve(factor, pull)
            # The next step would shrink at least as this one has.
            last, size = np.minimum(size, 0.1), np.abs(step).max(axis=0)
            moving &= ~((size < _TOLERANCE) | (size**2 < _TOLERANCE * last))
            if not moving.any() or number == steps - 1:
                break
            if number >= _FULL_STEPS:
                # A state that is barely measured swings to and fro. The last two steps show how
                # much of a step would end that.
                swing = (step * before).sum(axis=0) / ((before**2).sum(axis=0) + 1e-300)
                length = np.clip(length / np.maximum(1 - swing, 0.5), 0.02, 1.0)
            share = moving * np.minimum(length, _LARGEST_STEP / np.maximum(size, _TOLERANCE))
            state += share * step
            # The method of multipliers makes zero injections exact.
            moved = self._by_empty @ (jacobian[self._empty_entries] * step[self._empty_states])
            target[self._empty] -= share * (fitted[self._empty] + moved)
            before = step
        fitted += solver.product(jacobian, step)
        settled = (size < _NEAR_ENOUGH) & ~factor.singular.any(axis=0)
        if self.ac:  # the equations also hold with voltages turned negative
            settled &= (state[len(state) // 2 :] > 0).all(axis=0)
        weighted = weights * (target - fitted)
        return GaussNewtonStep(
            state + step, fitted, weighted, jacobian, factor, settled
        ), settled & ~moving

    def _fit(
        self, readings: Floats, deviations: Floats, closed: Bools, dead: Bools | None
    ) -> GridFit:
        """As `fit`, with a column for each row."""
        measurements, known = self.measurements, np.isfinite(readings)
        measured = measurements.of(readings, deviations, dead)
        used = measured.weights > 0
        sight = self.observability.of(used, closed)
        solution = self.solve(measured, closed, sight.unseen)
        pull, variance = self.by_meters(measured, solution)
        sensitivity = np.sqrt(variance)
        pull *= variance > 0
        estimates = readings - deviations**2 * pull
        if not known.all():
            blind = self.solver.product(np.abs(solution.jacobian), sight.unobservable * 1.0) > 0
            implied = measurements.implied(measured, np.where(blind, np.nan, solution.fitted))
            estimates = np.where(known, estimates, implied)
        misfit = measured.values - solution.fitted
        estimated = len(solution.state) - len(self.circuit.reference) - sight.unseen.sum(axis=0)
        return GridFit(
            solution.state,
            sight.unobservable,
            solution.converged,
            np.einsum("ij,ij,ij->j", measured.weights, misfit, misfit),
            used.sum(axis=0) - estimated,
            pull / sensitivity.clip(1e-300),
            sensitivity,
            estimates,
            known & (measurements.to_meters(1.0, used & ~sight.critical) == 0),
        )

    def by_meters(self, measured: Measured, solution: GaussNewtonStep) -> tuple[Floats, Floats]:
        """Meters by rows: each one's residual over its sigma squared, and the variance of that."""
        weights, factors = measured.weights, measured.factors
        shown = 1 - weights * self.solver.explained(solution.factor, solution.jacobian)
        return (
            self.measurements.to_meters(factors, solution.weighted),
            self.measurements.to_meters(factors**2, weights * shown * (shown > _UNCHECKED)),
        )
