"""Surveys every table in the named files, and settles what they leave open for all together."""

from dataclasses import dataclass, field

from hubsec.errors import InputError, located, some
from hubsec.formats.files import reading
from hubsec.formats.tables.cells import CellReader
from hubsec.formats.tables.clock.tracks import Tracks
from hubsec.formats.tables.columns.decimals import settle_marks, shown_mark
from hubsec.formats.tables.columns.roles import assign_roles
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.nem12 import is_nem12, read_nem12
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.part import Part
from hubsec.formats.tables.sections import survey_file
from hubsec.formats.tables.sources import NoReadingsError, Paths, TableBytes, find_sources
from hubsec.formats.tables.survey import Survey, settle_order
from hubsec.support import Ints

_KEPT_BYTES = 2**28  # of cells, which then need not be split again in the second pass


@dataclass
class Opened:
    """The tables that were found, and the conventions that they share."""

    parts: list[Part] = field(default_factory=list)
    ready: list[Tracks] = field(default_factory=list)  # of formats that leave nothing open
    notes: list[str] = field(default_factory=list)
    date_order: str | None = None
    decimal: str | None = None

    @property
    def has_time(self) -> bool:
        return all(part.has_time for part in self.parts)


def open_tables(
    data: Paths,
    options: TableOptions,
    usual: Conventions,
    missing: tuple[str, ...],
    *,
    need_time: bool,
    need_channels: bool,
    whole: bool,
) -> Opened:
    """The first pass over the files. In a folder, those with no readings are passed over."""
    sources, notes = find_sources(data)
    opened, candidates, passed = Opened(notes=notes), list[dict[str, Ints]](), {}
    for source in sources:
        with reading(source.name):
            try:
                cells = CellReader(source, options, _KEPT_BYTES // len(sources) if whole else 0)
                if is_nem12(cells.first()):
                    opened.ready += read_nem12(cells.blocks(), source.name, options.tz)
                    continue
                surveys = survey_file(cells, options, usual, need_time)
                found = [survey.finish() for survey in surveys]
                parts = []
                for survey, times in zip(surveys, found, strict=True):
                    roles = assign_roles(survey.columns, survey.head, options, usual, missing)
                    if roles.channels or (roles.label and (len(surveys) > 1 or not need_channels)):
                        name = _name(source, survey, surveys)
                        parts.append(
                            Part(name, cells, survey, roles, next(iter(times.values())), usual)
                        )
                        candidates.append(times)
                if not parts:
                    raise NoReadingsError("has no column of numbers")
                if len(parts) > 1:
                    cells.keep()
                opened.parts += parts
            except NoReadingsError as error:
                if not source.listed or len(sources) == 1:
                    raise
                passed[source.name] = error
    _drop_untimed(opened, candidates, passed)
    if passed and not opened.parts and not opened.ready:
        name, first = next(iter(passed.items()))
        raise InputError(f"no file in it has readings; {name}: {first}")
    if passed:
        listed = some(
            f"{name} ({str(error).partition(' among')[0]})" for name, error in passed.items()
        )
        opened.notes.append(f"files left out: {listed}")
    _settle(opened, candidates, options, usual)
    return opened


def _name(source: TableBytes, survey: Survey, surveys: list[Survey]) -> str:
    """What tells a table from the others: its file, and its time column's name or its line."""
    if len(surveys) == 1:
        return source.name

    def time_name(each: Survey) -> str:
        return " ".join(each.layout.names[c] for c in each.layout.time.columns.values())

    unique = [time_name(each) for each in surveys].count(time_name(survey)) == 1
    own = time_name(survey) if unique else f"table {surveys.index(survey) + 1}"
    return f"{source.name} {own}".strip()


def _drop_untimed(
    opened: Opened, candidates: list[dict[str, Ints]], passed: dict[str, NoReadingsError]
) -> None:
    """Files with no time column cannot be placed among files with one."""
    if opened.ready or any(part.has_time for part in opened.parts):
        for k in reversed([k for k, part in enumerate(opened.parts) if not part.has_time]):
            part = opened.parts.pop(k)
            del candidates[k]
            if not part.cells.listed:
                raise InputError(f"{part.name}: has no time column, as the other files do")
            passed[part.name] = NoReadingsError("has no time column")


def _settle(
    opened: Opened, candidates: list[dict[str, Ints]], options: TableOptions, usual: Conventions
) -> None:
    """One day's file may not show the order of its dates or its decimal mark; the others do."""
    parts = opened.parts
    surveys = [part.survey for part in parts]
    times, opened.date_order = settle_order(surveys, candidates, usual.date_order)
    shown = shown_mark([column for part in parts for column in part.roles.channels])
    for part, own in zip(parts, times, strict=True):
        part.times, day_first = own, opened.date_order == "dmy" and usual.recorded
        with located(part.cells.name):
            mark, separator = shown or usual.decimal, part.cells.separator
            settle_marks(part.roles.channels, options.decimal, mark, separator, day_first)
    marks = {column.point for part in parts for column in part.roles.channels if column.evidence}
    opened.decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)
