"""Lists the ways in which a table's first rows could give their time, and takes the best."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hubsec.errors import InputError, located
from hubsec.formats.tables.cells import Block
from hubsec.formats.tables.columns.helpers import is_identifier_name
from hubsec.formats.tables.columns.tags import TAG_NAME
from hubsec.formats.tables.times import stamps
from hubsec.formats.tables.times.columns import TimeColumns
from hubsec.formats.tables.times.zones import offsets_h
from hubsec.support import Bools
from hubsec.system.stream import find_channels

TIME_NAME = re.compile(
    r"(?<![a-z])(?:t|ts|dt|epoch|unix|utc|elapsed|seconds|hours?|clock)(?![a-z])"
    r"|time|date|datum|zeit|tijd|stamp|fecha|heure|yyyymm",
    re.IGNORECASE,
)
END_NAME = re.compile(
    r"(?i:(?<![a-z])(?:end|ends|ende|ending|ended|stop|to|until|till?|bis|tot|eind|einde|fin|finish"
    r"|hasta|last)(?![a-z])|(?:end|stop|eind)_?(?:time|date|zeit|dat|tijd))|(?<=[a-z])(?:End|Stop|To)\b"
)
# Times of something other than the reading: of its entry, or of an interval's peak.
ASIDE_NAME = re.compile(
    r"creat|insert|revis|modif|updat|export|publi|ingest|upload|install|issue|duration|dauer"
    r"|server|arriv"
    r"|(?<![a-z])(?:tmx|tmn|max|min|peak)(?![a-z])|sunrise|sunset",
    re.IGNORECASE,
)
_ELAPSED_NAME = re.compile(
    r"_?(?:t|ts|time|zeit|date|datum|epoch|unix|utc|elapsed|seconds|hours?|stamp"
    r"|[mnu]?s|sec|min|h|[\W_])+",
    re.IGNORECASE,
)
_CLOCK_NAME = re.compile(
    r"(?:(?:start|end|local|interval) ?)?(?:time|hhmm(?:ss)?|hrmn|hour ?min(?:ute)?|(?:uhr)?zeit"
    r"|tijd|hora|heure|ora|clock)(?: of day| rtm)?"
)
_UTC_NAME = re.compile(r"(?i:(?<![a-z])(?:utc|gmt)(?![a-z]))|(?<=[a-z])(?:UTC|Utc)")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
_HAS_CLOCK = re.compile(r"\d:(?!00(:00(\.0+)?)?$)\d\d|[1-9]\d?:00|[1-9]0:00|^\d{8}0*[1-9]")
_MIDNIGHT = re.compile(r" 12:00(:00)? AM$")
_RANGE = re.compile(r"(\d\d?):(\d\d)(?::\d\d)?-(\d\d?):(\d\d)(?::\d\d)?$")
_DOTTED_CLOCK = re.compile(r"[012]?\d\.[0-5]\d\.[0-5]\d")
_DAY_ZERO = re.compile(r"(1899-12-3[01]|1900-01-01|1970-01-01)[T ]")  # under a bare time of day
_ROLES = {
    "year": "year|yr|yy|yyyy|jahr|jaar|year rtm",
    "month": "month|mon|mo|monat|maand",
    "day": "day|dy|dd|tag|dag",
    "doy": "doy|day ?of ?(?:the )?year|yday|jday|jd|jul|julian(?: ?(?:day|date))?|day rtm",
    "period": r"(?:settlement|trading|opr)? ?(?:period|interval)|periodo|hour ?ending|he",
    "hour": "(?:opr |trading |delivery )?(?:hour|hr)(?: ?(?:number|of day))?|hh|stunde|uur",
    "minute": "minute|min",
    "second": "second|sec|sekunde",
    "millisecond": "millitm|millisec(?:ond)?s?|msec",
}


def _plain(name: str) -> str:
    return re.sub(r"\s*[\[(].*", "", name.lower().replace("_", " ")).strip()


def calendar_roles(names: list[str]) -> dict[str, int]:
    """Find the columns that are named after a part of the date or time."""
    plain = [{"MM": "month", "mm": "minute"}.get(name) or _plain(name) for name in names]
    return {
        role: index
        for role, pattern in _ROLES.items()
        for index, name in reversed(list(enumerate(plain)))
        if len(name) < 20 and re.fullmatch(pattern, name)
    }


class _Merit(NamedTuple):
    """How well one way of reading the times spreads the rows."""

    distinct: int
    uneven: int  # steps that are not the usual one

    @property
    def evenness(self) -> float:
        return 1 - self.uneven / max(self.distinct - 1, 1)


class Head:
    """A table's first rows of data, with which cells look like dates and like numbers."""

    def __init__(
        self, names: list[str], rows: list[list[str]], dates: Bools, numbers: Bools
    ) -> None:
        data = np.flatnonzero((dates | numbers).any(axis=1))
        self.names, self._rows = names, [rows[k] for k in data]
        self._dates, self._numbers = dates[data], numbers[data]
        self._roles = calendar_roles(names)
        self.clocks = [c for c in range(len(names)) if self._is_clock(c)]
        self.dated = [c for c in range(len(names)) if self._is_dated(c) and c not in self.clocks]

    def only(self, columns: list[int]) -> "Head":
        rows = [[row[c] for c in columns] for row in self._rows]
        names = [self.names[c] for c in columns]
        return Head(names, rows, self._dates[:, columns], self._numbers[:, columns])

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self._rows if row[column]]

    def has_numbers(self, column: int) -> bool:
        return bool(self._numbers[:, column].any())

    def _values(self, column: int) -> list[float]:
        plain = (cell.replace(",", ".") for cell in self.cells(column))
        return [float(c) for c in plain if re.fullmatch(r"\d{1,20}(\.\d*)?([eE]\+?\d\d?)?", c)]

    def _is_clock(self, column: int) -> bool:
        cells = self.cells(column)
        if self._dates[:, column].sum() > len(cells) / 2:
            elsewhere = self._dates.sum() > self._dates[:, column].sum()
            # 18.00.00 has the form of a date, but is none.
            dotted = all(map(_DOTTED_CLOCK.fullmatch, cells)) and any(".00." in c for c in cells)
            return elsewhere and (dotted or all(map(_DAY_ZERO.match, cells)))
        if self._numbers[:, column].sum() > 0.9 * len(self._rows) and "m" not in cells[0].lower():
            return False  # but 5pm has the form of a number with a unit
        return sum(map(stamps.is_clock, cells)) > len(cells) / 2

    def _is_dated(self, column: int) -> bool:
        if dates := int(self._dates[:, column].sum()):
            return dates >= len(self.cells(column)) / 2
        name = self.names[column]
        if not (TIME_NAME.search(name) or column in self._roles.values() or self._leads(column)):
            return False
        seen = self._values(column)
        compact = all(v % 1 == 0 and _COMPACT.fullmatch(f"{v:.0f}") for v in seen)
        return compact and len(seen) >= max(len(self._rows) / 2, 1)

    def _leads(self, column: int) -> bool:
        """Whether a column stands where a time is expected, in a table with no written dates."""
        early = column == 0 or (column < 3 and self.names[column].startswith("column "))
        return early and not self._dates.any() and len(set(self.cells(column))) > 1

    def unix_columns(self) -> list[int]:
        found = (
            self.number_time(c, False) for c, n in enumerate(self.names) if TIME_NAME.search(n)
        )
        return [
            way.columns["number"]
            for way in found
            if way and way.unit[2].startswith(("Unix", "spreadsheet"))
        ]

    def choose_time(self, chosen: str | None) -> TimeColumns:
        """The reading that gives the most different times, on the most even steps."""
        if chosen is not None:
            with located("--time-column"):
                at = find_channels([chosen], self.names)[0]
            ways = [self._best_of(self._from_date(at))] if at in self.dated else []
            if at in self.clocks and self.dated:
                date = min(self.dated, key=lambda c: abs(c - at + 0.1))
                ways = [self._text({"date": date, "clock": at})]
            if not (way := ways[0] if ways else self.number_time(at, True)):
                raise InputError(f'column "{chosen}" holds no dates or times that hubsec can read')
            return way
        full = [c for c in self.dated if len(self.cells(c)) >= len(self._rows) / 2]
        ways = [self._best_of(self._from_date(column)) for column in full]
        if fields := list(self._from_fields()):
            ways.append(self._best_of(fields))
        numbers = (self.number_time(c, False) for c in range(len(self.names)) if c not in full)
        ways += [way for way in numbers if way and (not ways or "Unix" in way.unit[2])]
        return self._across(ways) if ways else TimeColumns("none", {})

    def _merit(self, way: TimeColumns) -> _Merit:
        used = set(way.columns.values())
        rows = [
            [cell if c in used else "" for c, cell in enumerate(r[: max(used) + 1])]
            for r in self._rows
        ]
        reading = way.read(Block.of_rows(range(len(rows)), rows))
        merits = [_Merit(0, 0)]
        for times in reading.times.values():
            if (times[reading.date_like] != stamps.INVALID).all():
                steps = np.diff(np.unique(times[reading.date_like]))
                usual = np.median(steps) if len(steps) else 0
                uneven = int((np.abs(steps - usual) > 0.1 * usual).sum())
                merits.append(_Merit(len(steps) + 1, uneven))
        return max(merits, key=lambda merit: (merit.distinct, -merit.uneven))

    def _best_of(self, ways: Iterator[TimeColumns] | list[TimeColumns]) -> TimeColumns:
        """Among ways to complete one date. The likeliest comes first, and wins a tie."""
        if len(listed := list(ways)) == 1:
            return listed[0]
        merits = [self._merit(way) for way in listed]
        most = max(merit.distinct for merit in merits)
        fitting = [k for k, merit in enumerate(merits) if merit.distinct >= 0.9 * most]
        if "clock" in listed[fitting[0]].columns:
            return listed[fitting[0]]
        return listed[min(fitting, key=lambda k: merits[k].uneven)]

    def _across(self, ways: list[TimeColumns]) -> TimeColumns:
        """Among different columns of dates. Of those that do equally well, the first."""

        def name(way: TimeColumns) -> str:
            return self.names[next(iter(way.columns.values()))]

        if len(ways) == 1:
            return ways[0]
        rated = [(way, self._merit(way)) for way in ways]
        own = [each for each in rated if not ASIDE_NAME.search(name(each[0]))]
        if own and (max(m.distinct for _, m in own) > 1 or max(m.distinct for _, m in rated) < 3):
            rated = own
        most = max(merit.distinct for _, merit in rated)
        # A stamp that is taken on arrival differs in every row, but has no even step.
        evenest = max((m.evenness for _, m in rated if m.distinct > max(most / 50, 3)), default=0)
        best = [
            (w, m) for w, m in rated if m.distinct >= 0.9 * most and m.evenness >= evenest - 0.25
        ]
        best = best or [(w, m) for w, m in rated if m.evenness == evenest and m.distinct > 3]

        def rank(way: TimeColumns) -> tuple[bool, bool, bool]:
            pieced = bool(set(way.columns) - {"date", "clock", "millisecond"})
            return way.kind != "text", pieced, name(way) != "_time"

        return min((way for way, _ in best or rated), key=rank)

    def _text(self, columns: dict[str, int]) -> TimeColumns:
        last = columns.get("clock", columns["date"])
        # "10:00-11:00" is an interval or an offset. An interval's end moves, or its length is even.
        ranges = [_RANGE.search(cell) for cell in self.cells(last)]
        minutes = [[int(part) for part in found.groups()] for found in ranges if found]
        lengths = [(c * 60 + d - a * 60 - b) % 1440 for a, b, c, d in minutes]
        moves = len({(c, d) for _, _, c, d in minutes}) > 2
        starts = {hour * 60 + minute for hour, minute, _, _ in minutes}
        brief = "clock" in columns or (len(set(lengths)) == 1 and len(starts) > 1)
        ranged = bool(lengths) and (moves or (brief and 0 < np.median(lengths) <= 120))
        name = " ".join(self.names[c] for c in columns.values())
        utc = bool(_UTC_NAME.search(name)) and not re.search(r"(?i)[-+] ?\d|bst|local", name)
        if "millisecond" in self._roles:
            columns = columns | {"millisecond": self._roles["millisecond"]}
        return TimeColumns("text", columns, ranged=bool(ranged), utc=utc)

    def _from_date(self, date: int) -> Iterator[TimeColumns]:
        cells = self.cells(date)
        alone = self._text({"date": date})
        written = (_MIDNIGHT.sub("", cell) for cell in cells if any(map(str.isdigit, cell)))
        if any(map(_HAS_CLOCK.search, written)):
            yield alone
            return
        clocks = [c for c in self.clocks if not ASIDE_NAME.search(self.names[c])]
        ends = bool(END_NAME.search(self.names[date]))
        clocks.sort(
            key=lambda c: (bool(END_NAME.search(self.names[c])) != ends, abs(c - date - 0.1))
        )
        yield from (self._text({"date": date, "clock": clock}) for clock in clocks)
        if not clocks:
            yield alone
            if len(set(cells)) < len(cells) or len(cells) == 1:
                yield from self._within_day(alone)

    def _from_fields(self) -> Iterator[TimeColumns]:
        roles = self._roles
        if {"year", "month", "day"} <= set(roles):
            columns = {role: roles[role] for role in ("year", "month", "day")}
        elif "year" in roles and (doy := roles.get("doy", roles.get("day"))) is not None:
            columns = {"year": roles["year"], "doy": doy}
        else:
            return
        daily = TimeColumns("fields", columns)
        yield from (replace(daily, columns=columns | {"clock": c}) for c in self.clocks)
        yield from self._within_day(daily)
        yield daily

    def _within_day(self, daily: TimeColumns) -> Iterator[TimeColumns]:
        """The ways in which columns of numbers could add the time of day."""
        parts = {
            r: c for r, c in self._roles.items() if r in ("hour", "minute", "second", "period")
        }
        most = {role: max(self._values(column), default=0) for role, column in parts.items()}
        if {"hour", "period"} & set(parts) and most.get("hour", 0) <= 25:
            per_day = next(
                (n for n in (24, 48, 96, 144) if most.get("period", 0) <= n * 25 / 24), 288
            )
            if {"hour", "period"} <= set(parts):
                per_day = 24 * int(most["period"]) if 1 < most["period"] <= 12 else 0
                parts = parts if per_day else {r: c for r, c in parts.items() if r != "period"}
            yield replace(
                daily,
                columns=daily.columns | parts,
                period_s=86400 / (per_day or 24),
                first_hour=int(most.get("hour", 0) >= 24),
            )
        for column, name in enumerate(self.names):
            if not parts and (slots := self._slots_per_day(column, daily)):
                role = "hour" if slots == 24 else "period"
                first = min(self._values(column))
                columns = daily.columns | {role: column}
                if role == "hour" or first == 1:
                    yield replace(
                        daily,
                        columns=columns,
                        period_s=86400 / slots,
                        first_hour=int(first and role == "hour"),
                    )
            named = _CLOCK_NAME.fullmatch(plain := _plain(name)) or plain in offsets_h(None)
            unnamed = name.startswith("column ") and column == max(daily.columns.values()) + 1
            named = named or unnamed or (column == parts.get("hour") and most["hour"] > 25)
            if named and column not in daily.columns.values() and (seen := self._values(column)):
                for role in _clock_roles(name, self.cells(column), seen):
                    late = role == "hour" and max(seen) >= 24
                    yield replace(
                        daily, columns=daily.columns | {role: column}, first_hour=int(late)
                    )

    def _slots_per_day(self, column: int, daily: TimeColumns) -> int:
        """If a column counts through a day's hours, half or quarter hours, how many those are."""
        name, seen = self.names[column], set(self._values(column))
        if column in daily.columns.values() or TAG_NAME.match(name) or is_identifier_name(name):
            return 0
        counts = seen in ({*range(len(seen))}, {*range(1, len(seen) + 1)})
        # A row number counts too, but never comes round again.
        again = len(self._values(column)) > 1.2 * len(seen) or TIME_NAME.search(name)
        return len(seen) if counts and again and len(seen) in (24, 48, 96) else 0

    def number_time(self, column: int, chosen: bool) -> TimeColumns | None:
        name = self.names[column]
        named = chosen or TIME_NAME.search(name)
        seen = self._values(column) if named or column == 0 else []
        if len(seen) < max(len(self._rows) / 2, 1):
            return None
        unit = stamps.numeric_unit(name, float(np.median(seen)))
        rising = seen == sorted(seen) and seen[0] < seen[-1]
        unix = "Unix" in unit[2] and (named or (rising and not self.dated))
        elapsed = (
            named and len(name) < 40 and _ELAPSED_NAME.fullmatch(name) and (rising or column == 0)
        )
        return (
            TimeColumns("number", {"number": column}, unit) if unix or chosen or elapsed else None
        )


def _clock_roles(name: str, cells: list[str], seen: list[float]) -> list[str]:
    """What a bare number for the time of day could count, the likeliest first."""
    most, widths = max(seen), {len(cell) for cell in cells}
    if any(value % 1 for value in seen):
        if name.startswith("column "):
            return []
        return ["fraction"] if most <= 1 and max(widths) > 5 else ["hh.mm", "hour"]
    if "hhmmss" in name.lower() or widths == {6}:
        return ["hhmmss"]
    if re.search(r"hhmm|hrmn", name.lower()) or (widths == {4} and most <= 2400):
        return ["hhmm"]
    if name.startswith("column "):
        return []
    if most <= 25:
        return ["hour", "hhmm"]
    return ["hhmm", "minute"] if most <= 2400 else ["hhmmss", "second"]
