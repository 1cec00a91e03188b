"""Runs every day of every year of a plan, on all workers.

A task is one kind of day. It starts cold and then keeps its bases from year to year, so its result
does not depend on who computes it, or on what was computed before.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hubsec.formats.fingerprint import fingerprint
from hubsec.optimize.parallel import Workers, last_built
from hubsec.planning.expansion.problem import Plan, Problem
from hubsec.planning.expansion.subproblem import Day, Effort, Levels
from hubsec.support import Floats, Ints
from hubsec.system.case import Case

_SCOUTED_YEARS = 4


@dataclass(frozen=True)
class Shipment:
    """A problem on its way to a worker, which compiles it once for all its tasks."""

    case: Case = field(compare=False)
    seed: int
    cut_sets: bool
    key: str
    pressures: bool = True

    @staticmethod
    def of(problem: Problem, *, cut_sets: bool = True) -> "Shipment":
        return Shipment(problem.case, problem.seed, cut_sets, fingerprint(problem.case))

    def day(self, kind: int) -> Day:
        levels = compiled(self)
        return Day(levels, levels.problem.kinds[kind])


@last_built
def compiled(shipment: Shipment) -> Levels:
    return Levels(
        Problem(shipment.case, shipment.seed, pressures=shipment.pressures),
        cut_sets=shipment.cut_sets,
    )


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A plan run with whole integers. The arrays are years by kinds of day by `Outcome`'s."""

    plan: Plan
    effort: Effort
    operation: Floats
    events: Floats

    @property
    def days(self) -> Floats:
        return self.operation[..., 0] + self.events[..., 0].sum(axis=2)


@dataclass(frozen=True, eq=False)
class Sweep:
    """Relaxed costs by year and kind of day, and cuts by kind, year and parameter."""

    days: Floats
    cuts: Floats
    evaluation: Evaluation | None


def _years(
    shipment: Shipment,
    share: float,
    effort: Effort | None,
    deadline: float,
    task: tuple[int, Floats],
) -> list[Floats]:
    day, rows = shipment.day(task[0]), []
    for year in task[1]:
        cost, cut = day.relax(year, share)
        row: list[float | Floats] = [cost, cut]
        if effort is not None:
            outcome = day.whole(year, share * max(abs(cost), 1.0), effort, deadline)
            row += [outcome.operation, outcome.events]
        rows.append(row)
    return [np.array(each) for each in zip(*rows, strict=True)]


def sweep(
    problem: Problem,
    shipment: Shipment,
    plan: Plan,
    workers: Workers,
    share: float,
    effort: Effort | None = None,
    deadline: float = math.inf,
) -> Sweep:
    """Solve each day to within a `share` of its cost; with an `effort`, also with its integers."""
    task, years = partial(_years, shipment, share, effort, deadline), problem.parameters(plan)
    label = "Solving days" if effort is None else "Evaluating the plan"
    found = workers.map(task, [(kind, years) for kind in range(len(problem.kinds))], label)
    days, cuts, *whole = (np.stack(each, axis=1) for each in zip(*found, strict=True))
    return Sweep(
        days, cuts.swapaxes(0, 1), None if effort is None else Evaluation(plan, effort, *whole)
    )


def scout(
    problem: Problem, shipment: Shipment, plan: Plan, workers: Workers, share: float, turn: int
) -> tuple[Ints, Floats]:
    """Cuts at a fraction of the work: without pressures, and for a few years of each kind of day.

    The years change with the `turn`. They are returned by kind, with their cuts.
    """
    total, kinds = problem.terms.years, np.arange(len(problem.kinds))
    count = total if total <= _SCOUTED_YEARS + 1 else _SCOUTED_YEARS
    years = np.sort((kinds[:, None] + turn + np.arange(count) * total // count) % total, axis=1)
    task = partial(_years, replace(shipment, pressures=False), share, None, math.inf)
    found = workers.map(task, list(enumerate(problem.parameters(plan)[years])), "Solving days")
    return years, np.array([cuts for _, cuts in found])
