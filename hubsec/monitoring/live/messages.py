"""Turns a feed's messages, CSV lines or JSON objects, into rows or single readings."""

import csv
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from hubsec.errors import InputError, located
from hubsec.formats.tables.cells import MOST_COLUMNS, Block, detect_separator
from hubsec.formats.tables.columns.roles import number_repeats
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.layout import clean_name
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.times import stamps
from hubsec.formats.tables.times.weighing import TIME_NAME
from hubsec.monitoring.live.objects import Objects, Row, UnusableError
from hubsec.monitoring.live.readings import FeedValues, Samples
from hubsec.monitoring.live.times import FeedTimes
from hubsec.system.stream import Stream, channel_key, find_channels

_MOST_TITLE_LINES, _SHOWN = 50, 80


class Parser:
    """Parses batch after batch, and counts under "malformed" what it cannot.

    CSV lines need a header first, unless `headless` lets them default to the time and then the
    channels in the model's order. A line may also be one reading, with a time, a tag and a value.
    `Objects` reads JSON, and a sensor's own topic. No message of a `headless` feed raises an error.
    """

    def __init__(
        self,
        options: TableOptions,
        usual: Conventions,
        counts: Counter[str],
        *,
        headless: bool,
        sources: Mapping[str, tuple[str, str]],
    ) -> None:
        self.header: str | None = None
        self.example = ""  # the last message that was skipped
        self.times, self.objects = FeedTimes(options, usual), Objects(options, usual, sources)
        self._values = FeedValues(options, usual, counts)
        self._channels, self._options, self._counts = usual.channels, options, counts
        self._headless, self._titles = headless, itertools.count(1)
        self._ordered = ["time", *usual.channels]
        self._keys = {channel_key(name) for name in usual.channels}
        self._keys -= {channel_key(options.time_column or "time")}
        self._names, self._separator = self._ordered if headless else [], options.separator or ","

    def stored(self) -> dict[str, Any]:
        """What it has found out about the feed."""
        stamped = [self._channels[k] for k in sorted(self.objects.stamped)]
        return {"header": self.header, "date_order": self.times.date_order, "stamped": stamped}

    def resume(self, stored: Mapping[str, Any], row_us: int) -> None:
        """Go on from what `stored` gave, after the row of this time."""
        self.times.latest_us = row_us
        self.times.date_order = self.times.date_order or stored.get("date_order")
        stamped = stored.get("stamped", ())
        self.objects.stamped = {k for k, name in enumerate(self._channels) if name in stamped}
        self.parse([stored["header"]] if stored.get("header") else [])

    def parse(self, messages: Sequence[str]) -> list[Stream | Samples]:
        """Return the usable messages in the order that they came, in one piece or a few."""
        pieces: list[Stream | Samples] = []
        rows: list[list[str]] = []
        names, separator = self._names, self._separator
        for message in messages:
            for row, its_names in self._message(message):
                if its_names is not names:
                    pieces += self._pieces(rows, names, separator)
                    rows, names, separator = [], its_names, self._separator
                rows.append(row)
        return pieces + self._pieces(rows, names, separator)

    def _message(self, message: str) -> list[Row]:
        if not (text := message.strip("\ufeff\r\n\x1a")):
            return []
        try:
            found = self.objects.rows(message, text)
            return self._line(text) if found is None else found
        except UnusableError as error:
            self._counts[str(error)] += 1
        except InputError:
            if not self._headless:
                raise
            self._counts["malformed"] += 1
        topic = getattr(message, "topic", "")[:_SHOWN]
        self.example = f"{text[:_SHOWN]!r} on {topic}" if topic else repr(text[:_SHOWN])
        return []

    def _fits(self, row: list[str], names: list[str]) -> bool:
        width = len(names)
        return len(row) >= width and not any(row[width:]) and not self._is_header(row)

    def _line(self, line: str) -> list[Row]:
        if self._names and line != self.header:
            row = _split(line, self._separator)
            if self._fits(row, self._names):
                return [(row[: len(self._names)], self._names)]
            # One sender's header for single readings must not shut out another's rows.
            if self._headless and not self._is_wide(self._names) and self._fits(row, self._ordered):
                return [(row[: len(self._ordered)], self._ordered)]
        separator = self._options.separator or detect_separator(line)
        if self._is_header(row := _split(line, separator)):
            names = list(map(clean_name, row))
            numbered = zip(names, number_repeats(names), strict=True)
            names = [new if self._is_wide([new]) else name for name, new in numbered]
            with located("the feed's header"):
                find_channels(self._channels if self._is_wide(names) else (), names)
            if self._headless and not self._has_time(names):
                raise UnusableError("malformed")  # such as a list of the meters that are online
            if names != self._names:
                self._names = names
            self.header, self._separator = line, separator
        elif self._names:
            raise UnusableError("malformed")
        elif next(self._titles) > _MOST_TITLE_LINES or (
            len(row) > 2 and stamps.look_like_dates(row[:1])[0]
        ):
            raise InputError(
                f'the feed has no header line with channels such as "{self._channels[0]}"'
            )
        return []

    def _has_time(self, names: list[str]) -> bool:
        """Whether a header has a column for the time, or its rows need none."""
        return len(names) > len(self._channels) or self._is_long(names) or self.times.can_count

    def _is_header(self, row: list[str]) -> bool:
        if not row or row[0].lstrip()[:1].isdigit():
            return False
        if self._names and not self._is_wide(self._names):  # its lines name channels too
            return self._is_long(row)
        return self._is_wide(row) or self._is_long(row)

    def _is_wide(self, names: list[str]) -> bool:
        return any(channel_key(name.removeprefix("'")) in self._keys for name in names)

    def _is_long(self, names: list[str]) -> bool:
        timed = any(TIME_NAME.search(name) or name == self._options.time_column for name in names)
        named = timed and len(names) > 2 and bool(self._values.value_columns(names))
        return named and not self._is_wide(names) and not stamps.look_like_dates(names).any()

    def _pieces(
        self, rows: list[list[str]], names: list[str], separator: str
    ) -> list[Stream | Samples]:
        before = self._counts.copy()
        try:
            piece = self._piece(rows, names, separator) if rows else None
        except Exception:  # the halves are tried alone, until the message at fault is found
            if not self._headless:
                raise
            self._counts.subtract(self._counts - before)
            if len(rows) == 1:
                self._counts["malformed"] += 1
                self.example = repr(",".join(rows[0])[:_SHOWN])
                return []
            halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
            return [each for half in halves for each in self._pieces(half, names, separator)]
        return [piece] if piece else []

    def _piece(
        self, rows: list[list[str]], names: list[str], separator: str
    ) -> Stream | Samples | None:
        block, objects = Block.of_rows(range(len(rows)), rows), self.objects
        single = names is objects.single or names is objects.unstamped
        in_json = single or names is objects.wide
        self.times.by_tag = single or not self._is_wide(names)
        if names is objects.unstamped:
            time, good = self.times.of_arrival(block)
        elif in_json or (names is self._ordered and self._headless):
            time, good = self.times.read_each(block)
        else:
            time, good = self.times.read(block, names, self._options.time_column)
        if not good.all():
            self._counts["malformed"] += int((~good).sum())
            self.example = f"the time in {','.join(rows[int(good.argmin())])[:_SHOWN]!r}"
        if not good.any():
            return None
        self._values.separator, block = "," if in_json else separator, block.where(good)
        if single:
            return self._values.single(time, block, unstamped=names is objects.unstamped)
        if self.times.by_tag:
            return self._values.long(time, block, names)
        return self._values.wide(time, block, names, in_json=in_json)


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
