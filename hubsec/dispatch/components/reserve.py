"""Spinning reserve (with Eq. 2ap and 2aq of Moshkelgosha et al. 2026).

units:   flow + reserve <= available,  and <= capacity * on
         reserve <= ramp_per_h * response_h
stores:  discharge + reserve <= its limit;  level - drain * reserve >= minimum
         charge + room <= its limit
sum of reserve >= the requirement
sum of (flow - minimum * on) and of room >= down_ratio * the requirement
"""

import math

import numpy as np

from hubsec.dispatch.equations import Equations, Numbers, Terms
from hubsec.system.network import Network
from hubsec.system.parts import Storage, Unit

SYSTEM = "the grid"


def _units(network: Network) -> list[Unit]:
    return [unit for unit in network.units if unit.reserve_cost is not None]


def _stores(network: Network) -> list[Storage]:
    electric = (s for s in network.stores if network.node(s.node).carrier == "electricity")
    return list(electric) if network.reserve_rules.stores else []


def declare(model: Equations, network: Network) -> None:
    rules, variables = network.reserve_rules, model.variables
    up: Terms = []
    down: Terms = []
    for unit in _units(network):
        reserve = model.variable(unit.name, "reserve")
        up.append((1.0, reserve))
        both: Terms = [(1.0, variables[unit.name, "flow"]), (1.0, reserve)]
        model.require(unit.name, "capacity", (total <= 0 for total in model.sums(both)))
        if unit.switching:
            both.append((-unit.capacity, variables[unit.name, "on"]))
            model.require(unit.name, "spinning rule", (total <= 0 for total in model.sums(both)))
        if rules.down_ratio:
            down.append((1.0, model.variable(unit.name, "room")))
            floor: Terms = [(1.0, variables[unit.name, "flow"]), (-1.0, down[-1][1])]
            if unit.switching:
                floor.append((-unit.minimum, variables[unit.name, "on"]))
            model.require(unit.name, "floor", (total >= 0 for total in model.sums(floor)))
    for store in _stores(network):
        ways = [("reserve", "discharge", up), ("room", "charge", down)]
        for held, way, total in ways[: 2 if rules.down_ratio else 1]:
            total.append((1.0, model.variable(store.name, held)))
            both = [total[-1], (1.0, variables[store.name, way])]
            model.require(store.name, f"{way} limit", (each <= 0 for each in model.sums(both)))
        drain = store.dynamics(model.step_h)[2]
        left = model.sums([(1.0, variables[store.name, "level"]), (-drain, up[-1][1])])
        model.require(store.name, "stock for reserve", (each >= 0 for each in left))
    for name, terms in (("reserve", up), ("downward reserve", down)):
        if terms and rules.shortfall_cost is not None:
            terms.append((1.0, model.variable(SYSTEM, f"{name} shortfall")))
        if terms:
            model.require(SYSTEM, name, (total >= 0 for total in model.sums(terms)))


def load(numbers: Numbers, network: Network) -> None:
    assert network.reserve is not None
    rules, hours = network.reserve_rules, numbers.step_h
    for unit in _units(network):
        reach = (unit.ramp_per_h or math.inf) * rules.response_h
        numbers.variable(unit.name, "reserve", 0.0, reach, cost=(unit.reserve_cost or 0.0) * hours)
        numbers.bound(unit.name, "capacity", upper=unit.available)
        if rules.down_ratio:
            numbers.variable(unit.name, "room", 0.0, reach)
            least = 0.0 if unit.switching else np.asarray(unit.lowest)
            numbers.bound(unit.name, "floor", lower=least)
    for store in _stores(network):
        ways = zip(("room", "reserve"), ("charge", "discharge"), store.limits(hours), strict=True)
        for held, way, limit in ways:
            if (store.name, held) in numbers.columns:
                numbers.variable(store.name, held)
                numbers.bound(store.name, f"{way} limit", upper=limit)
        numbers.bound(store.name, "stock for reserve", lower=store.minimum)
    for name, ratio in (("reserve", 1.0), ("downward reserve", rules.down_ratio)):
        if (SYSTEM, name) in numbers.rows:
            numbers.bound(SYSTEM, name, lower=ratio * network.reserve)
            if rules.shortfall_cost is not None:
                numbers.variable(SYSTEM, f"{name} shortfall", cost=rules.shortfall_cost * hours)
