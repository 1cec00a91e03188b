"""Which electric buses stay energised after a disruption (Eq. 3l-3n and 7d).

Every bus that is not dark draws one token. Tokens come from grid-forming devices that still
stand, and pass along closed lines:

    tokens in - tokens out + dark = 1,  0 <= dark <= 1
    |tokens on a line| <= buses * closed
    what another source gives in all <= its most * (1 - dark)

A sliver of a breaker carries tokens enough, so the relaxation is weak. For each island that the
damage leaves, the cut-set inequalities add, for each of its buses,

    dark + closed breakers around the island + tokens made inside it >= 1
"""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hubsec.dispatch.equations import Equations
from hubsec.planning.expansion.block import DispatchBlock
from hubsec.planning.expansion.problem import ELECTRICITY, ONE, Damage, Problem
from hubsec.support import matched
from hubsec.system.network import Network
from hubsec.system.parts import Branch


class Islands:
    """The constraints by which a bus is dark, unless a grid-forming device reaches it."""

    def __init__(self, problem: Problem, network: Network) -> None:
        self._problem, self._buses = problem, problem.buses(ELECTRICITY)
        self._lines = [line for line in network.lines if line.electric]
        self._sources: dict[str, tuple[str, str, float]] = {}  # its bus, variable and most
        self._links: dict[str, tuple[str, str]] = {}
        steady, rated = [], {}
        for unit in problem.network.units:
            bus = next((n for n, r in unit.ports.items() if r > 0 and n in self._buses), None)
            if bus and unit.input in self._buses:
                self._links[unit.name] = str(unit.input), bus
            elif bus:
                self._sources[unit.name] = bus, "flow", unit.capacity
                rated[unit.name] = unit.capacity * unit.ports[bus]
                if unit.weather is None:
                    steady.append(unit.name)
        for store in (each for each in network.stores if each.node in self._buses):
            rated[store.name] = store.limits(network.step_h)[1]
            self._sources[store.name] = store.node, "discharge", rated[store.name]
            steady.append(store.name)
        terms = problem.terms.recovery
        chosen = matched(terms.grid_forming, list(network.devices)) or steady
        self._formers = [n for n in rated if n in chosen and rated[n] >= terms.min_island_mw]

    def declare(self, model: Equations) -> None:
        count, arriving = len(self._buses), defaultdict(list)
        dark = {bus: model.variable(bus, "dark", count=1)[0] for bus in self._buses}
        arcs = {line.name: (line.start, line.end) for line in self._lines} | self._links
        for name, (start, end) in arcs.items():
            (tokens,) = model.variable(name, "tokens", count=1)
            arriving[start].append(-tokens)
            arriving[end].append(tokens)
            if closed := model.variables.get((name, "closed")):
                both = [sign * tokens - count * closed[0] <= 0 for sign in (1, -1)]
                model.require(name, "tokens if closed", both)
        for name, (bus, way, capacity) in self._sources.items():
            if name in self._formers:
                arriving[bus] += model.variable(name, "tokens", count=1)
            else:
                most = max(capacity, 0.0) * self._problem.largest(name) * model.steps
                given = sum(model.variables[name, way]) + most * dark[bus] <= most
                model.require(f"{name}|", "source in the dark", [given])
        for bus in self._buses:
            model.require(f"{bus}|", "token balance", [sum(arriving[bus]) + dark[bus] == 1])

    def declare_cut_sets(self, model: Equations, damage: Damage) -> None:
        at = {bus: index for index, bus in enumerate(self._buses)}
        broken = [line for line in self._lines if damage.get(line.name) == 1]
        if not broken:
            return
        ends = [(line.start, line.end) for line in self._lines if line not in broken]
        pairs = np.array([[at[a], at[b]] for a, b in [*ends, *self._links.values()]], dtype=int)
        joined = sparse.coo_array(
            (np.ones(len(pairs)), tuple(pairs.reshape(-1, 2).T)), (len(at),) * 2
        )
        island = dict(zip(at, connected_components(joined, directed=False)[1], strict=True))

        def crosses(line: Branch, label: int) -> bool:
            return bool((island[line.start] == label) != (island[line.end] == label))

        for bus, label in island.items():
            fed: list[Any] = [(n.name, "closed") for n in broken if crosses(n, label)]
            fed += [(n, "tokens") for n in self._formers if island[self._sources[n][0]] == label]
            total = sum(model.variables[key][0] for key in [(bus, "dark"), *fed])
            model.require(f"{bus}|", "cut set", [total >= 1])

    def load(self, block: DispatchBlock) -> None:
        count, cost = len(self._buses), self._problem.terms.recovery.black_start_cost
        for bus in self._buses:
            block.numbers.variable(bus, "dark", 0.0, 1.0, cost=cost)
            block.follow((bus, "dark"), ONE)
        for line in self._lines:
            block.numbers.variable(line.name, "tokens", -count, count)
        for name in [*self._formers, *self._links]:
            block.numbers.variable(name, "tokens", 0.0, count)
            block.follow((name, "tokens"), (name, "standing"))
