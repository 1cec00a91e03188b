"""Runs every day of every year of a plan, on all workers.

A task is one kind of day. It starts cold and then keeps its bases from year to year, so its result
does not depend on who computes it, or on what was computed before.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hubsec.formats.fingerprint import fingerprint
from hubsec.optimize.parallel import Shipped, Workers
from hubsec.planning.expansion.problem import Plan, Problem
from hubsec.planning.expansion.subproblem import Effort, Levels, Subproblem
from hubsec.support import Floats, Ints
from hubsec.system.case import Case

_SCOUTED_YEARS = 4


def _compile(case: Case, seed: int, cut_sets: bool, pressures: bool) -> Levels:
    return Levels(Problem(case, seed, pressures=pressures), cut_sets=cut_sets)


def ship(problem: Problem, *, cut_sets: bool = True, pressures: bool = True) -> Shipped[Levels]:
    """Levels 2 and 3 for the workers, each of which compiles them once."""
    choices = problem.seed, cut_sets, pressures
    return Shipped((fingerprint(problem.case), *choices), _compile, (problem.case, *choices))


def subproblem(shipped: Shipped[Levels], kind: int) -> Subproblem:
    levels = shipped.open()
    return Subproblem(levels, levels.problem.kinds[kind])


@dataclass(frozen=True, eq=False)
class PlanCosts:
    """A plan run with whole integers. The arrays are years by kinds of day by `Outcome`'s."""

    plan: Plan
    effort: Effort
    operation: Floats
    events: Floats

    @property
    def days(self) -> Floats:
        return self.operation[..., 0] + self.events[..., 0].sum(axis=2)


@dataclass(frozen=True, eq=False)
class SolvedDays:
    """Relaxed costs by year and kind of day, and cuts by kind, year and parameter."""

    days: Floats
    cuts: Floats
    evaluation: PlanCosts | None


def _years(
    shipped: Shipped[Levels],
    share: float,
    effort: Effort | None,
    deadline: float,
    task: tuple[int, Floats],
) -> list[Floats]:
    day, rows = subproblem(shipped, task[0]), []
    for year in task[1]:
        cost, cut = day.relax(year, share)
        row: list[float | Floats] = [cost, cut]
        if effort is not None:
            outcome = day.whole(year, share * max(abs(cost), 1.0), effort, deadline)
            row += [outcome.operation, outcome.events]
        rows.append(row)
    return [np.array(each) for each in zip(*rows, strict=True)]


def solve_days(
    problem: Problem,
    shipped: Shipped[Levels],
    plan: Plan,
    workers: Workers,
    share: float,
    effort: Effort | None = None,
    deadline: float = math.inf,
) -> SolvedDays:
    """Solve each day to within a `share` of its cost; with an `effort`, also with its integers."""
    task, years = partial(_years, shipped, share, effort, deadline), problem.parameters(plan)
    label = "Solving days" if effort is None else "Evaluating the plan"
    found = workers.map(task, [(kind, years) for kind in range(len(problem.kinds))], label)
    days, cuts, *whole = (np.stack(each, axis=1) for each in zip(*found, strict=True))
    return SolvedDays(
        days, cuts.swapaxes(0, 1), None if effort is None else PlanCosts(plan, effort, *whole)
    )


def scout(
    problem: Problem,
    shipped: Shipped[Levels],
    plan: Plan,
    workers: Workers,
    share: float,
    turn: int,
) -> tuple[Ints, Floats]:
    """Cuts at a fraction of the work: for a few years of each kind of day.

    `shipped` should be without pressures. The years change with the `turn`. They are returned by
    kind, with their cuts.
    """
    total, kinds = problem.terms.years, np.arange(len(problem.kinds))
    count = total if total <= _SCOUTED_YEARS + 1 else _SCOUTED_YEARS
    years = np.sort((kinds[:, None] + turn + np.arange(count) * total // count) % total, axis=1)
    task = partial(_years, shipped, share, None, math.inf)
    found = workers.map(task, list(enumerate(problem.parameters(plan)[years])), "Solving days")
    return years, np.array([cuts for _, cuts in found])
