"""The first pass over a table: which rows are data, their times, and what each column holds."""

import numpy as np

from hubsec.errors import InputError
from hubsec.formats.tables import stamps
from hubsec.formats.tables.cells import Block
from hubsec.formats.tables.layout import Layout
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.stamps import INVALID
from hubsec.formats.tables.values import Column, is_number
from hubsec.support import Bools, Ints


class Survey:
    """Give every block to `observe`, then call `finish`."""

    def __init__(self, layout: Layout, options: TableOptions) -> None:
        self.layout, self._options = layout, options
        taken = set(layout.time.columns.values())
        self.columns = [Column(i, name) for i, name in enumerate(layout.names) if i not in taken]
        self.masks: list[Bools] = []  # for each block, which of its rows are data
        self.notes: list[str] = []
        self.zoned: bool | None = None
        self.order: str | None = None  # of day, month and year, where that matters
        self._times: dict[str, list[Ints]] = {order: [] for order in stamps.ORDERS}
        self._dotted, self._example = False, ""
        self._skipped: list[tuple[int, str]] = []
        self._skipped_count = 0
        self._stray: tuple[int, str] | None = None  # numbers without a time: fine only in a footer

    def observe(self, block: Block) -> None:
        reading = self.layout.time.read(block)
        below = block.lines >= self.layout.first_line
        keep = reading.date_like & below
        if self.layout.time.kind == "none":  # a blank row is a missing value, unless it is last
            filled = np.any([block.text(c.index).to_numpy(False) != "" for c in self.columns], 0)
            keep &= np.logical_or.accumulate(filled[::-1])[::-1]
        self._note_other_rows(block, below & ~keep, int(block.lines[keep].max(initial=0)))
        self.masks.append(keep)
        if not keep.any():
            return
        data = block.where(keep)
        self._check_width(data)
        self._keep_times(data, reading, keep)
        for column in self.columns:
            column.observe(data)

    def _note_other_rows(self, block: Block, other: Bools, last_data_line: int) -> None:
        rest = block.where(other)
        for line, row in zip(rest.lines.tolist(), rest.rows(len(rest)), strict=False):
            if any(row):
                text = " ".join(filter(None, row))[:60]
                self._skipped += [(line, text)][: 3 - len(self._skipped)]
                self._skipped_count += 1
                cells = [c for c in row if c not in self.layout.names]
                remark = row[0].lower().startswith(("#", "total", "sum", "subtotal"))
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

    def _keep_times(self, data: Block, reading: stamps.Reading, keep: Bools) -> None:
        self._example = self._example or self._written(data, 0)
        self._dotted |= reading.dotted
        zoned = reading.zoned[keep]
        self.zoned = bool(zoned[0]) if self.zoned is None else self.zoned
        if (odd := zoned != self.zoned).any():
            raise InputError(
                f"{self._written(data, int(np.argmax(odd)))} differs from the rows before it in "
                "having a time zone or not"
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

    def finish(self, usual_order: str | None = None) -> Ints:
        """Return the data rows' times, in file order. `usual_order` settles a tie of orders."""
        if not self._example:
            raise InputError("has no rows of data")
        candidates: dict[str, Ints] = {}
        previous: list[Ints] = []
        for order, pieces in self._times.items():  # orders that agree share one array
            same = bool(previous) and all(a is b for a, b in zip(pieces, previous, strict=True))
            candidates[order] = [*candidates.values()][-1] if same else np.concatenate(pieces)
            previous = pieces
        self._times.clear()
        order, why = stamps.choose_order(candidates, self._dotted, self._example, usual_order)
        self.order = (
            None
            if all(
                t is candidates[order] or np.array_equal(t, candidates[order])
                for t in candidates.values()
            )
            and len(candidates) > 1
            else order
        )
        self.notes += [why] if why else []
        self.notes += [f'line {n} is no part of the data: "{text}"' for n, text in self._skipped]
        if more := self._skipped_count - len(self._skipped):
            self.notes.append(f"nor are {more:,} more lines")
        return candidates[order]
