"""Real changes in the plant that a user has accepted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hubsec.support import Floats
from hubsec.system.stream import Stream, microseconds


class Change(NamedTuple):
    """From the time `since_us` on, a channel reads `factor` times as much, plus `offset`."""

    channel: int
    since_us: int
    factor: float
    offset: float

    @classmethod
    def restore(cls, stored: list[Any], channels: int) -> "Change":
        channel, since_us, factor, offset = stored
        if not (0 <= channel < channels and 0 < factor < np.inf and np.isfinite(offset)):
            raise ValueError("an accepted change does not fit")
        return cls(int(channel), int(since_us), float(factor), float(offset))


def undone(stream: Stream, changes: Sequence[Change]) -> Stream:
    """The readings as they would be without the changes, and so as the model knows them."""
    if not changes:
        return stream
    values, times = stream.values.astype(float), microseconds(stream.time)
    for change in reversed(changes):
        cells = times >= change.since_us, change.channel
        values[cells] = (values[cells] - change.offset) / change.factor
    return Stream(stream.time, stream.channels, values)


def redone(values: Floats, stream: Stream, changes: Sequence[Change]) -> Floats:
    """The reverse of `undone`, for values at the stream's times."""
    if not changes:
        return values
    values, times = values.copy(), microseconds(stream.time)
    for change in changes:
        cells = times >= change.since_us, change.channel
        values[cells] = values[cells] * change.factor + change.offset
    return values
