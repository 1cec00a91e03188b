"""All that a search knows between two iterations, and its checkpoint."""

import math
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any

import numpy as np

from hubsec.errors import SolveError
from hubsec.formats.archive import read_archive, write_archive
from hubsec.formats.files import PathLike
from hubsec.planning.expansion.days import PlanCosts
from hubsec.planning.expansion.problem import Plan
from hubsec.planning.expansion.subproblem import Effort
from hubsec.support import Floats, Ints

_KIND = "expansion checkpoint"
_CROSSING = 1e-6


class Stage(IntEnum):
    """A search moves on when more cuts would teach it nothing."""

    RELAXED = 0  # plans may hold fractions of a unit
    NEAR = 1  # whole plans, close to the best so far
    FREE = 2  # whole plans, wherever the master finds them
    SEARCHED = 3  # each day's integers by a short search
    HELD = 4  # days join the master with their integers
    STALLED = 5


@dataclass
class Progress:
    """`centre` is the plan of least relaxed cost, and `best` that of least true cost."""

    cuts: Floats
    centre: Plan
    centre_cost: float = math.inf
    active: Ints = field(default_factory=lambda: np.zeros((0, 3), dtype=int))
    held: list[tuple[int, int]] = field(default_factory=list)
    stage: int = Stage.RELAXED
    lower: float = -math.inf
    upper: float = math.inf
    best: PlanCosts | None = None
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def gap(self) -> float:
        if not math.isfinite(self.upper):
            return math.inf
        return max(self.upper - self.lower, 0.0) / max(abs(self.upper), 1e-9)

    def check_bounds(self) -> None:
        """They can cross by the solver's tolerance. More means that one of them is wrong."""
        if self.lower - self.upper > _CROSSING * max(abs(self.upper), 1.0):
            raise SolveError(
                f"the lower bound {self.lower:,.0f} has passed the best plan's cost "
                f"{self.upper:,.0f}, so neither can be trusted; the case's numbers may span too "
                "wide a range"
            )

    def save(self, path: PathLike) -> None:
        content = {each.name: getattr(self, each.name) for each in fields(self)}
        content["centre"] = _rows(self.centre)
        if self.best:
            content["best"] = vars(self.best) | {"plan": _rows(self.best.plan)}
        write_archive(path, _KIND, content)

    @staticmethod
    def load(path: PathLike) -> "Progress":
        with read_archive(path, _KIND) as stored:
            found = Progress(**{each.name: stored[each.name] for each in fields(Progress)})
            found.centre = _plan(stored["centre"])
            found.held = [(year, kind) for year, kind in stored["held"]]
            if best := stored["best"]:
                found.best = PlanCosts(
                    _plan(best["plan"]), Effort(best["effort"]), best["operation"], best["events"]
                )
            return found


def _rows(plan: Plan) -> list[tuple[str, str, Floats]]:
    return [(*key, values) for key, values in plan.items()]


def _plan(rows: list[tuple[str, str, Floats]]) -> Plan:
    return {(name, quantity): values for name, quantity, values in rows}
