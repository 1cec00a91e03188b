"""The attacker's max-min problem: open breakers so that the operator's best response costs most.

Each period is searched exactly by branching. An attack that leaves the operator's current plan
possible does no harm, so only breakers that the plan uses are tried next. The cost of an attack
depends on its units and not on its hours, so one search serves every level of encryption.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hubsec.dispatch.equations import Key
from hubsec.errors import InputError
from hubsec.optimize.highs import HighsSolver
from hubsec.planning.sizing.model import SizingModel
from hubsec.planning.sizing.periods import Period
from hubsec.support import Floats, Ints
from hubsec.system.billing import KILO
from hubsec.system.network import Network
from hubsec.system.planning import Planning

MOST_SOLVES = 30_000  # for one period; beyond that the attack is the worst found, and not proven
_USED = 1e-7


class BreakerAttack(NamedTuple):
    """An attack on one period: its present cost to the operator, and each (unit, hour)."""

    damage: float
    breakers: tuple[tuple[str, int], ...] = ()


@dataclass(frozen=True, eq=False)
class Target:
    """A period of a design. `peaks` holds each billed peak as planned, with its present price."""

    planning: Planning
    base: Network
    period: Period
    sizes: dict[Key, float]
    peaks: dict[Key, tuple[float, float]]


class Operator:
    """The best response in one period, knowing the whole attack.

    Any load may be shed: what has no tier, at its carrier's `unserved_cost` or dearest tier.
    Imports above the planned peak pay the demand charge. Yearly limits do not apply.
    """

    def __init__(self, target: Target) -> None:
        planning, period = target.planning, target.period
        nodes = []
        for node in target.base.nodes:
            prices = [t.cost_per_kwh * KILO for t in planning.tiers if t.carrier == node.carrier]
            price = max([*prices, *filter(None, [node.unserved_cost])], default=None)
            if price is None and any(demand.node == node.name for demand in target.base.demands):
                raise InputError(f"hardening needs a tier or an unserved_cost for {node.carrier}")
            nodes.append(replace(node, unserved_cost=price, spill_cost=node.spill_cost or 0.0))
        # A store that is cut off for long cannot return to its opening level; that is lost stock.
        lost_load_prices = {node.name: node.unserved_cost or 0.0 for node in nodes}
        stores = tuple(
            replace(s, shortfall_cost=max(lost_load_prices.values())) for s in period.network.stores
        )
        network = replace(period.network, nodes=tuple(nodes), stores=stores)
        model = SizingModel(
            planning, target.base, [replace(period, network=network)], yearly=False, choosing=False
        )
        self.program, (numbers,) = model.program, model.numbers
        model.hold(target.sizes)
        for key in model.peaks:
            at = model.column(key)
            self.program.lower[at], self.program.cost[at] = target.peaks[key]
        self._solver, per_hour = HighsSolver(self.program), max(round(1 / network.step_h), 1)
        self.breakers: dict[tuple[str, int], Ints] = {}
        for name in (name for name in planning.invest if target.sizes[name, "kw"]):
            keys = [
                (name, way)
                for way in ("flow", "charge", "discharge")
                if (name, way) in numbers.columns
            ]
            columns = np.array([numbers.columns[key] for key in keys])
            for first in range(0, network.steps, per_hour):
                self.breakers[name, round(first * network.step_h)] = columns[
                    :, first : first + per_hour
                ].ravel()
        self.solves = 0

    def upper(self, opened: Sequence[tuple[str, int]]) -> Floats:
        upper = self.program.upper.copy()
        for breaker in opened:
            upper[self.breakers[breaker]] = 0.0
        return upper

    def respond(self, opened: Sequence[tuple[str, int]]) -> tuple[float, Floats]:
        """The least cost with these breakers open, and the plan that has it."""
        usual, self.program.upper = self.program.upper, self.upper(opened)
        self.solves += 1
        try:
            solution = self._solver.solve()
        finally:
            self.program.upper = usual
        return solution.objective, solution.values


class _BreakerSearch:
    """Branch and bound over sets of at most `most` breakers, the costliest single ones first."""

    def __init__(self, operator: Operator, most: int) -> None:
        self._operator, self._most = operator, most
        self._normal, self._plan = operator.respond(())
        self._singles = {breaker: operator.respond([breaker]) for breaker in operator.breakers}
        self._order = sorted(self._singles, key=lambda breaker: -self._singles[breaker][0])
        self._changes = np.array([self._singles[b][1] - self._plan for b in self._order]).reshape(
            -1, len(self._plan)
        )
        self._row_changes = (operator.program.matrix @ self._changes.T).T
        self.best: dict[tuple[str, ...], BreakerAttack] = {}
        self.proven = True
        self._extend((), self._plan, set())

    def _bounds(self, opened: tuple[tuple[str, int], ...], plan: Floats) -> Floats:
        """For each further breaker, a limit on the damage, or infinity.

        Making the change that answers that breaker alone is one response, if it stays feasible.
        """
        program, plans = self._operator.program, plan + self._changes
        rows = program.matrix @ plan + self._row_changes
        feasible = (
            (plans >= program.lower - _USED) & (plans <= self._operator.upper(opened) + _USED)
        ).all(axis=1)
        feasible &= ((rows >= program.row_lower - _USED) & (rows <= program.row_upper + _USED)).all(
            axis=1
        )
        feasible &= [
            each[self._operator.breakers[b]].max() <= _USED
            for b, each in zip(self._order, plans, strict=True)
        ]
        feasible &= not program.integer.any() and not program.square.any()
        return np.where(feasible, plans @ program.cost + program.offset - self._normal, math.inf)

    def _extend(
        self, opened: tuple[tuple[str, int], ...], plan: Floats, tried: set[tuple[str, int]]
    ) -> None:
        last = len(opened) + 1 == self._most
        bounds = (
            self._bounds(opened, plan) if last and opened else np.full(len(self._order), math.inf)
        )
        tried = set(tried)
        for breaker, bound in zip(self._order, bounds, strict=True):
            if breaker in tried or plan[self._operator.breakers[breaker]].max() <= _USED:
                continue
            tried.add(breaker)  # every attack that includes it is covered in this branch
            attack = (*opened, breaker)
            units = tuple(sorted(name for name, _ in attack))
            record = self.best.get(units, BreakerAttack(1e-9 * abs(self._normal))).damage
            if bound <= record:
                continue
            if opened and self._operator.solves >= MOST_SOLVES:
                self.proven = False
                return
            cost, response = self._operator.respond(attack) if opened else self._singles[breaker]
            if cost - self._normal > record:
                self.best[units] = BreakerAttack(cost - self._normal, attack)
            if not last:
                self._extend(attack, response, tried)


def worst_strikes(target: Target, most: int) -> tuple[dict[tuple[str, ...], BreakerAttack], bool]:
    """The worst attack of up to `most` breaker-hours by list of units, and if it is proven."""
    if not most:
        return {}, True
    search = _BreakerSearch(Operator(target), min(most, 200))
    return search.best, search.proven


def best_campaign(
    strikes: Sequence[Mapping[tuple[str, ...], BreakerAttack]],
    prices: Mapping[str, float],
    budget: float,
) -> list[BreakerAttack]:
    """One strike for each period, for the most damage within the budget: an exact knapsack."""
    frontier: list[tuple[float, float, list[BreakerAttack]]] = [(0.0, 0.0, [])]
    for options in strikes:
        priced = [(0.0, BreakerAttack(0.0))] + [
            (sum(prices[n] for n in units), s) for units, s in options.items()
        ]
        joined = [
            (spent + price, damage + strike.damage, [*chosen, strike])
            for spent, damage, chosen in frontier
            for price, strike in priced
            if spent + price <= budget * (1 + 1e-12)
        ]
        frontier = []
        for entry in sorted(joined, key=lambda each: (each[0], -each[1])):
            if not frontier or entry[1] > frontier[-1][1] * (1 + 1e-9):
                frontier.append(entry)
    return frontier[-1][2]
