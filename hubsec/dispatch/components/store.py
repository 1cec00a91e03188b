"""Batteries and tanks (Eq. 10-12, 17 and 18 of Alnowibet et al. 2021).

    level[t] = keep * level[t-1] + gain * charge[t] - drain * discharge[t]
    minimum <= level <= capacity
    level[last] + shortfall >= final

`keep`, `gain` and `drain` come from `Storage.dynamics`. The shortfall is 0 unless it has a price.
In planning the opening level is a variable, and takes the place of `initial` and `final`.
"""

import math

import numpy as np

from hubsec.dispatch.equations import Equations, Numbers
from hubsec.system.parts import Storage


def declare(model: Equations, store: Storage) -> None:
    name = store.name
    charge, discharge = model.variable(name, "charge"), model.variable(name, "discharge")
    level, shortfall = model.variable(name, "level"), model.variable(name, "shortfall", count=1)
    model.inject(store.node, -1.0, charge)
    model.inject(store.node, 1.0, discharge)
    opening = 0.0 if store.opening == "given" else model.variable(name, "opening", count=1)[0]
    keep, gain, drain = store.dynamics(model.step_h)
    steps = zip(level, [opening, *level], charge, discharge, strict=False)
    model.require(
        name,
        "stored amount",
        (e - keep * was - gain * c + drain * d == 0 for e, was, c, d in steps),
    )
    model.require(name, "final level", [level[-1] + shortfall[0] - opening >= 0])


def load(numbers: Numbers, store: Storage) -> None:
    name, price = store.name, store.shortfall_cost
    costs = 0.0, store.cost * numbers.step_h
    ways = zip(("charge", "discharge"), (-1, 1), store.limits(numbers.step_h), costs, strict=True)
    for way, sign, limit, cost in ways:
        held = None if store.held is None else np.maximum(sign * store.held, 0.0)
        numbers.variable(name, way, *((0.0, limit) if held is None else (held, held)), cost=cost)
    numbers.variable(name, "level", store.minimum, store.capacity)
    numbers.variable(name, "shortfall", 0.0, 0.0 if price is None else math.inf, cost=price or 0.0)
    if store.opening == "given":
        kept = store.dynamics(numbers.step_h)[0] * store.initial
        numbers.bound(name, "stored amount", kept, kept, step=0)
        numbers.bound(name, "final level", lower=store.final)
    else:
        numbers.variable(name, "opening", store.minimum, store.capacity)
        lower = -math.inf if store.opening == "free" else 0.0
        numbers.bound(name, "final level", lower, 0.0 if store.opening == "closed" else math.inf)
