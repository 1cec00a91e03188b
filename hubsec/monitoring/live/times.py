"""The times of a feed's rows, which come a few at a time."""

import logging
import re
import time

import numpy as np
import pandas as pd

from hubsec.errors import InputError
from hubsec.formats.tables.cells import Block
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.layout import detect_layouts
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.times import stamps, zones
from hubsec.formats.tables.times.columns import TimeColumns
from hubsec.support import Bools, Ints
from hubsec.system.stream import as_index, microseconds

_log = logging.getLogger("hubsec")
_ZONED = re.compile(r":\d\d(?:[.,]\d+)? ?(?:[-+]\d|(?![AP]M)[A-Z])")
_MOST_FORMS = 50


def _form(cell: str) -> str:
    """Tells apart numbers of different units, and times with a zone from those without."""
    whole = cell.partition(".")[0]
    if whole.isdigit():
        return f"number {len(whole) // 3 if len(whole) > 7 else 0}"
    return "zoned" if _ZONED.search(cell, 0, 60) else "local"


class FeedTimes:
    """Reads the times, and keeps what it has found out about how they are written."""

    def __init__(self, options: TableOptions, usual: Conventions) -> None:
        self.date_order: str | None = options.date_order
        self.latest_us = stamps.INVALID
        self.by_tag = False  # each row is one tag's reading
        self._options, self._usual = options, usual
        self._columns: dict[tuple[str, ...], TimeColumns] = {}
        self.can_count = bool(options.step_s or usual.timeless)  # rows that have no time
        self._told_of_arrivals = False

    def of_arrival(self, block: Block) -> tuple[pd.DatetimeIndex, Bools]:
        """As `read`, where the first column has the Unix time at which each row came."""
        zone = self._options.tz or self._usual.zone
        seconds = np.array(block.text(0).to_pylist(), dtype=float)
        if not self._told_of_arrivals:
            self._told_of_arrivals = True
            where = zone or "this machine's zone (see --tz)"
            _log.warning("readings with no time get that of their arrival, in %s", where)
        offset_s = 0 if zone else time.localtime().tm_gmtoff
        times = ((seconds + offset_s) * 1e6).astype(np.int64)
        return as_index(times, zone), np.ones(len(block), dtype=bool)

    def read_each(self, block: Block) -> tuple[pd.DatetimeIndex, Bools]:
        """As `read`, where the first column has times from senders that each have their form."""
        cells = block.text(0).to_pylist()
        form_of = {cell: _form(cell) for cell in set(cells)}
        forms, zone, most = np.array([form_of[cell] for cell in cells]), None, 0
        times = np.full(len(cells), stamps.INVALID)
        for form in sorted(set(form_of.values())):
            rows = np.flatnonzero(forms == form)
            alone = Block.of_rows(range(len(rows)), [[cells[row]] for row in rows])
            found, good = self.read(alone, ["time"], None, form)
            times[rows[good]] = microseconds(found)
            if len(found) > most:
                zone, most = found.tz, len(found)
        return as_index(times[times != stamps.INVALID], zone), times != stamps.INVALID

    def read(
        self, block: Block, names: list[str], time_column: str | None, form: str = ""
    ) -> tuple[pd.DatetimeIndex, Bools]:
        """The times of the rows that have one, and which rows those are."""
        options, usual = self._options, self._usual
        columns = self._time_columns(block, names, time_column, form)
        step_s = options.step_s or (usual.step_s if usual.timeless else None)
        if form:  # one sender's junk must not be counted as a row
            step_s = None
        if columns is None or (columns.kind == "none" and not step_s):
            return as_index(np.zeros(0, dtype=int), None), np.zeros(len(block), dtype=bool)
        if columns.kind == "none" and step_s:
            return self._counted(len(block), round(step_s * 1e6)), np.ones(len(block), dtype=bool)
        reading = columns.read(block, options.tz)
        times = reading.times.get(self._order(reading), reading.times["ymd"])
        good = times != stamps.INVALID
        if reading.zoned[good].all():
            zone = options.tz or usual.zone or zones.fixed_zone(reading.abbreviation)
            return as_index(times[good], zone), good
        placed = self._placed(times[good], options.tz) if options.tz else times[good]
        return as_index(placed, options.tz), good

    def _time_columns(
        self, block: Block, names: list[str], chosen: str | None, form: str
    ) -> TimeColumns | None:
        if form in ("zoned", "local"):
            return TimeColumns("text", {"date": 0})
        if known := self._columns.get((form, *names)):
            return known
        if not any(map(any, head := block.rows(100))):
            return None
        layouts = detect_layouts(head, list(range(len(head))), names, chosen)
        if len(layouts) > 1:
            raise InputError(
                "the feed has a time column for each tag; send a line for each reading instead, "
                "or set --time-column"
            )
        found = layouts[0].time
        # One row may not show all that is part of the time, such as a clock beside a date.
        pieced = bool(set(found.columns) - {"date", "clock", "number"})
        sure = len(head) > 1 or len(found.columns) > 1 or found.kind != "text"
        if found.kind != "none" and sure and not (pieced and len(head) < 3):
            if len(self._columns) > _MOST_FORMS:
                self._columns.clear()
            self._columns[form, *names] = found
        return found

    def _counted(self, rows: int, step_us: int) -> pd.DatetimeIndex:
        times = (max(self.latest_us // step_us + 1, 0) + np.arange(rows)) * step_us
        self.latest_us = int(times[-1])
        return as_index(times, None)

    def _order(self, reading: stamps.Reading) -> str:
        if self.date_order:
            return self.date_order
        valid = {order: times != stamps.INVALID for order, times in reading.times.items()}
        most = max(marks.sum() for marks in valid.values())
        fitting = {o: reading.times[o][marks] for o, marks in valid.items() if marks.sum() == most}
        if len(fitting) == len(valid) and all(
            np.array_equal(t, fitting["ymd"]) for t in fitting.values()
        ):
            return "ymd"
        usual = self._usual.date_order if self._usual.date_order in fitting else None
        self.date_order = (
            usual or stamps.choose_order(fitting, reading.dotted, "the feed's dates")[0]
        )
        return self.date_order

    def _placed(self, times_us: Ints, zone: str) -> Ints:
        """Local times in UTC. In the repeated hour, one that has passed is the second one."""
        index = as_index(times_us, None)
        summer, winter = (
            index.tz_localize(zone, np.full(len(index), dst), "shift_forward").asi8.copy()
            for dst in (True, False)
        )
        # The tags of one scan share a time, or nearly so, and that is no step back.
        scan_us = min((self._usual.step_s or 0) * 1e6, stamps.HOUR) / 2 if self.by_tag else -1
        for row in np.flatnonzero(summer != winter):
            passed_us = max(self.latest_us, summer[:row].max(initial=stamps.INVALID))
            if summer[row] + scan_us < passed_us:
                summer[row] = winter[row]
        self.latest_us = max(self.latest_us, int(summer.max()))
        return np.asarray(summer)
