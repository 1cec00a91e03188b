"""PyPSA's stores and storage units."""

import math

import numpy as np

from hubsec.errors import InputError
from hubsec.formats.networks.pypsa.model import Component, PypsaNetwork
from hubsec.formats.networks.pypsa.operation import OutputLimits
from hubsec.formats.networks.pypsa.units import sized
from hubsec.formats.networks.rows import Entry, refuse
from hubsec.support import Floats

RESERVOIR = "stored energy"  # the carrier inside a storage unit


def store(model: PypsaNetwork, row: Component) -> Entry:
    _refuse_the_rest(row)
    row.require_defaults(e_set=math.nan, marginal_cost=0.0)
    size, lowest = row.size("e_nom"), row.series("e_min_pu", 0.0)
    if np.ptp(lowest[:-1] if model.steps > 1 else lowest) or lowest[-1] < lowest[0]:
        refuse("an e_min_pu that changes, other than upwards at the last snapshot,")
    if lowest[0] < 0:
        refuse("a negative e_min_pu", "raise e_nom and e_initial by that amount instead")
    cyclic = row.flag("e_cyclic")
    if cyclic and lowest[-1] > lowest[0]:
        refuse("an e_min_pu that changes on a cyclic store")
    least, most = size * lowest, size * row.constant("e_max_pu", 1.0)
    initial = None if cyclic else row.number("e_initial", 0.0)
    return _vessel(model, row, least, most, initial)


def storage_unit(model: PypsaNetwork, row: Component) -> dict[str, list[Entry]]:
    """A store, or where that cannot express it, a reservoir with a turbine, pump and inflow."""
    _refuse_the_rest(row)
    row.require_defaults(state_of_charge_set=math.nan, spill_cost=0.0)
    row.require_defaults(p_dispatch_set=math.nan, p_store_set=math.nan)
    size, cyclic = row.size("p_nom"), row.flag("cyclic_state_of_charge")
    initial = None if cyclic else row.number("state_of_charge_initial", 0.0)
    vessel = _vessel(model, row, np.zeros(1), size * row.number("max_hours", 1.0), initial)
    out, into = size * row.series("p_max_pu", 1.0), -size * row.series("p_min_pu", -1.0)
    drain, gain = row.series("efficiency_dispatch", 1.0), row.series("efficiency_store", 1.0)
    cost, inflow = row.series("marginal_cost", 0.0) * model.cost_factor, row.series("inflow", 0.0)
    if min(out.min(), into.min(), inflow.min()) < 0:
        refuse("a negative p_max_pu or inflow, or a positive p_min_pu,")
    if not gain.any():  # PyPSA-Eur marks a reservoir without a pump so
        if into.any():
            refuse("an efficiency_store of 0 beside a negative p_min_pu")
        gain = np.ones(model.steps)
    if min(drain.min(), gain.min()) <= 0:
        raise InputError("efficiency_store and efficiency_dispatch must be above 0")
    steady = not any(np.ptp(each) for each in (out, into, drain, gain, cost))
    if steady and not inflow.any() and cost[0] >= 0 and max(drain[0], gain[0]) <= 1:
        keys = (
            "discharge_limit",
            "charge_limit",
            "discharge_efficiency",
            "charge_efficiency",
            "cost",
        )
        values = (float(each[0]) + 0.0 for each in (out, into, drain, gain, cost))
        return {"stores": [vessel | dict(zip(keys, values, strict=True))]}

    def up_to(most: Floats) -> Entry:
        return sized(model, OutputLimits.between(np.zeros(model.steps), most))

    bus, reservoir = row.bus().name, f"{row.name}.reservoir"
    turbine = {"name": row.name, "input": reservoir, "outputs": {bus: model.profile(drain)}}
    pump = {"name": f"{row.name}.pump", "input": bus, "outputs": {reservoir: model.profile(gain)}}
    river = {"name": f"{row.name}.inflow", "bus": reservoir, "cost": 0.0}  # the rest is spilled
    return {
        "buses": [{"name": reservoir, "carrier": RESERVOIR}],
        "stores": [vessel | {"name": reservoir, "bus": reservoir}],
        "converters": [turbine | up_to(out) | {"cost": model.profile(cost)}]
        + ([pump | up_to(into * gain)] if into.any() else []),
        "sources": [river | up_to(inflow)] if inflow.any() else [],
    }


def _refuse_the_rest(row: Component) -> None:
    row.require_defaults(sign=1.0, p_set=math.nan, q_set=0.0)
    row.require_defaults(marginal_cost_quadratic=0.0, marginal_cost_storage=0.0)


def _vessel(
    model: PypsaNetwork, row: Component, least: Floats, most: float, initial: float | None
) -> Entry:
    """A lossless way in and out, with PyPSA's levels. `initial` is None if it is cyclic.

    In PyPSA, what enters during a step bears no standing loss in that step, and nor does the
    initial level. In a case it does. With all levels scaled by the share of that inflow which a
    case keeps, both allow the same flows.
    """
    if not 0 <= (loss := row.constant("standing_loss", 0.0)) < 1:
        raise InputError(f"standing_loss is {loss:g}, but must be at least 0 and below 1")
    if initial is not None and not least[0] - 1e-9 <= initial <= most * (1 + 1e-9):
        refuse(f"an initial level of {initial:g}, outside {least[0]:g} to {most:g},")
    decay = -math.log1p(-loss) * model.step_h
    scale = -math.expm1(-decay) / decay if loss else 1.0
    entry: Entry = {"name": row.name, "bus": row.bus().name, "capacity": scale * most}
    entry |= {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}
    entry |= {"minimum": scale * float(least[0])} if least[0] else {}
    entry |= {"loss_per_h": loss} if loss else {}
    if initial is None:
        return entry | {"cyclic": True, "initial": scale * float(least[0] + most) / 2}
    opening = scale * float(np.clip(initial, least[0], most)) * math.exp(decay)
    return entry | {"initial": opening, "final": scale * float(least[-1])}
