"""A design as an ordinary case."""

from dataclasses import replace
from typing import Any, TypeVar

from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.settings import Solver
from hubsec.errors import InfeasibleError, InputError
from hubsec.planning.sizing.days import peak_day
from hubsec.planning.sizing.design import Design
from hubsec.system.billing import Billing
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


def exported_case(design: Design) -> Case:
    """The built case on its day of highest demand, with its demand charges and yearly limits.

    Its profiles keep the rest of the timeline.
    """
    case, planning = built_case(design), design.planning
    network = case.network()
    units, day = network.names("units"), peak_day(network)
    limits = {name: most for name, most in planning.yearly_limit_kwh.items() if name in units}
    if (limits or planning.demand_charge) and not (case.expansion or case.sharing):
        grid = tuple(name for name in planning.grid if name in units)
        billing = Billing(grid=grid, demand_charge=planning.demand_charge, yearly_limit_kwh=limits)
        case = case.replace(billing=billing)
    profiles = {n: p.replace(start=p.start or case.time.start) for n, p in case.profiles.items()}
    start = network.time[day.start].to_pydatetime()
    time = case.time.replace(
        start=start.replace(tzinfo=None) if case.time.zone else start, hours=24.0
    )
    try:
        return _as_planned(case.replace(profiles=profiles, time=time), design, day)
    except InputError:  # a series given as a list is tied to the whole timeline
        return _as_planned(case, design, slice(0, network.steps))


def _as_planned(case: Case, design: Design, steps: slice) -> Case:
    """The stores begin and end where the year's dispatch has them, if they must.

    Without a grid, a day may draw on what earlier days have stored.
    """
    if design.year is None or not case.stores or _can_run(case):
        return case
    levels, stores = design.year.levels, []
    for store in case.stores:
        ends = levels[store.name].to_numpy()[[steps.start - 1, steps.stop - 1]]
        initial, final = ends.clip(store.minimum, store.capacity).tolist()
        opened = {"cyclic": False} if store.cyclic else {}
        stores.append(store.replace(initial=initial, final=final, **opened))
    return case.replace(stores=stores)


def _can_run(case: Case) -> bool:
    network = case.network()
    strict = tuple(replace(node, unserved_cost=None) for node in network.nodes)
    try:
        DispatchModel(replace(network, nodes=strict), Solver(gap=1.0)).solve()
    except InfeasibleError:
        return False
    return True
