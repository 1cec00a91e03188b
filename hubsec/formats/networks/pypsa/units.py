"""PyPSA's generators and links, as a case's generators, sources and converters."""

import math
import re

import numpy as np

from hubsec.errors import InputError
from hubsec.formats.networks.pypsa.model import Component, PypsaNetwork
from hubsec.formats.networks.pypsa.operation import OutputLimits, bounds, commitment, ramp_per_h
from hubsec.formats.networks.rows import Entry, refuse
from hubsec.support import Floats

_LEAST_RATIO = 1e-12  # stands for an efficiency that is 0 at some snapshots


def generator(model: PypsaNetwork, row: Component) -> Entry:
    """A generator on an electric bus. It gives `sign` times its `p`."""
    sign, size, limits = _injection(row)
    entry = _generator(model, row, limits)
    entry["cost_per_mwh"] = model.profile(_cost(model, row) / sign)
    if square := _steady_cost(model, row, "marginal_cost_quadratic"):
        entry["cost_per_mw2h"] = square / sign**2
    if row.flag("committable"):
        entry["commitment"] = commitment(model, row)
        entry["cost_per_h"] = _steady_cost(model, row, "stand_by_cost")
    if ramp := ramp_per_h(model, row, abs(sign) * size, limits):
        entry["ramp_mw_per_h"] = ramp
        running = entry.get("commitment", {}).get("initially_on", True)
        if running and (before := row.optional("p_init")) is not None:
            entry["initial_mw"] = sign * before
    return entry


def at_set_point(model: PypsaNetwork, row: Component) -> Entry:
    """A generator of a network that was made for power flow alone."""
    power = row.number("sign", 1.0) * np.nan_to_num(row.series("p_set", math.nan))
    return _generator(model, row, OutputLimits.between(power, power)) | {"cost_per_mwh": 0.0}


def source(model: PypsaNetwork, row: Component) -> Entry:
    """A generator of another carrier."""
    sign, size, limits = _injection(row)
    if row.flag("committable") or ramp_per_h(model, row, abs(sign) * size, limits):
        refuse("commitment or a ramp limit outside electricity", "a link can have them")
    row.require_defaults(marginal_cost_quadratic=0.0)
    entry = {
        "name": row.name,
        "bus": row.bus().name,
        "cost": model.profile(_cost(model, row) / sign),
    }
    return entry | sized(model, limits)


def converter(model: PypsaNetwork, row: Component, *, set_points: bool) -> Entry:
    """A link. PyPSA rates and prices it by its input, and a case by its first output."""
    row.require_defaults(marginal_cost_quadratic=0.0)
    outputs, inputs = _ports(row)
    main, size = next(iter(outputs.values())), row.size("p_nom")
    if set_points:
        low = high = np.nan_to_num(row.series("p_set", math.nan))
    else:
        low, high = bounds(row, size)
    limits = OutputLimits.between(low * main, high * main, committable=row.flag("committable"))
    entry: Entry = {"name": row.name, "input": row.bus("bus0").name} | sized(model, limits)
    entry["cost"] = model.profile(_cost(model, row) / main)
    entry["outputs"] = {bus: model.profile(ratio) for bus, ratio in outputs.items()}
    if inputs:
        entry["inputs"] = {bus: model.profile(ratio) for bus, ratio in inputs.items()}
    if row.flag("committable"):
        row.require_defaults(stand_by_cost=0.0)
        entry["commitment"] = commitment(model, row)
    if ramp := ramp_per_h(model, row, size * main.max(), limits):
        if np.ptp(main):
            refuse("a ramp limit beside an efficiency that changes over time")
        row.require_defaults(p_init=math.nan)
        entry["ramp_per_h"] = ramp
    return entry


def sized(model: PypsaNetwork, limits: OutputLimits) -> Entry:
    """The limits in the keys of a source or converter."""
    entry: Entry = {"capacity": limits.capacity}
    entry |= {"minimum": limits.minimum} if limits.minimum else {}
    return entry | _availability(model, limits)


def _availability(model: PypsaNetwork, limits: OutputLimits) -> Entry:
    always = (limits.availability == 1).all()
    return {} if always else {"availability": model.profile(limits.availability)}


def _generator(model: PypsaNetwork, row: Component, limits: OutputLimits) -> Entry:
    entry: Entry = {"name": row.name, "bus": row.bus().name}
    entry |= {"capacity_mw": limits.capacity, "min_mw": limits.minimum}
    entry |= _availability(model, limits)
    if limits.minimum == limits.capacity and not (
        "availability" in entry or row.flag("committable")
    ):
        entry["setpoint_mw"] = limits.capacity
    return entry


def _injection(row: Component) -> tuple[float, float, OutputLimits]:
    """A generator's sign and `p_nom`, and the limits on what it gives its bus."""
    row.require_defaults(e_sum_min=-math.inf, e_sum_max=math.inf)
    sign, size, committable = row.number("sign", 1.0), row.size("p_nom"), row.flag("committable")
    if not sign or (sign < 0 and committable):
        refuse("a sign of 0, or a negative one on a committable generator,")
    low, high = bounds(row, size)[:: 1 if sign > 0 else -1]
    return sign, size, OutputLimits.between(sign * low, sign * high, committable=committable)


def _cost(model: PypsaNetwork, row: Component) -> Floats:
    return row.series("marginal_cost", 0.0) * model.cost_factor


def _steady_cost(model: PypsaNetwork, row: Component, key: str) -> float:
    if np.ptp(cost := row.series(key, 0.0) * model.cost_factor):
        refuse(f"a {key}, or an objective weighting on it, that changes over time")
    return float(cost[0])


def _ports(row: Component) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """What a link gives to each bus, and takes from each but the first, per unit of its input."""
    numbers = sorted(int(key[3:]) for key in row.values if re.fullmatch(r"bus[1-9]\d?", key))
    ratios: dict[str, Floats] = {}
    for number in numbers:
        if row.text(f"bus{number}"):
            suffix = "" if number == 1 else str(number)
            row.require_defaults(**{f"delay{suffix}": 0.0})
            bus = row.bus(f"bus{number}").name
            ratios[bus] = ratios.get(bus, 0.0) + row.series(f"efficiency{suffix}", 1.0)
    if not ratios:
        raise InputError("bus1 is missing")
    if row.bus("bus0").name in ratios:
        refuse("a link from a bus to itself")
    if any(ratio.min() < 0 < ratio.max() for ratio in ratios.values()):
        refuse("an efficiency that changes its sign")
    # The first output is one that never stops.
    ordered = sorted(ratios.items(), key=lambda item: item[1].min() <= 0)
    if ordered[0][1].min() <= 0:
        refuse("a link with no efficiency that stays above 0")
    outputs = {bus: np.maximum(r, _LEAST_RATIO) for bus, r in ordered if r.max() > 0}
    return outputs, {bus: np.maximum(-r, _LEAST_RATIO) for bus, r in ordered if r.min() < 0}
