"""Reads meter exports into a stream, and says what it understood."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hubsec.errors import InputError, counted
from hubsec.formats.files import reading
from hubsec.formats.tables.clock import tabulating
from hubsec.formats.tables.clock.clock import CommonClock
from hubsec.formats.tables.clock.inference import infer_clock
from hubsec.formats.tables.clock.pace import alike
from hubsec.formats.tables.clock.sampler import MOST_CELLS, SampleAndHold
from hubsec.formats.tables.clock.tracks import Track, Tracks
from hubsec.formats.tables.columns.sentinels import Sentinels
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.joining import join
from hubsec.formats.tables.opening import open_tables
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.part import Part
from hubsec.formats.tables.reshaping import left_out, tracks_of
from hubsec.formats.tables.sources import Paths, place_of
from hubsec.formats.tables.table import MeterTable
from hubsec.formats.tables.times import zones
from hubsec.formats.tables.totals import Sums
from hubsec.support import Ints
from hubsec.system.stream import Stream, as_index, channel_key, is_label_name

_CELLS_PER_READING = 30  # beyond which a table is mostly empty, and the step must be asked for
_SMALL_TABLE_CELLS = 20_000_000


def read_table(path: Paths, options: TableOptions | None = None) -> MeterTable:
    """Read meter exports into one table of readings.

    Parameters
    ----------
    path : str, Path, or a list of them
        CSV, TSV, xlsx, Parquet or NEM12 files, plain or in gzip or zip, or folders of them.
        Several are joined by time and by channel.
    options : TableOptions, optional
        How to read them, where they leave that open.

    Returns
    -------
    MeterTable
        The readings, any labels, and a note on all that was skipped or inferred.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("log.csv").write_text(
    ...     "tag,time,value\\n"
    ...     "flow,2024-05-13 00:00:00.7,49.6\\nhead,2024-05-13 00:00:00.1,3.9\\n"
    ...     "flow,2024-05-13 00:01:00.2,-9999\\nhead,2024-05-13 00:01:00.8,4.1\\n"
    ... )
    >>> hubsec.read_table("log.csv").stream.values.tolist()
    [[49.6, 3.9], [nan, 4.1]]
    """
    with reading(place_of(path)):
        return TableFile(path, options or TableOptions(), whole=True).read()


class TableFile:
    """Surveyed files, to be read whole or in pieces. Use it inside `files.reading`.

    `usual` has a model's conventions. With `whole`, memory is spent to read faster. To go on
    from an earlier file, give its last time as `after_us` and set `carried` to its own.
    """

    def __init__(
        self,
        data: Paths,
        options: TableOptions,
        usual: Conventions | None = None,
        *,
        need_time: bool = True,
        need_channels: bool = True,
        whole: bool = False,
        after_us: int = -1,
    ) -> None:
        usual = usual or Conventions()
        self._options, self._usual = options, usual
        self._sentinels = Sentinels(options, usual)
        self._step_s = options.step_s or (usual.step_s if usual.timeless else None)
        self._opened = open_tables(
            data,
            options,
            usual,
            self._sentinels.given,
            need_time=need_time and not self._step_s,
            need_channels=need_channels,
            whole=whole,
        )
        self.has_time = self._opened.has_time
        self.date_order = self._opened.date_order
        self.carried: Mapping[str, Any] | None = None  # the values that stand, from file to file
        if not self.has_time:
            self._count_rows(after_us)

    def _count_rows(self, after_us: int) -> None:
        """Time the rows of files with no time column, one file after the other."""
        step_us = round((self._step_s or 1.0) * 1e6)
        done = max(after_us // step_us + 1, 0)
        for part in self._opened.parts:
            if (done + len(part.times)) * step_us > 8e15:
                raise InputError(f"at {step_us / 1e6:g} s a row, it spans too many years")
            part.times = (done + np.arange(len(part.times))) * step_us
            done += len(part.times)
        if self._step_s:
            self._opened.notes.append(f"no time column, so the rows are {self._step_s:g} s apart")

    @property
    def most_pieces(self) -> int:
        return max([1, *(len(part.survey.masks) for part in self._opened.parts)])

    def pieces(self) -> Iterator[MeterTable]:
        """Yield the table in time order. A wide file that is in order is never held whole.

        The last piece has all the notes.
        """
        options, parts = self._options, self._opened.parts
        clocked = self.has_time and (options.step_s or options.stale_s or self._usual.clock)
        if len(parts) == 1 and not self._opened.ready and not clocked:
            part, zone = parts[0], options.tz
            local = zone and self.has_time and not part.survey.zoned
            if not (zone and local and zones.do_not_exist(part.times, zone).any()):
                times = zones.to_utc(part.times, zone) if zone and local else part.times
                if part.is_plain(np.diff(times)):
                    self.carried = None
                    yield from self._plain_pieces(part, times)
                    return
        tables = list(self._opened.ready)
        for part in parts:
            with reading(part.cells.name):
                tables.append(tracks_of(part, options, self._sentinels))
        yield self._tabulated(join(tables))

    def read(self) -> MeterTable:
        *rest, last = pieces = list(self.pieces())
        if not rest:
            return last
        time = rest[0].stream.time.append([piece.stream.time for piece in pieces[1:]])
        values = np.vstack([piece.stream.values for piece in pieces])
        labels = [piece.labels for piece in pieces if piece.labels is not None]
        stream = Stream(time, last.stream.channels, values)
        return replace(last, stream=stream, labels=np.concatenate(labels) if labels else None)

    def _plain_pieces(self, part: Part, times_us: Ints) -> Iterator[MeterTable]:
        channels, zone = part.roles.channels, part.zone(self._options.tz)
        names, time = tuple(column.name for column in channels), as_index(times_us, zone)
        units = {column.name: next(iter(column.units)) for column in channels if column.units}
        notes = [*part.notes(), *left_out(part, set()), *_clock_notes(time)]
        sums, done = Sums(np.zeros((0, len(names)))), 0
        for block in part.blocks():
            values, bad, labels = part.numbers(block)
            values[bad] = np.nan
            self._sentinels.mark(names, values)
            values[np.isinf(values)] = np.nan
            first, done = done, done + len(block)
            rows, is_last = len(block), done == len(time)
            sums.add(values[:-1] if is_last else values)
            if is_last and self.has_time and sums.make(values[-1]):
                notes.append(f"totals of other rows, left out: line {block.lines[-1]}")
                rows -= 1
            stream = Stream(time[first : first + rows], names, np.ascontiguousarray(values[:rows]))
            found = MeterTable(stream, None if labels is None else labels[:rows])
            yield self._described(found, notes, zone, units, None)

    def _tabulated(self, found: Tracks) -> MeterTable:
        usual, tracks, notes = self._usual, found.channels, found.notes
        # A model's channel may have had nothing to report, or have proved to be a label.
        given, standing = set(map(channel_key, tracks)), usual.clock.hold_us if usual.clock else {}
        labels = [c.name for part in self._opened.parts for c in part.roles.labels]
        for name in usual.channels if any(map(usual.knows, tracks)) else ():
            absent = channel_key(name) not in given
            if absent and (channel_key(name) in standing or name in labels or is_label_name(name)):
                tracks[name] = Track(np.zeros(0, dtype=int), np.zeros(0))
        if not tracks and found.labels:
            time = as_index(found.labels.times_us, found.zone)
            return MeterTable(Stream(time, (), np.zeros((len(time), 0))), found.labels.values)
        if not any(len(track.values) for track in tracks.values()):
            raise InputError("has no readings")
        clock = self._clock(found)
        room = _CELLS_PER_READING * (30 if self._step_s else 1)
        most = _SMALL_TABLE_CELLS + room * sum(len(track.values) for track in tracks.values())
        sampler = SampleAndHold(clock or CommonClock(None), list(tracks), min(most, MOST_CELLS))
        if self.carried and clock:
            sampler.resume(self.carried)
        marks = found.labels
        if clock and clock.step_us:
            rows, said = tabulating.on_clock(list(tracks.values()), sampler)
            notes += said
            marks = marks and marks._replace(times_us=clock.ticks(marks.times_us))
        else:
            rows = sampler.hold(*tabulating.side_by_side(list(tracks.values()), most))
        self.carried = sampler.stored() if clock else None
        time = as_index(rows.times_us, found.zone)
        table = MeterTable(
            Stream(time, tuple(tracks), rows.values),
            marks and tabulating.labels_of_rows(rows.times_us, marks, hold=clock is not None),
            held=rows.held if rows.held.any() else None,
        )
        notes += tabulating.held_note(list(tracks), rows) + _clock_notes(time)
        return self._described(table, notes, found.zone, found.units, clock)

    def _clock(self, found: Tracks) -> CommonClock | None:
        if not self.has_time:
            return None
        first = np.concatenate([track.times_us[:1] for track in found.channels.values()])
        offset = as_index(first, found.zone)[0].utcoffset() or pd.Timedelta(0)
        offset_us = round(offset.total_seconds() * 1e6)
        return infer_clock(found.channels, self._options, self._usual, offset_us)

    def _described(
        self,
        table: MeterTable,
        notes: list[str],
        zone: str | None,
        units: Mapping[str, str],
        clock: CommonClock | None,
    ) -> MeterTable:
        conventions = Conventions(
            self._opened.decimal,
            zone,
            self._sentinels.remembered(),
            {channel_key(name): unit for name, unit in units.items()},
            clock,
            not self.has_time,
        )
        said = (*self._opened.notes, *notes, *self._sentinels.notes())
        return replace(table, notes=said, date_order=self.date_order, _conventions=conventions)


def _clock_notes(time: pd.DatetimeIndex) -> list[str]:
    """What is amiss with the rows' times, which are in order."""
    steps, notes = np.diff(time.asi8), []
    if len(steps) >= 20 and steps.any() and alike(steps[steps > 0][:100_000]).mean() < 0.5:
        notes.append("the rows are unevenly spaced; --step-s puts them on one clock")
    if count := int((steps == 0).sum()):
        hint = "; if the clocks changed then, set --tz" if time.tz is None else ""
        first = time[int((steps == 0).argmax())]
        notes.append(
            f"a time repeats in {counted(count, 'row')}, first {first}; all are kept{hint}"
        )
    return notes
