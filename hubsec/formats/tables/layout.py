"""Works out from a table's first rows where its header, times and data are."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hubsec.errors import some
from hubsec.formats.tables.columns.quality import quality_name
from hubsec.formats.tables.columns.units import is_unit
from hubsec.formats.tables.columns.values import MISSING, STATES, are_numbers, is_number
from hubsec.formats.tables.sources import NoReadingsError
from hubsec.formats.tables.times import stamps
from hubsec.formats.tables.times.columns import TimeColumns
from hubsec.formats.tables.times.weighing import ASIDE_NAME, END_NAME, TIME_NAME, Head
from hubsec.support import Bools, printable

# Rows under or above the names that say how each column was made, or what type it has.
_ANNOTATION = re.compile(
    r"avg|smp|tot|min|max|std|wvc|mean|sum|average|rn|true|false|string|long|double|float\d*|int\d*"
    r"|analog|counter|datetime:\w+|\d+[snd]",
    re.IGNORECASE,
)
_FAILURE = re.compile(r"#[a-z/0]+[!?]?|err|bad.*|missing|no data|invalid|.*timeout", re.IGNORECASE)
_OTHER_CLOCK = re.compile(r"utc|gmt|local", re.IGNORECASE)
_TIME_WORDS = re.compile(r"(?i)[\W_]*(?:date|time|stamp|zeit|stempel|datum|(?<![a-z])ts?$)+[\W_]*")
_CLOCK_ROLES = {"hhmm": "HHMM", "hhmmss": "HHMMSS", "hh.mm": "HH.MM", "fraction": "parts of a day"}


@dataclass(frozen=True)
class Layout:
    """One time and the columns that go by it. Their places count within `columns`."""

    first_line: int
    names: list[str]
    time: TimeColumns
    notes: list[str]
    header: tuple[str, ...] = ()  # the filled cells of the row of names, as written
    columns: list[int] | None = None  # of the file, if others have a time of their own
    other_times: tuple[int, ...] = ()


def detect_layouts(
    rows: list[list[str]],
    lines: list[int],
    header: list[str] | None,
    time_column: str | None,
    knows: Callable[[str], bool] = lambda _: False,
) -> list[Layout]:
    """Find the layout of `rows`, or one for each tag if each has its own time column.

    `header` is given where the file format has one. `knows` tells a model's channels.
    """
    kept = [i for i, row in enumerate(rows) if any(row) and not row[0].lower().startswith("sep=")]
    rows, lines = [rows[i] for i in kept], [lines[i] for i in kept]
    if not rows:
        raise NoReadingsError("is empty")
    dates = stamps.look_like_dates([c for row in rows for c in row]).reshape(len(rows), -1)
    numbers = are_numbers(rows)
    first = 0 if header else _first_data_row(rows, dates, numbers)
    data = slice(first, _section_end(rows, first, dates))
    notes: list[str] = []
    written: tuple[str, ...] = ()
    if header is None:
        header, used = _header(rows[:first], rows[data], dates[data], knows)
        for index in (i for i in range(first) if i not in used):
            text = " ".join(filter(None, rows[index]))
            notes.append(f'line {lines[index]} is no part of the data: "{text[:60]}"')
        if len(notes) > 4:
            notes[3:] = [f"nor are {len(notes) - 3} more lines above the data"]
        if not used:
            notes.append("there is no header, so the columns are numbered")
        written = header_cells(rows[used[0]]) if used else ()
    head = Head(list(map(clean_name, header)), rows[data], dates[data], numbers[data])
    if time_column is None and (groups := _own_times(head)):
        notes.append(f"each of {len(groups)} time columns stamps the values beside it")
        parts = [head.only(group) for group in groups]
        times = [part.choose_time(None) for part in parts]
        return [
            Layout(lines[first], names, time, notes, written, group)
            for names, time, group in zip(_own_names(parts, times), times, groups, strict=True)
        ]
    time = head.choose_time(time_column)
    others = sorted({*head.dated, *head.clocks} - set(time.columns.values()))
    others = [c for c in others if time.kind != "none" and not knows(head.names[c])]
    notes += _time_notes(head.names, time, others)
    # Where only its place gives a row's time, a blank one under the header counts too.
    line = lines[first - 1] + 1 if time.kind == "none" and first else lines[first]
    return [Layout(line, head.names, time, notes, written, None, tuple(others))]


def clean_name(name: str) -> str:
    """A column's or tag's name, with no control characters and no guard against formulas."""
    return re.sub(r"^'(?=[-=+@])", "", printable(" ".join(name.split())))


def header_cells(row: list[str]) -> tuple[str, ...]:
    cells = [cell.lstrip("\ufeff") for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return tuple(cells)


def is_header(row: list[str], names: Collection[str]) -> bool:
    """Whether a row names columns, of which at least one is among `names`."""
    cells = list(filter(None, header_cells(row)))
    shared = [cell for cell in cells if cell in names and not is_number(cell)]
    if len(cells) < 2 or not shared or any(is_number(c) and c not in names for c in cells):
        return False
    return not stamps.look_like_dates(cells).any()


def _time_notes(names: list[str], time: TimeColumns, others: list[int]) -> list[str]:
    notes = []
    if time.kind == "number":
        notes.append(f'column "{names[time.columns["number"]]}" read as {time.unit[2]}')
    for role, column in time.columns.items():
        counted = role in ("hour", "minute", "second", "period")
        if role in _CLOCK_ROLES or (counted and role not in names[column].lower()):
            notes.append(f'column "{names[column]}" read as {_CLOCK_ROLES.get(role, role + "s")}')
    if others:
        notes.append(
            f'times are those of "{names[next(iter(time.columns.values()))]}", and not of '
            f"{some(names[c] or f'column {c + 1}' for c in others)} (--time-column overrides)"
        )
    return notes


def _first_data_row(rows: list[list[str]], dates: Bools, numbers: Bools) -> int:
    """The first row of dates with values that is no title; without dates, the first of numbers."""
    dated, valued = np.asarray(dates.any(axis=1)), np.asarray(numbers.any(axis=1))
    if dated.any() and dated.sum() >= valued.sum() / 2:
        edges = np.flatnonzero(np.diff(dated, prepend=False, append=False)).reshape(-1, 2).tolist()
        runs = [run for run in edges if valued[slice(*run)].any()] or [max(edges, key=np.ptp)]
        # A title may hold dates too, but then a header of its own comes before the data.
        while len(runs) > 1 and _is_title(rows, runs[0][0], runs[0][1], runs[1][0], dates):
            del runs[0]
        start, end = runs[0]
        column = dates[start:end].sum(axis=0).argmax()
        return int(start + dates[start:end, column].argmax())
    numeric = numbers.sum(axis=0) >= max(valued.sum() / 2, 1)
    for index, row in enumerate(rows):
        cells = [cell.lower() for cell, wanted in zip(row, numeric, strict=True) if wanted]
        fits = all(is_number(cell) or cell in MISSING or cell in STATES for cell in cells)
        if fits and numbers[index, numeric].any() and (row[0] or not numeric[0]):
            while index and _is_gap(rows[:index], numeric):  # the first values may be missing
                index -= 1
            return index
    raise NoReadingsError("has no rows of data")


def _is_gap(rows: list[list[str]], numeric: Bools) -> bool:
    """Whether the last row has only numbers, blanks and words for none, where the numbers are."""
    columns = np.flatnonzero(numeric).tolist()
    words = [rows[-1][c] for c in columns if rows[-1][c] and not is_number(rows[-1][c])]
    # With no word in it, it could be a header of numbers, unless one stands above.
    headed = any(all(row[c] for c in columns) for row in rows[:-1])
    failed = all(word.lower() in MISSING or _FAILURE.fullmatch(word) for word in words)
    return failed and (bool(words) or headed) and any(rows[-1])


def _is_title(rows: list[list[str]], start: int, end: int, data: int, dates: Bools) -> bool:
    """Whether the dated rows from `start` to `end` describe the data that begins later."""
    width, above = sum(map(bool, rows[data])), {cell for row in rows[:start] for cell in row}
    between = [row for row in rows[end:data] if not any(map(is_number, row[:1]))]
    headers = [row for row in between if sum(map(bool, row)) >= max(width / 2, 2)]
    if not headers or end - start > 5:
        return False
    if any(header_cells(row) == header_cells(each) for row in headers for each in rows[:start]):
        return False
    alike = (dates[start] == dates[data]).all() and sum(map(bool, rows[start])) == width
    goes_on = end - start > 2 or is_header(headers[-1], above) or any(map(is_number, headers[-1]))
    return not (alike and goes_on)


def _section_end(rows: list[list[str]], first: int, dates: Bools) -> int:
    """The row at which a different header begins a new table, if one does."""
    above = {header_cells(row) for row in rows[:first]}
    names = {cell for row in above for cell in row}
    for index in range(first + 1, len(rows) if names else 0):
        row = rows[index]
        new = not dates[index].any() and header_cells(row) not in above
        if new and sum(map(bool, row)) >= sum(map(bool, rows[first])) / 2 and is_header(row, names):
            # The lines of words and dates above it are its title.
            valued = (k for k in range(index - 1, first - 1, -1) if any(map(is_number, rows[k])))
            return next(valued, index - 1) + 1
    return len(rows)


class _HeaderMerit(NamedTuple):
    """How much a row looks like the header. An earlier field outweighs all later ones."""

    covers: bool  # most of the columns of values
    known: bool  # it has a channel of the model
    names: bool  # and not units or types
    cells: int
    worded: bool
    timed: bool  # it has a name for the time
    distinct: int
    row: int  # the nearest to the data


def _header(
    above: list[list[str]], data: list[list[str]], dates: Bools, knows: Callable[[str], bool]
) -> tuple[list[str], list[int]]:
    """Return the column names, and which of the rows above the data they came from."""
    width = len(data[0])
    filled = [c for c in range(width) if sum(bool(row[c]) for row in data) > len(data) / 10]
    date_column = int(np.argmax(dates.sum(axis=0))) if dates.any() else min(filled, default=0)
    others = [c for c in filled if c != date_column and not dates[:, c].any()] or filled
    paired = dates.any(axis=0).sum() > 1

    def merit(index: int) -> _HeaderMerit:
        row = above[index]
        cells = [row[c] for c in others if row[c]]
        if paired and not cells:  # the tags may stand above their times
            cells = [row[c] for c in np.flatnonzero(dates.any(axis=0)) if row[c]]
        units = sum(bool(is_unit(cell) or _ANNOTATION.fullmatch(cell)) for cell in cells)
        annotates = units > len(cells) / 2 and (index > 0 or len(set(cells)) < len(cells))
        time_name = row[date_column]
        return _HeaderMerit(
            covers=len(cells) > len(others) / 2,
            known=any(map(knows, cells)),
            names=not annotates and not row[0].startswith(("#group", "#datatype", "#default")),
            cells=len(cells),
            worded=not all(map(is_number, cells)),
            timed=bool(TIME_NAME.search(time_name)) and not time_name.endswith(":"),
            distinct=len(set(cells)),
            row=index,
        )

    best = max(range(len(above)), key=merit, default=None)
    if best is None or not merit(best).cells:
        shown = [c in filled or any(row[c] for row in data) for c in range(width)]
        return [f"column {c + 1}" if shown[c] else "" for c in range(width)], []
    names, used = [re.sub(r"^#\s*", "", above[best][0]) or above[best][0], *above[best][1:]], [best]
    # Names that repeat are told apart by the header rows around them, merged cells included.
    for index in (*range(best - 1, -1, -1), *range(best + 1, len(above))):
        counts = Counter(names[c] for c in others)
        if "" not in counts and all(n == 1 or quality_name(name) for name, n in counts.items()):
            break
        spread, joined = "", list(names)
        for c in range(width):
            if paired or c in others:
                spread = above[index][c] or spread
            pair = (spread, names[c]) if index < best else (names[c], spread)
            joined[c] = " ".join(pair).strip() if c in others else names[c]
        if len({joined[c] for c in others}) > len(counts):
            names, used = joined, [*used, index]
    names[date_column] = names[date_column] or next(
        (r[date_column] for r in above[best:] if r[date_column]), ""
    )
    return names, used


def _own_times(head: Head) -> list[list[int]]:
    """The columns in groups, if time columns and values alternate; otherwise none."""
    names, width = head.names, len(head.names)
    starts = head.dated if len(head.dated) > 1 else head.unix_columns()
    if len(starts) < 2:
        return []
    for pattern in (END_NAME, ASIDE_NAME, _OTHER_CLOCK):
        # A tag may have such a word in its name, but then so has its value column.
        marked = [c for c in starts if pattern.search(names[c])]
        odd = [c for c in marked if not any(map(pattern.search, names[c + 1 : c + 2]))]
        peaks = any(re.search("_TM[xn]", names[c]) for c in marked)  # a logger's times of extremes
        if (odd and len(marked) < len(starts)) or peaks:
            return []
    stamped = {*starts, *head.clocks}
    values = {c for c in range(width) if c not in stamped and (head.cells(c) or names[c])}
    spans = set(np.diff(starts).tolist())
    # Columns in front of each time, such as its tag or its value, go with it.
    lead = starts[0] if len(spans) == 1 and starts[0] < min(spans) else 0
    lead = lead if starts[-1] - lead + min(spans) > max(values, default=0) else 0
    edges = [0, *(start - lead for start in starts[1:]), width]
    groups = [list(range(a, b)) for a, b in pairwise(edges)]
    if min(spans) == 1:  # a start and an end, or two clocks
        return []
    numbered = sum(any(head.has_numbers(c) for c in group if c in values) for group in groups)
    return groups if numbered > 1 and all(values & set(group) for group in groups) else []


def _own_names(parts: list[Head], times: list[TimeColumns]) -> list[list[str]]:
    """Each group's names. A value column that is called as the others are is named by its time."""
    counts = Counter(name for part in parts for name in set(part.names))
    found = []
    for number, (part, time) in enumerate(zip(parts, times, strict=True), start=1):
        taken, names = list(time.columns.values()), list(part.names)
        tag = _TIME_WORDS.sub(" ", names[taken[0]]).strip() if taken else ""
        plain = [c for c in range(len(names)) if c not in taken and not quality_name(names[c])]
        values = [c for c in plain if part.has_numbers(c)]
        has_tags = any(part.cells(c) for c in plain if c not in values)
        for c in values:
            if not names[c] or (counts[names[c]] > 1 and not has_tags):
                own = names[c] if len(values) > 1 or not tag else ""
                names[c] = f"{tag} {own}".strip() if tag else f"{own or 'value'} {number}"
        found.append(names)
    return found
