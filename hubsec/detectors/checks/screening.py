"""Finds the stretches of a history in which a meter was stuck, and leaves them out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hubsec.detectors.checks.stuck import runs, stale_rows, stuck_runs
from hubsec.errors import some
from hubsec.system.stream import Stream

_DESCRIBED = 8


class Stretch(NamedTuple):
    """Readings that were left out. With no `channel`, whole rows were repeated."""

    channel: str | None
    start: pd.Timestamp
    end: pd.Timestamp
    rows: int
    value: float | None


def screen(stream: Stream) -> tuple[Stream, tuple[Stretch, ...]]:
    """Return the stream with its stuck readings missing, and the stretches, longest first.

    Outliers stay in: the threshold has to know how often the plant gives them.
    """
    time, stale = stream.time, stale_rows(stream.values)
    values = np.where(stale[:, None], np.nan, stream.values)
    found = [
        Stretch(None, time[first], time[first + length - 1], int(length), None)
        for first, length, is_stale in zip(*runs(stale * 1.0), strict=True)
        if is_stale
    ]
    for name, column in zip(stream.channels, values.T, strict=True):
        known = np.flatnonzero(np.isfinite(column))
        for run in stuck_runs(column[known]):
            first, last = known[run][[0, -1]]
            rows = int(last - first + 1)
            found.append(Stretch(name, time[first], time[last], rows, float(column[first])))
            column[first : last + 1] = np.nan
    return Stream(time, stream.channels, values), tuple(sorted(found, key=lambda s: -s.rows))


def describe(stretches: Sequence[Stretch]) -> list[str]:
    """A sentence for each of the longest stretches, and one for all others."""
    said = []
    for each in stretches[:_DESCRIBED]:
        what = (
            f'"{each.channel}" is stuck at {each.value:g}'
            if each.channel
            else "all meters are stuck"
        )
        said.append(
            f"{what} from {each.start} to {each.end}; those {each.rows:,} rows are left out"
        )
    if rest := stretches[_DESCRIBED:]:
        names = some(dict.fromkeys(each.channel or "all meters" for each in rest))
        said.append(f"so are {len(rest):,} stuck stretches of up to {rest[0].rows:,} rows: {names}")
    return said
