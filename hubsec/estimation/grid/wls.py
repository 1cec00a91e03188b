"""The weighted least-squares state of a grid, row by row (Abur and Exposito 2004, chapters 2, 5).

    minimise  J(x) = sum of ((z - h(x)) / sigma)^2        by Gauss-Newton steps
    Omega = R - H (H' R^-1 H)^-1 H'                       the covariance of the residuals
    normalised residual = (z - h(x)) / sqrt(diag(Omega))

The meters at a bus add up to one measurement z of its injection, so they share its residual. A
bus with no device injects exactly nothing. Each row sets out from a flat state, so no row depends
on another.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hubsec.estimation.grid.equations import AcEquations, DcEquations
from hubsec.estimation.grid.observability import Observability
from hubsec.optimize.least_squares import PINNED, Factor, SparseLeastSquares
from hubsec.support import Bools, Floats, Ints
from hubsec.system.circuit import Circuit

_TOLERANCE = 5e-8  # the error left in the state, in radians and per unit
_NEAR_ENOUGH = 2e-4  # a last step, far below what the meters can tell
_FULL_STEPS, _MOST_STEPS = 3, 40
_LARGEST_STEP = 1.0
_EXACT = 1e4  # the weight of a zero injection, against the median one
_GUESS = 400.0  # the weight of the flat value for a state that nothing measures
_UNCHECKED = 1e-6  # the share of an error that shows in its residual, below which none does
_CACHE_ENTRIES = 2**19


class Fit(NamedTuple):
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

    def rows(self, rows: Any) -> "Fit":
        return Fit(*(each[rows] for each in self))

    def put(self, rows: Ints, other: "Fit") -> None:
        for own, new in zip(self, other, strict=True):
            own[rows] = new


class Measured(NamedTuple):
    """The quantities that some readings give. Each has a column for each row."""

    values: Floats
    weights: Floats  # 1 / sigma^2, or 0
    factors: Floats  # by term
    missing: Floats  # how many of a quantity's meters have no reading


class Solution(NamedTuple):
    """The last Gauss-Newton step. Each has a column for each row."""

    state: Floats
    fitted: Floats  # h
    weighted: Floats  # R^-1 (z - h), with the multipliers of the zero injections
    jacobian: Floats
    factor: Factor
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
        terms, quantities = circuit.terms, len(self.equations.modelled)
        column = np.full(len(circuit.meters), -1)
        column[meters] = np.arange(len(meters))
        kept = column[terms.meter] >= 0
        self.term_quantity, self.term_meter = terms.quantity[kept], column[terms.meter[kept]]
        self._forward, self._backward = terms.forward[kept, None], terms.backward[kept, None]
        ones, index = np.ones(kept.sum()), np.arange(kept.sum())
        self.by_quantity = sparse.csr_array(
            (ones, (self.term_quantity, index)), (quantities, len(index))
        )
        self.by_meter = sparse.csr_array(
            (ones, (self.term_meter, index)), (len(meters), len(index))
        )
        self._first_term = np.unique(self.term_meter, return_index=True)[1]
        self._absent = np.bincount(terms.quantity[~kept], minlength=quantities)[:, None]
        self._empty = (
            np.bincount(terms.quantity, minlength=quantities) == 0
        ) & self.equations.modelled
        pattern = self.equations.pattern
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

    @cached_property
    def line_meters(self) -> Ints:
        """Lines by (active, reactive): where their meters stand among the readings, or -1."""
        column = np.full(len(self.circuit.meters), -1)
        column[self.meters] = np.arange(len(self.meters))
        return column[: 2 * self.circuit.active].reshape(2, -1).T[len(self.circuit.devices) :]

    def fit(
        self,
        readings: Floats,
        deviations: Floats,
        opened: Bools | None = None,
        dead: Bools | None = None,
    ) -> Fit:
        """Estimate from rows by meters of readings, NaN where missing, and of their sigma.

        `opened` is rows by lines out of service, and `dead` rows by buses without voltage.
        """
        if opened is None:
            opened = np.zeros((len(readings), len(self.circuit.lines)), dtype=bool)
        pieces = []
        for first in range(0, len(readings), self.lanes):
            rows = slice(first, first + self.lanes)
            columns = (np.ascontiguousarray(a[rows].T, dtype=float) for a in (readings, deviations))
            pieces.append(
                self._fit(
                    *columns, closed=~opened[rows].T, dead=None if dead is None else dead[rows].T
                )
            )
        return Fit(*(np.concatenate([a.T for a in each]) for each in zip(*pieces, strict=True)))

    def measured(self, readings: Floats, deviations: Floats, dead: Bools | None = None) -> Measured:
        """For meters by rows."""
        by_term = readings[self.term_meter]
        lacking = ~np.isfinite(by_term)
        by_term[lacking] = 0.0
        factors = np.where(by_term < 0, self._backward, self._forward)
        missing = self.by_quantity @ lacking.astype(float) + self._absent
        variances = self.by_quantity @ (factors * deviations[self.term_meter]) ** 2
        usable = (missing == 0) & (variances > 0)
        weights = np.divide(1.0, variances, np.zeros_like(variances), where=usable)
        if self._empty.any():
            powers = weights[: self.circuit.quantities.voltage.start]
            logs = np.log(powers, np.zeros_like(powers), where=powers > 0)
            weights[self._empty] = _EXACT * np.exp(logs.sum(0) / np.maximum((powers > 0).sum(0), 1))
        if dead is not None:
            weights[dead[self.circuit.quantity_bus]] = 0.0
        return Measured(self.by_quantity @ (factors * by_term), weights, factors, missing)

    def solve(
        self, measured: Measured, closed: Bools, unseen: Bools, steps: int = _MOST_STEPS
    ) -> Solution:
        """Take Gauss-Newton steps until every row has settled."""
        equations, solver, weights = self.equations, self.solver, measured.weights
        flat, in_service = equations.flat[:, None], closed * 1.0
        count, target = closed.shape[1], measured.values.copy()
        state, prior = np.repeat(flat, count, axis=1), _GUESS * unseen
        prior[self.circuit.reference] = PINNED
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
        return Solution(
            state + step, fitted, weights * (target - fitted), jacobian, factor, settled
        )

    def _fit(self, *columns: Floats, closed: Bools, dead: Bools | None) -> Fit:
        """As `fit`, with a column for each row."""
        readings, deviations = columns
        measured = self.measured(readings, deviations, dead)
        weights = measured.weights
        sight = self.observability.of(weights > 0, closed)
        with np.errstate(all="ignore"):  # a gross error can send a row anywhere
            solution = self.solve(measured, closed, sight.unseen)
            if not (converged := solution.converged).all():
                first = self.solve(measured, closed, sight.unseen, steps=1)
                for own, other in zip(solution.arrays(), first.arrays(), strict=True):
                    own[:, ~converged] = other[:, ~converged]
        pull, variance = self.by_meters(measured, solution)
        sensitivity = np.sqrt(variance)
        estimates = readings - np.where(variance > 0, deviations**2 * pull, 0.0)
        if not np.isfinite(readings).all():
            estimates = self._filled(
                estimates, measured, solution, sight.unobservable & sight.unseen.any(0)
            )
        unseen = len(solution.state) - len(self.circuit.reference) - sight.unseen.sum(axis=0)
        return Fit(
            solution.state,
            sight.unobservable,
            converged,
            (weights * (measured.values - solution.fitted) ** 2).sum(axis=0),
            (weights > 0).sum(axis=0) - unseen,
            np.divide(pull, sensitivity, np.zeros_like(pull), where=variance > 0),
            sensitivity,
            estimates,
            np.isfinite(readings)
            & (self.by_meter @ (~sight.critical & (weights > 0))[self.term_quantity] == 0),
        )

    def by_meters(self, measured: Measured, solution: Solution) -> tuple[Floats, Floats]:
        """Meters by rows: each one's residual over its sigma squared, and the variance of that."""
        weights, factors, quantity = measured.weights, measured.factors, self.term_quantity
        shown = 1 - weights * self.solver.explained(solution.factor, solution.jacobian)
        variances = np.where(shown > _UNCHECKED, weights * shown, 0.0)
        return (
            self.by_meter @ (factors * solution.weighted[quantity]),
            self.by_meter @ (factors**2 * variances[quantity]),
        )

    def _filled(
        self, estimates: Floats, measured: Measured, solution: Solution, unobservable: Bools
    ) -> Floats:
        """A missing reading follows from the state, unless another of its sum is missing too."""
        term, blind = self._first_term, np.zeros(measured.values.shape, dtype=bool)
        if unobservable.any():
            blind = self.solver.product(np.abs(solution.jacobian), unobservable * 1.0) > 0
        quantity = self.term_quantity[term]
        rest = (solution.fitted - measured.values)[quantity]
        implied = rest / self._forward[term]
        implied = np.where(implied < 0, rest / self._backward[term], implied)
        told = (measured.missing[quantity] == 1) & ~blind[quantity]
        return np.where(np.isfinite(estimates), estimates, np.where(told, implied, np.nan))
