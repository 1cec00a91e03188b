"""Each carrier's balance at each node (Eq. 2, 7, 13 and 14 of Alnowibet et al. 2021).

    injections + unserved - spill = demand
    0 <= unserved <= demand

Its dual is the nodal price.
"""

import math

import numpy as np

from hubsec.dispatch.equations import Equations, Numbers
from hubsec.system.network import Network


def declare(model: Equations, network: Network) -> None:
    loaded = {demand.node for demand in network.demands}
    for node in network.nodes:
        if node.unserved_cost is not None and node.name in loaded:
            model.inject(node.name, 1.0, model.variable(node.name, "unserved"))
        # A balance needs a variable even if nothing is connected; `load` holds that one at 0.
        if node.spill_cost is not None or not model.injections[node.name]:
            model.inject(node.name, -1.0, model.variable(node.name, "spill"))
        totals = model.sums(model.injections[node.name])
        model.require(node.name, "balance", (total == 0 for total in totals))


def load_prices(numbers: Numbers, network: Network) -> None:
    hours = numbers.step_h
    for node in network.nodes:
        if (node.name, "unserved") in numbers.columns:
            numbers.variable(node.name, "unserved", cost=(node.unserved_cost or 0.0) * hours)
        if (node.name, "spill") in numbers.columns:
            most = 0.0 if node.spill_cost is None else math.inf
            numbers.variable(node.name, "spill", 0.0, most, cost=(node.spill_cost or 0.0) * hours)


def load_demands(numbers: Numbers, network: Network) -> None:
    """All nodes in one go, since this is what most re-solves change."""
    program, demand = numbers.program, network.node_demand
    rows, unserved = numbers.balances(network.names("nodes"))
    program.row_lower[rows] = program.row_upper[rows] = demand
    program.upper[unserved[unserved >= 0]] = np.maximum(demand[unserved >= 0], 0.0)
