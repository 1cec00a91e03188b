"""Turns any set points for a hub into a schedule that keeps its limits.

A hub has four controls per step, each from 0 to 1: CHP output, battery (charging to
discharging), desalination, and water bought. The boiler, the pump, further water and the
transformer then follow from the balances. Compiled, as a search calls it millions of times.
"""

from typing import NamedTuple

import numpy as np

from hubsec.optimize.compiling import compiled
from hubsec.support import Floats

CONTROLS = 4
CHP, BATTERY, DESALINATION, WATER, BOILER, GAS, IMPORT, EXPORT, UNSERVED, SPILL, EXCESS = range(11)
REFUSED, OUTPUTS = 11, 12

# The columns of the tables in `HubData`.
LEAST, MOST, SWITCHES, GAS_RATIO, ELECTRIC_RATIO = range(5)
LOW, HIGH, FIRST, FINAL, KEEP, GAIN, DRAIN, POWER = range(8)


class HubData(NamedTuple):
    """A hub as plain arrays. What it lacks has a capacity of 0."""

    step_h: float
    units: Floats  # a row for each of CHP to EXPORT
    curves: Floats  # for each row of `units`: flows, and the extra gas at each
    battery: Floats
    tanks: Floats  # the desalination tank, then the main one
    pump: float
    demand: Floats  # steps by electricity, heat, water and gas


@compiled(inline="always")
def _settable(wanted: float, unit: Floats) -> float:
    """The nearest flow that the unit can give."""
    if unit[SWITCHES] and wanted < unit[LEAST] / 2:
        return 0.0
    return float(min(max(wanted, unit[LEAST]), unit[MOST]))


@compiled(inline="always")
def _at_least(needed: float, unit: Floats) -> float:
    return _settable(max(needed, unit[LEAST]) if needed > 1e-9 else 0.0, unit)


@compiled(inline="always")
def _extra(flow: float, curve: Floats) -> float:
    for k in range(1, curve.shape[1]):
        if curve[0, k - 1] < flow <= curve[0, k]:
            share = (flow - curve[0, k - 1]) / (curve[0, k] - curve[0, k - 1])
            return float(curve[1, k - 1] + share * (curve[1, k] - curve[1, k - 1]))
    return 0.0


@compiled()
def _floors(hub: HubData) -> tuple[Floats, Floats]:
    """The least in the battery, and in both tanks, from which the final levels can be reached."""
    steps, store, tanks = len(hub.demand), hub.battery, hub.tanks
    energy = np.full(steps, max(store[FINAL], store[LOW]))
    water = np.full(steps, np.maximum(tanks[:, FINAL], tanks[:, LOW]).sum())
    for t in range(steps - 1, 0, -1):
        energy[t - 1] = max((energy[t] - store[GAIN] * store[POWER]) / store[KEEP], store[LOW])
        gain = (hub.units[DESALINATION, MOST] - hub.demand[t, 2]) * hub.step_h
        water[t - 1] = min(max(water[t] - gain, tanks[:, LOW].sum()), tanks[:, HIGH].sum())
    return energy, water


@compiled(inline="always")
def _heat(hub: HubData, control: float, demand: float, out: Floats) -> None:
    chp, boiler = hub.units[CHP], hub.units[BOILER]
    wanted = _settable(control * min(chp[MOST], demand), chp)
    out[BOILER] = _at_least(demand - wanted, boiler)
    out[CHP] = _at_least(demand - out[BOILER], chp)
    gap = demand - out[CHP] - out[BOILER]
    out[UNSERVED], out[SPILL] = max(gap, 0.0), max(-gap, 0.0)


@compiled(inline="always")
def _battery(store: Floats, control: float, level: float, floor: float, out: Floats) -> float:
    kept = store[KEEP] * level
    net = (2 * control - 1) * store[POWER]
    wanted = kept - net * (store[DRAIN] if net > 0 else store[GAIN])
    change = min(max(wanted, floor), store[HIGH]) - kept
    out[BATTERY] = -change / (store[GAIN] if change > 0 else store[DRAIN])
    out[EXCESS] += max(abs(out[BATTERY]) - store[POWER], 0.0)
    out[REFUSED] = max(net - max(out[BATTERY], 0.0), 0.0)
    return float(kept + change)


@compiled(inline="always")
def _water(
    hub: HubData, controls: Floats, t: int, levels: Floats, floor: float, out: Floats
) -> None:
    """Set one step's desalination, bought water and pump, so that both tanks keep their limits."""
    first, main, plant, hours = hub.tanks[0], hub.tanks[1], hub.units[DESALINATION], hub.step_h
    last = t == len(hub.demand) - 1
    low_first = max(first[FINAL], first[LOW]) if last else first[LOW]
    low_main = max(main[FINAL], main[LOW]) if last else main[LOW]
    used, supply = hub.demand[t, 2] * hours, hub.units[WATER, MOST]
    bought = min(controls[WATER] * supply * hours, max(main[HIGH] - levels[1] + used, 0.0))
    left = levels[0] + levels[1] - used + bought
    room = min(first[HIGH] + main[HIGH] - left, first[HIGH] - levels[0] + hub.pump * hours) / hours
    needed = max(floor - left, low_first - levels[0]) / hours
    made = max(_settable(controls[DESALINATION] * plant[MOST], plant), _at_least(needed, plant))
    if made > room:
        made = _settable(room if room >= plant[LEAST] else 0.0, plant)
    # Both tanks stand equally far from their final levels, as shares of their range.
    spare = left + made * hours - first[FINAL] - main[FINAL]
    edge = HIGH if spare > 0 else LOW
    span = abs(first[edge] - first[FINAL]) + abs(main[edge] - main[FINAL])
    aim = first[FINAL] + spare * abs(first[edge] - first[FINAL]) / max(span, 1e-12)
    held = levels[0] + made * hours
    pumped = min(max(held - min(max(aim, low_first), first[HIGH]), 0.0), hub.pump * hours)
    levels[0], levels[1] = held - pumped, levels[1] + pumped + bought - used
    lacking = max(low_main - levels[1], 0.0)
    levels[1] += lacking
    out[DESALINATION], out[WATER] = made, min((bought + lacking) / hours, supply)
    out[EXCESS] += (bought + lacking) / hours - out[WATER] + max(levels[1] - main[HIGH], 0.0)
    out[EXCESS] += max(levels[0] - first[HIGH], low_first - levels[0], 0.0)


@compiled()
def repair(hub: HubData, controls: Floats) -> Floats:
    """Map candidates by steps by `CONTROLS` to candidates by steps by `OUTPUTS`.

    EXCESS sums what is still beyond some limit, for the search to price. REFUSED is discharge
    that was asked of an empty battery.
    """
    flows, units = np.zeros((controls.shape[0], controls.shape[1], OUTPUTS)), hub.units
    energy_floor, water_floor = _floors(hub)
    for candidate in range(len(controls)):
        energy, levels = hub.battery[FIRST], hub.tanks[:, FIRST].copy()
        for t in range(controls.shape[1]):
            wanted, out = controls[candidate, t], flows[candidate, t]
            _heat(hub, wanted[CHP], hub.demand[t, 1], out)
            energy = _battery(hub.battery, wanted[BATTERY], energy, energy_floor[t], out)
            _water(hub, wanted, t, levels, water_floor[t], out)
            gas, lacking = hub.demand[t, 3], hub.demand[t, 0] - out[BATTERY]
            for k in (CHP, BOILER, DESALINATION):
                gas += _extra(out[k], hub.curves[k]) - out[k] * units[k, GAS_RATIO]
                lacking -= out[k] * units[k, ELECTRIC_RATIO]
            out[GAS] = min(gas, units[GAS, MOST])
            out[IMPORT] = min(max(lacking, 0.0), units[IMPORT, MOST])
            surplus = max(-lacking, 0.0) / -units[EXPORT, ELECTRIC_RATIO]
            out[EXPORT] = min(surplus, units[EXPORT, MOST])
            out[EXCESS] += gas - out[GAS] + max(lacking, 0.0) - out[IMPORT] + surplus - out[EXPORT]
    return flows
