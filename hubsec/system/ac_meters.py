"""The meters of a plant under AC power flow."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hubsec.support import Bools, Floats, Ints
from hubsec.system.circuit import Circuit
from hubsec.system.meters import Meters


@dataclass(frozen=True, eq=False, kw_only=True)
class AcMeters(Meters):
    """The meters of `linear`, which are those of DC, and then the "reactive" and "voltage" ones.

    `places` holds each meter's position among the `circuit`'s, or -1 if it is off the grid. A meter
    is `standalone` if no equation but the grid's holds it. `shares` replaces `share`.
    """

    linear: Meters
    circuit: Circuit
    places: Ints
    standalone: Bools
    shares: Floats
    shared: dict[str, Any] = field(default_factory=dict, init=False, repr=False)  # among attacks

    def deviation(self, readings: Floats) -> Floats:
        return np.fmax(self.shares * np.abs(readings), self.floor)
