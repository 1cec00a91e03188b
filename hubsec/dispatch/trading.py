"""Warns of a grid connection that is written as two generators, and so can run both ways."""

import re
import warnings
from collections.abc import Iterable

import numpy as np

from hubsec.dispatch.schedule import Schedule
from hubsec.errors import HubsecWarning
from hubsec.system.parts import Unit

_OWN_PLANT = re.compile(
    r"gen|engine|diesel|chp|turbine|motor|cell|hydro|plant|peaker", re.IGNORECASE
)
_LEAST_MW = 1e-6


def _may_be_grid(unit: Unit) -> bool:
    """Nothing but its name and its lack of a machine's traits tells a supply from a generator."""
    traits = unit.switching, unit.ramp_per_h, unit.cost_lines, unit.square_cost, unit.hourly_cost
    plain = unit.kind in ("generator", "source") and unit.minimum <= 0 and not any(traits)
    return plain and not _OWN_PLANT.search(unit.name)


def warn_of_two_way_trade(plans: Iterable[Schedule]) -> None:
    for plan in plans:
        pairs = zip(plan.network.units, plan.arrays.units.T, strict=True)
        flows = {unit: flow for unit, flow in pairs if _may_be_grid(unit)}
        for seller in (unit for unit in flows if unit.capacity <= 0 and unit.minimum < 0):
            for buyer in (unit for unit in flows if unit.output == seller.output):
                if (both := np.minimum(flows[buyer], -flows[seller]) > _LEAST_MW).any():
                    warnings.warn(
                        f'"{buyer.name}" buys while "{seller.name}" sells, first at '
                        f"{plan.network.time[both.argmax()]:%Y-%m-%d %H:%M}; if they are one grid "
                        "connection, list it under connections, which never runs both ways at once",
                        HubsecWarning,
                        stacklevel=3,
                    )
                    return
