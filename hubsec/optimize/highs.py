"""Keeps a program inside HiGHS, so that a re-solve sends only the numbers that changed."""

import math
import time
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from highspy import Highs, HighsModelStatus, HighsStatus
from scipy import sparse

from hubsec.errors import InfeasibleError, SolveError
from hubsec.optimize.program import Program, Solution
from hubsec.optimize.running import run_with_retry
from hubsec.optimize.staged import staged_basis
from hubsec.support import Floats, Ints

_TANGENT_TOLERANCE = 1e-10  # relative error allowed in the quadratic part of the cost
_MOST_ROUNDS = 200
_INTEGRAL = 1e-7
_TIE = 1e-12  # costs that differ by this share are the same
_FEW_ROWS = 10_000
# A program within both limits is solved for each choice of its integers, which is several times
# quicker than the setting up of a search.
_TINY_ROWS, _FEW_CHOICES = 500, 8
_TOLERANCES = (1e-6, 1e-10)  # of a search, on how far from whole an integer may be
CHECKED_GAP = 1e-5  # what rounding the integers may add to the gap


def silent_highs() -> Highs:
    """An empty instance that prints nothing."""
    highs = Highs()
    highs.silent()
    return highs


def new_highs(
    matrix: sparse.csc_array,
    cost: Floats,
    bounds: tuple[Floats, ...],
    row_bounds: tuple[Floats, ...],
) -> Highs:
    """Return a silent HiGHS instance that holds a linear program."""
    highs = silent_highs()
    highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # Devex suits warm starts
    rows, columns = matrix.shape
    column_wise, minimise = 1, 1
    status = highs.passModel(
        *(columns, rows, matrix.nnz, column_wise, minimise, 0.0, cost, *bounds, *row_bounds),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        np.zeros(columns, dtype=np.int32),
    )
    if status == HighsStatus.kError:
        raise SolveError("the solver refused the model: its numbers are too large or too small")
    return highs


def add_rows(highs: Highs, matrix: Any, lower: Floats, upper: Floats) -> None:
    rows = sparse.csr_array(matrix)
    starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
    highs.addRows(rows.shape[0], lower, upper, rows.nnz, starts, columns, rows.data)


def add_columns(highs: Highs, cost: Floats, lower: Floats, upper: Floats) -> Ints:
    first, none = highs.getNumCol(), np.zeros(0, dtype=np.int32)
    highs.addCols(len(cost), cost, lower, upper, 0, none, none, np.zeros(0))
    return np.arange(first, first + len(cost), dtype=np.int32)


class HighsSolver:
    """Solves a `Program` again and again, each time from the previous basis.

    Quadratic costs are met by tangents, added until they are exact to 1e-10. Unlike the
    quadratic solver in HiGHS, that also works with integers and keeps the warm start.
    """

    def __init__(self, program: Program, *, presolve: bool = False) -> None:
        self.program = program
        self._presolve = presolve  # it costs most linear programs more than it saves
        self._highs: Highs | None = None
        self._sent: list[Floats] = []
        self._square = np.zeros(0)
        self._curved: Ints = np.zeros(0, dtype=int)
        self._deadline = math.inf

    def solve(self, *, gap: float = 1e-6, time_limit_s: float | None = None) -> Solution:
        """Solve to a relative `gap`, or return the best point found within the time limit."""
        self._deadline = time.monotonic() + (math.inf if time_limit_s is None else time_limit_s)
        try:
            relaxed = self._continuous(self.program.lower, self.program.upper)
            whole = relaxed.values[self.program.integer]
            # Even a hair above 0, times a huge capacity, lets a unit run while it is off.
            return relaxed if (whole == whole.round()).all() else self._search(relaxed, gap)
        except KeyboardInterrupt:
            self._highs = None  # it may still be at work
            raise

    def _search(self, relaxed: Solution, gap: float) -> Solution:
        """Every solution that counts has been solved for with its integers rounded."""
        # Rounding up is often optimal already, and gives the search a plan to fall back on.
        best, bound = self.with_integers(np.ceil(relaxed.values - _INTEGRAL)), relaxed.objective
        if not (best and replace(best, bound=bound).gap <= gap) and (choices := self._choices()):
            return self._cheapest(choices, best)
        tolerances = list(_TOLERANCES)
        for _ in range(_MOST_ROUNDS):
            if best and replace(best, bound=bound).gap <= gap:
                break
            values, proven, finished = self._branch_and_bound(best, gap, tolerances[0])
            bound = max(bound, proven)
            found = None if values is None else self.with_integers(values.round())
            if found and (best is None or found.objective < best.objective):
                best = found
            if not finished:
                if best is None:
                    raise SolveError(_OUT_OF_TIME)
                return replace(best, status="time_limit", bound=bound)
            claimed = math.inf if values is None else self.program.objective(values)
            if best and replace(best, bound=claimed).gap <= CHECKED_GAP:
                if len(self._curved):  # the tangents that have been added raise the bound
                    continue
                break
            del tolerances[0]
            if not tolerances:
                raise SolveError(TOO_LARGE)
        assert best is not None
        return replace(best, bound=bound)

    def _choices(self) -> list[tuple[int, ...]]:
        """All values that the integers can take together; none if that is not the quicker way."""
        program = self.program
        if len(program.row_lower) > _TINY_ROWS:
            return []
        low = np.ceil(program.lower[program.integer] - _INTEGRAL)
        high = np.floor(program.upper[program.integer] + _INTEGRAL)
        if not 0 < math.prod((high - low + 1).tolist()) <= _FEW_CHOICES:
            return []
        return list(product(*(range(int(a), int(b) + 1) for a, b in zip(low, high, strict=True))))

    def _cheapest(self, choices: list[tuple[int, ...]], best: Solution | None) -> Solution:
        """The best solution over all `choices`. In a tie, `best` stays."""
        values = np.zeros(len(self.program.cost))
        for choice in choices:
            values[self.program.integer] = choice
            found = self.with_integers(values)
            if found and (best is None or replace(best, bound=found.objective).gap > _TIE):
                best = found
        if best is None:
            raise InfeasibleError("no solution meets all the limits")
        return best

    def with_integers(self, values: Floats) -> Solution | None:
        """Solve with the integers held, which also gives duals. It is quick, so never cut short."""
        program, deadline = self.program, self._deadline
        self._deadline = math.inf
        try:
            return self._continuous(
                np.where(program.integer, values, program.lower),
                np.where(program.integer, values, program.upper),
            )
        except InfeasibleError:
            return None
        finally:
            self._deadline = deadline

    def _branch_and_bound(
        self, start: Solution | None, gap: float, tolerance: float
    ) -> tuple[Floats | None, float, bool]:
        """Return the best point, the proven bound, and whether the search finished."""
        program = self.program
        highs = self._send(program.lower, program.upper)
        columns = np.flatnonzero(program.integer).astype(np.int32)
        basis = highs.getBasis()
        highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
        highs.setOptionValue("mip_rel_gap", gap / 2)
        highs.setOptionValue("mip_feasibility_tolerance", tolerance)
        if start:
            highs.setSolution(len(columns), columns, start.values[columns])
        self._highs = None  # until it holds a linear program again
        finished = self._run(highs, mixed=True)
        info = highs.getInfo()
        values = np.array(highs.getSolution().col_value)[: len(program.cost)]
        found = values if info.primal_solution_status == 2 else None
        bound = info.mip_dual_bound + program.offset
        highs.changeColsIntegrality(len(columns), columns, np.zeros(len(columns), np.uint8))
        if basis.valid:
            highs.setBasis(basis)
        self._highs = highs
        return found, bound, finished

    def _continuous(self, lower: Floats, upper: Floats) -> Solution:
        program, count = self.program, len(lower)
        highs = self._send(lower, upper)
        for _ in range(_MOST_ROUNDS):
            if not self._run(highs, mixed=False):
                raise SolveError(_OUT_OF_TIME)
            solution = highs.getSolution()
            everything = np.fromiter(solution.col_value, float)
            values, modelled = everything[:count], everything[count:]
            objective = program.objective(values)
            missed = self._square[self._curved] * values[self._curved] ** 2 - modelled
            # HiGHS ignores a tangent that is violated by less than its tolerance of 1e-7.
            loose = missed > max(_TANGENT_TOLERANCE * abs(objective) / max(len(missed), 1), 3e-7)
            if not loose.any():
                duals = np.fromiter(solution.row_dual, float, len(program.row_lower))
                return Solution("optimal", values, duals, objective, objective - missed.sum())
            self._add_tangents(highs, np.flatnonzero(loose), values[self._curved][loose])
        raise SolveError("the quadratic costs did not converge")

    def _run(self, highs: Highs, *, mixed: bool) -> bool:
        """Run the solver; return False if time ran out."""
        left = max(self._deadline - time.monotonic(), 0.0)
        # The simplex compares its limit with the instance's whole life; the MIP search does not.
        highs.setOptionValue("time_limit", left + (0.0 if mixed else highs.getRunTime()))
        highs.setOptionValue("presolve", "on" if mixed or self._presolve else "off")
        status = run_with_retry(highs, _DEFINITE, mixed=mixed, presolve=True)
        return bool(status == HighsModelStatus.kOptimal)

    def _send(self, lower: Floats, upper: Floats) -> Highs:
        program, highs = self.program, self._highs
        now = [program.cost, lower, upper, program.row_lower, program.row_upper]
        rows = len(program.row_lower)
        if (
            highs is None
            or not np.array_equal(program.square, self._square)
            or highs.getNumRow() > rows + 60 * len(self._curved)  # old tangents slow each solve
        ):
            highs = self._highs = self._start(lower, upper)
        else:
            moved = [new != old for new, old in zip(now, self._sent, strict=True)]
            at = np.flatnonzero(moved[0]).astype(np.int32)
            if len(at):
                highs.changeColsCost(len(at), at, program.cost[at])
            # With the same costs the basis stays optimal but for a few rows. Perturbing the costs
            # then takes more iterations than it saves.
            few = not len(at) and not program.integer.any() and rows < _FEW_ROWS
            highs.setOptionValue("dual_simplex_cost_perturbation_multiplier", 0.0 if few else 1.0)
            at = np.flatnonzero(moved[1] | moved[2]).astype(np.int32)
            highs.changeColsBounds(len(at), at, lower[at], upper[at])
            at = np.flatnonzero(moved[3] | moved[4]).astype(np.int32)
            highs.changeRowsBounds(len(at), at, program.row_lower[at], program.row_upper[at])
        self._sent = [array.copy() for array in now]
        return highs

    def _start(self, lower: Floats, upper: Floats) -> Highs:
        program = self.program
        row_bounds = program.row_lower, program.row_upper
        highs = new_highs(program.matrix, program.cost, (lower, upper), row_bounds)
        staged = program.stages.any() and not self._presolve
        if staged and not program.square.any() and math.isinf(self._deadline):
            basis = staged_basis(program, lower, upper, new_highs)
            if basis.valid:
                highs.setBasis(basis)
        self._square = program.square.copy()
        self._curved = np.flatnonzero(self._square)
        if count := len(self._curved):
            add_columns(highs, np.ones(count), np.zeros(count), np.full(count, math.inf))
            low, high = (np.clip(b[self._curved], -1e6, 1e6) for b in (lower, upper))
            for share in (0.0, 0.25, 0.5, 0.75, 1.0):
                self._add_tangents(highs, np.arange(count), low + share * (high - low))
        return highs

    def _add_tangents(self, highs: Highs, which: Ints, at: Floats) -> None:
        """Add `modelled >= square (2 at x - at^2)` for the chosen quadratic terms."""
        count, columns = len(which), self._curved[which]
        square = self._square[columns]
        highs.addRows(
            *(count, -square * at**2, np.full(count, math.inf), 2 * count),
            np.arange(0, 2 * count, 2, dtype=np.int32),
            np.column_stack([columns, len(self._square) + which]).ravel().astype(np.int32),
            np.column_stack([-2 * square * at, np.ones(count)]).ravel(),
        )


TOO_LARGE = (
    "the solver's answer fails when its on/off decisions are rounded: a capacity or limit is too "
    "large beside the flows; lower it to about what it can really be"
)
_OUT_OF_TIME = "the time limit passed before any feasible plan was found; allow more time"
_DEFINITE = (HighsModelStatus.kOptimal, HighsModelStatus.kTimeLimit, HighsModelStatus.kInfeasible)
