"""From a linear program inside HiGHS to a solution with whole integers, in repeatable steps."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
from highspy import Highs, HighsModelStatus

from hubsec.optimize.highs import silent_highs
from hubsec.optimize.running import failure, run_highs, run_with_retry
from hubsec.support import Floats, Ints

_INTEGRAL = 1e-6
# Given a good start, heuristics, restarts and strong branching take long and add little.
_FROM_A_START = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}


def run(highs: Highs) -> float:
    """Solve a linear program, from the last basis if there is one, and return its optimum."""
    run_with_retry(highs, [HighsModelStatus.kOptimal])
    return float(highs.getObjectiveValue())


def values_of(highs: Highs) -> Floats:
    return np.array(highs.getSolution().col_value)


@dataclass(frozen=True, eq=False)
class Point:
    """A solution with whole integers, and a proven lower limit on the optimum."""

    values: Floats
    cost: float
    bound: float = -math.inf


def branch(
    highs: Highs,
    integers: Ints,
    gap: float,
    nodes: int | None,
    start: Point | None = None,
    deadline: float = math.inf,
) -> Point:
    """Branch and bound on a copy, to an absolute `gap`.

    With a `start` it ends after so many `nodes`, which is repeatable, or at the clock's `deadline`.
    """
    mixed = silent_highs()
    mixed.passModel(highs.getLp())
    mixed.changeColsIntegrality(len(integers), integers, np.ones(len(integers), dtype=np.uint8))
    mixed.setOptionValue("mip_rel_gap", 1e-9)
    mixed.setOptionValue("mip_abs_gap", gap)
    if start:
        mixed.setSolution(
            len(start.values), np.arange(len(start.values), dtype=np.int32), start.values
        )
        for option, value in _FROM_A_START.items():
            mixed.setOptionValue(option, value)
        mixed.setOptionValue("mip_max_nodes", nodes or 2**31 - 1)
        mixed.setOptionValue("time_limit", max(deadline - time.time(), 0.0))
    run_highs(mixed, mixed=True)
    info = mixed.getInfo()
    if info.primal_solution_status == 2:
        found = Point(values_of(mixed), info.objective_function_value, info.mip_dual_bound)
        return replace(start, bound=found.bound) if start and start.cost < found.cost else found
    if start:
        return start
    raise failure(mixed)


def dive(highs: Highs, integers: Ints, lower: Floats, upper: Floats, slack: float) -> Point | None:
    """Round the relaxed solution a few integers at a time, upwards unless that costs over `slack`.

    `lower` and `upper` are the integers' bounds, which are restored. None means a dead end.
    """
    bounds, cost = (lower, upper), run(highs)

    def attempt(low: Floats, high: Floats) -> float:
        highs.changeColsBounds(len(integers), integers, low, high)
        run_highs(highs)
        solved = highs.getModelStatus() == HighsModelStatus.kOptimal
        return float(highs.getObjectiveValue()) if solved else math.inf

    try:
        while math.isfinite(cost):
            values = values_of(highs)
            now = values[integers]
            part = np.where(np.abs(now - now.round()) > _INTEGRAL, now - np.floor(now), 0.0)
            if not part.any():
                return Point(values, cost)
            chosen = (part > 0) & (part >= min(0.8 * part.max(), 0.7))
            up = np.where(chosen, np.ceil(now), bounds[0]), bounds[1]
            down = bounds[0], np.where(chosen, np.floor(now), bounds[1])
            raised = attempt(*up)
            if raised - cost <= slack:
                bounds, cost = up, raised
            elif (lowered := attempt(*down)) < raised:
                bounds, cost = down, lowered
            else:
                bounds, cost = up, attempt(*up)
        return None
    finally:
        highs.changeColsBounds(len(integers), integers, lower, upper)
