"""Spinning reserve.

flow + reserve <= available,  and <= capacity * on
reserve <= ramp_per_h * reserve_response_h
sum of reserve >= the requirement
"""

import math

from hubsec.dispatch.equations import Equations, Numbers, Terms
from hubsec.system.network import Network, Unit


def _providers(network: Network) -> list[Unit]:
    return [unit for unit in network.units if unit.reserve_cost is not None]


def declare(model: Equations, network: Network) -> None:
    terms: Terms = []
    for unit in _providers(network):
        reserve = model.variable(unit.name, "reserve")
        terms.append((1.0, reserve))
        both: Terms = [(1.0, model.variables[unit.name, "flow"]), (1.0, reserve)]
        model.require(unit.name, "capacity", (total <= 0 for total in model.sums(both)))
        if unit.switching:
            both.append((-unit.capacity, model.variables[unit.name, "on"]))
            model.require(unit.name, "spinning rule", (total <= 0 for total in model.sums(both)))
    model.require("the grid", "reserve", (total >= 0 for total in model.sums(terms)))


def load(numbers: Numbers, network: Network) -> None:
    assert network.reserve is not None
    for unit in _providers(network):
        reach = (unit.ramp_per_h or math.inf) * network.reserve_response_h
        cost = (unit.reserve_cost or 0.0) * numbers.step_h
        numbers.variable(unit.name, "reserve", 0.0, reach, cost=cost)
        numbers.bound(unit.name, "capacity", upper=unit.available)
    numbers.bound("the grid", "reserve", lower=network.reserve)
