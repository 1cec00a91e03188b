"""The master problem: level 1, and what is known so far of each day's cost (Eq. 5a-5c, 6a, 6b).

    cost of a day in a year >= cut @ that year's parameters      for each cut of its kind
    cost of a day in a year >= its own equations' cost           if the day is held

Cuts come from relaxed days, and held days keep their integers, so every optimum here is a lower
bound. Only cuts that are violated or were lately active enter the solver.
"""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hubsec.optimize.branching import Point, branch, dive, run, values_of
from hubsec.optimize.highs import add_columns, add_rows, new_highs
from hubsec.planning.expansion.block import dearest_loss
from hubsec.planning.expansion.investment import InvestmentLevel
from hubsec.planning.expansion.problem import Plan, Problem
from hubsec.planning.expansion.subproblem import Levels, Subproblem
from hubsec.support import Floats, Ints

_MOST_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Proposal:
    """A plan, and what the master expects of each year and kind of day under it."""

    plan: Plan
    days: Floats


def _money_unit(problem: Problem) -> float:
    """An amount that keeps the master's costs within a few powers of ten of 1."""
    energy = sum(k.count * k.network.step_h * np.abs(k.network.demand).sum() for k in problem.kinds)
    return max(1e-6 * float(energy) * dearest_loss(problem.network), 1e-3)


class Master:
    """`cuts` is kinds of day by cuts by parameters. `active` holds the first (year, kind, cut)s."""

    def __init__(
        self,
        investment: InvestmentLevel,
        problem: Problem,
        cuts: Floats,
        active: Ints,
        tolerance: float,
    ) -> None:
        program = investment.program
        self._investment, self._unit = investment, _money_unit(problem)
        self._cuts, self._tolerance = cuts / self._unit, tolerance / self._unit
        self._lower, self._upper = program.lower.copy(), program.upper.copy()
        for key, values in problem.given.items():
            self._lower[investment.columns[key]] = self._upper[investment.columns[key]] = values
        bounds = (self._lower, self._upper), (program.row_lower, program.row_upper)
        self._highs = highs = new_highs(program.matrix, program.cost / self._unit, *bounds)
        discount_factor = np.repeat(problem.discount_factor, len(problem.kinds))
        free = np.full(len(discount_factor), math.inf)
        self._days = add_columns(highs, discount_factor, -free, free).reshape(
            problem.terms.years, -1
        )
        self._cost = np.append(program.cost / self._unit, discount_factor)
        self._integers = np.flatnonzero(program.integer).astype(np.int32)
        self._entered: dict[tuple[int, ...], None] = {}
        self._used: dict[tuple[int, ...], None] = {}
        # The latest cut of each day keeps its cost bounded from the start.
        latest = [(*day, cuts.shape[1] - 1) for day in np.ndindex(self._days.shape)]
        self._enter([*active.tolist(), *latest])

    @property
    def active(self) -> Ints:
        """The cuts that have bound some solution of this master."""
        return np.array(sorted(self._used), dtype=int).reshape(-1, 3)

    def hold(self, levels: Levels, days: Iterable[tuple[int, int]]) -> None:
        """Add the columns and constraints of these (year, kind) days."""
        for year, kind in days:
            day = Subproblem(levels, levels.problem.kinds[kind])
            _, integers, cost = day.embed(self._highs, self._investment.parameters[year])
            own = sparse.csr_array(([1.0], ([0], [self._days[year, kind]])), cost.shape)
            add_rows(self._highs, own - cost / self._unit, np.zeros(1), np.full(1, math.inf))
            self._integers = np.append(self._integers, integers)

    def _enter(self, entries: Iterable[Iterable[int]]) -> int:
        new = [entry for entry in dict.fromkeys(map(tuple, entries)) if entry not in self._entered]
        if new:
            self._entered |= dict.fromkeys(new)
            years, kinds, cuts = np.array(new).T
            slopes, columns = self._cuts[kinds, cuts], self._investment.parameters[years]
            fixed = self._lower[columns] == self._upper[columns]
            least = (slopes * self._lower[columns] * fixed).sum(axis=1)
            data = np.column_stack([-slopes * ~fixed, np.ones(len(new))])
            places = np.column_stack([columns, self._days[years, kinds]])
            rows, at = np.nonzero(np.abs(data) > 1e-9)
            shape = len(new), self._highs.getNumCol()
            matrix = sparse.csr_array((data[rows, at], (rows, places[rows, at])), shape)
            add_rows(self._highs, matrix, least, np.full(len(new), math.inf))
        return len(new)

    def _enter_violated(self, values: Floats) -> int:
        estimates = np.einsum("kcp,yp->ykc", self._cuts, values[self._investment.parameters])
        best, excess = estimates.argmax(axis=2), estimates.max(axis=2) - values[self._days]
        self._used |= {(*day, int(best[day])): None for day in np.ndindex(best.shape)}
        for entry in self._entered:
            if estimates[entry] >= values[self._days[entry[:2]]] - 1e-7:
                self._used[entry] = None
        if np.maximum(excess, 0.0).sum() <= self._tolerance:
            return 0
        return self._enter((y, k, int(best[y, k])) for y, k in np.argwhere(excess > 1e-7).tolist())

    def _solve(self) -> float:
        for _ in range(_MOST_ROUNDS):
            cost = run(self._highs)
            if not self._enter_violated(values_of(self._highs)):
                return cost
        return run(self._highs)

    def _proposal(self, values: Floats) -> Proposal:
        plan = self._investment.plan(values[: len(self._investment.program.cost)])
        return Proposal(plan, values[self._days] * self._unit)

    def relaxed_bound(self) -> float:
        """The optimum with no integers at all."""
        return self._solve() * self._unit

    def _distances(self, centre: Plan, price: float) -> None:
        """Charge for moving a decision from `centre`, in proportion to its cost."""
        investment, highs = self._investment, self._highs
        columns = np.concatenate([investment.columns[key] for key in centre])
        middle = np.concatenate(list(centre.values()))
        scale = np.concatenate(
            [np.full(len(each), max(each.max(), 1.0)) for each in centre.values()]
        )
        cost = self._cost[columns]
        weights = price * np.maximum(
            cost, 0.1 * np.median(np.append(cost[cost > 0], 1.0)) * (cost == 0) / scale
        )
        count, every = len(columns), np.arange(len(columns))
        moves = add_columns(
            highs, np.tile(weights, 2), np.zeros(2 * count), np.full(2 * count, math.inf)
        )
        entries = np.repeat([1.0, -1.0, 1.0], count), (np.tile(every, 3), np.append(columns, moves))
        add_rows(highs, sparse.csr_array(entries, (count, highs.getNumCol())), middle, middle)

    def nearest(self, centre: Plan, level: float) -> Proposal:
        """The relaxed plan closest to `centre` that is expected to cost at most `level`."""
        count = len(self._cost)
        self._highs.changeColsCost(count, np.arange(count, dtype=np.int32), np.zeros(count))
        add_rows(
            self._highs, self._cost[None], np.full(1, -math.inf), np.full(1, level / self._unit)
        )
        if centre:
            self._distances(centre, 1.0)
        self._solve()
        return self._proposal(values_of(self._highs))

    def whole(
        self, centre: Plan, pull: float, gap: float, nodes: int | None, deadline: float
    ) -> tuple[Proposal, float]:
        """The best plan with integers, and a lower bound, which needs a `pull` to `centre` of 0.

        The search ends at an absolute `gap`, or after so many `nodes`, or at the `deadline`.
        """
        highs, at, gap = self._highs, self._integers, gap / self._unit
        if pull and centre:
            self._distances(centre, pull)
        bound, program = self._solve(), highs.getLp()
        lower, upper = np.array(program.col_lower_)[at], np.array(program.col_upper_)[at]
        best: Point | None = None
        for _ in range(_MOST_ROUNDS if nodes is None else 4):
            point = best or dive(highs, at, lower, upper, gap / 20)
            if point is None or point.cost - bound > gap:
                point = branch(highs, at, gap, nodes, point, deadline)
                bound = max(bound, point.bound)
            highs.changeColsBounds(len(at), at, point.values[at].round(), point.values[at].round())
            cost = self._solve()
            best = Point(values_of(highs), cost) if best is None or cost < best.cost else best
            highs.changeColsBounds(len(at), at, lower, upper)
            if cost - point.cost <= gap or time.time() > deadline:
                break
        assert best is not None
        return self._proposal(best.values), -math.inf if pull and centre else bound * self._unit
