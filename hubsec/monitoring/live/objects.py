"""Turns a JSON message, or a value on a sensor's own topic, into rows of cells."""

import json
import re
from collections.abc import Mapping
from typing import TypeAlias

from hubsec.formats.tables.columns.values import STATES
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.options import TableOptions
from hubsec.monitoring.live.names import Names
from hubsec.monitoring.live.payloads import TOP, Leaf, Payloads

Row: TypeAlias = tuple[list[str], list[str]]  # its cells, and the names of its columns
SINGLE = ["time", "channel", "value", "quality", "unit"]  # with the channel's number

_JSON = re.compile(r"\s*(?:\{|\[\s*\{)")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_BARE = re.compile(
    rf'(?:(?P<time>\d[^,;]{{7,40}})[,;]\s*)?"?(?P<cell>{_NUMBER}(?: \S{{1,8}})?|\w+)"?'
)
_MOST_TOPICS, _LONGEST_BARE = 10_000, 100


class UnusableError(Exception):
    """A message is skipped. The text is what it counts as."""


class Objects:
    """A message with one time for most channels is a row of `wide`. Any other gives readings.

    Those are rows of `single`; or of `unstamped`, with the Unix time of their arrival. A channel
    that has been `stamped` takes none of the latter, which would be on another clock.
    """

    def __init__(
        self, options: TableOptions, usual: Conventions, sources: Mapping[str, tuple[str, str]]
    ) -> None:
        self.wide = ["time", *usual.channels, "quality"]
        self.single, self.unstamped = list(SINGLE), list(SINGLE)
        self.stamped: set[int] = set()
        self.doubled: dict[str, str] = {}  # channels that two places feed, and which those are
        self._channels, self._names = usual.channels, Names(usual.channels, sources)
        self._payloads = Payloads(self._names.is_channel, options.time_column)
        self._decoder = json.JSONDecoder(parse_float=str, parse_int=str)
        self._places: dict[int, tuple[str, ...]] = {}
        self._useful_topics: set[str] = set()
        self._has_wide = False

    def rows(self, message: str, text: str) -> list[Row] | None:
        """None if it is neither JSON nor a value on a topic. `text` is the message, trimmed."""
        topic = getattr(message, "topic", "")
        if _JSON.match(text):
            try:
                leaves = list(self._payloads.leaves(self._decoder.decode(text), TOP))
            except (ValueError, RecursionError):
                raise UnusableError("malformed") from None
        elif not (leaves := self._bare(text) if topic else []):
            return None
        found = self._by_channel(topic, leaves)
        if not found:
            if leaves and leaves[0].path == () and leaves[0].time:  # a CSV line of one channel
                return None
            raise UnusableError("other tags" if self._is_foreign(topic, leaves) else "malformed")
        if len(self._useful_topics) < _MOST_TOPICS:
            self._useful_topics.add(topic)
        if self._is_row(topic, found):
            return [self._row(found)]
        if rows := self._singles(found, getattr(message, "arrived_s", None)):
            return rows
        waited = bool(topic) and getattr(message, "arrived_s", None) is None
        raise UnusableError("late" if waited else "malformed")

    @staticmethod
    def _bare(text: str) -> list[Leaf]:
        found = _BARE.fullmatch(text.strip()) if len(text) < _LONGEST_BARE else None
        if not found or not (re.match(_NUMBER, cell := found["cell"]) or cell.lower() in STATES):
            return []
        return [Leaf((), True, cell, found["time"], "", "")]

    def _is_foreign(self, topic: str, leaves: list[Leaf]) -> bool:
        """Whether it is a sound reading of something that the model does not watch."""
        if any(leaf.is_value and leaf.time and len(leaf.path) > 1 for leaf in leaves):
            return True
        return bool(topic and leaves) and topic not in self._useful_topics

    def _by_channel(self, topic: str, leaves: list[Leaf]) -> list[tuple[int, Leaf]]:
        """The leaves that are channels. Of two for one channel and time, the outer one counts."""
        found: dict[tuple[int, str | None], Leaf] = {}
        for leaf in leaves:
            if (code := self._names.find(topic, leaf.path, leaf.is_value)) is None:
                continue
            rival = found.get((code, leaf.time))
            if rival and len(rival.path) == len(leaf.path) and rival.path != leaf.path:
                self._doubled(code, (topic, *rival.path), (topic, *leaf.path))
            if not rival or len(leaf.path) <= len(rival.path):
                found[code, leaf.time] = leaf
        if topic and len(found) == 1:
            ((code, _),) = found
            if (first := self._places.setdefault(code, (topic,))) != (topic,):
                self._doubled(code, first, (topic,))
        return [(code, leaf) for (code, _), leaf in found.items()]

    def _doubled(self, code: int, *places: tuple[str, ...]) -> None:
        self.doubled.setdefault(
            self._channels[code], " and ".join("/".join(filter(None, each)) for each in places)
        )

    def _is_row(self, topic: str, found: list[tuple[int, Leaf]]) -> bool:
        first = found[0][1]
        alike = first.time is not None and all(
            (leaf.time, leaf.quality) == (first.time, first.quality)
            and not (leaf.is_value or leaf.unit)
            for _, leaf in found
        )
        return alike and (not topic or self._has_wide or 2 * len(found) > len(self._channels))

    def _row(self, found: list[tuple[int, Leaf]]) -> Row:
        first, self._has_wide = found[0][1], True
        row = [first.time or "", *[""] * len(self._channels), first.quality]
        for code, leaf in found:
            row[code + 1] = leaf.cell
            self.stamped.add(code)
        return row, self.wide

    def _singles(self, found: list[tuple[int, Leaf]], arrived_s: float | None) -> list[Row]:
        rows = []
        for code, leaf in found:
            cells = [str(code), leaf.cell, leaf.quality, leaf.unit]
            if leaf.time is not None:
                self.stamped.add(code)
                rows.append(([leaf.time, *cells], self.single))
            elif arrived_s is not None and code not in self.stamped:
                rows.append(([repr(arrived_s), *cells], self.unstamped))
        return rows
