"""The columns that make up a row's time, and reading them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from hubsec.formats.tables.cells import Block
from hubsec.formats.tables.columns.values import Column
from hubsec.formats.tables.times import stamps
from hubsec.formats.tables.times.stamps import INVALID, Reading
from hubsec.formats.tables.totals import TOTAL_WORD
from hubsec.support import Floats

RANGE_END = r"-\d\d?:\d\d(:\d\d)?$"
_LENGTHS_S = {"hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3, "fraction": 86400}
_PACKED = {"hhmm": 100, "hhmmss": 1, "hh.mm": 10_000}  # the factor that makes each HHMMSS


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
    first_hour: int = 0  # 1 if the hours run from 1 to 24
    ranged: bool = False  # "10:00-10:15" is a range here, and no offset from UTC
    utc: bool = False  # by the column's name

    def read(self, block: Block, zone: str | None = None) -> Reading:
        """The rows' times. `zone` is the user's, which settles abbreviations."""
        reading = self._text(block, zone) if self.kind == "text" else self._numbers(block)
        return replace(reading, zoned=np.ones(len(block), bool)) if self.utc and zone else reading

    def _text(self, block: Block, zone: str | None) -> Reading:
        text = block.text(self.columns["date"])
        if "clock" in self.columns:
            day = pc.replace_substring_regex(text, r"[T ]\d\d?:\d\d.*$", "")
            text = pc.binary_join_element_wise(day, self._clock(block), " ")
            text = pc.utf8_trim_whitespace(text)
        if self.ranged:
            text = pc.replace_substring_regex(text, RANGE_END, "")
        reading = stamps.parse_text(text, zone)
        if not set(self.columns) - {"date", "clock"}:
            return reading
        later = self._seconds(block) * stamps.SECOND
        known = np.abs(later) < 1e12
        shift = np.where(known, later, 0).round().astype(int)
        times = {
            order: np.where(known & (each != INVALID), each + shift, INVALID)
            for order, each in reading.times.items()
        }
        date_like, total = reading.date_like, f"(?i)^(?:{TOTAL_WORD.pattern})$"
        for column in self.columns.values() if not known.all() else ():  # in place of the hour
            date_like = date_like & ~np.asarray(pc.match_substring_regex(block.text(column), total))
        return replace(reading, times=times, date_like=date_like)

    def _clock(self, block: Block) -> Any:
        """The time of day, without the day zero that spreadsheets put in front of it."""
        day_zero = r"^(1899|1900|1970)-\d\d-\d\d[T ]"
        text = pc.replace_substring(block.text(self.columns["clock"]), "\xa0", " ")
        text = pc.replace_substring_regex(text, stamps.HOUR_RANGE, r"\1:00")
        return pc.replace_substring_regex(text, day_zero, "")

    def _numbers(self, block: Block) -> Reading:
        if self.kind == "fields":
            year, seconds = self._number(block, "year"), self._seconds(block)
            year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
            given = ~np.isnan(year)
            if "clock" in self.columns:
                text = pc.binary_join_element_wise("1970-01-01", self._clock(block), " ")
                since = stamps.parse_text(text).times["ymd"]
                seconds = np.where(since == INVALID, np.nan, seconds + since / stamps.SECOND)
            if "doy" in self.columns:
                found = stamps.compose_ordinal(year, self._number(block, "doy"), seconds)
            else:
                month, day = self._number(block, "month"), self._number(block, "day")
                found = stamps.compose(year, month, day, seconds)
        elif self.kind == "number":
            scale, zero, _ = self.unit
            with np.errstate(over="ignore"):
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
        index = self.columns[role]
        comma = pc.any(pc.match_substring(block.text(index), ",")).as_py()
        return Column(index, role, point="," if comma else ".").parse(block)

    def _seconds(self, block: Block) -> Floats:
        """The time of day from the columns of numbers; NaN where they make none."""
        total = np.full(len(block), -3600.0 * self.first_hour)
        for role in self.columns:
            if role not in (*_LENGTHS_S, *_PACKED, "period"):
                continue
            number = self._number(block, role)
            number = np.where((number >= 0) & (number < 1e6), number, np.nan)
            if role in _PACKED:
                hours, rest = np.divmod((number * _PACKED[role]).round(), 10_000)
                minutes, seconds = np.divmod(rest, 100)
                real = (minutes < 60) & (seconds < 60) & (hours * 10_000 + rest <= 240_000)
                total += np.where(real, hours * 3600 + minutes * 60 + seconds, np.nan)
            elif role == "fraction":
                total += (number * _LENGTHS_S[role]).round()
            elif role == "period":
                total += (number - 1) * self.period_s
            else:
                total += number * _LENGTHS_S[role]
        return np.where(total <= 2 * 86400, total, np.nan)
