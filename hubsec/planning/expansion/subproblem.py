"""The subproblem: one kind of day and all its disruptions, for any year of any plan.

Dispatch looks ahead to the disruptions through cuts on the state that it leaves them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from highspy import Highs
from scipy import sparse

from hubsec.errors import InfeasibleError
from hubsec.optimize.branching import branch, dive, values_of
from hubsec.optimize.highs import add_columns, silent_highs
from hubsec.optimize.scaled import ScaledProgram, ScaledSolver, embed
from hubsec.planning.expansion.operation import DailyDispatch
from hubsec.planning.expansion.problem import DayKind, Problem
from hubsec.planning.expansion.recovery import Event
from hubsec.support import Floats, Ints

_MOST_ROUNDS = 100
_NODES = 100


class Effort(IntEnum):
    """How a day's integers are chosen. All but the first give a schedule that can be run."""

    RELAX = -1
    DIVE = 0  # by rounding, a few at a time
    BRANCH = 1  # then by a short search, for the dispatch and for each recovery
    JOINT = 2  # by one exact search over the dispatch and all its recoveries


class Levels:
    """Levels 2 and 3 of a problem, compiled once for all its days."""

    def __init__(self, problem: Problem, *, cut_sets: bool = True) -> None:
        self.problem, self.operation = problem, DailyDispatch(problem)
        self.events, self.mixes = [], []
        for each in problem.terms.disruptions:
            damage = problem.damage(each)
            event = Event(problem, damage, (each.start_h, each.hours), damage if cut_sets else None)
            self.events.append(event)
            self.mixes.append(event.mix(damage))

    def state_columns(self, event: Event) -> Ints:
        columns = self.operation.block.numbers.columns
        return np.array([columns[key][event.before] for key in event.state], dtype=np.int32)

    @property
    def columns_per_day(self) -> int:
        blocks = [self.operation.block, *(event.block for event in self.events)]
        return sum(len(block.program.cost) for block in blocks)


@dataclass(frozen=True, eq=False)
class DayResult:
    """A day with whole integers: its cost and `operation.FIGURES`, and a row for each disruption
    with its cost and `Event.figures`. Costs are the day's share of a year's expected cost."""

    operation: Floats
    events: Floats
    values: Floats


def _cost(program: ScaledProgram, parameters: Floats, values: Floats) -> float:
    return float(program.cost @ values + program.offset @ program.mix @ parameters)


class Subproblem:
    """Benders' subproblem: `relax` gives a cost with its cut, and `whole` a cost with integers."""

    def __init__(self, levels: Levels, kind: DayKind) -> None:
        self.levels, self.kind = levels, kind
        self.dispatch = levels.operation.scaled(kind)
        parts = zip(levels.events, levels.mixes, levels.problem.terms.disruptions, strict=True)
        self.recoveries = [e.scaled(kind, mix, kind.events * d.probability) for e, mix, d in parts]
        self._states = [levels.state_columns(event) for event in levels.events]
        self._cuts: list[Floats] = []

    @cached_property
    def solver(self) -> ScaledSolver:
        """The dispatch, with a last column for the expected cost of each recovery."""
        solver, count = ScaledSolver(self.dispatch), len(self.recoveries)
        add_columns(solver.highs, np.ones(count), np.zeros(count), np.full(count, math.inf))
        return solver

    @cached_property
    def _recovering(self) -> list[ScaledSolver]:
        return [ScaledSolver(program) for program in self.recoveries]

    def relax(self, year: Floats, share: float) -> tuple[float, Floats]:
        """The cost without integers, at most a `share` too low, and a cut that is exact for it."""
        try:
            return self._relax(year, share), self.solver.cut(self._cuts)
        except InfeasibleError:
            raise InfeasibleError(
                f"{self.levels.problem.case.name}: {self.kind.season.name} in scenario "
                f'"{self.kind.scenario.name}" cannot be run, even with load shed: check the '
                "pressure limits, and the supply of units and stores that have a minimum"
            ) from None

    def _relax(self, year: Floats, share: float) -> float:
        highs, count, first = self.solver.highs, len(self._cuts), len(self.dispatch.cost)
        if count:
            rows = np.arange(highs.getNumRow() - count, highs.getNumRow(), dtype=np.int32)
            highs.changeRowsBounds(
                count, rows, np.array(self._cuts) @ year, np.full(count, math.inf)
            )
        cost, known = self.solver.relax(year), set()
        for _ in range(_MOST_ROUNDS if self.recoveries else 0):
            values, reachable, slack = values_of(highs), cost, share * max(abs(cost), 1.0)
            for k, (solver, columns) in enumerate(zip(self._recovering, self._states, strict=True)):
                if (key := (k, values[columns].round(6).tobytes())) in known:
                    continue
                known.add(key)
                missed = solver.relax(np.append(year, values[columns])) - values[first + k]
                if missed > 1e-3 * slack:
                    reachable += missed
                    self._add_cut(solver.cut(), year, np.append(columns, first + k))
            if reachable == cost or reachable - (cost := self.solver.relax(year)) <= slack:
                break
        return cost

    def _add_cut(self, cut: Floats, year: Floats, columns: Ints) -> None:
        self._cuts.append(cut[: len(year)])
        entries = np.append(-cut[len(year) :], 1.0)
        least = float(self._cuts[-1] @ year)
        self.solver.highs.addRow(least, math.inf, len(columns), columns.astype(np.int32), entries)

    def embed(self, highs: Highs, year: Ints) -> tuple[list[Ints], Ints, sparse.csr_array]:
        """State the day around a year's columns. Return its parts' columns, integers and cost."""
        stated = [embed(highs, self.dispatch, year)]
        for program, columns in zip(self.recoveries, self._states, strict=True):
            stated.append(embed(highs, program, np.append(year, stated[0][0][columns])))
        for _, cost in stated:
            cost.resize((1, highs.getNumCol()))
        pairs = zip(stated, [self.dispatch, *self.recoveries], strict=True)
        integers = np.concatenate([own[program.integer] for (own, _), program in pairs])
        return [own for own, _ in stated], integers, sum(cost for _, cost in stated)

    def whole(
        self, year: Floats, slack: float, effort: Effort, deadline: float = math.inf
    ) -> DayResult:
        """After `relax` for the same year: the day with every integer whole."""
        if effort == Effort.JOINT:
            return self._outcome(year, self._joint(year, slack, deadline))

        def settle(solver: ScaledSolver, within: float) -> Floats:
            if effort == Effort.RELAX:
                return values_of(solver.highs)
            return solver.whole(within, _NODES if effort == Effort.BRANCH else 0).values

        found = [settle(self.solver, slack)[: len(self.dispatch.cost)]]
        for solver, columns in zip(self._recovering, self._states, strict=True):
            solver.relax(np.append(year, found[0][columns]))
            found.append(settle(solver, slack / 2))
        return self._outcome(year, found)

    def _joint(self, year: Floats, slack: float, deadline: float) -> list[Floats]:
        highs = silent_highs()
        parts, integers, cost = self.embed(highs, add_columns(highs, 0 * year, year, year))
        columns = np.arange(highs.getNumCol(), dtype=np.int32)
        highs.changeColsCost(len(columns), columns, cost.toarray()[0])
        program = highs.getLp()
        lower, upper = (
            np.array(each)[integers] for each in (program.col_lower_, program.col_upper_)
        )
        start = dive(highs, integers, lower, upper, slack / 10)
        values = branch(highs, integers, slack, None, start, deadline).values
        return [values[own] for own in parts]

    def _outcome(self, year: Floats, found: Sequence[Floats]) -> DayResult:
        levels, (dispatched, *recovered) = self.levels, found
        parts = zip(levels.events, self.recoveries, recovered, strict=True)
        rows = [[p.cost @ x, *event.figures(self.kind, year, x)] for event, p, x in parts]
        own = [
            _cost(self.dispatch, year, dispatched),
            *levels.operation.figures(self.kind, dispatched),
        ]
        width = 4 + len(levels.problem.zones)
        return DayResult(np.array(own), np.array(rows).reshape(len(rows), width), dispatched)
