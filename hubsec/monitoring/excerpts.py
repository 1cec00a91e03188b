"""The readings around a file's alarms, kept in bounded memory for the timeline page."""

import numpy as np
import pandas as pd
import scipy  # it loads `ndimage`, which is slow, on first use

from hubsec.detectors.alarms import Alarms
from hubsec.support import Floats, Ints
from hubsec.system.stream import Stream, as_index, microseconds

CONTEXT = 48  # rows on either side of an alarm
_MOST_CELLS = 2_000_000


class Excerpts:
    """Takes consecutive pieces. Past its size it thins the rows, those of long alarms first."""

    def __init__(self, channels: tuple[str, ...]) -> None:
        self.channels = channels
        self._times: list[Ints] = []
        self._values: list[Floats] = []  # rows by (reading, expected) by channels
        self._at_edge: list[Ints] = []
        self._rows = 0

    def add(self, stream: Stream, alarms: Alarms) -> None:
        # A piece's ends count as edges, since an alarm may lie just beyond them.
        edges = np.diff(alarms.incident, prepend=-1) != 0
        edges[-1] = True
        near = scipy.ndimage.maximum_filter1d(edges, 2 * CONTEXT + 1)
        keep = near | alarms.alarm
        self._times.append(microseconds(stream.time)[keep])
        self._values.append(np.stack([stream.values[keep], alarms.expected[keep]], axis=1))
        self._at_edge.append(near[keep])
        self._rows += int(keep.sum())
        while self._rows * len(self.channels) > _MOST_CELLS:
            self._thin()

    def _thin(self) -> None:
        parts = self._times, self._values, self._at_edge
        at_edge = np.concatenate(self._at_edge)
        keep = np.arange(self._rows) % 2 == 0
        if at_edge.mean() < 0.5:
            keep = at_edge | (np.cumsum(~at_edge) % 2 == 0)
        for part in parts:
            part[:] = [np.concatenate(part)[keep]]
        self._rows = int(keep.sum())

    def around(self, start: pd.Timestamp, end: pd.Timestamp, channel: str) -> pd.DataFrame:
        """A channel's `reading` and `expected` value, from a little before to a little after."""
        times = np.concatenate(self._times)
        first, last = np.searchsorted(times, microseconds(pd.DatetimeIndex([start, end])))
        rows = np.arange(max(first - CONTEXT, 0), min(last + CONTEXT + 1, len(times)))
        column = self.channels.index(channel)
        values = np.concatenate([each[:, :, column] for each in self._values])[rows]
        time = as_index(times[rows], start.tz, name=None)
        return pd.DataFrame(values, time, ["reading", "expected"])
