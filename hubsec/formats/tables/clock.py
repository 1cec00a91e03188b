"""A table's time columns: collecting their stamps, and placing them in a time zone."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from hubsec.errors import InputError
from hubsec.formats.tables import stamps
from hubsec.formats.tables.cells import Block
from hubsec.formats.tables.stamps import HOUR, INVALID, Reading
from hubsec.formats.tables.values import Column
from hubsec.support import Bools, Floats, Ints


@dataclass(frozen=True)
class TimeColumns:
    """Where a row's time is written.

    `kind` is "text" (a date, and perhaps a time of day beside it), "number", "fields" (year,
    month, day and so on) or "none". `columns` maps each role to its column.
    """

    kind: str
    columns: dict[str, int]
    unit: tuple[float, float, str] = (1.0, 0.0, "")
    period_s: float = 3600.0  # the length of one "period", which counts from 1

    def read(self, block: Block) -> Reading:
        if self.kind == "text":
            text = block.text(self.columns["date"])
            if "clock" in self.columns:
                day = pc.replace_substring_regex(text, r"[T ]00:00(:00(\.0+)?)?$", "")
                joined = pc.binary_join_element_wise(day, block.text(self.columns["clock"]), " ")
                text = pc.utf8_trim_whitespace(joined)
            reading = stamps.parse_text(text)
            if not {"hour", "period"} & set(self.columns):
                return reading
            later = self._seconds(block) * stamps.SECOND
            known = np.abs(later) < 1e12
            shift = np.where(known, later, 0).astype(int)
            times = {
                order: np.where(known & (each != INVALID), each + shift, INVALID)
                for order, each in reading.times.items()
            }
            return Reading(times, reading.date_like, reading.zoned, reading.dotted)
        if self.kind == "fields":
            year, month, day = (self._number(block, role) for role in ("year", "month", "day"))
            found, given = stamps.compose(year, month, day, self._seconds(block)), ~np.isnan(year)
        elif self.kind == "number":
            scale, zero, _ = self.unit
            micro = self._number(block, "number") * scale + zero
            grain = stamps.SECOND if zero else 1  # day numbers are rounded to about a second
            given = ~np.isnan(micro)
            real = np.abs(micro) < 8e15
            found = np.where(
                real, (np.where(real, micro, 0) / grain).round().astype(int) * grain, INVALID
            )
        else:
            found, given = block.lines * stamps.SECOND, np.ones(len(block), dtype=bool)
        return Reading({"ymd": found}, given, np.full(len(block), "Unix" in self.unit[2]))

    def _number(self, block: Block, role: str) -> Floats:
        if role not in self.columns:
            return np.zeros(len(block))
        index = self.columns[role]
        comma = role == "number" and pc.any(pc.match_substring(block.text(index), ",")).as_py()
        return Column(index, role, point="," if comma else ".").parse(block)

    def _seconds(self, block: Block) -> Floats:
        parts = {"hour": 3600.0, "minute": 60.0, "second": 1.0, "period": self.period_s}
        total = sum(self._number(block, role) * length for role, length in parts.items())
        return np.asarray(total - self.period_s * ("period" in self.columns))


_ROLES = {
    "year": "year|yr|yyyy|jahr|jaar",
    "month": "month|mon|mo|monat|maand",
    "day": "day|dy|dd|tag|dag",
    "period": r"period|settlement ?period|interval|hour ?ending|he",
    "hour": "hour|hr|hh|stunde|uur",
    "minute": "minute|min",
    "second": "second|sec|sekunde",
}


def calendar_roles(names: list[str]) -> dict[str, int]:
    """Find the columns that are named after a part of the date or time."""
    return {
        role: index
        for role, pattern in _ROLES.items()
        for index, name in reversed(list(enumerate(names)))
        if re.fullmatch(pattern, name.lower().replace("_", " "))
    }


def localise(times: Ints, zoned: bool, zone: str | None, groups: Ints | None) -> pd.DatetimeIndex:
    """Turn stamps, in file order, into an index. `groups` tells the series of a long table apart.

    Of an hour that the clocks repeat, the first pass through it is summer time.
    """
    index = pd.DatetimeIndex(times.view("datetime64[us]"), name="time")
    if zoned:
        return index.tz_localize("UTC").tz_convert(zone or "UTC")
    if zone is None:
        return index
    summer = np.ones(len(index), dtype=bool)
    twice = np.flatnonzero(index.tz_localize(zone, "NaT", "shift_forward").isna())
    if len(twice):
        frame = pd.DataFrame(
            {"time": times[twice], "group": 0 if groups is None else groups[twice]}
        )
        summer[twice] = _first_pass(frame, backwards=bool(times[0] > times[-1]))
    placed = index.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if placed.hasnans:
        raise InputError(
            f"the time {index[placed.isna()][0]} does not exist in {zone}, where the clocks jump "
            "then; if the file ignores summer time, give a fixed zone such as --tz Etc/GMT-1"
        )
    return placed


def _first_pass(frame: pd.DataFrame, backwards: bool) -> Bools:
    frame = frame[::-1] if backwards else frame
    keys = [frame["group"], frame["time"] // (12 * HOUR)]
    turned = frame["time"].groupby(keys).diff() <= 0
    return np.asarray((turned.groupby(keys).cumsum() == 0).sort_index())
