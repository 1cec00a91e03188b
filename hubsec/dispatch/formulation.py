"""One network's equations, assembled from its components."""

from typing import Any

import numpy as np

from hubsec.dispatch.components import (
    balance,
    billing,
    lines,
    one_way,
    pressure,
    reserve,
    store,
    unit,
)
from hubsec.dispatch.equations import Equations, Numbers
from hubsec.dispatch.flows import Flows
from hubsec.optimize.program import Solution
from hubsec.support import Floats
from hubsec.system.network import Network

_OVERLAP = 1e-7


def declare(block: Any, network: Network, *, exclusive: bool) -> Equations:
    """State the network on a Pyomo block; `exclusive` adds the one-way rules."""
    model = Equations(block, network.steps, network.step_h)
    for each_unit in network.units:
        unit.declare(model, each_unit)
    for each_store in network.stores:
        store.declare(model, each_store)
    lines.declare(model, network)
    pressure.declare(model, network)
    if network.reserve is not None:
        reserve.declare(model, network)
    if exclusive:
        one_way.declare(model, network)
    billing.declare(model, network)
    balance.declare(model, network)
    return model


def load(numbers: Numbers, network: Network, loaded: Network | None = None) -> None:
    """Write the network's bounds, costs and right-hand sides into the compiled program.

    Parts that it shares with the network `loaded` before are there already.
    """
    if loaded is None or loaded.units is not network.units:
        for each_unit in network.units:
            unit.load(numbers, each_unit)
    if loaded is None or loaded.stores is not network.stores:
        for each_store in network.stores:
            store.load(numbers, each_store)
    if loaded is None or loaded.lines is not network.lines:
        lines.load(numbers, network)
        pressure.load(numbers, network)
    if network.reserve is not None:
        reserve.load(numbers, network)
    billing.load(numbers, network)
    if loaded is None or loaded.nodes is not network.nodes:
        balance.load_prices(numbers, network)
    balance.load_demands(numbers, network)


def fixed_cost(network: Network) -> float:
    """What the units that are always on cost, whatever they give."""
    hourly = sum(each.hourly_cost for each in network.units if not each.switching)
    return hourly * network.step_h * network.steps


class SolutionReader:
    """Turns the solver's vector back into flows and prices."""

    def __init__(self, numbers: Numbers, network: Network) -> None:
        units, stores, nodes = (network.names(kind) for kind in ("units", "stores", "nodes"))
        self._tables = {
            "units": numbers.table(units, "flow"),
            "on": numbers.table(units, "on"),
            "reserve": numbers.table(units, "reserve"),
            "charge": numbers.table(stores, "charge"),
            "discharge": numbers.table(stores, "discharge"),
            "levels": numbers.table(stores, "level"),
            "lines": numbers.table(network.names("lines"), "flow"),
            "backflows": numbers.table(network.names("lines"), "backflow"),
            "pressures": numbers.table(nodes, "pressure"),
            "unserved": numbers.table(nodes, "unserved"),
            "spill": numbers.table(nodes, "spill"),
        }
        self._balances = numbers.balances(nodes)[0]
        self._lossless = np.array([each.lossless for each in network.stores], dtype=bool)
        self._opposed = [
            (numbers.columns[forward], numbers.columns[backward], backward_limit < 0)
            for forward, _, backward, backward_limit in one_way.pairs(network)
        ]
        self._connections, self._cost = network.connections, numbers.program.cost
        self._per_amount = numbers.step_h * numbers.weight

    def runs_both_ways(self, solution: Solution) -> bool:
        values = solution.values
        for forward, backward, sells in self._opposed:
            both = np.minimum(values[forward], np.abs(values[backward])) > _OVERLAP
            if sells:  # where selling what is bought earns nothing, the two simply net out
                both &= self._cost[backward] > self._cost[forward]
            if both.any():
                return True
        return False

    def flows(self, solution: Solution) -> Flows:
        padded = np.append(solution.values + 0.0, 0.0)  # column -1 reads as zero; -0.0 becomes 0.0
        found = {name: padded[columns] for name, columns in self._tables.items()}
        found["on"] = np.where(self._tables["on"] < 0, 1.0, found["on"].round())
        both = np.minimum(found["charge"], found["discharge"]) * self._lossless
        found["charge"] -= both
        found["discharge"] -= both
        for buyer, seller in self._connections:
            net = found["units"][:, buyer] + found["units"][:, seller]
            found["units"][:, buyer], found["units"][:, seller] = net.clip(0.0), net.clip(None, 0.0)
        found["lines"] -= found.pop("backflows")
        found["pressures"] = np.sqrt(np.maximum(found["pressures"], 0.0))
        return Flows(**found)

    def prices(self, solution: Solution) -> Floats:
        return solution.duals[self._balances] / self._per_amount + 0.0
