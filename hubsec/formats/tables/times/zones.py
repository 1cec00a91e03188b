"""Time zones: their abbreviations, and placing local times around the clock changes."""

from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from hubsec.errors import InputError
from hubsec.support import Bools, Ints
from hubsec.system.stream import as_index

_HALF_DAY_US = 12 * 3600 * 10**6
# Those with one common meaning; but CST and its like are taken as North American.
_ABBREVIATIONS = {
    -10: "hst",
    -9: "akst",
    -8: "pst akdt",
    -7: "mst pdt",
    -6: "cst mdt",
    -5: "est cdt",
    -4: "edt",
    -3: "brt",
    0: "z utc gmt wet",
    1: "west bst cet mez wat",
    2: "cest mesz eet sast",
    3: "eest msk eat",
    5: "pkt",
    7: "ict",
    8: "awst sgt hkt myt pht",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}


@cache
def offsets_h(zone: str | None) -> dict[str, float]:
    """Each abbreviation's offset from UTC. The user's zone has the last word on its own."""
    known = {name: float(h) for h, names in _ABBREVIATIONS.items() for name in names.split()}
    for month in (1, 7) if zone else ():
        moment = datetime(2024, month, 15, tzinfo=ZoneInfo(zone or "UTC"))
        offset = moment.utcoffset() or timedelta(0)
        known[(moment.tzname() or "utc").lower()] = offset / timedelta(hours=1)
    return known


def fixed_zone(abbreviation: str) -> str:
    """A zone in which times with this abbreviation look as they are written."""
    hours = offsets_h(None).get(abbreviation, 0.0)
    if hours % 1:
        return "Australia/Darwin" if abbreviation == "acst" else "Australia/Adelaide"
    return f"Etc/GMT{-int(hours):+d}" if hours else "UTC"


def do_not_exist(times_us: Ints, zone: str) -> Bools:
    """Which local times fall in the hour that the clocks skip."""
    summer = np.ones(len(times_us), dtype=bool)
    return np.asarray(as_index(times_us, None).tz_localize(zone, summer, "NaT").isna())


def to_utc(times_us: Ints, zone: str, groups: Ints | None = None) -> Ints:
    """Place local times, in file order. `groups` tells the series of a long table apart.

    Of an hour that the clocks repeat, the first pass through it is summer time.
    """
    index, summer = as_index(times_us, None), np.ones(len(times_us), dtype=bool)
    twice = np.flatnonzero(index.tz_localize(zone, "NaT", "shift_forward").isna())
    if len(twice):
        frame = pd.DataFrame(
            {"time": times_us[twice], "group": 0 if groups is None else groups[twice]}
        )
        summer[twice] = _first_pass(frame, backwards=bool(times_us[0] > times_us[-1]))
    placed = index.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if placed.hasnans:
        raise InputError(
            f"the time {index[placed.isna()][0]} does not exist in {zone}, where the clocks jump "
            "then; if the file ignores summer time, give a fixed zone such as --tz Etc/GMT-1"
        )
    return np.asarray(placed.asi8)


def _first_pass(frame: pd.DataFrame, backwards: bool) -> Bools:
    frame = frame[::-1] if backwards else frame
    keys = [frame["group"], frame["time"] // _HALF_DAY_US]
    turned = frame["time"].groupby(keys).diff() <= 0
    return np.asarray((turned.groupby(keys).cumsum() == 0).sort_index())
