"""The first pass over a table: which rows are data, their times, and what each column holds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hubsec.errors import InputError
from hubsec.formats.tables.cells import Block
from hubsec.formats.tables.columns.roles import needs_codes
from hubsec.formats.tables.columns.values import Column, is_number
from hubsec.formats.tables.layout import Layout
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.sources import NoReadingsError
from hubsec.formats.tables.times import stamps
from hubsec.formats.tables.times.stamps import INVALID, Reading
from hubsec.formats.tables.times.zones import offsets_h
from hubsec.formats.tables.totals import TOTAL_WORD
from hubsec.support import Bools, Ints


class Survey:
    """Give every block to `observe`, and then the surveys of all tables to `settle_order`."""

    def __init__(self, layout: Layout, options: TableOptions) -> None:
        self.layout, self._options = layout, options
        taken = {*layout.time.columns.values(), *layout.other_times}
        self.columns = [
            Column(index, name, counts_codes=needs_codes(name, options))
            for index, name in enumerate(layout.names)
            if index not in taken or name == options.tag_column
        ]
        self.masks: dict[int, Bools] = {}  # by the number of a block, which of its rows are data
        self.head = Block.of_rows([], [])  # the first rows of data
        self.notes: list[str] = []
        self.zoned: bool | None = None
        self.abbreviation = ""  # the first that names a zone
        self.dotted, self.example = False, ""
        self._times: dict[str, list[Ints]] = {order: [] for order in stamps.ORDERS}
        self._skipped: list[tuple[int, str]] = []
        self._skipped_count = 0
        self._stray: tuple[int, str] | None = None  # numbers without a time: fine only in a footer

    def own_columns(self, block: Block) -> Block:
        columns = self.layout.columns
        return block if columns is None else Block(block.lines, list(map(block.raw, columns)))

    def read_times(self, block: Block) -> Reading:
        reading = self.layout.time.read(self.own_columns(block), self._options.tz)
        if self.layout.time.kind != "none" or not self.layout.header:
            return reading
        names = pa.array(
            [name for name in self.layout.header if name and not is_number(name)], "str"
        )
        named = pc.is_in(block.text(0), names).to_numpy(zero_copy_only=False)
        return replace(reading, date_like=~named)

    def end_table(self) -> None:
        """The lines since the last row of data have turned out to be a footer."""
        self._stray = None

    def observe(self, block: Block, number: int, own: Bools, reading: Reading) -> None:
        """Take the `own` rows of a block, whose times `read_times` has given."""
        block, below = self.own_columns(block), own & (block.lines >= self.layout.first_line)
        keep = reading.date_like & below
        if self.layout.time.kind == "none":  # a blank row is a missing value, unless it is last
            filled = np.any([block.text(c.index).to_numpy(False) != "" for c in self.columns], 0)
            keep &= np.logical_or.accumulate(filled[::-1])[::-1]
        self._note_other_rows(block, below & ~keep, int(block.lines[keep].max(initial=0)))
        if not keep.any():
            return
        data = block.where(keep)
        if not self.masks:
            self.head = data.take(np.arange(min(len(data), 2000)))
        self.masks[number] = keep
        self._check_width(data)
        self._keep_times(data, reading, keep)
        for column in self.columns:
            column.observe(data)

    def _note_other_rows(self, block: Block, other: Bools, last_data_line: int) -> None:
        if self.layout.columns and other.any():  # most are the blank end of a short column
            other = other & np.any(
                [pc.utf8_length(block.text(c)).to_numpy() for c in range(len(block.columns))], 0
            )
        rest = block.where(other) if other.any() else Block.of_rows([], [])
        for line, row in zip(rest.lines.tolist(), rest.rows(len(rest)), strict=False):
            if any(row):
                text = " ".join(filter(None, row))[:60]
                self._skipped += [(line, text)][: 3 - len(self._skipped)]
                self._skipped_count += 1
                cells = [c for c in row if c not in self.layout.names]
                remark = row[0].lower().startswith(("#", "$", "total", "sum", "subtotal"))
                remark = remark or any(map(TOTAL_WORD.fullmatch, row))
                if self._stray is None and any(map(is_number, cells)) and not remark:
                    self._stray = line, text
        if self._stray and self._stray[0] < last_data_line:
            raise InputError(f'line {self._stray[0]}: "{self._stray[1]}" has no readable time')

    def _check_width(self, data: Block) -> None:
        width = len(self.layout.names)
        for index in range(width, len(data.columns)):
            if (extra := data.text(index).to_numpy(False) != "").any():
                line = data.lines[np.argmax(extra)]
                raise InputError(f"line {line} has more cells than the {width} of the header")

    def _written(self, data: Block, row: int) -> str:
        cells = [data.text(index)[row].as_py() for index in self.layout.time.columns.values()]
        return f'line {data.lines[row]}: "{" ".join(cells)}"'

    def _keep_times(self, data: Block, reading: Reading, keep: Bools) -> None:
        self.example = self.example or self._written(data, 0)
        self.dotted |= reading.dotted
        self.abbreviation = self.abbreviation or reading.abbreviation
        zoned = reading.zoned[keep]
        self.zoned = bool(zoned[0]) if self.zoned is None else self.zoned
        if (odd := zoned != self.zoned).any():
            raise InputError(
                f"{self._written(data, int(np.argmax(odd)))} differs from the rows before it in "
                "having a time zone or not" + ("; set --tz" if self.abbreviation else "")
            )
        found = {order: times[keep] for order, times in reading.times.items()}
        furthest = 0
        for order in list(self._times):
            times = found.get(order, found["ymd"])
            if (wrong := times == INVALID).any() or self._options.date_order not in (None, order):
                furthest = max(furthest, int(np.argmax(wrong)))
                del self._times[order]
            else:
                self._times[order].append(times)
        if not self._times:
            raise InputError(f"{self._written(data, furthest)} is not a valid date and time")

    def finish(self) -> dict[str, Ints]:
        """The data rows' times in file order, under each order of dates that fits them all."""
        if not self.example:
            raise NoReadingsError("has no rows of data")
        candidates: dict[str, Ints] = {}
        previous: list[Ints] = []
        for order, pieces in self._times.items():  # orders that agree share one array
            same = bool(previous) and all(a is b for a, b in zip(pieces, previous, strict=True))
            candidates[order] = [*candidates.values()][-1] if same else np.concatenate(pieces)
            previous = pieces
        self._times.clear()
        self.notes += [f'line {n} is no part of the data: "{text}"' for n, text in self._skipped]
        if more := self._skipped_count - len(self._skipped):
            self.notes.append(f"nor are {more:,} more lines")
        name = self.abbreviation
        if name and name not in offsets_h(self._options.tz) and name != "dst":
            self.notes.append(f'"{name.upper()}" is no zone that hubsec can be sure of; see --tz')
        return candidates


def settle_order(
    surveys: Sequence[Survey], found: Sequence[dict[str, Ints]], usual: str | None
) -> tuple[list[Ints], str | None]:
    """Choose between day and month first, for all tables together where one order fits them all.

    Returns each table's times, and the order if it made a difference. `usual` settles a tie.
    """
    open_ = [k for k, each in enumerate(found) if not _agree(each)]
    orders = [order for order in stamps.ORDERS if all(order in found[k] for k in open_)]
    times = [next(iter(each.values())) for each in found]
    if not open_:
        return times, None
    if not orders:  # so each table is settled alone
        alone = [settle_order([s], [f], usual) for s, f in zip(surveys, found, strict=True)]
        return [own[0] for own, _ in alone], None
    together = {
        order: np.concatenate(sorted((found[k][order] for k in open_), key=lambda each: each[0]))
        for order in orders
    }
    first, dotted = surveys[open_[0]], any(survey.dotted for survey in surveys)
    order, why = stamps.choose_order(together, dotted, first.example, usual)
    for k in open_:
        times[k] = found[k][order]
        surveys[k].notes[:0] = [why] if why else []
    return times, order


def _agree(candidates: dict[str, Ints]) -> bool:
    """Whether the dates are the same in any order, as ISO dates are."""
    first = next(iter(candidates.values()))
    same = all(each is first or np.array_equal(each, first) for each in candidates.values())
    return same and len(candidates) == len(stamps.ORDERS)
