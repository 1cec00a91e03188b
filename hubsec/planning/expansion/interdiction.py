"""The worst attack within a budget (Eq. 7b, 7c), and the ranking of devices by vulnerability (7f).

The paper dualises the operator's response, which is not exact once it has switches. Here attacks
are searched by branching: one that leaves a known response possible costs no more than that
response, so only the devices that it uses are tried next.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hubsec.optimize.branching import Point
from hubsec.optimize.scaled import ScaledSolver
from hubsec.planning.expansion.problem import ALLOWED_LOSS, ELECTRICITY, DayKind, Plan, Problem
from hubsec.planning.expansion.recovery import Event
from hubsec.planning.expansion.subproblem import Effort, Levels, Subproblem
from hubsec.system.expansion import Disruption, Ranking, Sabotage
from hubsec.system.parts import Branch, Unit

MOST_ATTACKS = 30_000  # beyond that the attack is the worst found, and not proven
_USES = ("flow", "backflow", "charge", "discharge", "tokens")


def peak_day(problem: Problem) -> DayKind:
    electric = [node.carrier == ELECTRICITY for node in problem.network.nodes]
    return max(problem.kinds, key=lambda kind: (kind.network.node_demand @ electric).max())


class Defender:
    """The recovery from any loss among `targets`, on the day of a year's electric peak."""

    def __init__(
        self, levels: Levels, plan: Plan, year: int, targets: list[str], span_h: tuple[float, float]
    ) -> None:
        problem, self.kind = levels.problem, peak_day(levels.problem)
        self.event, self._year = Event(problem, targets, span_h), problem.parameters(plan)[year]
        day = Subproblem(levels, self.kind)
        cost = day.relax(self._year, 1e-4)[0]
        state = day.whole(self._year, 1e-4 * abs(cost), Effort.DIVE).values
        self._parameters = np.append(self._year, state[levels.state_columns(self.event)])
        # Missing the planner's target is no damage in itself.
        self._parameters[problem.index[ALLOWED_LOSS]] = self._year[
            problem.index[ELECTRICITY, "demand"]
        ]
        self._solver = ScaledSolver(self.event.scaled(self.kind, self.event.mix({}), 1.0))

    def respond(self, lost: tuple[str, ...], enough: float = -math.inf) -> Point:
        """The best response, or any that costs no more than `enough`."""
        self._solver.mix = self.event.mix(dict.fromkeys(lost, 1.0))
        relaxed = self._solver.relax(self._parameters)
        slack = 1e-7 * max(abs(relaxed), 1.0)
        return self._solver.whole(slack, None, enough)

    def uses(self, response: Point, name: str) -> bool:
        columns = self.event.block.numbers.columns
        used = (response.values[columns[name, way]] for way in _USES if (name, way) in columns)
        return any(np.abs(values).max() > 1e-7 for values in used)

    def figures(self, response: Point) -> list[float]:
        return self.event.figures(self.kind, self._year, response.values)


@dataclass(frozen=True)
class WorstAttack:
    """The devices taken out in the last year, and what one such event does."""

    devices: tuple[str, ...]
    cost: float
    resilience_index: float
    unserved_mwh: float
    proven: bool


def worst_attack(levels: Levels, plan: Plan, terms: Sabotage) -> WorstAttack:
    """Search the attacks depth first. Only a device that the best response uses is worth adding."""
    prices = {
        n: cost for pattern, cost in terms.costs.items() for n in levels.problem.named((pattern,))
    }
    defender = Defender(levels, plan, -1, list(prices), (terms.start_h, terms.hours))
    worst: tuple[tuple[str, ...], Point] = (), defender.respond(())
    stack, tried = [(*worst, terms.budget * (1 + 1e-12), list(prices))], 0
    while stack and tried < MOST_ATTACKS:
        attack, response, left, names = stack.pop()
        for name in [n for n in names if prices[n] <= left and defender.uses(response, n)]:
            names = [other for other in names if other != name]  # its branch covers all with it
            further = (*attack, name), defender.respond((*attack, name), worst[1].cost)
            tried += 1
            if further[1].cost > worst[1].cost * (1 + 1e-7) + 1e-6:
                worst = further
            if any(prices[other] <= left - prices[name] for other in names):
                stack.append((*further, left - prices[name], names))
    _, index, unserved, *_ = defender.figures(worst[1])
    return WorstAttack(worst[0], worst[1].cost, index, float(unserved), proven=not stack)


def vulnerability(problem: Problem, terms: Ranking) -> pd.DataFrame:
    """Devices by falling score. Each of its three parts is a share of the highest.

    Criticality is the weight of the zone that a device touches, exposure its `failures_per_year`,
    and consequence what losing it alone costs in the first year, before anything is built.
    """
    names, rows = problem.named(terms.devices), []
    defender = Defender(Levels(problem), {}, 0, names, (terms.start_h, terms.hours))
    weights = {bus: zone.weight for zone, buses in problem.zones for bus in buses}
    unharmed = defender.respond(()).cost
    for name in names:
        part = problem.network.devices[name]
        buses = {problem.network.home(part), part.end if isinstance(part, Branch) else ""}
        buses |= set(part.ports) if isinstance(part, Unit) else set()
        rate = problem.hardens[name].failures_per_year if name in problem.hardens else 0.0
        harm = max(defender.respond((name,)).cost - unharmed, 0.0)
        rows.append([max(weights.get(bus, 0.0) for bus in buses), rate, harm])
    table = pd.DataFrame(rows, names, ["criticality", "exposure", "consequence"])
    table /= table.max().clip(lower=1e-6)
    scored = table.assign(score=table @ np.array(terms.weights) / max(sum(terms.weights), 1e-9))
    return scored.sort_values("score", ascending=False, kind="stable")


def ranked(problem: Problem, terms: Ranking) -> tuple[Disruption, ...]:
    """The loss of each of the most vulnerable devices, as likely as its share of their scores."""
    scores = vulnerability(problem, terms)["score"].head(terms.count).clip(lower=1e-6)
    span = {"hours": terms.hours, "start_h": terms.start_h}
    return tuple(
        Disruption.parse({"name": name, "probability": score, "devices": [name]} | span)
        for name, score in (scores / scores.sum()).items()
    )
