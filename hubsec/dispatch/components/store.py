"""Batteries and tanks (Eq. 10-12, 17 and 18 of Alnowibet et al. 2021).

    level[t] = keep * level[t-1] + gain * charge[t] - drain * discharge[t]
    minimum <= level <= capacity
    level[last] + shortfall >= final

`keep`, `gain` and `drain` come from `Store.dynamics`. The shortfall is 0 unless it has a price.
"""

import math

from hubsec.dispatch.equations import Equations, Numbers
from hubsec.system.network import Store


def declare(model: Equations, store: Store) -> None:
    name = store.name
    charge, discharge = model.variable(name, "charge"), model.variable(name, "discharge")
    level, shortfall = model.variable(name, "level"), model.variable(name, "shortfall", count=1)
    model.inject(store.node, -1.0, charge)
    model.inject(store.node, 1.0, discharge)
    keep, gain, drain = store.dynamics(model.step_h)
    steps = zip(level, [0.0, *level], charge, discharge, strict=False)
    model.require(
        name,
        "stored amount",
        (e - keep * was - gain * c + drain * d == 0 for e, was, c, d in steps),
    )
    model.require(name, "final level", [level[-1] + shortfall[0] >= 0])


def load(numbers: Numbers, store: Store) -> None:
    name, price = store.name, store.shortfall_cost
    charge_limit, discharge_limit = store.limits(numbers.step_h)
    numbers.variable(name, "charge", 0.0, charge_limit)
    numbers.variable(name, "discharge", 0.0, discharge_limit, cost=store.cost * numbers.step_h)
    numbers.variable(name, "level", store.minimum, store.capacity)
    numbers.variable(name, "shortfall", 0.0, 0.0 if price is None else math.inf, cost=price or 0.0)
    kept = store.dynamics(numbers.step_h)[0] * store.initial
    numbers.bound(name, "stored amount", kept, kept, step=0)
    numbers.bound(name, "final level", lower=store.final)
