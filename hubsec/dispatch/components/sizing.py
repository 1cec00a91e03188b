"""Ties a unit or store to a size that is a variable, in place of its capacity.

flow <= size * available / capacity
|flow[t] - flow[t-1]| <= size * ramp / capacity
energy * minimum share <= level <= energy,  also for the opening level
charge, discharge <= power * availability
"""

from itertools import pairwise
from typing import Any

from hubsec.dispatch.components.unit import ramp_limits
from hubsec.dispatch.equations import Equations
from hubsec.system.parts import Storage, Unit


def declare_unit(model: Equations, unit: Unit, size: Any) -> None:
    flow = model.variables[unit.name, "flow"]
    steps = zip(flow, (unit.available / unit.capacity).tolist(), strict=True)
    model.require(unit.name, "size", (f - share * size <= 0 for f, share in steps))
    if unit.ramp_per_h is not None and len(flow) > 1:
        up, down = ramp_limits(unit, unit.ramp_per_h * model.step_h, None)
        for name, sign, most in (("sized ramp up", 1, up), ("sized ramp down", -1, down)):
            changes = zip(pairwise(flow), (most[1:] / unit.capacity).tolist(), strict=True)
            within = (sign * (b - a) - share * size <= 0 for (a, b), share in changes)
            model.require(unit.name, name, within)


def declare_store(
    model: Equations, store: Storage, energy: Any, power: Any, shares: tuple[float, float]
) -> None:
    """`shares` are the least level as a share of the energy, and the power's availability."""
    (least, availability), name = shares, store.name
    for key, prefix in (("level", ""), ("opening", "opening ")):
        levels = model.variables[name, key]
        model.require(name, f"{prefix}energy size", (e - energy <= 0 for e in levels))
        if least:
            model.require(
                name, f"{prefix}depth of discharge", (least * energy - e <= 0 for e in levels)
            )
    for way in ("charge", "discharge"):
        flows = model.variables[name, way]
        model.require(name, f"{way} size", (f - availability * power <= 0 for f in flows))


def declare_one_converter(model: Equations, store: Storage, power: Any) -> None:
    """charge + discharge <= power. The one-way rule implies it, but its relaxation does not."""
    both = zip(*(model.variables[store.name, way] for way in ("charge", "discharge")), strict=True)
    model.require(store.name, "converter size", (c + d - power <= 0 for c, d in both))
