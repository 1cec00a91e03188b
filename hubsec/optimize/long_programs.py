"""Solves a program over a long time, in which a few shared decisions bear on every step.

A general search would solve the whole again at its root, and then branch among thousands of
on/off decisions. Here the shared integers are branched on from a warm basis. The others are
settled one stretch of time after another, which proves nothing, so the bound is the relaxation's.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from hubsec.errors import InfeasibleError
from hubsec.optimize.branching import branch, dive
from hubsec.optimize.highs import HighsSolver, new_highs
from hubsec.optimize.program import Program, Solution
from hubsec.support import Bools, Floats, track

_WHOLE = 1e-6
_STRETCH_GAP = 1e-3
_SEARCH_GAP = 0.005  # of one stretch
_NODES = 100
_PASSES = 2
_MARGINS = (1.02, 1.1, 1.3, 2.0, 4.0)  # on the guess, until it can serve the whole time
_REACH = 0.03  # of the box, as a share of each size
FLOOR = 3e-4  # as a share of the largest size
_SMALL = 20  # times that


class LongSolver:
    """`shared` marks the columns that belong to no step; `program.stages` numbers the others'.

    `guess` has a value for the sizes among the shared columns, and NaN elsewhere.
    """

    def __init__(self, program: Program, shared: Bools, guess: Floats) -> None:
        self.program, self._shared, self._by_row = program, shared, sparse.csr_array(program.matrix)
        self._solver = HighsSolver(program, presolve=True)
        self._absent: Bools | None = None  # the sizes that are held at nothing in the solver
        self._sizes = np.flatnonzero(~np.isnan(guess))
        self._centre = guess[self._sizes]
        self._time_limit_s: float | None = None

    @contextmanager
    def _relaxed(self, lower: Floats, upper: Floats) -> Iterator[None]:
        program = self.program
        before = program.lower, program.upper, program.integer
        program.lower, program.upper, program.integer = lower, upper, np.zeros_like(before[2])
        try:
            yield
        finally:
            program.lower, program.upper, program.integer = before

    def _within(self, lower: Floats, upper: Floats, low: Floats, high: Floats) -> Solution | None:
        """The relaxation with the sizes between `low` and `high`."""
        lower, upper = lower.copy(), upper.copy()
        lower[self._sizes], upper[self._sizes] = low, high
        with self._relaxed(lower, upper), suppress(InfeasibleError):
            return self._solver.solve(time_limit_s=self._time_limit_s)
        return None

    def _implied(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The bounds, with what a row that ties one size to one integer says of that size."""
        program, lower, upper = self.program, lower.copy(), upper.copy()
        for column in np.flatnonzero(program.integer & self._shared).tolist():
            for row in program.matrix[:, [column]].indices.tolist():
                entries = self._by_row[[row]]
                terms = dict(zip(entries.indices.tolist(), entries.data.tolist(), strict=True))
                weight = terms.pop(column)
                for size, factor in terms.items() if len(terms) == 1 else ():
                    low, high = sorted((weight * lower[column], weight * upper[column]))
                    sides = program.row_lower[row] - high, program.row_upper[row] - low
                    least, most = sorted(side / factor for side in sides)
                    lower[size], upper[size] = max(lower[size], least), min(upper[size], most)
        return lower, upper

    def _linear(self, lower: Floats, upper: Floats) -> Solution:
        """The relaxation, with the sizes kept to a box that moves until it binds no more.

        A size is in every step's rows. While the sizes are fixed the simplex is quick, and it
        stays so as long as they move little.
        """
        least, most = (each[self._sizes] for each in self._implied(lower, upper))
        if (least > most).any():
            raise InfeasibleError("no solution meets all the limits")
        # A size of nothing makes all its rows tight, and the simplex crawls. So the sizes keep
        # above a floor, and those that end on it are then tried at nothing.
        floor = np.clip(FLOOR * max(self._centre.max(initial=0.0), 1.0), least, most)
        try:
            found = self._boxed(lower, upper, floor, most)
        except InfeasibleError:  # a budget may leave no room even for that
            if (floor == least).all():
                raise
            return self._boxed(lower, upper, least, most)
        sizes = self._centre
        if ((sizes <= floor + 1e-9) & (floor > least)).any():
            small = (sizes <= _SMALL * floor) & (floor > least)  # they may hold each other up
            with suppress(InfeasibleError):
                bare = self._boxed(lower, upper, *np.where(small, least, [floor, most]))
                found = min(bare, found, key=lambda each: each.objective)
        self._centre = sizes
        return found

    def _boxed(self, lower: Floats, upper: Floats, least: Floats, most: Floats) -> Solution:
        centre = np.clip(self._centre, least, most)
        if self._absent is None or (self._absent != (most == 0)).any():
            self._solver, self._absent = HighsSolver(self.program, presolve=True), most == 0
            for margin in () if (least == most).all() else _MARGINS:
                ample = np.minimum(margin * centre, most)
                if self._within(lower, upper, ample, ample):
                    centre = ample
                    break
        reach = _REACH * centre + FLOOR * max(centre.max(initial=0.0), 1.0)
        while True:
            low, high = np.maximum(centre - reach, least), np.minimum(centre + reach, most)
            if (found := self._within(lower, upper, low, high)) is None:
                if (low == least).all() and (high == most).all():
                    raise InfeasibleError("no solution meets all the limits")
                reach *= 2
                continue
            centre = self._centre = np.clip(found.values[self._sizes], low, high)
            held = ((centre < low + 1e-9) & (low > least)) | (
                (centre > high - 1e-9) & (high < most)
            )
            if not held.any():
                return found
            reach[held] *= 2

    def solve(self, gap: float, time_limit_s: float | None = None) -> Solution:
        """`time_limit_s` is for each solve of the whole. If a stretch has no plan, it searches."""
        program, self._time_limit_s = self.program, time_limit_s
        relaxed = self._with_shared_whole(gap)
        stepwise = program.integer & ~self._shared
        if (relaxed.values[stepwise] == relaxed.values[stepwise].round()).all():
            return relaxed
        best: Solution | None = None
        for _ in range(_PASSES):  # the second has the shared values that suit whole decisions
            values = self._by_stretches((best or relaxed).values)
            found = None if values is None else self._solver.with_integers(values.round())
            if found and (best is None or found.objective < best.objective):
                best = replace(found, bound=relaxed.bound)
            if best is None or best.gap <= max(gap, _STRETCH_GAP):
                break
        if best is None:
            return self._solver.solve(gap=max(gap, _STRETCH_GAP), time_limit_s=time_limit_s)
        return best if best.gap <= gap else replace(best, status="feasible")

    def _with_shared_whole(self, gap: float) -> Solution:
        """Depth-first branch and bound on the shared integers alone."""
        program = self.program
        columns = np.flatnonzero(program.integer & self._shared)
        best: Solution | None = None
        bound, waiting = math.inf, [(-math.inf, program.lower, program.upper)]
        while waiting:
            least, lower, upper = waiting.pop()
            if best and replace(best, bound=least).gap <= gap:
                bound = min(bound, least)
                continue
            try:
                found = self._linear(lower, upper)
            except InfeasibleError:
                continue
            values = found.values[columns]
            off = np.abs(values - values.round())
            if not (off > 0).any() or (off.max() < _WHOLE and self._holds_rounded(found, columns)):
                best = found if best is None or found.objective < best.objective else best
                continue
            column, value = columns[off.argmax()], values[off.argmax()]
            below, above = upper.copy(), lower.copy()
            below[column], above[column] = math.floor(value), math.ceil(value)
            branches = [(found.objective, lower, below), (found.objective, above, upper)]
            waiting += branches if value % 1 > 0.5 else branches[::-1]
        if best is None:
            raise InfeasibleError("no solution meets all the limits")
        return replace(best, bound=min(bound, best.bound))

    def _holds_rounded(self, found: Solution, columns: np.ndarray) -> bool:
        change = self.program.matrix[:, columns] @ (
            found.values[columns] - found.values[columns].round()
        )
        return bool(np.abs(change).max() < _WHOLE)

    def _by_stretches(self, values: Floats) -> Floats | None:
        """Make each stretch's integers whole, with the next stretch free to make up for it."""
        program, values = self.program, values.copy()
        stages = np.where(self._shared, -1, program.stages)
        for stage in track(range(int(stages.max()) + 1), "Settling on/off decisions"):
            near = (stages == stage) | (stages == stage + 1)
            whole = program.integer & ((stages == stage) | self._shared)
            # Peaks may have to rise. Sizes do so only if there is no other way.
            for rising in (self._shared & np.isinf(program.upper) & ~program.integer, self._shared):
                if self._settled(values, near, rising, whole):
                    break
            else:
                return None
        return values

    def _settled(self, values: Floats, near: Bools, rising: Bools, whole: Bools) -> bool:
        """Solve for the `near` and `rising` columns, in place. Return whether there is a plan."""
        program, free = self.program, np.flatnonzero(near | rising)
        rows = np.unique(program.matrix[:, free].indices)
        block = self._by_row[rows]
        fixed = block @ np.where(near | rising, 0.0, values)
        highs = new_highs(
            sparse.csc_array(block[:, free]),
            (program.cost + 2 * program.square * values)[free],
            (lower := np.where(rising, values, program.lower)[free], program.upper[free]),
            (program.row_lower[rows] - fixed, program.row_upper[rows] - fixed),
        )
        integers = np.flatnonzero(whole[free]).astype(np.int32)
        # The relaxed plan's cost is the measure for the gap.
        gap = _SEARCH_GAP * abs(float(program.cost[near] @ values[near]))
        with suppress(InfeasibleError):
            start = dive(highs, integers, lower[integers], program.upper[free][integers], 0.0)
            values[free] = branch(highs, integers, gap, _NODES, start).values
            return True
        return False
