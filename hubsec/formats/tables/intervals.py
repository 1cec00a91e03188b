"""Files that say when attacks were."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hubsec.errors import InputError
from hubsec.formats.tables.cells import HEAD_ROWS, Block, CellReader
from hubsec.formats.tables.columns.labels import Label
from hubsec.formats.tables.columns.values import are_numbers, as_number, count_cells, is_number
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.layout import Layout
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.reader import TableFile
from hubsec.formats.tables.sources import find_sources
from hubsec.formats.tables.survey import Survey, settle_order
from hubsec.formats.tables.times import stamps, zones
from hubsec.formats.tables.times.columns import TimeColumns
from hubsec.formats.tables.times.weighing import END_NAME, Head
from hubsec.support import Bools, Floats, Ints
from hubsec.system.stream import as_index

_START_NAME = re.compile(
    r"start|begin|onset|anfang|début|debut|inicio|(?<![a-z])(?:from|von|van|desde|first)(?![a-z])",
    re.IGNORECASE,
)
_DURATION_NAME = re.compile(r"duration|dauer|duur|length", re.IGNORECASE)
_LABEL_NAME = re.compile(r"label|class|is[ _]?(?:attack|anomaly)", re.IGNORECASE)


def read_intervals(
    path: Path, options: TableOptions, usual_order: str | None = None
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex, Floats | None]:
    """Return starts and inclusive ends, with a label for each if the file lists single times.

    A file with a start and an end or a duration lists attacks. `usual_order` is that of the
    readings' dates. Call this inside `files.reading`.
    """
    kept = ("tz", "date_order", "attack_value", "normal_value")
    options = TableOptions.parse({key: getattr(options, key) for key in kept})
    sources, _ = find_sources(path)
    cells = CellReader(sources[0], options)
    block, head = _listing(cells)
    start, end = _bounds(head)
    duration = next((c for c, name in enumerate(head.names) if _DURATION_NAME.search(name)), None)
    if len(sources) > 1 or not start or (not end and duration is None):
        usual = Conventions(date_order=usual_order)
        table = TableFile(path, options, usual, need_channels=False).read()
        if table.labels is None:
            raise InputError("has neither a start and an end column, nor times with a label column")
        return table.stream.time, table.stream.time, table.labels
    ways = [start, end] if end else [start]
    surveys = [Survey(Layout(0, [""] * len(head.names), way, []), options) for way in ways]
    attacks = _attack_rows(block, head.names, options)
    for survey in surveys:
        survey.columns.clear()
        survey.observe(block, 0, attacks, survey.read_times(block))
    if not np.array_equal(surveys[0].masks.get(0, []), surveys[-1].masks.get(0, [])):
        raise InputError("every attack needs both a start and an end")
    # Starts and ends settle the order of dates together.
    found, _ = settle_order(surveys, [survey.finish() for survey in surveys], usual_order)
    rows, starts = block.where(surveys[0].masks[0]), found[0]
    if end:
        ends = _completed(found[1], starts, start, end, rows)
    else:
        assert duration is not None
        ends = starts + _durations(rows, duration, head.names[duration]) - 1
    if (wrong := ends < starts).any():
        raise InputError(f"line {rows.lines[wrong][0]}: the attack ends before it starts")
    if surveys[0].zoned != surveys[-1].zoned:
        raise InputError("only one of its start and end columns has a time zone")
    zone = options.tz or (zones.fixed_zone(surveys[0].abbreviation) if surveys[0].zoned else None)
    if zone and not surveys[0].zoned:
        both = zones.to_utc(np.column_stack([starts, ends]).ravel(), zone)
        starts, ends = both[::2], both[1::2]
    return as_index(starts, zone), as_index(ends, zone), None


def _listing(cells: CellReader) -> tuple[Block, Head]:
    """The rows from the first that has a time, and their head under the names above them."""
    blocks = list(cells.blocks())
    width = max((len(block.columns) for block in blocks), default=0)
    if not width:
        raise InputError("is empty")
    columns = [pa.concat_arrays([block.text(c) for block in blocks]) for c in range(width)]
    block = Block(np.concatenate([each.lines for each in blocks]), columns)
    rows = block.rows(HEAD_ROWS)
    dates = stamps.look_like_dates([cell for row in rows for cell in row]).reshape(len(rows), -1)
    numbers = are_numbers(rows)
    named = [k for k, row in enumerate(rows) if any(map(_START_NAME.search, row))]
    named = [k for k in named if not (dates[k] | numbers[k]).any() and sum(map(bool, rows[k])) > 1]
    timed = dates.sum(axis=1) >= min(max(dates.sum(axis=1).max(), 1), 2)
    first = 0
    if not cells.header:
        first = named[0] + 1 if named else int(timed.argmax())
    names = cells.header or (rows[first - 1] if first else [""] * width)
    data = slice(first, None)
    head = Head(names, rows[data], dates[data], numbers[data])
    return block.take(np.arange(first, len(block))), head


def _bounds(head: Head) -> tuple[TimeColumns | None, TimeColumns | None]:
    """How the start and the end are written: by their names, or else the first two times."""
    timed = sorted({*head.dated, *head.clocks})
    if not timed:  # Unix times, or seconds from the start
        ways = [
            next((head.number_time(c, True) for c, n in enumerate(head.names) if p.search(n)), None)
            for p in (_START_NAME, END_NAME)
        ]
        return ways[0], ways[1]
    ending = [c for c in timed if END_NAME.search(head.names[c])]
    starting = [c for c in timed if _START_NAME.search(head.names[c]) and c not in ending]
    if not ending and not starting:
        cut = head.dated[1] if len(head.dated) > 1 else [*head.clocks[1:2], len(head.names)][0]
        starting, ending = [c for c in timed if c < cut], [c for c in timed if c >= cut]
    plain = [c for c in timed if c not in starting + ending]

    def way(own: list[int], usual_date: int | None) -> TimeColumns | None:
        date = next((c for c in own if c in head.dated), usual_date)
        if date is None or not own:
            return None
        clocks = [c for c in own if c in head.clocks] or [c for c in plain if c == date + 1]
        clocks = [c for c in clocks if c in head.clocks]
        return TimeColumns("text", {"date": date} | ({"clock": clocks[0]} if clocks else {}))

    start = way(starting or plain, next((c for c in plain if c in head.dated), None))
    return start, start and way(ending, start.columns["date"])


def _completed(ends: Ints, starts: Ints, start: TimeColumns, end: TimeColumns, rows: Block) -> Ints:
    """An end that is only a clock time may be on the next day, and a bare date is a whole day."""
    if end.kind != "text":
        return ends
    if end.columns["date"] == start.columns["date"]:
        return ends + stamps.DAY * (ends < starts)
    written = [rows.text(column) for column in end.columns.values()]
    bare = len(written) == 1 and pc.max(pc.utf8_length(written[0])).as_py() <= 11
    return ends + stamps.DAY - 1 if bare and not (ends % stamps.DAY).any() else ends


def _durations(rows: Block, column: int, name: str) -> Ints:
    found = []
    for line, cell in zip(rows.lines.tolist(), rows.text(column).to_pylist(), strict=True):
        text: Any = cell + (":00" if cell.count(":") == 1 else "")
        if not np.isnan(number := as_number(cell)):
            scale, _, unit = stamps.numeric_unit(name, 0.0, default=None)
            if not unit:
                raise InputError(
                    f'column "{name}" has no unit; name it "duration_s" or "duration_min"'
                )
            text = f"{number * scale:.0f}us"
        try:
            found.append(pd.Timedelta(text) // pd.Timedelta(microseconds=1))
        except (ValueError, OverflowError):
            found.append(np.nan)
        if not 0 <= found[-1] < 1e15:
            raise InputError(f'line {line}: "{cell[:40]}" is no duration')
    return np.maximum(np.array(found, dtype=int), 1)


def _attack_rows(block: Block, names: list[str], options: TableOptions) -> Bools:
    """All rows, unless a label column calls some of the intervals normal."""
    for column, name in enumerate(names):
        if not _LABEL_NAME.fullmatch(name):
            continue
        codes = count_cells(block.text(column))
        numbers = {as_number(code) for code in codes if is_number(code)}
        if codes and numbers <= {-1, 0, 1}:
            return np.asarray(Label.of(name, codes, options).read(block.text(column)) != 0)
    return np.ones(len(block), dtype=bool)
