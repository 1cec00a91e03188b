"""Unit commitment, in the tight form of Rajan and Takriti (2005).

minimum * on <= flow <= capacity * on
on[t] - on[t-1] = start[t] - stop[t]
starts within the last min_up_h <= on[t]
stops within the last min_down_h <= 1 - on[t]
"""

import math

import numpy as np

from hubsec.dispatch.equations import Equations, Numbers
from hubsec.system.parts import Switching, Unit


def steps_in(hours: float, step_h: float) -> int:
    """The fewest steps that last `hours`."""
    return math.ceil(max(hours, 0.0) / step_h - 1e-9)


def _has_memory(unit: Unit, rules: Switching) -> bool:
    priced = rules.startup_cost or rules.shutdown_cost
    return bool(priced or rules.min_up_h or rules.min_down_h or unit.ramp_per_h)


def declare(model: Equations, unit: Unit) -> None:
    name, rules = unit.name, unit.switching
    assert rules is not None
    flow, on = model.variables[name, "flow"], model.variable(name, "on", binary=True)
    pairs = list(zip(flow, on, strict=True))
    model.require(name, "minimum output", (f - unit.minimum * u >= 0 for f, u in pairs))
    model.require(name, "on/off state", (f - unit.capacity * u <= 0 for f, u in pairs))
    if not _has_memory(unit, rules):
        return
    start, stop = model.variable(name, "start"), model.variable(name, "stop")
    changes = zip(on, [0.0, *on], start, stop, strict=False)
    model.require(name, "switching", (now - was - a + b == 0 for now, was, a, b in changes))
    up, down = (max(steps_in(h, model.step_h), 1) for h in (rules.min_up_h, rules.min_down_h))
    steps = range(model.steps)
    stays_up = (sum(start[max(t + 1 - up, 0) : t + 1]) - on[t] <= 0 for t in steps)
    stays_down = (sum(stop[max(t + 1 - down, 0) : t + 1]) + on[t] <= 1 for t in steps)
    model.require(name, "minimum up time", stays_up)
    model.require(name, "minimum down time", stays_down)


def load(numbers: Numbers, unit: Unit, rules: Switching) -> None:
    lower, upper = np.zeros(numbers.steps), np.ones(numbers.steps)
    least_h = rules.min_up_h if rules.initially_on else rules.min_down_h
    held = steps_in(least_h - rules.initial_hours, numbers.step_h)
    if rules.initially_on:  # a trip ends the time for which it must stay on
        held = min(held, int(np.argmax(np.append(unit.available < unit.minimum, True))))
    lower[:held] = upper[:held] = was = float(rules.initially_on)
    numbers.variable(unit.name, "on", lower, upper, cost=unit.hourly_cost * numbers.step_h)
    if _has_memory(unit, rules):
        numbers.variable(unit.name, "start", 0.0, 1.0, cost=rules.startup_cost)
        numbers.variable(unit.name, "stop", 0.0, 1.0, cost=rules.shutdown_cost)
        numbers.bound(unit.name, "switching", was, was, step=0)
