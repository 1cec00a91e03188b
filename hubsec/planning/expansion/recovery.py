"""Level 3: riding out a disruption, from the state in which it finds the system (Eq. 3 and 4).

    opening level of a store <= its level before the event
    first output of a slow unit <= its output before + its ramp
    index = 1 - sum over zones of weight * unserved / demand,  with weights that add up to 1
    index + shortfall >= target

Lost load, switching, black starts and the index have a price; fuel has none, as in Eq. 3a.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hubsec.dispatch import formulation
from hubsec.dispatch.components.switching import steps_in
from hubsec.dispatch.equations import Equations, Key
from hubsec.optimize.scaled import ScaledProgram
from hubsec.planning.expansion.block import DispatchBlock, binding_ramp, with_slack
from hubsec.planning.expansion.islands import Islands
from hubsec.planning.expansion.problem import (
    ALLOWED_LOSS,
    ELECTRICITY,
    Damage,
    DayKind,
    Problem,
    net_output,
)
from hubsec.support import Floats
from hubsec.system.network import Network
from hubsec.system.parts import Unit

_INDEX = "|index"
FIGURES = ("shortfall_cost", "resilience_index", "unserved_mwh")


def _critical(bus: str) -> str:
    return f"{bus}|critical"


class Event:
    """A stretch of `hours` from `start_h`, in which any of the `exposed` devices may be damaged.

    Its parameters are those of a year, and then the `state`: columns of the day's program at
    step `before`.
    """

    def __init__(
        self,
        problem: Problem,
        exposed: Collection[str],
        span_h: tuple[float, float],
        cut_sets: Damage | None = None,
    ) -> None:
        self.problem, self._terms, day = problem, problem.terms.recovery, problem.kinds[0].network
        first = round(span_h[0] / day.step_h)
        self._steps = (first + np.arange(max(steps_in(span_h[1], day.step_h), 1))) % day.steps
        self.before, self._cut_sets = (first - 1) % day.steps, cut_sets
        self._switchable = {*exposed, *problem.switches}
        self._nodes = with_slack(problem.network, ()).nodes
        loaded = {demand.node for demand in day.demands}
        self._zones = [(z, [b for b in buses if b in loaded]) for z, buses in problem.zones]
        self._shares = {
            b: z.critical_share for z, buses in self._zones for b in buses if z.critical_share
        }
        self._capped = [
            unit.name
            for unit in day.units
            if self._terms.cap_output
            and not unit.weather
            and net_output(day, unit, ELECTRICITY) > 0
        ]
        self._slow = {u.name: ramp for u in day.units if (ramp := binding_ramp(u, day.step_h))}
        self.state: list[Key] = [(store.name, "level") for store in day.stores]
        self.state += [(name, "flow") for name in dict.fromkeys([*self._slow, *self._capped])]
        network = self.network(problem.kinds[0])
        self._islands = Islands(problem, network)
        self.block = block = DispatchBlock(network, self._declare)
        self._islands.load(block)
        for name, quantity in self.state:
            block.follow((name, "opening" if quantity == "level" else "before"), (name, "before"))
        for bus in self._shares:
            block.follow((_critical(bus), "flow"), (ELECTRICITY, "demand"))
        block.follow((_INDEX, "target"), ALLOWED_LOSS)

    def network(self, kind: DayKind) -> Network:
        network = kind.network.at(self._steps)
        free = np.zeros(network.steps)
        units = [
            Unit(
                *(unit.name, unit.kind, unit.ports, unit.capacity),
                available=np.maximum(unit.available, 0.0),
                cost=free,
                ramp_per_h=self._slow.get(unit.name),
            )
            for unit in network.units
        ]
        for bus, share in self._shares.items():
            demand = np.maximum(network.node_demand[:, network.node_index[bus]], 0.0)
            price = (network.node(bus).unserved_cost or 0.0) * self._terms.critical_cost_factor
            units.append(
                Unit(_critical(bus), "shed", {bus: 1.0}, 0.0, share * demand, free + price)
            )
        stores = (replace(s, opening="free", loss_per_h=0.0, cost=0.0) for s in network.stores)
        lines = (replace(n, switchable=n.name in self._switchable) for n in network.lines)
        parts = {"units": tuple(units), "stores": tuple(stores), "lines": tuple(lines)}
        return replace(network, nodes=self._nodes, reserve=None, **parts)  # type: ignore[arg-type]

    def _declare(self, model: Equations) -> None:
        for name in (name for name, quantity in self.state if quantity == "flow"):
            flow, (before,) = model.variables[name, "flow"], model.variable(name, "before", count=1)
            if name in self._slow:
                model.require(
                    name, "first ramp", [flow[0] - before <= self._slow[name] * model.step_h]
                )
            if name in self._capped:  # Eq. 3h
                model.require(name, "output cap", (each - before <= 0 for each in flow))
        totals = [model.variable(f"|{zone.name}", "lost", count=1)[0] for zone, _ in self._zones]
        for total, (zone, buses) in zip(totals, self._zones, strict=True):
            keys = [key for bus in buses for key in ((bus, "unserved"), (_critical(bus), "flow"))]
            shed = sum(each for key in keys for each in model.variables.get(key, []))
            model.require(f"|{zone.name}", "sum", [total - model.step_h * shed == 0])
        (shortfall,) = model.variable(_INDEX, "shortfall", count=1)
        model.require(_INDEX, "target", [sum(totals) - shortfall <= 0])
        self._islands.declare(model)
        if self._cut_sets:
            self._islands.declare_cut_sets(model, self._cut_sets)

    def mix(self, damage: Damage) -> Floats:
        count, states = len(self.problem.index), [name for name, _ in self.state]
        mix = np.zeros((len(self.block.groups), count + len(states)))
        for row, (name, quantity) in zip(mix, self.block.groups, strict=True):
            if quantity == "before":
                row[count + states.index(name)] = 1.0
            elif not name.endswith("|critical"):
                row[:count] = self.problem.factor((name, quantity), damage)
        return mix

    def _demands(self, kind: DayKind) -> Floats:
        """Each zone's MWh during the event, in the first year."""
        day = kind.network
        energy = np.maximum(day.node_demand[self._steps], 0.0).sum(axis=0) * day.step_h
        return np.array([sum(energy[day.node_index[b]] for b in buses) for _, buses in self._zones])

    def _index_weights(self, kind: DayKind) -> Floats:
        """What a MWh lost in each zone takes from the index, in the first year."""
        weights, demands = np.array([zone.weight for zone, _ in self._zones]), self._demands(kind)
        return weights / weights.sum() / np.where(demands > 0, demands, math.inf)

    def scaled(self, kind: DayKind, mix: Floats, weight: float) -> ScaledProgram:
        """The program, with every cost but the shortfall's times `weight`."""
        numbers, network, terms = self.block.numbers, self.network(kind), self._terms
        formulation.load(numbers, network)
        for bus, share in self._shares.items():
            numbers.program.upper[numbers.columns[bus, "unserved"]] *= 1 - share
        for name, quantity in self.state:
            numbers.variable(name, "opening" if quantity == "level" else "before", 0.0, 1.0)
        for line in (line for line in network.lines if line.switchable):
            numbers.variable(line.name, "opened", 0.0, 1.0, cost=terms.switching_cost)
        # The target's row is in MWh of the whole demand, which keeps its numbers near 1.
        per_mwh, whole = self._index_weights(kind), max(self._demands(kind).sum(), 1e-9)
        numbers.variable(_INDEX, "shortfall", cost=terms.shortfall_cost / whole / weight)
        numbers.bound(_INDEX, "target", upper=whole)
        for (zone, _), lost in zip(self._zones, per_mwh, strict=True):
            key = f"|{zone.name}", "lost"
            numbers.variable(*key, cost=terms.index_cost * lost)
            place = numbers.rows[_INDEX, "target"][0], numbers.columns[key][0]
            numbers.program.matrix[place] = max(lost * whole, 1e-8)
        return self.block.scaled(mix, weight)

    def figures(self, kind: DayKind, year: Floats, values: Floats) -> list[float]:
        """The `FIGURES` of one event, then the share of each zone's demand that is served."""
        columns, demands = self.block.numbers.columns, self._demands(kind)
        lost = np.array([values[columns[f"|{z.name}", "lost"][0]] for z, _ in self._zones])
        relative = lost / year[self.problem.index[ELECTRICITY, "demand"]]
        shortfall = values[columns[_INDEX, "shortfall"][0]] / max(demands.sum(), 1e-9)
        index = 1 - float(relative @ self._index_weights(kind))
        served = 1 - relative / np.where(demands > 0, demands, math.inf)
        return [shortfall * self._terms.shortfall_cost, index, lost.sum(), *served.tolist()]
