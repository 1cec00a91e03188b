"""Warns of a grid connection that is written as two generators, and so can run both ways."""

import warnings
from collections.abc import Iterable

import numpy as np

from hubsec.dispatch.schedule import Schedule
from hubsec.errors import HubsecWarning

_LEAST_MW = 1e-6


def warn_of_two_way_trade(plans: Iterable[Schedule]) -> None:
    for plan in plans:
        network, flows = plan.network, plan.arrays.units
        for buyer, seller in network.generator_pairs:
            if (both := np.minimum(flows[:, buyer], -flows[:, seller]) > _LEAST_MW).any():
                warnings.warn(
                    f'"{network.units[buyer].name}" buys while "{network.units[seller].name}" '
                    f"sells, first at {network.time[both.argmax()]:%Y-%m-%d %H:%M}; if they are "
                    "one grid connection, list it under connections, which runs one way at a time",
                    HubsecWarning,
                    stacklevel=3,
                )
                return
