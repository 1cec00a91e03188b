"""Works out from a table's first rows where its header, times and data are."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from hubsec.errors import InputError, located
from hubsec.formats.tables import stamps
from hubsec.formats.tables.clock import TimeColumns, calendar_roles
from hubsec.formats.tables.values import MISSING, STATES, is_number
from hubsec.support import Bools
from hubsec.system.stream import find_channels

_TIME_NAME = re.compile(
    r"(?<![a-z])(?:t|ts|dt|epoch|unix|utc|elapsed|seconds|hours?)(?![a-z])"
    r"|time|date|datum|zeit|tijd|stamp|fecha|heure",
    re.IGNORECASE,
)
_ELAPSED_NAME = re.compile(
    r"_?(?:t|ts|time|zeit|date|datum|epoch|unix|utc|elapsed|seconds|hours?|stamp"
    r"|[mnu]?s|sec|min|h|[\W_])+",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[\[(].*[\])]|units?|einheit|[-%]|(?:[kmg]?(?:w|wh|va|var|varh|j|v|a|pa|hz|bar|g|l)|m[23²³]?|mm"
    r"|°?[cfk]|deg ?[cf]|psi|rpm|pu|s|h|t|gpm|lps|ppm|btu|ft|bool)(?:/\w+)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """The first line of data, each column's name, and how time is written."""

    first_line: int
    names: list[str]
    time: TimeColumns
    notes: list[str]


def detect_layout(
    rows: list[list[str]], lines: list[int], header: list[str] | None, time_column: str | None
) -> Layout:
    """Find the layout of `rows`. `header` is given where the file format has one."""
    kept = [i for i, row in enumerate(rows) if any(row) and not row[0].lower().startswith("sep=")]
    rows, lines = [rows[i] for i in kept], [lines[i] for i in kept]
    if not rows:
        raise InputError("is empty")
    dates = stamps.look_like_dates([c for row in rows for c in row]).reshape(len(rows), -1)
    numbers = np.array([[is_number(cell) for cell in row] for row in rows])
    first = 0 if header else _first_data_row(rows, dates, numbers)
    notes = []
    if header is None:
        header, used = _header(rows[:first], rows[first:], dates[first:])
        for index in (i for i in range(first) if i not in used):
            text = " ".join(filter(None, rows[index]))
            notes.append(f'line {lines[index]} is no part of the data: "{text[:60]}"')
        if len(notes) > 4:
            notes[3:] = [f"nor are {len(notes) - 3} more lines above the data"]
        if not used:
            notes.append("there is no header, so the columns are numbered")
    names = [re.sub(r"^'(?=[-=+@])", "", " ".join(name.split())) for name in header]
    time = _time_columns(names, rows[first:], dates[first:], numbers[first:], time_column)
    if time.kind == "number":
        notes.append(f'column "{names[time.columns["number"]]}" read as {time.unit[2]}')
    return Layout(lines[first], names, time, notes)


def _first_data_row(rows: list[list[str]], dates: Bools, numbers: Bools) -> int:
    if dates.any():
        column = int(np.argmax(dates.sum(axis=0)))
        dated = dates[:, column]
        if dated.sum() >= numbers.any(axis=1).sum() / 2:
            # A title may hold a date too, but then no data follows straight on.
            valued = numbers.any(axis=1)
            follows = np.append(dated[1:], True)
            return int(
                np.argmax(
                    dated & (follows | (valued & (dated.sum() < 3)))
                    if (dated & follows).any()
                    else dated
                )
            )
    numeric = numbers.sum(axis=0) >= max(numbers.any(axis=1).sum() / 2, 1)
    for index, row in enumerate(rows):
        cells = [cell.lower() for cell, wanted in zip(row, numeric, strict=True) if wanted]
        fits = all(is_number(cell) or cell in MISSING or cell in STATES for cell in cells)
        if fits and numbers[index, numeric].any() and (row[0] or not numeric[0]):
            return index
    raise InputError("has no rows of data")


def _header(
    above: list[list[str]], data: list[list[str]], dates: Bools
) -> tuple[list[str], set[int]]:
    """Return the column names, and which of the rows above the data they came from."""
    width = len(data[0])
    filled = [c for c in range(width) if sum(bool(row[c]) for row in data) > len(data) / 10]
    date_column = int(np.argmax(dates.sum(axis=0))) if dates.any() else filled[0] if filled else 0
    others = [c for c in filled if c != date_column] or filled

    def merit(index: int) -> tuple[object, ...]:
        row = above[index]
        cells = [row[c] for c in others if row[c]]
        units = all(_UNIT.fullmatch(cell) for cell in cells)
        return (
            len(cells) > len(others) / 2,
            not (units and (index > 0 or len(set(cells)) < len(cells))) or not cells,
            len(cells),
            not all(map(is_number, cells)),
            bool(_TIME_NAME.search(row[date_column])) and not row[date_column].endswith(":"),
            len(set(cells)),
            index,
        )

    best = max(range(len(above)), key=merit, default=None)
    if best is None or not any(above[best][c] for c in others):
        return [f"column {c + 1}" if c in filled else "" for c in range(width)], set()
    names, used = [re.sub(r"^#\s*", "", above[best][0]) or above[best][0], *above[best][1:]], {best}
    # Names that repeat are told apart by the header rows around them, merged cells included.
    for index in (*range(best - 1, -1, -1), *range(best + 1, len(above))):
        counts = Counter(names[c] for c in others)
        if "" not in counts and max(counts.values()) == 1:
            break
        spread, joined = "", list(names)
        for c in others:
            spread = above[index][c] or spread
            joined[c] = (f"{spread} {names[c]}" if index < best else f"{names[c]} {spread}").strip()
        if len({joined[c] for c in others}) > len(counts):
            names, used = joined, used | {index}
    names[date_column] = names[date_column] or next(
        (r[date_column] for r in above[best:] if r[date_column]), ""
    )
    return names, used


def _time_columns(
    names: list[str], rows: list[list[str]], dates: Bools, numbers: Bools, chosen: str | None
) -> TimeColumns:
    count = max(int((dates | numbers).any(axis=1).sum()), 1)
    dated = [c for c in range(len(names)) if dates[:, c].sum() >= count / 2]
    roles = calendar_roles(names)

    def values(column: int) -> list[float]:
        plain = (row[column].replace(",", ".") for row in rows)
        return [float(c) for c in plain if re.fullmatch(r"\d{1,20}(\.\d*)?([eE]\+?\d\d?)?", c)]

    def within_day(found: dict[str, int]) -> tuple[dict[str, int], float]:
        if "hour" in found and max(values(found["hour"]), default=0) >= 24:
            found["period"] = found.pop("hour")  # hours that run from 1 to 24
        most = max(values(found["period"]), default=0) if "period" in found else 24
        per_day = next((n for n in (24, 48, 96, 144) if most <= n * 25 / 24), 288)
        return found, 86400 / per_day

    candidates = range(len(names))
    if chosen is not None:
        with located("--time-column"):
            candidates = range(at := find_channels([chosen], names)[0], at + 1)
        dated = [c for c in dated if c == at]
    elif not dated and {"year", "month", "day"} <= set(roles):
        found, period_s = within_day(roles)
        return TimeColumns("fields", found, period_s=period_s)
    for column in () if dated else candidates:
        name, seen = names[column], values(column)
        if len(seen) < count / 2:
            continue
        named, typical = chosen is not None or _TIME_NAME.search(name), float(np.median(seen))
        if named and all(
            re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}", f"{v:.0f}") for v in seen
        ):
            dated = [column]
            break
        unit = stamps.numeric_unit(name, typical)
        rising = seen == sorted(seen) and seen[0] < seen[-1]
        unix = "Unix" in unit[2] and (named or (column == 0 and rising))
        if (
            unix
            or chosen is not None
            or (_ELAPSED_NAME.fullmatch(name) and named and (rising or column == 0))
        ):
            return TimeColumns("number", {"number": column}, unit)
    if not dated:
        if chosen is not None:
            raise InputError(f'column "{chosen}" holds no dates or times that hubsec can read')
        return TimeColumns("none", {})
    date = dated[0]
    if any(
        re.search(r"\d:(?!00(:00(\.0+)?)?$)\d\d|[1-9]\d?:00|[1-9]0:00", row[date])
        for row, is_date in zip(rows, dates[:, date], strict=True)
        if is_date
    ):
        return TimeColumns("text", {"date": date})
    for column in sorted(range(len(names)), key=lambda c: abs(c - date - 0.1)):
        if sum(stamps.is_clock(row[column]) for row in rows) >= count / 2:
            return TimeColumns("text", {"date": date, "clock": column})
    inner = {role: c for role, c in roles.items() if role not in ("year", "month", "day")}
    if {"hour", "period"} & set(inner) and len({row[date] for row in rows}) < count:
        found, period_s = within_day(inner)
        return TimeColumns("text", {"date": date} | found, period_s=period_s)
    return TimeColumns("text", {"date": date})
