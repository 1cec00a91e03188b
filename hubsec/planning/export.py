"""A design as an ordinary case."""

from typing import Any, TypeVar

from hubsec.errors import InputError
from hubsec.planning.design import Design
from hubsec.system.case import Case
from hubsec.system.definition import Definition
from hubsec.system.hub import Hub

D = TypeVar("D", bound=Definition)

_CAPACITIES = ("capacity_mw", "heat_capacity_mw", "capacity", "capacity_mwh")
# What grows in proportion to the capacity.
_SCALED = (*_CAPACITIES, "ramp_mw_per_h", "ramp_per_h", "initial_mw", "swept_area_m2")
_SCALED_LEVELS = ("minimum", "initial", "final", "min_mwh", "initial_mwh", "final_mwh")
_POWERS = ("power_mw", "charge_limit", "discharge_limit")


def _resized(device: D, name: str, design: Design) -> D | None:
    """The device at its chosen size, derated by its availability; None if it is not built."""
    if name not in design.planning.invest:
        return device
    power = design.sizes[name, "kw"] * design.planning.invest[name].availability
    size, fields = design.sizes.get((name, "kwh"), power), dict(device)
    if not size or not power:
        return None
    largest = next(fields[key] for key in _CAPACITIES if key in fields)
    changes = {k: fields[k] * size / largest for k in (*_SCALED, *_SCALED_LEVELS) if fields.get(k)}
    return device.replace(**changes, **{key: power for key in _POWERS if key in fields})


def _resized_hub(hub: Hub, design: Design) -> Hub:
    devices = {key: each for key, each in hub if hub.at(key) in design.planning.invest}
    return hub.replace(
        **{key: _resized(each, hub.at(key), design) for key, each in devices.items()}
    )


def built_case(design: Design) -> Case:
    """The case with what was chosen, over its whole timeline and without planning terms."""
    case = design.case
    sections: dict[str, Any] = {"hubs": [_resized_hub(hub, design) for hub in case.hubs]}
    for section in ("generators", "pv", "wind", "tidal", "sources", "converters", "stores"):
        resized = (_resized(device, device.name, design) for device in getattr(case, section))
        sections[section] = [device for device in resized if device is not None]
    return case.replace(
        **{key: value for key, value in sections.items() if getattr(case, key)}, planning=None
    )


def one_day(case: Case) -> Case:
    """The case on its day of highest demand. Its profiles keep the rest of the timeline."""
    network, per_day = case.network(), round(24 / case.time.step_h)
    first = int(network.demand.sum(axis=1).argmax()) // per_day * per_day
    profiles = {n: p.replace(start=p.start or case.time.start) for n, p in case.profiles.items()}
    start = network.time[first].to_pydatetime()
    time = case.time.replace(
        start=start.replace(tzinfo=None) if case.time.zone else start, hours=24.0
    )
    try:
        return case.replace(profiles=profiles, time=time)
    except InputError:  # a series given as a list is tied to the whole timeline
        return case
