"""Turns a feed's messages, CSV lines or JSON objects, into rows of a stream."""

import csv
import itertools
import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from hubsec.errors import InputError, located
from hubsec.formats.tables import stamps
from hubsec.formats.tables.cells import MOST_COLUMNS, Block, detect_separator
from hubsec.formats.tables.clock import TimeColumns
from hubsec.formats.tables.layout import detect_layout
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.values import Column
from hubsec.support import Bools, Floats, Ints
from hubsec.system.stream import Stream, channel_key, find_channels

_TIME_KEYS = ("time", "timestamp", "datetime", "ts", "date", "t")
_MOST_TITLE_LINES = 50


class Parser:
    """Parses batch after batch, and counts under "malformed" what it cannot.

    CSV lines need a header first, unless `headless` lets them default to the time and then the
    channels in the model's order. A JSON object has a time, and any channels by name.
    """

    def __init__(
        self,
        channels: Sequence[str],
        options: TableOptions,
        counts: Counter[str],
        *,
        usual_order: str | None = None,
        headless: bool = False,
    ) -> None:
        self.header: str | None = None
        self.date_order: str | None = options.date_order
        self._channels, self._options, self._counts = tuple(channels), options, counts
        self._usual_order, self._titles = usual_order, itertools.count(1)
        self._keys = {channel_key(name): k for k, name in enumerate(channels, start=1)}
        self._keys |= dict.fromkeys(
            map(channel_key, [options.time_column] if options.time_column else _TIME_KEYS), 0
        )
        self._ordered = ["time", *channels]
        self._names, self._separator = self._ordered if headless else [], options.separator or ","
        self._times: dict[tuple[str, ...], TimeColumns] = {}
        self._latest = stamps.INVALID

    def parse(self, messages: Sequence[str]) -> list[Stream]:
        """Return the usable messages in the order that they came, as one stream or a few."""
        streams: list[Stream | None] = []
        rows: list[list[str]] = []
        names = self._names
        for message in filter(None, (each.strip("\ufeff\r\n\x1a") for each in messages)):
            row, its_names = (
                self._object(message) if message.lstrip()[:1] == "{" else self._line(message)
            )
            if row and its_names is not names:
                streams.append(self._rows(rows, names))
                rows, names = [], its_names
            rows += [row] if row else []
        return [stream for stream in (*streams, self._rows(rows, names)) if stream]

    def _skip(self) -> tuple[None, list[str]]:
        self._counts["malformed"] += 1
        return None, self._names

    def _object(self, message: str) -> tuple[list[str] | None, list[str]]:
        try:
            data: dict[str, Any] = json.loads(message, parse_float=str, parse_int=str)
        except (ValueError, RecursionError):
            return self._skip()
        nested = [value for value in data.values() if isinstance(value, dict)]
        row, found = [""] * len(self._ordered), set()
        for key, value in (pair for each in (*nested, data) for pair in each.items()):
            if (at := self._keys.get(key, self._keys.get(channel_key(key)))) is not None:
                row[at] = "" if value is None else str(value).encode(errors="replace").decode()
                found.add(at)
        return (row, self._ordered) if 0 in found and len(found) > 1 else self._skip()

    def _line(self, line: str) -> tuple[list[str] | None, list[str]]:
        if self._names and line != self.header:
            row = _split(line, self._separator)
            width = len(self._names)
            if len(row) >= width and not any(row[width:]) and not self._is_header(row):
                return row[:width], self._names
        separator = self._options.separator or detect_separator(line)
        if self._is_header(row := _split(line, separator)):
            names = [name.removeprefix("'") for name in row]
            with located("the feed's header"):
                find_channels(self._channels, names)
            if names != self._names:
                self._names = names
            self.header, self._separator = line, separator
        elif self._names:
            return self._skip()
        elif next(self._titles) > _MOST_TITLE_LINES or (
            len(row) > 2 and stamps.look_like_dates(row[:1])[0]
        ):
            raise InputError(
                f'the feed has no header line with channels such as "{self._channels[0]}"'
            )
        return None, self._names

    def _is_header(self, row: list[str]) -> bool:
        if not row or row[0].lstrip()[:1].isdigit():
            return False
        return any(self._keys.get(channel_key(cell.removeprefix("'"))) for cell in row)

    def _rows(self, rows: list[list[str]], names: list[str]) -> Stream | None:
        if not rows:
            return None
        block = Block.of_rows(range(len(rows)), rows)
        times, zoned = self._read_times(block, names)
        good = times != stamps.INVALID
        self._counts["malformed"] += int((~good).sum())
        if not good.any():
            return None
        columns = find_channels(self._channels, names)
        values = np.column_stack([self._numbers(block, column) for column in columns])
        return Stream(
            self._placed(times[good], bool(zoned[good].all())), self._channels, values[good]
        )

    def _numbers(self, block: Block, column: int) -> Floats:
        comma = (
            self._separator != "," and pc.any(pc.match_substring(block.raw(column), ",")).as_py()
        )
        return Column(column, "", point=self._options.decimal or ("," if comma else ".")).parse(
            block
        )

    def _read_times(self, block: Block, names: list[str]) -> tuple[Ints, Bools]:
        nothing = np.full(len(block), stamps.INVALID), np.zeros(len(block), dtype=bool)
        if (time := self._times.get(tuple(names))) is None:
            head = block.rows(100)
            if not any(map(any, head)):
                return nothing
            chosen = None if names is self._ordered else self._options.time_column
            time = detect_layout(head, list(range(len(head))), names, chosen).time
            if time.kind == "none":
                return nothing
            if len(head) > 1 or len(time.columns) > 1 or time.kind != "text":
                self._times = {tuple(names): time}
        reading = time.read(block)
        return reading.times.get(self._order(reading), reading.times["ymd"]), reading.zoned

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
        usual = self._usual_order if self._usual_order in fitting else None
        self.date_order = (
            usual or stamps.choose_order(fitting, reading.dotted, "the feed's dates")[0]
        )
        return self.date_order

    def _placed(self, times: Ints, zoned: bool) -> pd.DatetimeIndex:
        index, zone = pd.DatetimeIndex(times.view("M8[us]"), name="time"), self._options.tz
        if zoned or not zone:
            return index.tz_localize("UTC").tz_convert(zone or "UTC") if zoned else index
        summer, winter = (
            index.tz_localize(zone, np.full(len(index), dst), "shift_forward").asi8.copy()
            for dst in (True, False)
        )
        # In the hour that the clocks repeat, a time that has passed already is the second one.
        for row in np.flatnonzero(summer != winter):
            if summer[row] <= max(self._latest, summer[:row].max(initial=stamps.INVALID)):
                summer[row] = winter[row]
        self._latest = max(self._latest, int(summer.max()))
        return (
            pd.DatetimeIndex(summer.view("M8[us]"), name="time").tz_localize("UTC").tz_convert(zone)
        )


def _split(line: str, separator: str) -> list[str]:
    try:
        quoted = '"' in line or separator == " "
        row = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if quoted
            else line.split(separator)
        )
    except csv.Error:
        return []
    return row if len(row) <= MOST_COLUMNS else []
