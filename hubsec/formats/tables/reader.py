"""Reads a meter export into a stream, and says what it understood."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hubsec.errors import InputError, some
from hubsec.formats.files import PathLike, reading, writing
from hubsec.formats.tables import reshape, stamps
from hubsec.formats.tables.cells import HEAD_ROWS, Block, Cells
from hubsec.formats.tables.clock import localise
from hubsec.formats.tables.layout import detect_layout
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.roles import assign_roles
from hubsec.formats.tables.survey import Survey
from hubsec.formats.tables.values import Column
from hubsec.formats.tables.writer import write_csv
from hubsec.support import Floats, Ints
from hubsec.system.stream import Stream, is_counter, is_label_name, microseconds


@dataclass(frozen=True, eq=False)
class MeterTable:
    """A file's readings, with its labels kept apart: 1 under attack, 0 normal, NaN unknown."""

    stream: Stream
    labels: Floats | None = None
    notes: tuple[str, ...] = ()
    date_order: str | None = None

    def save(self, path: PathLike) -> None:
        """Write a CSV file, or Parquet if the name says so, with any labels as the last column."""
        frame = self.stream.to_frame().reset_index()
        if self.labels is not None:
            frame = pd.concat([frame, pd.Series(self.labels, name="label").astype("Int8")], axis=1)
        if Path(path).suffix.lower() == ".parquet":
            with writing(path) as file:
                frame.to_parquet(file, index=False)
        else:
            write_csv(path, frame)

    def summary(self) -> dict[str, Any]:
        """What `hubsec inspect --json` prints."""
        stream = self.stream
        columns = dict(zip(stream.channels, stream.values.T, strict=True))
        counters = [name for name, values in columns.items() if is_counter(values)]
        return {
            "rows": len(stream),
            "start": stream.time[0].isoformat(),
            "end": stream.time[-1].isoformat(),
            "step_s": None if np.isnan(step := stream.step_s) else step,
            "channels": {
                name: {"count": int(np.isfinite(values).sum()), "sum": float(np.nansum(values))}
                for name, values in columns.items()
            },
            "notes": [
                *self.notes,
                *([f"running counters, modelled by their rate: {some(counters)}"] * bool(counters)),
            ],
        }


def read_table(path: PathLike, options: TableOptions | None = None) -> MeterTable:
    """Read a CSV, TSV, xlsx or Parquet file of readings."""
    with reading(path) as source:
        return TableFile(source, options or TableOptions()).read()


class TableFile:
    """A surveyed file, to be read whole or in pieces. Use it inside `files.reading`."""

    def __init__(
        self,
        path: Path,
        options: TableOptions,
        *,
        need_time: bool = True,
        need_channels: bool = True,
        usual_order: str | None = None,
    ) -> None:
        self._cells, self._options = Cells(path, options), options
        survey = None
        for block in self._cells.blocks():
            if survey is None:
                head, lines = block.rows(HEAD_ROWS), block.lines[:HEAD_ROWS].tolist()
                layout = detect_layout(head, lines, self._cells.header, options.time_column)
                self.has_time = layout.time.kind != "none"
                if need_time and not self.has_time:
                    found = some(f'"{name[:30]}"' for name in layout.names)
                    raise InputError(f"has no time column among {found}; set --time-column")
                survey = Survey(layout, options)
            survey.observe(block)
        if survey is None:
            raise InputError("is empty")
        self._survey, self._times = survey, survey.finish(usual_order)
        self._roles = assign_roles(survey.columns, options, self._cells.separator)
        if not self._roles.channels and (need_channels or not self._roles.label):
            raise InputError("has no column of numbers")
        self._notes = [*self._cells.notes, *layout.notes, *survey.notes, *self._roles.notes]

    @property
    def most_pieces(self) -> int:
        return len(self._survey.masks)

    def _blocks(self) -> Iterator[Block]:
        for block, keep in zip(self._cells.blocks(), self._survey.masks, strict=False):
            if keep.any():
                yield block.where(keep)

    def _numbers(self, block: Block) -> Floats:
        """The channels' values, and last those of the label column if there is one."""
        columns = [*self._roles.channels, *filter(None, [self._roles.label])]
        return np.column_stack([column.parse(block) for column in columns])

    def _slots(self) -> dict[int, int]:
        daily = self.has_time and not (self._times[:1000] % stamps.DAY).any()
        return reshape.slots_of_day([c.name for c in self._roles.channels]) if daily else {}

    def _ignored(self, used: list[Column]) -> list[str]:
        names = [c.name for c in self._roles.tags if c not in used + self._roles.channels]
        return [f"columns of text, left out: {some(names, 10)}"] if names else []

    def _named_tags(self) -> list[Column]:
        """The columns that mark a table as long by their name alone, or the user's choice."""
        roles = self._roles
        if self._options.tag_column:
            return roles.tags
        values = [c for c in roles.channels if c not in roles.tags]
        if sum(bool(reshape.VALUE_NAME.match(c.name)) for c in values) != 1:
            return []
        named = [c for c in roles.tags if reshape.TAG_NAME.fullmatch(c.name) and c.words]
        return sorted(named, key=lambda c: -len(c.words))[:1]

    def pieces(self) -> Iterator[MeterTable]:
        """Yield the table in time order. A wide file that is in order is never held whole."""
        if not self._slots() and not self._named_tags():
            time = localise(self._times, bool(self._survey.zoned), self._options.tz, None)
            steps = np.diff(microseconds(time))
            repeats = int((steps == 0).sum())
            if not (steps < 0).any() and not (repeats and self._roles.tags):
                del steps
                notes, done = (*self._notes, *self._ignored([]), *self._repeats(time, repeats)), 0
                names = [column.name for column in self._roles.channels]
                for block in self._blocks():
                    span = time[done : (done := done + len(block))]
                    yield self._table(span, names, self._numbers(block), notes)
                return
        yield self._rearranged()

    def read(self) -> MeterTable:
        first, *rest = pieces = list(self.pieces())
        if not rest:
            return first
        time = first.stream.time.append([piece.stream.time for piece in rest])
        values = np.vstack([piece.stream.values for piece in pieces])
        labels = [piece.labels for piece in pieces if piece.labels is not None]
        stream = Stream(time, first.stream.channels, values)
        return replace(first, stream=stream, labels=np.concatenate(labels) if labels else None)

    def _table(
        self, time: pd.DatetimeIndex, names: list[str], values: Floats, notes: tuple[str, ...]
    ) -> MeterTable:
        labels = None
        if values.shape[1] > len(names):
            marks = values[:, -1]
            labels = np.where(marks >= 0, marks > 0, np.nan)
        stream = Stream(time, tuple(names), np.ascontiguousarray(values[:, : len(names)]))
        return MeterTable(stream, labels, notes, self._survey.order)

    def _repeats(self, time: pd.DatetimeIndex, count: int) -> list[str]:
        if not count:
            return []
        hint = "; if the clocks changed then, set --tz" if time.tz is None else ""
        return [
            f"{count:,} rows repeat a time, first {time[time.duplicated()][0]}; all are kept{hint}"
        ]

    def _rearranged(self) -> MeterTable:
        """Read everything, then pivot and sort as the layout needs."""
        roles, times, notes = self._roles, self._times, list(self._notes)
        numbers, words = [], []
        for block in self._blocks():
            numbers.append(self._numbers(block))
            words.append(
                pd.DataFrame({c.index: block.text(c.index).to_pandas() for c in roles.tags})
            )
        values, cells = np.vstack(numbers), pd.concat(words, ignore_index=True)
        by_name = {column.name or f"column {column.index + 1}": column for column in roles.tags}
        found = reshape.choose_tags(times, {name: cells[c.index] for name, c in by_name.items()})
        tags = [
            by_name[name] for name in found if not self._options.tag_column
        ] or self._named_tags()
        notes += self._ignored(tags)
        kept = [i for i, column in enumerate(roles.channels) if column not in tags]
        names = [roles.channels[i].name for i in kept]
        label, values = values[:, len(roles.channels) :], values[:, kept]
        codes: Ints = np.zeros(len(times), dtype=int)
        if tags:
            joined = reduce(lambda a, b: a + " " + b, (cells[c.index] for c in tags))
            codes, tag_names = pd.factorize(joined)
        if slots := {kept.index(i): at for i, at in self._slots().items() if i in kept}:
            left = [name for i, name in enumerate(names) if i not in slots]
            notes.append(f"one row per day, with {len(slots)} times of day as columns")
            notes += [f"columns that are no time of day, left out: {some(left)}"] * bool(left)
            times = (times[:, None] + np.array(list(slots.values()))).ravel()
            codes, label = np.repeat(codes, len(slots)), np.repeat(label, len(slots), axis=0)
            names, values = ["value"], values[:, list(slots)].reshape(-1, 1)
        time = localise(times, bool(self._survey.zoned), self._options.tz, codes)
        if tags:
            notes.append(f"a long table: {some(c.name for c in tags)} names the channel")
            main = [i for i, name in enumerate(names) if reshape.VALUE_NAME.match(name)]
            if len(main) == 1 < len(names):
                notes.append(f'only "{names[main[0]]}" is read of {some(names)}')
                names, values = [names[main[0]]], values[:, main]
            if label.size:
                label = np.fmax.reduce(reshape.pivot(time, codes, label)[1], axis=1, keepdims=True)
            time, values = reshape.pivot(time, codes, values)
            names = [t if len(names) == 1 else f"{t} {n}" for t in tag_names for n in names]
            # Labels can arrive as tags, too.
            marks = [i for i, name in enumerate(names) if is_label_name(name)]
            if marks:
                notes.append(f"labels, never used as channels: {some(names[i] for i in marks)}")
            label = label if label.size else values[:, marks[:1]]
            values = np.delete(values, marks, axis=1)
            names = [name for i, name in enumerate(names) if i not in marks]
        values = np.hstack([values, label])
        if not time.is_monotonic_increasing:
            notes.append("the rows were not in time order, and have been sorted")
            order = np.argsort(microseconds(time), kind="stable")
            time, values = time[order], values[order]
        notes += self._repeats(time, int(time.duplicated().sum()))
        return self._table(time, names, values, tuple(notes))
