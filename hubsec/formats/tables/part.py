"""The second pass over one surveyed table: its numbers, and the columns that may be tags."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from hubsec.formats.tables.cells import Block, CellReader
from hubsec.formats.tables.clock.inference import is_sparse
from hubsec.formats.tables.columns.helpers import is_identifier_name
from hubsec.formats.tables.columns.roles import Roles
from hubsec.formats.tables.columns.slots import slots_of_day
from hubsec.formats.tables.columns.tags import (
    METER_NAME,
    TAG_NAME,
    VALUE_NAME,
    CodedColumn,
    choose_tags,
)
from hubsec.formats.tables.columns.units import UNIT_COLUMN
from hubsec.formats.tables.columns.values import Column
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.layout import clean_name
from hubsec.formats.tables.survey import Survey
from hubsec.formats.tables.times import stamps, zones
from hubsec.formats.tables.totals import TOTAL_WORD
from hubsec.support import Bools, Floats, Ints
from hubsec.system.stream import channel_key


class Coded(NamedTuple):
    """A column of text, as a number for each row and the word that each number stands for."""

    codes: Ints
    words: list[str]

    @classmethod
    def of(cls, pieces: Sequence[Any]) -> "Coded":
        cells = pa.chunked_array(pieces).dictionary_encode().combine_chunks()
        codes, words = pd.factorize(
            np.array(list(map(clean_name, cells.dictionary.to_pylist())), object)
        )
        return cls(codes[cells.indices.to_numpy()], list(words))


class Content(NamedTuple):
    """Rows of a table in file order."""

    lines: Ints
    values: Floats  # of the channels
    bad: Bools  # by their quality codes
    labels: Floats | None
    texts: dict[int, Coded]  # by column
    units: dict[int, Coded]  # those written in a channel's cells, by column


@dataclass(eq=False)
class Part:
    """One header and one time column of a file, with the roles of the columns under them."""

    name: str
    cells: CellReader
    survey: Survey
    roles: Roles
    times: Ints  # in file order
    usual: Conventions

    @property
    def has_time(self) -> bool:
        return self.survey.layout.time.kind != "none"

    def notes(self) -> list[str]:
        channels = self.roles.channels
        notes = [
            *self.cells.notes,
            *self.survey.layout.notes,
            *self.survey.notes,
            *self.roles.notes,
        ]
        if any(column.point == "," for column in channels):
            notes.append("commas mark decimals (--decimal overrides)")
        return notes + [remark for column in channels for remark in column.remarks()]

    def zone(self, given: str | None) -> str | None:
        """The zone in which the times are shown, or None if they are taken as written."""
        if not self.has_time or not self.survey.zoned:
            return given if self.has_time else None
        return given or self.usual.zone or zones.fixed_zone(self.survey.abbreviation)

    def blocks(self) -> Iterator[Block]:
        masks = self.survey.masks
        for number, block in zip(range(max(masks) + 1), self.cells.blocks(), strict=False):
            if number in masks:
                yield self.survey.own_columns(block).where(masks[number])

    def numbers(self, block: Block) -> tuple[Floats, Bools, Floats | None]:
        """The channels' values, which of them have a bad quality code, and the labels."""
        roles = self.roles
        values = np.empty((len(block), len(roles.channels)), order="F")  # filled by column
        for position, column in enumerate(roles.channels):
            values[:, position] = column.parse(block)
        positions = {column.index: position for position, column in enumerate(roles.channels)}
        bad = np.zeros_like(values, dtype=bool)
        for quality in roles.qualities:
            judged = [positions[index] for index in quality.judged]
            bad[:, judged] |= quality.bad(block.text(quality.index))[:, None]
        labels = roles.label.read(block.text(roles.labels[0].index)) if roles.label else None
        return values, bad, labels

    def content(self, blocks: Iterator[Block]) -> Content:
        roles = self.roles
        texts: dict[int, list[Any]] = {
            column.index: [] for column in (*roles.texts, *roles.helpers, roles.tag) if column
        }
        units: dict[Column, list[Any]] = {c: [] for c in roles.channels if c.units}
        lines, values, bad, labels = [], [], [], []
        for block in blocks:
            numbers, faults, marks = self.numbers(block)
            lines.append(block.lines)
            values.append(numbers)
            bad.append(faults)
            labels += [] if marks is None else [marks]
            for index, pieces in texts.items():
                pieces.append(block.text(index))
            for column, pieces in units.items():
                pieces.append(column.unit_cells(block))
        unwanted = {c.index for c in roles.helpers if not is_identifier_name(c.name)}
        return Content(
            np.concatenate(lines),
            np.vstack(values),
            np.vstack(bad),
            np.concatenate(labels) if labels else None,
            {index: Coded.of(pieces) for index, pieces in texts.items() if index not in unwanted},
            {column.index: Coded.of(pieces) for column, pieces in units.items()},
        )

    def tags(self, times: Ints, content: Content) -> list[CodedColumn]:
        """The columns that name the channel: the user's, those that part the rows, or by name."""
        roles, candidates = self.roles, list(self._candidates(content))
        if roles.tag:
            return [each for each in candidates if each.index == roles.tag.index]
        indices = [column.index for column in roles.channels]
        values = np.where(content.bad, np.nan, content.values)
        if found := choose_tags(times, values, indices, candidates):
            return found
        if any(self.usual.knows(column.name) for column in roles.channels):
            return []
        if known := [each for each in candidates if each.known]:
            return known[:1]
        named = [c for c in candidates if TAG_NAME.fullmatch(c.name) and not c.numeric]
        if sum(bool(VALUE_NAME.match(column.name)) for column in roles.channels) != 1:
            # Meters that follow each other in time must not pass for one either.
            several = [each for each in named if 1 < len(each.words) <= len(times) / 4]
            named = [each for each in several if METER_NAME.match(each.name)]
        return sorted(named, key=lambda each: -len(each.words))[:1]

    def _candidates(self, content: Content) -> Iterator[CodedColumn]:
        roles, abbreviations = self.roles, zones.offsets_h(None)
        for column in filter(None, (*roles.texts, *roles.helpers, roles.tag)):
            if column.index in content.texts:
                codes, words = content.texts[column.index]
                if column is roles.tag or not all(word.lower() in abbreviations for word in words):
                    known = any(map(self.usual.knows, words[:1000]))
                    name = column.name or f"column {column.index + 1}"
                    yield CodedColumn(column.index, name, codes, words, not column.words, known)
        for column, values in zip(roles.channels, content.values.T, strict=True):
            head = values[:100]
            if np.isfinite(head).all() and not (head % 1).any() and not column.is_status:
                codes, numbers = pd.factorize(values)
                if codes.min() >= 0 and np.isfinite(numbers).all() and not (numbers % 1).any():
                    words = [f"{number:.0f}" for number in numbers[: len(values) // 2 + 21]]
                    yield CodedColumn(column.index, column.name, codes, words, True)

    def slots(self) -> dict[int, int]:
        """If the channels are the times of a day, their microseconds into it, by position."""
        names = [column.name for column in self.roles.channels]
        daily = self.has_time and not (self.times[:1000] % stamps.DAY).any()
        slots = slots_of_day(names) if daily else {}
        return {} if self.usual.step_s and any(self.usual.knows(names[k]) for k in slots) else slots

    def unit_column(self) -> Column | None:
        return next((c for c in self.roles.texts if UNIT_COLUMN.fullmatch(c.name)), None)

    def is_plain(self, steps_us: Ints) -> bool:
        """Whether it is a wide table in time order, which can be passed on piece by piece."""
        roles, usual = self.roles, self.usual
        if (steps_us < 0).any() or roles.tag or self.slots() or self.unit_column():
            return False
        if (steps_us == 0).sum() > (0 if roles.texts else len(steps_us) / 10):
            return False
        if any(TOTAL_WORD.fullmatch(word) for column in roles.texts for word in column.words):
            return False
        if any(usual.knows(column.name) for column in roles.labels):
            return False
        if any(METER_NAME.match(c.name) and len(c.words) > 1 for c in roles.texts):
            return False
        broken = False
        for column in roles.channels:
            own = next(iter(column.units), None)
            learned = usual.units.get(channel_key(column.name), own) if own else None
            if len(column.units) > 1 or own != learned or is_sparse(column.filled, column.runs):
                return False
            broken |= column.runs > max(column.filled / 50, 1)
        if broken and (steps_us < np.quantile(steps_us, 0.75) / 2).mean() > 0.02:
            return False  # rows that a moment's delay has split in two
        head = self.survey.head
        return not self.tags(self.times[: len(head)], self.content(iter([head])))
