"""The values of a feed's rows, read by the rules that hold for files."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from hubsec.errors import InputError
from hubsec.formats.tables.cells import Block
from hubsec.formats.tables.clock.clock import BAD
from hubsec.formats.tables.columns.quality import Quality, judged_columns, quality_name
from hubsec.formats.tables.columns.sentinels import Sentinels
from hubsec.formats.tables.columns.tags import VALUE_NAME
from hubsec.formats.tables.columns.units import UNIT_COLUMN, common_unit, factor
from hubsec.formats.tables.columns.values import Column, count_cells, looked_up
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.options import TableOptions
from hubsec.monitoring.live.objects import SINGLE
from hubsec.support import Floats, Ints
from hubsec.system.stream import Stream, channel_key, find_channels

_MOST_CODES = 1000


@dataclass(frozen=True, eq=False)
class Samples:
    """Single readings in the order that they came. `codes` counts the model's channels."""

    time: pd.DatetimeIndex
    codes: Ints
    values: Floats
    unstamped: bool = False  # the times are those of their arrival

    @classmethod
    def of(cls, stream: Stream) -> "Samples":
        rows, codes = np.nonzero(~np.isnan(stream.values))
        return cls(stream.time[rows], codes, stream.values[rows, codes])

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice) -> "Samples":
        return Samples(self.time[rows], self.codes[rows], self.values[rows], self.unstamped)


class FeedValues:
    """Reads the model's channels from rows of cells. An unusable reading becomes `BAD`."""

    def __init__(self, options: TableOptions, usual: Conventions, counts: Counter[str]) -> None:
        self.separator = ","
        self._options, self._usual, self._counts = options, usual, counts
        self._codes = {channel_key(name): k for k, name in enumerate(usual.channels)}
        self._sentinels = Sentinels(options, usual)
        self._quality_codes: dict[tuple[int, str], Counter[str]] = defaultdict(Counter)

    def wide(
        self, time: pd.DatetimeIndex, block: Block, names: list[str], *, in_json: bool
    ) -> Stream:
        channels = self._usual.channels
        columns = list(range(1, len(channels) + 1)) if in_json else find_channels(channels, names)
        values = self._numbers(block, names, columns, in_json)
        self._sentinels.mark(channels, values)
        for code, column in enumerate(columns if self._usual.units else ()):
            self._convert(values[:, code], code, self._units(block, column))
        return Stream(time, channels, values)

    def value_columns(self, names: list[str]) -> dict[int, str]:
        """A long feed's columns of readings, each with what it adds to the tag's name."""
        ending = {k: f" {n}" for k, n in enumerate(names) if n and self._usual.knows_ending(n)}
        return ending or {k: "" for k, name in enumerate(names) if VALUE_NAME.match(name)}

    def long(self, time: pd.DatetimeIndex, block: Block, names: list[str]) -> Samples:
        endings = self.value_columns(names)
        codes = self._tags(block, names, list(endings.values()))
        if others := int((codes < 0).all(axis=1).sum()):
            self._counts["other tags"] += others
        return self._samples(time, block, names, codes, list(endings), in_json=False)

    def single(self, time: pd.DatetimeIndex, block: Block, *, unstamped: bool) -> Samples:
        """Read rows of `objects.SINGLE`."""
        codes = pc.cast(block.text(SINGLE.index("channel")), "int64").to_numpy()[:, None]
        found = self._samples(time, block, SINGLE, codes, [SINGLE.index("value")], in_json=True)
        return replace(found, unstamped=unstamped)

    def _samples(
        self,
        time: pd.DatetimeIndex,
        block: Block,
        names: list[str],
        codes: Ints,
        endings: list[int],
        *,
        in_json: bool,
    ) -> Samples:
        values = self._numbers(block, names, endings, in_json)
        # A row with no value says that the tag has none.
        values[np.isnan(values).all(axis=1)] = BAD
        rows, columns = np.nonzero((codes >= 0) & ~np.isnan(values))
        found = Samples(time[rows], codes[rows, columns], values[rows, columns])
        beside = [k for k, name in enumerate(names) if UNIT_COLUMN.fullmatch(name)]
        units = None
        if self._usual.units:
            written = np.column_stack([self._units(block, k, beside) for k in endings])
            units = written[rows, columns]
        for code, own in pd.Series(found.codes).groupby(found.codes).indices.items():
            column = found.values[own, None]
            self._sentinels.mark([self._usual.channels[code]], column)
            if units is not None:
                self._convert(column[:, 0], code, units[own])
            found.values[own] = column[:, 0]
        return found

    def _tags(self, block: Block, names: list[str], endings: list[str]) -> Ints:
        """For each row and value column, which of the model's channels it is, or -1."""

        def code(name: str) -> int:
            return self._codes.get(channel_key(name), -1)

        def coded(*columns: int) -> Ints:
            tags = pc.binary_join_element_wise(*map(block.text, columns), " ")
            named = [pc.binary_join_element_wise(tags, ending, "") for ending in endings]
            return np.column_stack([looked_up(each, code) for each in named]).astype(int)

        if chosen := self._options.tag_column:
            return coded(*find_channels([chosen], names))
        others = [k for k in range(len(names)) if k not in self.value_columns(names)]
        for ways in ([(k,) for k in others], list(permutations(others[:12], 2))):
            best = max(
                (coded(*way) for way in ways), key=lambda codes: (codes >= 0).sum(), default=None
            )
            if best is not None and (best >= 0).any():
                return best
        return np.full((len(block), len(endings)), -1)

    def _numbers(self, block: Block, names: list[str], columns: list[int], in_json: bool) -> Floats:
        values = np.column_stack([self._column(block, index).parse(block) for index in columns])
        others = [k for k, name in enumerate(names) if not quality_name(name) or k in columns]
        for index in set(range(len(names))) - set(others):
            name, cells = names[index], block.text(index)
            codes = self._quality_codes[index, name]
            codes.update(count_cells(cells) if len(codes) < _MOST_CODES else ())
            judged = judged_columns(index, names, [k for k in others if k in columns or k > 0])
            kind = (quality_name(name) or ("", ""))[1]
            quality = Quality(index, name, kind, judged, codes, self._sentinels.given)
            if in_json or quality.is_plausible:  # a key says what it holds
                values[np.ix_(quality.bad(cells), np.isin(columns, judged))] = BAD
        return values

    def _column(self, block: Block, index: int) -> Column:
        """The decimal mark is the user's, the cells' own, or that of the training file."""
        column, usual = Column(index, "", point=self._options.decimal or "."), self._usual.decimal
        if self._options.decimal or self.separator == ",":
            return column
        comma = pc.any(pc.match_substring(block.raw(index), ",")).as_py()
        if comma or usual == ",":
            column.observe(block)
            proved = [mark for mark in ",." if mark in column.evidence]
            assumed = "," if self.separator == ";" else usual or ","
            column.point = proved[0] if proved else assumed
        return column

    def _units(self, block: Block, index: int, beside: Sequence[int] = ()) -> np.ndarray:
        units = Column(index, "").unit_cells(block)
        if beside:
            units = pc.if_else(pc.equal(units, ""), block.text(beside[0]), units)
        return np.asarray(units.to_numpy(zero_copy_only=False))

    def _convert(self, values: Floats, code: int, units: np.ndarray) -> None:
        """Bring one channel's values to the unit that the model has learned, in place."""
        learned = self._usual.units.get(channel_key(self._usual.channels[code]))
        for unit in set(units) - {"", learned} if learned else ():
            try:
                values[units == unit] *= factor(unit, common_unit([unit], "", learned))
            except InputError:  # another quantity altogether
                values[units == unit] = BAD
