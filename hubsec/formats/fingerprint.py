"""Names for stored work, by everything that it depends on."""

import hashlib
import json
from typing import Any

from pydantic import BaseModel

from hubsec import __version__

# A checkpoint is found by its case's fingerprint, so keys that the first release did not have count
# only where they are used. A profile's calendar and height come with its values, and never count.
_ADDED = {
    "Case": ("connections", "billing"),
    "Commitment": ("shutdown_cost",),
    "Source": ("minimum",),
    "Converter": ("inputs",),
    "Store": ("cyclic",),
    "Wind": ("hub_height_m", "measured_height_m", "shear_exponent"),
    "Planning": ("tax_rate", "whole_year"),
    "Investment": ("macrs_years", "depreciable"),
}
# Nor does what only AC power flow reads, which a MATPOWER file now brings along, unless the work
# is on an AC environment; nor what only an active defence reads, unless the environment has one.
_VOLTAGE_CONTROL = ("voltage_pu", "slack", "angle_deg", "min_mvar", "max_mvar")
_IMPLIED = {
    "Profile": ("calendar", "height_m"),
    "Case": ("power_factors",),
    "Bus": ("demand_mvar", "shunt_mvar"),
    "Demand": ("reactive_mvar", "constant_impedance"),
    "Connection": _VOLTAGE_CONTROL,
    "Generator": (*_VOLTAGE_CONTROL, "setpoint_mw", "setpoint_mvar"),
    "Line": (
        *("resistance_pu", "charging_pu", "conductance_pu", "tap"),
        *("ac_reactance_pu", "ac_shift_deg", "reactance_range"),
    ),
    "CHP": ("ratio_range",),
}


def _plain(value: Any) -> Any:
    reads_all = getattr(value, "physics", None) == "ac" or getattr(value, "active", None)
    if isinstance(value, BaseModel) and reads_all:
        return value.model_dump()
    if isinstance(value, BaseModel):
        kind, fields = type(value).__name__, type(value).model_fields
        defaults = {
            key: fields[key].get_default(call_default_factory=True) for key in _ADDED.get(kind, ())
        }
        unused = [key for key, default in defaults.items() if getattr(value, key) == default]
        left_out = {*unused, *_IMPLIED.get(kind, ())}
        return {key: getattr(value, key) for key in fields if key not in left_out}
    return repr(value)


def _digest(version: str, inputs: tuple[Any, ...]) -> str:
    text = json.dumps([version, *inputs], default=_plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def fingerprint(*inputs: Any) -> str:
    """For results that are only cached. Another version of hubsec computes them anew."""
    return _digest(__version__, inputs)


def lasting_fingerprint(*inputs: Any) -> str:
    """For checkpoints, which every version must find by the name that the first gave them."""
    return _digest("0.1.0", inputs)
