"""Takes a table of any layout apart into channels, and checks that they are plausible."""

import re

import numpy as np
import pandas as pd

from hubsec.errors import InputError, some
from hubsec.formats.tables.clock.clock import BAD
from hubsec.formats.tables.clock.tracks import Track, Tracks
from hubsec.formats.tables.columns.labels import Label, is_label
from hubsec.formats.tables.columns.roles import needs_codes
from hubsec.formats.tables.columns.sentinels import Sentinels
from hubsec.formats.tables.columns.tags import VALUE_NAME, CodedColumn, combined
from hubsec.formats.tables.columns.units import common_unit, factor
from hubsec.formats.tables.columns.values import count_cells
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.part import Coded, Part
from hubsec.formats.tables.times import stamps, zones
from hubsec.formats.tables.totals import TOTAL_WORD, find_totals
from hubsec.support import Bools, Floats, Ints
from hubsec.system.stream import channel_key

_CODE_NAME = re.compile(r"(?:type|code|id)$", re.IGNORECASE)
_SYSTEM_TAG = re.compile(r"\$RT_\w+\$")  # WinCC's marks of its own starts and stops


def tracks_of(part: Part, options: TableOptions, sentinels: Sentinels) -> Tracks:
    """Read the whole table, and return its channels."""
    return _Reshaper(part, options).tracks(sentinels)


def left_out(part: Part, used: set[int]) -> list[str]:
    """Notes on the columns of text and the helpers, unless they are `used`."""
    notes = []
    for what, columns in (("text", part.roles.texts), ("numbering or time", part.roles.helpers)):
        names = [c.name or f"column {c.index + 1}" for c in columns if c.index not in used]
        notes += [f"columns of {what}, left out: {some(names, 10)}"] if names else []
    return notes


class _Reshaper:
    """Each step narrows or rearranges the rows, whose arrays stay side by side."""

    def __init__(self, part: Part, options: TableOptions) -> None:
        self._part, self._options, self._notes = part, options, part.notes()
        content = part.content(part.blocks())
        self._tags: list[CodedColumn] = part.tags(part.times, content)
        content.values[content.bad] = BAD
        self._content, self._times, self._values = content, part.times, content.values
        self._rows: Ints = np.arange(len(part.times))  # of the content
        self._groups = np.zeros(len(part.times), dtype=int)
        for tag in self._tags:
            self._groups = combined(self._groups, tag.codes)
        self._columns = list(part.roles.channels)
        self._names = [column.name for column in self._columns]
        self._suffixed = False  # a model knows channels by tag and column, though there is just one

    def tracks(self, sentinels: Sentinels) -> Tracks:
        part, used = self._part, {tag.index for tag in self._tags}
        self._keep_columns([k for k, c in enumerate(self._columns) if c.index not in used])
        self._notes += left_out(part, used)
        self._drop_other_rows()
        self._spread_slots()
        if self._tags:
            self._notes.append(
                f"a long table: {some(t.name for t in self._tags)} names the channel"
            )
            self._choose_values()
        self._place_in_zone()
        found = Tracks(part.name, {}, part.zone(self._options.tz), notes=self._notes)
        series = self._series()
        self._check_repeats(series)
        if self._content.labels is not None:
            found.labels = Track.ordered(self._times, self._content.labels[self._rows])
        for rows in series:
            self._add_channels(found, rows, sentinels)
        self._take_label_tags(found)
        return found

    def _keep_columns(self, kept: list[int]) -> None:
        if len(kept) < len(self._columns):
            self._columns, self._values = [self._columns[k] for k in kept], self._values[:, kept]
            self._names = [self._names[k] for k in kept]

    def _drop(self, unwanted: Bools, what: str) -> None:
        if unwanted.all():
            raise InputError("has no rows of data")
        if unwanted.any():
            lines = np.unique(self._content.lines[self._rows[unwanted]]).tolist()
            self._notes.append(f"{what}, left out: line {some(map(str, lines), 3)}")
            self._times, self._values = self._times[~unwanted], self._values[~unwanted]
            self._rows, self._groups = self._rows[~unwanted], self._groups[~unwanted]

    def _marked(self, text: Coded | CodedColumn, pattern: re.Pattern[str]) -> Bools:
        matches = np.array([pattern.fullmatch(word) is not None for word in text.words])
        return np.asarray(matches[text.codes[self._rows]])

    def _by_group(self) -> list[Ints]:
        order = np.argsort(self._groups, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self._groups[order])) + 1)

    def _drop_other_rows(self) -> None:
        for tag in self._tags:
            self._drop(self._marked(tag, _SYSTEM_TAG), "the logger's own marks")
        if not self._columns or not self._part.has_time:
            return
        for text in self._content.texts.values():
            worded = self._marked(text, TOTAL_WORD)
            # A tag named "Total" that reports as often as the others is a meter.
            if 0 < len(np.unique(self._times[worded])) <= len(np.unique(self._times)) / 4:
                self._drop(worded, "totals")
        totals = np.zeros(len(self._times), dtype=bool)
        for rows in self._by_group():
            totals[rows] = find_totals(self._times[rows], self._comparable(rows))
        self._drop(totals, "totals of other rows")

    def _comparable(self, rows: Ints) -> Floats:
        """The rows' values as a total has them: in one unit, and without the missing ones."""
        values = self._values[rows]
        Sentinels(self._options, self._part.usual).mark(self._names, values)
        for own, column in zip(values.T, self._columns, strict=True):
            if units := self._units(column.index):
                own *= np.array([factor(u, "") for u in units.words])[units.codes[self._rows[rows]]]
        return values

    def _spread_slots(self) -> None:
        channels = self._part.roles.channels
        slots = {channels[k]: offset for k, offset in self._part.slots().items()}
        kept = [k for k, column in enumerate(self._columns) if column in slots]
        if not kept:
            return
        left = [column.name for column in self._columns if column not in slots]
        self._notes.append(f"one row per day, with {len(kept)} times of day as columns")
        if left:
            self._notes.append(f"columns that are no time of day, left out: {some(left)}")
        offsets = np.array([slots[self._columns[k]] for k in kept])
        self._times = (self._times[:, None] + offsets).ravel()
        self._rows, self._groups = (np.repeat(x, len(kept)) for x in (self._rows, self._groups))
        self._values = self._values[:, kept].reshape(-1, 1)
        self._columns, self._names = [self._columns[kept[0]]], ["value"]

    def _choose_values(self) -> None:
        """Of a long table's columns of numbers, keep those that are readings."""
        names, usual = self._names, self._part.usual
        if len(names) == 1 or any(map(usual.knows_ending, names)):
            kept = [k for k, name in enumerate(names) if usual.knows_ending(name)]
            self._suffixed = bool(kept)
            self._keep_columns(kept or list(range(len(names))))
            return
        main = [k for k, name in enumerate(names) if VALUE_NAME.match(name)]
        if main and np.isfinite(self._values[:, main]).sum(axis=1).max() <= 1:
            # Some historians have a value column for each type, of which a row fills one.
            others = [name for k, name in enumerate(names) if k not in main]
            if others:
                self._notes.append(f"columns beside the value, left out: {some(others)}")
            self._values[:, main[0]] = np.fmax.reduce(self._values[:, main], axis=1)
            self._keep_columns(main[:1])
            return
        by_tag = pd.DataFrame(np.where(np.isinf(self._values), np.nan, self._values)).groupby(
            self._groups
        )
        coding = (by_tag.min() != 0).any() | np.array([bool(_CODE_NAME.search(n)) for n in names])
        fixed = ((by_tag.max() == by_tag.min()).all() & coding).to_numpy()
        if fixed.any() and not fixed.all() and by_tag.size().median() >= 3:
            listed = some(np.array(names, dtype=object)[fixed])
            self._notes.append(f"columns that only describe the tag, left out: {listed}")
            self._keep_columns(np.flatnonzero(~fixed).tolist())

    def _place_in_zone(self) -> None:
        part, zone = self._part, self._options.tz
        if zone and part.has_time and not part.survey.zoned:
            empty = ~np.isfinite(self._values).any(axis=1)
            skipped = empty & zones.do_not_exist(self._times, zone)
            self._drop(skipped, "empty rows in the hour that the clocks skip")
            self._times = zones.to_utc(self._times, zone, self._groups)

    def _series(self) -> list[Ints]:
        """The rows of each tag, in time order."""
        series = self._by_group()
        if any((np.diff(self._times[rows]) < 0).any() for rows in series):
            self._notes.append("the rows were not in time order, and have been sorted")
        return [rows[np.argsort(self._times[rows], kind="stable")] for rows in series]

    def _check_repeats(self, series: list[Ints]) -> None:
        """Many times with two different values mean that meters or times have been confused."""
        order = np.concatenate(series)
        again = (np.diff(self._times[order]) == 0) & (np.diff(self._groups[order]) == 0)
        first, second = order[:-1][again], order[1:][again]
        one, other = self._values[first], self._values[second]
        clash = (np.isfinite(one) & np.isfinite(other) & (one != other)).any(axis=1)
        if clash.sum() < 2 or self._options.step_s:
            return
        one_hour = np.ptp(self._times[first[clash]]) < stamps.HOUR  # as when the clocks go back
        if clash.sum() > (0.4 if one_hour else 0.1) * len(order):
            lines = self._content.lines[self._rows[[first[clash][0], second[clash][0]]]]
            raise InputError(
                f"lines {lines[0]} and {lines[1]} have the same time but different values, as do "
                f"{clash.sum() - 1:,} more; set --tag-column if a column names the meter, "
                "--time-column if another has the time, or --step-s to keep the last of each"
            )

    def _add_channels(self, found: Tracks, rows: Ints, sentinels: Sentinels) -> None:
        row = self._rows[rows[0]]
        tag = " ".join(filter(None, (each.words[each.codes[row]] for each in self._tags)))
        times, values = self._times[rows], self._values[rows]
        if self._tags and not tag:
            if not np.isfinite(values).any():
                return
            line = self._content.lines[row]
            raise InputError(f'line {line} has a value, but nothing under "{self._tags[0].name}"')
        alone = len(self._names) == 1 and not self._suffixed
        names = [tag if tag and alone else f"{tag} {name}".strip() for name in self._names]
        sentinels.mark(names, values)
        if self._tags:  # a row with no value says that the tag has none
            values[np.isnan(values).all(axis=1)] = BAD
        for name, column, own in zip(names, self._columns, values.T, strict=True):
            if name in found.channels:
                raise InputError(f'two different tags are both named "{name}"; set --tag-column')
            self._convert(found, name, own, self._units(column.index), self._rows[rows])
            found.channels[name] = Track(times, own)

    def _units(self, index: int) -> Coded | None:
        column = self._part.unit_column()
        beside = self._content.texts[column.index] if column and len(self._names) == 1 else None
        return self._content.units.get(index, beside)

    def _convert(
        self, found: Tracks, name: str, values: Floats, units: Coded | None, rows: Ints
    ) -> None:
        """Bring a channel's values to one unit, in place."""
        if units is None:
            return
        codes = units.codes[rows]
        written = {code: units.words[code] for code in pd.unique(codes[np.isfinite(values)])}
        if not any(written.values()):
            return
        learned = self._part.usual.units.get(channel_key(name))
        unit = found.units[name] = common_unit(written.values(), f'"{name}"', learned)
        for code, own in written.items():
            if (scale := factor(own, unit)) != 1:
                # Rounded, so that 1.04 kW is 1040 W and no more.
                scaled = values[codes == code] * scale
                values[codes == code] = scaled.round(9) if scale > 1 else scaled
                self._notes.append(f'"{name}": values in {own} are converted to {unit}')

    def _take_label_tags(self, found: Tracks) -> None:
        """Labels can arrive as tags, too."""
        names = []
        coded = [name for name in found.channels if self._tags and needs_codes(name, self._options)]
        for name in coded:
            times, values = found.channels[name]
            cells = pd.Series(values).map(lambda value: f"{value:g}" if np.isfinite(value) else "")
            if is_label(name, codes := count_cells(cells)):
                label = Label.of(name, codes, self._options)
                self._notes += label.notes
                found.labels = found.labels or Track(times, label.read(cells))
                names.append(name)
                del found.channels[name]
        if names:
            self._notes.append(f"labels, never used as channels: {some(names)}")
