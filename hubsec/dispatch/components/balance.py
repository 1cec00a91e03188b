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


def load(numbers: Numbers, network: Network) -> None:
    hours = numbers.step_h
    for node, demand in zip(network.nodes, network.node_demand.T, strict=True):
        numbers.bound(node.name, "balance", demand, demand)
        if (node.name, "unserved") in numbers.columns:
            cost = (node.unserved_cost or 0.0) * hours
            numbers.variable(node.name, "unserved", 0.0, np.maximum(demand, 0.0), cost=cost)
        if (node.name, "spill") in numbers.columns:
            most = 0.0 if node.spill_cost is None else math.inf
            numbers.variable(node.name, "spill", 0.0, most, cost=(node.spill_cost or 0.0) * hours)
