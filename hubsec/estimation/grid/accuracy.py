"""How accurate a grid's meters are."""

from typing import NamedTuple

import numpy as np

from hubsec.support import Floats, Ints
from hubsec.system.circuit import Circuit
from hubsec.system.metering import Metering

_LARGEST = 1e15  # squares of readings must not overflow


class Accuracy(NamedTuple):
    """By meter: the true value is `gain * reading + offset`, with noise in two parts.

    A negative reading has `reverse_gain` instead, as a hub's transformer loses power either way.
    One part of the noise is a `share` of the value, and one a `floor`. A data sheet's accuracy is
    the larger of the two. Parts that were `fitted` to a history add as variances.
    """

    gain: Floats
    reverse_gain: Floats
    offset: Floats
    share: Floats
    floor: Floats
    fitted: bool = False

    @classmethod
    def nominal(cls, circuit: Circuit, meters: Ints, metering: Metering) -> "Accuracy":
        voltage, ones = meters >= 2 * circuit.active, np.ones(len(meters))
        share = np.where(voltage, metering.voltage_noise or metering.noise, metering.noise)
        floor = metering.noise_floor * circuit.full_scale[meters]
        return cls(ones, ones, 0 * ones, share, np.where(voltage & (share > 0), share / 2, floor))

    def corrected(self, readings: Floats) -> Floats:
        if not (np.abs(readings) <= _LARGEST).all():
            readings = np.where(np.isfinite(readings), readings.clip(-_LARGEST, _LARGEST), np.nan)
        if not self.fitted:
            return readings
        return np.asarray(
            np.where(readings < 0, self.reverse_gain, self.gain) * readings + self.offset
        )

    def as_read(self, values: Floats) -> Floats:
        """The reverse of `corrected`."""
        return (values - self.offset) / np.where(values < self.offset, self.reverse_gain, self.gain)

    def deviations(self, values: Floats) -> Floats:
        """Sigma at these values."""
        proportional = np.fmax(self.share * np.abs(values), 0.0 if self.fitted else self.floor)
        return np.sqrt(proportional**2 + self.floor**2) if self.fitted else proportional
