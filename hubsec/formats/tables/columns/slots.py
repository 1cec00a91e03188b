"""Tables with one row per day, whose columns are the times of that day."""

import re
from itertools import pairwise

from hubsec.formats.tables.times import stamps


def slots_of_day(names: list[str]) -> dict[int, int]:
    """If the headers are the times of a day, map each such position to microseconds into it."""
    clocks = {i: re.match(r"(\d\d?):(\d\d)", n) for i, n in enumerate(names) if stamps.is_clock(n)}
    offsets = {i: (int(m[1]) * 60 + int(m[2])) * 60 * stamps.SECOND for i, m in clocks.items() if m}
    if len(offsets) >= 4:
        order = list(offsets)
        if offsets[order[-1]] == 0:  # a last column of 00:00 ends the day
            offsets[order[-1]] = stamps.DAY
        return offsets if all(offsets[a] < offsets[b] for a, b in pairwise(order)) else {}
    pattern = r"(?:h|he|hh|hr|hour|stunde|period|interval|p|q|[km]?wh)?[ _]?(\d{1,3})h?"
    counted = {i: int(m[1]) for i, n in enumerate(names) if (m := re.fullmatch(pattern, n.lower()))}
    first = min(counted.values(), default=2)
    in_order = list(counted.values()) == list(range(first, first + len(counted)))
    # Some have room for the hour that the clocks repeat.
    if len(counted) in (25, 50, 100) and not names[min(counted)].isdecimal():
        counted = dict(list(counted.items())[: len(counted) // 25 * 24])
    if first > 1 or not in_order or len(counted) not in (24, 48, 96, 144, 288):
        return {}
    return {i: (n - first) * stamps.DAY // len(counted) for i, n in counted.items()}
