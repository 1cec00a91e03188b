"""Sources and converters (Eq. 1, 3-6, 8, 9, 15, 16, 19 and 20 of Alnowibet et al. 2021).

    0 <= flow <= available                                   if it can switch off
    minimum <= flow <= available                             otherwise
    flow[t] - flow[t-1] <= ramp + (first - ramp) * start[t]  and likewise down, with stop
    curve >= slope * flow + intercept * on                   for each of cost_lines

`ramp` is `ramp_per_h` times the step, and `first`, the most that a unit can give in the step
after a start or before a stop, is the larger of `ramp` and `minimum`. A trip overrides the ramp:
the flow may fall as far as what is available does, and rise as far as its minimum does.
"""

import math

import numpy as np

from hubsec.dispatch.components import part_load, switching
from hubsec.dispatch.equations import Equations, Numbers
from hubsec.support import Floats
from hubsec.system.parts import Unit


def declare(model: Equations, unit: Unit) -> None:
    flow = model.variable(unit.name, "flow")
    for node in unit.ports:
        model.inject(node, unit.ratio(node), flow)
    if unit.switching:
        switching.declare(model, unit)
    if unit.part_load:
        part_load.declare(model, unit)
    if unit.ramp_per_h is not None:
        _declare_ramps(model, unit, unit.ramp_per_h * model.step_h)
    if unit.cost_lines:
        curve = model.variable(unit.name, "cost curve")
        on = model.variables.get((unit.name, "on"), [1.0] * model.steps)
        for index, (slope, intercept) in enumerate(unit.cost_lines):
            steps = zip(curve, flow, on, strict=True)
            above = (c - slope * f - intercept * u >= 0 for c, f, u in steps)
            model.require(unit.name, f"cost line {index}", above)


def _declare_ramps(model: Equations, unit: Unit, ramp: float) -> None:
    flow = model.variables[unit.name, "flow"]
    rise = [now - before for now, before in zip(flow, [0.0, *flow], strict=False)]
    for name, sign, change in (("ramp up", 1, "start"), ("ramp down", -1, "stop")):
        switched = model.variables.get((unit.name, change), [0.0] * model.steps)
        jump = max(unit.minimum - ramp, 0.0)
        steps = zip(rise, switched, strict=True)
        model.require(unit.name, name, (sign * r - jump * s <= ramp for r, s in steps))


def load(numbers: Numbers, unit: Unit) -> None:
    hours = numbers.step_h
    bounds = 0.0 if unit.switching else unit.lowest, unit.available
    if unit.held is not None:
        bounds = unit.held, unit.held
    cost, square = unit.cost * hours, unit.square_cost * hours
    numbers.variable(unit.name, "flow", *bounds, cost=cost, square=square)
    if unit.switching:
        switching.load(numbers, unit, unit.switching)
    if unit.part_load:
        part_load.load(numbers, unit)
    if unit.cost_lines:
        numbers.variable(unit.name, "cost curve", -math.inf, cost=hours)
    if unit.ramp_per_h is not None:
        ramp, before = unit.ramp_per_h * hours, unit.initial_flow
        if unit.switching and not unit.switching.initially_on:
            before = 0.0
        limits = ramp_limits(unit, ramp, before)
        for name, upper in zip(("ramp up", "ramp down"), limits, strict=True):
            numbers.bound(unit.name, name, upper=upper)


def ramp_limits(unit: Unit, ramp: float, before: float | None) -> tuple[Floats, Floats]:
    """The most that the flow rises and falls in each step. The first has `before` taken in."""
    lowest = np.broadcast_to(0.0 if unit.switching else unit.lowest, len(unit.available))
    up, down = np.full((2, len(lowest)), math.inf)
    up[1:] = np.maximum(lowest[1:] - lowest[:-1], ramp)
    down[1:] = np.maximum(unit.available[:-1] - unit.available[1:], ramp)
    if before is not None:
        up[0], down[0] = max(before + ramp, lowest[0]), -min(before - ramp, unit.available[0])
    return up, down
