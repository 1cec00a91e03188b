"""The first pass over a file, in which a new header may begin a new table at any line."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from hubsec.errors import InputError, counted, some
from hubsec.formats.tables.cells import HEAD_ROWS, Block, CellReader
from hubsec.formats.tables.columns.values import is_number
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.layout import Layout, detect_layouts, header_cells, is_header
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.sources import NoReadingsError
from hubsec.formats.tables.survey import Survey
from hubsec.formats.tables.times.stamps import Reading
from hubsec.support import Bools

_MOST_SECTIONS = 5000
_MOST_TITLE_ROWS = 50
_MOST_DATED_TITLES = 6


@dataclass(eq=False)
class _Section:
    """The rows under one header, wherever it comes again."""

    surveys: list[Survey]
    header: tuple[str, ...]
    # Of the present block:
    readings: list[Reading] = field(default_factory=list)
    data: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))
    own: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))

    def meet(self, block: Block) -> None:
        self.readings = [survey.read_times(block) for survey in self.surveys]
        self.data = np.any([reading.date_like for reading in self.readings], axis=0)
        self.own = np.zeros(len(block), dtype=bool)

    def end_of_data(self, block: Block, start: int, header: int) -> int:
        """The row after the last of data. A title may have dates too, but no numbers by them."""
        dated = start + np.flatnonzero(self.data[start:header])[-_MOST_DATED_TITLES:]
        rows = block.take(dated).rows(len(dated))
        valued = [
            k for k, row in zip(dated.tolist(), rows, strict=False) if any(map(is_number, row))
        ]
        if len(dated) == _MOST_DATED_TITLES and not valued:  # a table of words
            return int(dated[-1]) + 1
        return valued[-1] + 1 if valued else start

    def next_header(self, block: Block, start: int) -> int | None:
        names = set(self.header)
        if not names:
            return None
        below = block.lines[start:] >= self.surveys[0].layout.first_line
        rows = start + np.flatnonzero(~self.data[start:] & below)
        for some_rows in np.split(rows, [4, 64, *range(1024, len(rows), 1024)]):
            cells = block.take(some_rows).rows(len(some_rows)) if len(some_rows) else []
            for index, row in zip(some_rows.tolist(), cells, strict=True):
                if is_header(row, names):
                    return int(index)
        return None


def survey_file(
    cells: CellReader, options: TableOptions, usual: Conventions, need_time: bool
) -> list[Survey]:
    """Return a survey for each different header, and for each time column under it."""
    return _Splitter(cells, options, usual).run(need_time)


class _Splitter:
    """Walks a file's blocks, and starts or resumes a section at each header."""

    def __init__(self, cells: CellReader, options: TableOptions, usual: Conventions) -> None:
        self._cells, self._options, self._usual = cells, options, usual
        self._blocks: Iterator[Block] = cells.blocks()
        self._sections: dict[tuple[str, ...], _Section] = {}
        self._headers = 0

    def run(self, need_time: bool) -> list[Survey]:
        if (block := next(self._blocks, None)) is None:
            raise NoReadingsError("is empty")
        layouts = self._layouts(block.rows(HEAD_ROWS), block.lines[:HEAD_ROWS].tolist())
        if need_time and layouts[0].time.kind == "none":
            found = some(f'"{name[:30]}"' for name in layouts[0].names)
            raise NoReadingsError(
                f"has no time column among {found}; set --time-column, or --step-s if it has none"
            )
        current, number = self._add(layouts, layouts[0].header), 0
        while block is not None:
            current = self._divide(block, number, current)
            block, number = next(self._blocks, None), number + 1
        surveys = [survey for section in self._sections.values() for survey in section.surveys]
        if self._headers:
            note = f"{counted(self._headers, 'more header')}, each naming the columns under it"
            for survey in surveys:
                survey.notes.append(note)
        return [survey for survey in surveys if survey.masks] or surveys[:1]

    def _layouts(self, rows: list[list[str]], lines: list[int]) -> list[Layout]:
        header, chosen = self._cells.header, self._options.time_column
        return detect_layouts(rows, lines, header, chosen, self._usual.knows)

    def _add(self, layouts: list[Layout], header: tuple[str, ...]) -> _Section:
        if len(self._sections) == _MOST_SECTIONS:
            raise InputError(f"has more than {_MOST_SECTIONS:,} different headers")
        self._sections[header] = _Section([Survey(each, self._options) for each in layouts], header)
        return self._sections[header]

    def _divide(self, block: Block, number: int, current: _Section) -> _Section:
        """Give each section its rows of the block, and return the one that goes on after it."""
        current.meet(block)
        met, start, search = [current], 0, 0
        while (row := current.next_header(block, search)) is not None:
            search = row + 1
            if (section := self._section_at(block, row, current)) is None:
                continue
            # The lines between two tables are the footer of one and the title of the other.
            end = max(current.end_of_data(block, start, row), row - _MOST_TITLE_ROWS)
            current.own[start:end] = True
            for survey in current.surveys if end == 0 else ():
                survey.end_table()
            if section not in met:
                section.meet(block)
                met.append(section)
            current, self._headers = section, self._headers + 1
            start = search + int(
                section.data[search : search + 5].argmax() if search < len(block) else 0
            )
        current.own[start:] = True
        for section in met:
            for survey, reading in zip(section.surveys, section.readings, strict=True):
                survey.observe(block, number, section.own, reading)
        return current

    def _section_at(self, block: Block, row: int, current: _Section) -> _Section | None:
        """The section that this header begins, or None if no timed rows follow it."""
        head = block.take(np.arange(row, min(row + HEAD_ROWS, len(block))))
        header = header_cells(head.rows(1)[0])
        if header in self._sections:
            return self._sections[header]
        rows, lines = head.rows(len(head)), head.lines.tolist()
        if len(head) < HEAD_ROWS and (following := next(self._blocks, None)) is not None:
            self._blocks = chain([following], self._blocks)
            rows += following.rows(HEAD_ROWS)
            lines += following.lines[:HEAD_ROWS].tolist()
        width = max(map(len, rows))
        try:
            layouts = self._layouts([each + [""] * (width - len(each)) for each in rows], lines)
        except NoReadingsError:
            return None
        timed = current.surveys[0].layout.time.kind != "none"
        if layouts[0].header != header or timed != (layouts[0].time.kind != "none"):
            return None
        return self._add(layouts, header)
