"""Readings by channel, each on its own stamps: the form in which every layout meets."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hubsec.support import Floats, Ints


class Track(NamedTuple):
    """One channel's readings in time order. NaN is a blank cell, and `BAD` a useless reading.

    The columns of a wide table share one array of times.
    """

    times_us: Ints
    values: Floats

    def reported(self) -> "Track":
        """Without the blank cells."""
        there = ~np.isnan(self.values)
        return self if there.all() else Track(self.times_us[there], self.values[there])

    @classmethod
    def ordered(cls, times_us: Ints, values: Floats) -> "Track":
        order = np.argsort(times_us, kind="stable")
        return cls(times_us[order], values[order])


@dataclass
class Tracks:
    """What one table gave. Times are in UTC if there is a `zone`, and otherwise as written."""

    name: str
    channels: dict[str, Track]
    zone: str | None = None
    labels: Track | None = None
    units: dict[str, str] = field(default_factory=dict)  # by channel
    notes: list[str] = field(default_factory=list)
