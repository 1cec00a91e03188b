"""Turns long tables and tables with one row per day into one row per time."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from hubsec.errors import InputError
from hubsec.formats.tables import stamps
from hubsec.support import Floats, Ints

TAG_NAME = re.compile(
    r"(?:tag|channel|sensor|meter|register|point|variable|signal|series|metric|entity|parameter"
    r"|name|key|id|kanal|messstelle|device|item)(?:[ _]?(?:name|id|no))?",
    re.IGNORECASE,
)
VALUE_NAME = re.compile(
    r"_?(?:value|val|reading|volume|wert|messwert|waarde|state)\b", re.IGNORECASE
)


def slots_of_day(names: list[str]) -> dict[int, int]:
    """If the headers are the times of a day, map each such position to microseconds into it."""
    clocks = {i: re.match(r"(\d\d?):(\d\d)", n) for i, n in enumerate(names) if stamps.is_clock(n)}
    offsets = {i: (int(m[1]) * 60 + int(m[2])) * 60 * stamps.SECOND for i, m in clocks.items() if m}
    if len(offsets) >= 4:
        order = list(offsets)
        if offsets[order[-1]] == 0:  # a last column of 00:00 ends the day
            offsets[order[-1]] = stamps.DAY
        return offsets if all(offsets[a] < offsets[b] for a, b in pairwise(order)) else {}
    pattern = r"(?:h|he|hh|hr|hour|stunde|period|interval|p|q)?[ _]?(\d{1,3})h?"
    counted = {i: int(m[1]) for i, n in enumerate(names) if (m := re.fullmatch(pattern, n.lower()))}
    first = min(counted.values(), default=2)
    in_order = list(counted.values()) == list(range(first, first + len(counted)))
    if first > 1 or not in_order or len(counted) not in (24, 48, 96, 144, 288):
        return {}
    return {i: (n - first) * stamps.DAY // len(counted) for i, n in counted.items()}


def choose_tags(times: Ints, candidates: dict[str, pd.Series]) -> list[str]:
    """Return the columns that tell apart rows with the same time; none for a wide table."""
    frame = pd.DataFrame(
        {0: times} | {name: cells.to_numpy() for name, cells in candidates.items()}
    )
    chosen: list[str] = []
    repeats = int(frame.duplicated([0]).sum())
    while repeats > len(frame) / 10 and len(chosen) < len(candidates):
        left = {
            n: int(frame.duplicated([0, *chosen, n]).sum()) for n in candidates if n not in chosen
        }
        best = min(left, key=lambda n: (left[n], not TAG_NAME.fullmatch(n), frame[n].nunique()))
        if left[best] > 0.8 * repeats or frame[best].nunique() > max(len(frame) / 2, 20):
            break
        chosen, repeats = [*chosen, best], left[best]
    return chosen


def pivot(time: pd.DatetimeIndex, tags: Ints, values: Floats) -> tuple[pd.DatetimeIndex, Floats]:
    """Give each tag its own columns. A tag's repeated stamp gets a further row."""
    rows = pd.DataFrame({"time": time, "tag": tags})
    rows["repeat"] = rows.groupby(["time", "tag"]).cumcount()
    row = rows.groupby(["time", "repeat"]).ngroup().to_numpy()
    shape = (int(row.max()) + 1, int(tags.max()) + 1, values.shape[1])
    if np.prod(shape, dtype=float) > 5e8:
        raise InputError(
            f"its {shape[1]:,} tags have {shape[0]:,} different times, too many for one table; "
            "export them on a common clock"
        )
    wide = np.full(shape, np.nan)
    wide[row, tags] = values
    return time[np.unique(row, return_index=True)[1]], wide.reshape(shape[0], -1)
