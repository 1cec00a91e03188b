"""An expansion's days, and the parameters through which a plan reaches them.

A year is a vector of parameters: device sizes as multiples of the case's, what is hardened,
the levels of coupled stores, and demand. Each bound in levels 2 and 3 is a number times a
weighted sum of these. The years differ in nothing else, so a cut found in one holds in all.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from hubsec.dispatch.equations import Key
from hubsec.errors import located
from hubsec.planning import economics
from hubsec.planning.expansion.scenarios import scenario_network
from hubsec.support import Floats, matched
from hubsec.system.case import Case, required
from hubsec.system.expansion import Disruption, Expansion, Scenario, Season, Zone, yearly
from hubsec.system.network import Network
from hubsec.system.parts import Branch, Unit

ONE: Key = ("", "one")
ALLOWED_LOSS: Key = ("", "allowed loss")
ELECTRICITY = "electricity"
_CHORDS = 8
Damage: TypeAlias = Mapping[str, float]
"""The share of its capacity that each device loses, unless hardened."""
Plan: TypeAlias = dict[Key, Floats]
"""By year: each device's "added" multiple, whether it is "protected", and each store's "level"."""


def terms_of(case: Case) -> Expansion:
    return required(case, case.expansion, "expansion", "metro-small")


def net_output(network: Network, unit: Unit, carrier: str) -> float:
    """What a unit adds to a carrier for each unit of its flow."""
    return sum(r for node, r in unit.ports.items() if network.node(node).carrier == carrier)


@dataclass(frozen=True, eq=False)
class DayKind:
    """A season in a scenario. It recurs `count` times a year, and meets `events` disruptions."""

    season: Season
    scenario: Scenario
    network: Network
    count: float
    events: float


class Problem:
    """The case must list its scenarios and disruptions; `prepare` sees to that."""

    def __init__(self, case: Case, seed: int, *, pressures: bool = True) -> None:
        self.case, self.seed, self.terms = case, seed, terms_of(case)
        terms, self.network = self.terms, _scalable(case.full_network())
        if not pressures:
            self.network = _without_pressures(self.network)
        self.builds = {name: each for each in terms.build for name in self.named(each.devices)}
        self.hardens = {name: each for each in terms.harden for name in self.named(each.devices)}
        self.coupled = matched(terms.coupled_stores, self.network.names("stores"))
        self.switches = matched(terms.recovery.switches, self.network.names("lines"))
        self.discount_factor = economics.discount_factor(terms)
        carriers = dict.fromkeys([ELECTRICITY, *(node.carrier for node in self.network.nodes)])
        self.given: dict[Key, Floats] = {ONE: np.ones(terms.years)}
        for carrier in carriers:
            growth = 1 + terms.load_growth.get(carrier, 0.0)
            self.given[carrier, "demand"] = growth ** np.arange(terms.years, dtype=float)
        allowed = 1 - yearly(terms.recovery.target, terms.years)
        self.given[ALLOWED_LOSS] = allowed * self.given[ELECTRICITY, "demand"]
        keys = [
            *self.given,
            *((name, "size") for name in self.builds | dict.fromkeys(terms.retire)),
            *((name, "hardened") for name in self.hardens),
            *((name, "level") for name in self.coupled),
        ]
        self.index = {key: position for position, key in enumerate(keys)}
        with located(case.name):
            self.kinds = [kind for k in range(len(terms.scenarios)) for kind in self._kinds(k)]
        self.zones = self._zones()

    def named(self, patterns: tuple[str, ...]) -> list[str]:
        return matched(patterns, list(self.network.devices))

    def damage(self, disruption: Disruption) -> Damage:
        return dict.fromkeys(self.named(disruption.devices), disruption.severity)

    def existing(self, name: str) -> Floats:
        """1 in the years in which the case's own capacity is there."""
        if name in self.builds and self.builds[name].new:
            return np.zeros(self.terms.years)
        retired = self.terms.retire.get(name, math.inf)
        return (np.arange(1, self.terms.years + 1) < retired).astype(float)

    def largest(self, name: str) -> float:
        """A limit on a device's size, as a multiple of the case's."""
        return 1.0 + (self.builds[name].max_added if name in self.builds else 0.0)

    def peak(self, buses: list[str]) -> float:
        """The highest demand of these buses together, on any day of the first year."""
        at = [self.network.node_index[bus] for bus in buses]
        return max(float(k.network.node_demand[:, at].sum(axis=1).max()) for k in self.kinds)

    def buses(self, carrier: str) -> list[str]:
        return [node.name for node in self.network.nodes if node.carrier == carrier]

    def parameters(self, plan: Plan) -> Floats:
        """Years by parameters. What the plan leaves out is not done; such stores are half full."""
        nothing, found = np.zeros(self.terms.years), dict(self.given)
        for name, quantity in (key for key in self.index if key not in self.given):
            value: Floats
            if quantity == "size":
                value = self.existing(name) + plan.get((name, "added"), nothing)
            elif quantity == "hardened":
                value = self.existing(name) * plan.get((name, "protected"), nothing)
            else:
                store = next(each for each in self.network.stores if each.name == name)
                size = found.get((name, "size"), nothing + 1)
                low, high = store.minimum * size, store.capacity * size
                # The master's tolerance can put a level a hair outside its store.
                value = np.clip(plan.get((name, quantity), (low + high) / 2), low, high)
            found[name, quantity] = value
        return np.column_stack(list(found.values()))

    def _vector(self, key: Key, otherwise: Key | None = None) -> Floats:
        vector = np.zeros(len(self.index))
        if (found := key if key in self.index else otherwise) is not None:
            vector[self.index[found]] = 1.0
        return vector

    def factor(self, key: Key, damage: Damage) -> Floats:
        """The weights of the parameters in one of these factors, or in a parameter itself.

        "working" is a device's size less its damage (Eq. 3v, 4e, 4f). "standing" is not 0 while
        any of it is left, and "openable" is 1 if a line may be switched off.
        """
        name, quantity = key
        if quantity not in ("size", "working", "standing", "openable"):
            return self._vector(key)
        size, hardened = self._vector((name, "size"), ONE), self._vector((name, "hardened"))
        severity, is_line = damage.get(name, 0.0), isinstance(self.network.devices[name], Branch)
        saved = self.hardens[name].effectiveness if name in self.hardens else 0.0
        if quantity == "working":
            working = (1 - severity) * size + severity * saved * hardened
            return working / self.largest(name) if is_line else working
        if quantity == "standing" and severity == 1:
            return hardened * (saved > 0)
        if quantity == "openable":
            return self._vector(ONE) * (name in damage or name in self.switches)
        return self._vector(ONE) if is_line else size

    def _kinds(self, index: int) -> list[DayKind]:
        terms, scenario = self.terms, self.terms.scenarios[index]
        network = scenario_network(self.network, terms, index, self.seed)
        # Lines are stated at their largest, which breakers and Weymouth chords must cover.
        lines = tuple(replace(n, rating=n.rating * self.largest(n.name)) for n in network.lines)
        steps, year = network.steps // len(terms.seasons), sum(s.days for s in terms.seasons)
        return [
            DayKind(
                season,
                scenario,
                replace(network.window(k * steps, (k + 1) * steps), lines=lines),
                scenario.probability * season.days * 24 / (steps * network.step_h),
                scenario.probability * season.days / year * terms.recovery.events_per_year,
            )
            for k, season in enumerate(terms.seasons)
        ]

    def _zones(self) -> list[tuple[Zone, list[str]]]:
        """Each zone with its buses. Without zones, the whole grid is one."""
        electric = self.buses(ELECTRICITY)
        zones = self.terms.zones
        if electric and not zones:
            zones = (Zone(name="all", buses=("*",), weight=1.0),)
        return [(zone, matched(zone.buses, electric)) for zone in zones]


def _without_pressures(network: Network) -> Network:
    """A relaxation that solves in half the time: pipes keep only their capacities."""
    nodes = tuple(replace(node, pressure=None) for node in network.nodes)
    return replace(
        network, nodes=nodes, lines=tuple(replace(n, friction=None) for n in network.lines)
    )


def _straightened(unit: Unit) -> Unit:
    """With a quadratic cost as chords, which copies of the unit can share."""
    if not unit.square_cost or unit.minimum >= unit.capacity:
        return replace(
            unit,
            square_cost=0.0,
            hourly_cost=unit.hourly_cost + unit.square_cost * unit.capacity**2,
        )
    edges = np.linspace(unit.minimum, unit.capacity, _CHORDS + 1).tolist()
    chords = [(unit.square_cost * (a + b), -unit.square_cost * a * b) for a, b in pairwise(edges)]
    lines = tuple((a + c, b + d) for a, b in chords for c, d in unit.cost_lines or [(0.0, 0.0)])
    return replace(unit, square_cost=0.0, cost_lines=lines)


def _scalable(network: Network) -> Network:
    """With linear costs, and one finite rating for each line, which a size can then scale."""
    ample = 10 * (
        sum(abs(u.capacity) for u in network.units) + np.abs(network.demand).max(initial=0)
    )
    lines = tuple(
        line
        if not line.electric
        else replace(
            line, rating=min(ample, *map(abs, line.limits[0])), angles=(-math.inf, math.inf)
        )
        for line in network.lines
    )
    return replace(network, lines=lines, units=tuple(map(_straightened, network.units)))
