"""Which of a file's channels are meters of a case's grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hubsec.errors import InputError
from hubsec.formats.meter_map import Tie
from hubsec.support import Floats, Ints
from hubsec.system.circuit import Circuit
from hubsec.system.stream import Stream

_VOLTAGE_RANGE = (0.5, 1.5)
_IMPOSSIBLE = 30.0  # times its full scale


class GridChannels(NamedTuple):
    """By channel: its name, its meter's position in the circuit, and the factor to that's unit."""

    names: tuple[str, ...]
    meters: Ints
    scales: Floats

    @classmethod
    def of(cls, circuit: Circuit, ties: Sequence[Tie], *, ac: bool = True) -> "GridChannels":
        known = circuit.meters if ac else circuit.meters[: circuit.active]
        position = {name: k for k, name in enumerate(known)}
        tied = [tie for tie in ties if tie.meter in position]
        return cls(
            tuple(tie.channel for tie in tied),
            np.array([position[str(tie.meter)] for tie in tied], dtype=np.int64),
            np.array([tie.scale for tie in tied]),
        )

    def has_ac(self, circuit: Circuit) -> bool:
        """Whether any reads reactive power or voltage."""
        return bool((self.meters >= circuit.active).any())

    def read(self, circuit: Circuit, stream: Stream) -> Floats:
        """Rows by meters in the case's units. A file plainly in other units is refused."""
        readings = stream.select(self.names).values * self.scales
        voltages = np.flatnonzero(self.meters >= 2 * circuit.active)
        usual = pd.DataFrame(readings[:: len(readings) // 64 + 1, voltages]).median().dropna()
        wrong = usual[~usual.between(*_VOLTAGE_RANGE)]
        if 2 * len(wrong) > len(usual):
            raise InputError(
                f'"{self.names[voltages[wrong.index[0]]]}" reads about {wrong.iloc[0]:.4g}, but '
                "voltages must be per unit; in --meter-map, give each a scale of 1 over its "
                "rated voltage"
            )
        sizes = np.abs(readings[:: len(readings) // 64 + 1]) / circuit.full_scale[self.meters]
        powers = sizes[:, self.meters < 2 * circuit.active]
        if 2 * (powers > _IMPOSSIBLE).sum() > np.isfinite(powers).sum():
            raise InputError(
                "most readings are far above what the grid can carry; they must be in MW and Mvar, "
                "so in --meter-map give those in kW a scale of 0.001"
            )
        return np.asarray(readings)
