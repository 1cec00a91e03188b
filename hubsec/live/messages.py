"""Turns a feed's messages, CSV lines or JSON objects, into rows or single readings."""

import csv
import itertools
import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

from hubsec.errors import InputError, located
from hubsec.formats.tables.cells import MOST_COLUMNS, Block, detect_separator
from hubsec.formats.tables.columns.roles import number_repeats
from hubsec.formats.tables.columns.tags import VALUE_NAME
from hubsec.formats.tables.columns.units import UNIT_COLUMN
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.layout import clean_name
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.times import stamps
from hubsec.formats.tables.times.weighing import TIME_NAME
from hubsec.live.readings import FeedValues, Samples
from hubsec.live.times import FeedTimes
from hubsec.system.stream import Stream, channel_key, find_channels

_TIME_KEYS = ("time", "timestamp", "datetime", "ts", "date", "t")
_MOST_TITLE_LINES = 50
_SINGLE = ["time", "tag", "value", "quality", "unit"]  # the row that one reading's object makes


class Parser:
    """Parses batch after batch, and counts under "malformed" what it cannot.

    CSV lines need a header first, unless `headless` lets them default to the time and then the
    channels in the model's order. A JSON object has a time, and any channels by name. Or else
    a line or an object is one reading, with a time, a tag and a value.
    """

    def __init__(
        self, options: TableOptions, usual: Conventions, counts: Counter[str], *, headless: bool
    ) -> None:
        self.header: str | None = None
        self.times = FeedTimes(options, usual)
        self._values = FeedValues(options, usual, counts)
        self._channels, self._options, self._counts = usual.channels, options, counts
        self._titles = itertools.count(1)
        self._ordered = ["time", *usual.channels]
        self._named = [*self._ordered, "quality"]  # the row that any other object makes
        self._keys = {channel_key(name): k for k, name in enumerate(usual.channels, start=1)}
        self._keys |= dict.fromkeys(
            map(channel_key, [options.time_column] if options.time_column else _TIME_KEYS), 0
        )
        self._names, self._separator = self._ordered if headless else [], options.separator or ","

    def parse(self, messages: Sequence[str]) -> list[Stream | Samples]:
        """Return the usable messages in the order that they came, in one piece or a few."""
        pieces: list[Stream | Samples | None] = []
        rows: list[list[str]] = []
        names = self._names
        for message in filter(None, (each.strip("\ufeff\r\n\x1a") for each in messages)):
            row, its_names = (
                self._object(message) if message.lstrip()[:1] == "{" else self._line(message)
            )
            if row and its_names is not names:
                pieces.append(self._rows(rows, names))
                rows, names = [], its_names
            rows += [row] if row else []
        return [piece for piece in (*pieces, self._rows(rows, names)) if piece]

    def _skip(self) -> tuple[None, list[str]]:
        self._counts["malformed"] += 1
        return None, self._names

    def _object(self, message: str) -> tuple[list[str] | None, list[str]]:
        try:
            data: dict[str, Any] = json.loads(message, parse_float=str, parse_int=str)
        except (ValueError, RecursionError):
            return self._skip()
        nested = [value for value in data.values() if isinstance(value, dict)]
        row, found, others = [""] * len(self._named), set(), {}
        for key, value in (pair for each in (*nested, data) for pair in each.items()):
            cell = "" if value is None else str(value).encode(errors="replace").decode()
            if (at := self._keys.get(key, self._keys.get(channel_key(key)))) is None:
                others[key.lower()] = cell
            else:
                row[at] = cell
                found.add(at)
        row[-1] = others.get("quality", "")
        if 0 not in found:
            return self._skip()
        return (row, self._named) if len(found) > 1 else self._single(row[0], row[-1], others)

    def _single(
        self, time: str, quality: str, cells: dict[str, str]
    ) -> tuple[list[str] | None, list[str]]:
        """An object with a value, and one of the model's channels under any key."""
        value = next((key for key in cells if VALUE_NAME.match(key)), None)
        if value is None or len(cells) < 2:
            return self._skip()
        tags = (cell for key, cell in cells.items() if key != value)
        tag = next((cell for cell in tags if self._keys.get(channel_key(cell))), "")
        unit = next((cells[key] for key in cells if UNIT_COLUMN.fullmatch(key)), "")
        return [time, tag, cells[value], quality, unit], _SINGLE

    def _line(self, line: str) -> tuple[list[str] | None, list[str]]:
        if self._names and line != self.header:
            row = _split(line, self._separator)
            width = len(self._names)
            if len(row) >= width and not any(row[width:]) and not self._is_header(row):
                return row[:width], self._names
        separator = self._options.separator or detect_separator(line)
        if self._is_header(row := _split(line, separator)):
            names = list(map(clean_name, row))
            numbered = zip(names, number_repeats(names), strict=True)
            names = [new if self._is_wide([new]) else name for name, new in numbered]
            with located("the feed's header"):
                find_channels(self._channels if self._is_wide(names) else (), names)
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
        if self._names and not self._is_wide(self._names):  # its lines name channels too
            return self._is_long(row)
        return self._is_wide(row) or self._is_long(row)

    def _is_wide(self, names: list[str]) -> bool:
        return any(self._keys.get(channel_key(name.removeprefix("'"))) for name in names)

    def _is_long(self, names: list[str]) -> bool:
        timed = any(TIME_NAME.search(name) or name == self._options.time_column for name in names)
        named = timed and len(names) > 2 and bool(self._values.value_columns(names))
        return named and not self._is_wide(names) and not stamps.look_like_dates(names).any()

    def _rows(self, rows: list[list[str]], names: list[str]) -> Stream | Samples | None:
        if not rows:
            return None
        block, in_json = (
            Block.of_rows(range(len(rows)), rows),
            names is self._named or names is _SINGLE,
        )
        self.times.by_tag = names is _SINGLE or not self._is_wide(names)
        chosen = None if in_json or names is self._ordered else self._options.time_column
        time, good = self.times.read(block, names, chosen)
        self._counts["malformed"] += int((~good).sum())
        if not good.any():
            return None
        self._values.separator = "," if in_json else self._separator
        read = self._values.long if self.times.by_tag else self._values.wide
        return read(time, block.where(good), names)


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
