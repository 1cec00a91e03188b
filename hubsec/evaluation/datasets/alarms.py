"""Reads a user's alarms or scores, and puts each in its row of the data set."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hubsec.errors import InputError, counted, located, some, suggest
from hubsec.evaluation.datasets.manifest import SPLITS, Manifest, episode_prefix
from hubsec.formats.files import reading
from hubsec.formats.tables.cells import HEAD_ROWS, Block, CellReader
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.sources import Paths, find_sources, place_of
from hubsec.support import Bools, Floats, Ints
from hubsec.system.stream import channel_key

NO_SUSPECT = -1
_COLUMNS = {name: name for name in ("episode", "row", "alarm", "score", "suspect")}
_COLUMNS |= {"alarms": "alarm", "scores": "score", "suspects": "suspect"}
_NUMBER = r"^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"
_MAYBE_THOUSANDS = r"^[-+]?[1-9]\d{0,2},\d{3}$"
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_BLANKS = ("", "na", "nan", "none", "null")


class Answers(NamedTuple):
    """For the rows of some episodes, one episode after the other.

    `suspects` are positions among the meters, or `NO_SUSPECT`.
    """

    values: Floats
    suspects: Ints | None


class _Table:
    """One file or DataFrame. `columns` says where each of the known columns stands."""

    def __init__(self, name: str, header: Sequence[str] | None, blocks: Iterator[Block]) -> None:
        self.name, self._blocks, self._unit = name, blocks, "line" if header is None else "record"
        header = self._find_header() if header is None else header
        keys = [_COLUMNS.get(channel_key(cell)) for cell in header]
        self.columns = {key: index for index, key in enumerate(keys) if key}
        self._width = max((k + 1 for k, cell in enumerate(header) if cell), default=0)
        # What the numbers so far show of the decimal mark: an example of each, with its place.
        self._marks: dict[str, str] = {}
        self._comma_is_decimal = False
        if twice := [key for key in self.columns if keys.count(key) > 1]:
            raise InputError(f'has two columns "{twice[0]}"')
        found = f"its columns are {some((cell for cell in header if cell), 8) or 'unnamed'}"
        for key in ("episode", "row"):
            if key not in self.columns:
                raise InputError(f'has no column "{key}"; copy it from the readings ({found})')
        if not {"alarm", "score"} & self.columns.keys():
            raise InputError(f'has no column "alarm" or "score" ({found})')

    def _find_header(self) -> list[str]:
        """The first line that names the episodes, as a title may stand above it."""
        first = next(self._blocks, None)
        rows = first.rows(HEAD_ROWS) if first else []
        if first is None or not any(map(any, rows)):
            raise InputError("is empty")
        named = (k for k, row in enumerate(rows) if "episode" in map(channel_key, row))
        line = next(named, next(k for k, row in enumerate(rows) if any(row)))
        self._blocks = itertools.chain([first.take(np.arange(line + 1, len(first)))], self._blocks)
        return rows[line]

    def blocks(self) -> Iterator[Block]:
        """Without empty lines, and without the headers of files that were joined."""
        for block in self._blocks:
            if self._unit == "line":
                filled = [pc.not_equal(block.text(k), "") for k in range(len(block.columns))]
                filled = [_bools(each) for each in filled]
                beyond = np.any([np.zeros(len(block), bool), *filled[self._width :]], axis=0)
                if beyond.any():
                    raise InputError(
                        f"{self.place(block, int(beyond.argmax()))}: has more cells than the "
                        "header; a decimal comma needs another separator, such as a semicolon"
                    )
                header = _bools(pc.equal(pc.utf8_lower(self.text(block, "episode")), "episode"))
                block = block.where(np.any(filled, axis=0) & ~header)
            if len(block):
                yield block
        if "," in self._marks and not self._comma_is_decimal:
            raise InputError(
                f"{self._marks[',']}, whose comma may mark decimals or thousands; write numbers "
                "with a decimal point"
            )

    def place(self, block: Block, index: int) -> str:
        return f"{self._unit} {block.lines[index]:,}"

    def text(self, block: Block, column: str) -> Any:
        return block.text(self.columns[column])

    def cell(self, block: Block, column: str, index: int) -> str:
        """Such as 'line 7: score is "x"'."""
        text = self.text(block, column)[index].as_py()
        shown = f'"{text[:60]}"' if text else "empty or NaN"
        return f"{self.place(block, index)}: {column} is {shown}"

    def refuse(self, block: Block, column: str, wrong: Bools, need: str) -> None:
        if wrong.any():
            raise InputError(f"{self.cell(block, column, int(wrong.argmax()))}, {need}")

    def numbers(self, block: Block, column: str) -> Floats:
        """NaN where a cell holds no number. Only `alarm` may be true or false."""
        raw = block.raw(self.columns[column])
        if pa.types.is_integer(raw.type) or pa.types.is_floating(raw.type):
            return np.asarray(raw.to_numpy(zero_copy_only=False), dtype=float)
        text = pc.replace_substring(self.text(block, column), "\N{MINUS SIGN}", "-")
        if column == "alarm":
            text = pc.utf8_lower(text)
            for word, digit in _FLAGS.items():
                text = pc.if_else(pc.equal(text, word), digit, text)
        text = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, "nan")
        if column == "score":
            self._note_marks(block, text)
        return np.asarray(pc.replace_substring(text, ",", ".").cast(pa.float64()), dtype=float)

    def _note_marks(self, block: Block, text: Any) -> None:
        """Refuse scores in which a comma or a point may stand between thousands."""
        for mark in ".,":
            marked = _bools(pc.match_substring(text, mark))
            if marked.any():
                self._marks.setdefault(mark, self.cell(block, "score", int(marked.argmax())))
        if len(self._marks) > 1:
            raise InputError(
                f"{self._marks[',']}, but in {self._marks['.']}; use one decimal mark, and none "
                "between thousands"
            )
        commas = pc.filter(text, pc.match_substring(text, ","))
        if not _bools(pc.match_substring_regex(commas, _MAYBE_THOUSANDS)).all():
            self._comma_is_decimal = True


def _bools(array: Any) -> Bools:
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype=bool)


def _of_frame(frame: pd.DataFrame) -> _Table:
    if {"episode", "row"} & set(frame.index.names) - set(frame.columns):
        frame = frame.reset_index()
    header, columns = [str(name) for name in frame.columns], []
    for index, name in enumerate(header):
        known = channel_key(name) in _COLUMNS
        try:
            column = pa.array(frame.iloc[:, index]) if known else pa.nulls(len(frame))
        except (pa.ArrowException, OverflowError):  # cells of mixed types
            column = pa.array(frame.iloc[:, index].astype("string"))
        if pa.types.is_nested(column.type):
            raise InputError(f'column "{name}" must hold one value in each cell, not a list')
        columns.append(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)
    return _Table("", header, iter([Block(np.arange(1, len(frame) + 1), columns)]))


class UserAlarms:
    """Alarms in one or more files, or in a DataFrame. `columns` are those that all of them have.

    The rows may come in any order. They can be read once.
    """

    def __init__(self, source: Paths | pd.DataFrame) -> None:
        self.place = "alarms" if isinstance(source, pd.DataFrame) else place_of(source)
        with reading(self.place):
            self._tables = (
                [_of_frame(source)] if isinstance(source, pd.DataFrame) else list(_opened(source))
            )
            self.columns = set.intersection(*(set(table.columns) for table in self._tables))
            if not {"alarm", "score"} & self.columns:
                raise InputError('some have the column "alarm" and some "score"; use one for all')

    def read(
        self, column: str, episodes: pd.DataFrame, meters: Sequence[str], manifest: Manifest
    ) -> Answers:
        """The `column` for every row of the `episodes`. The data set's others are passed over."""
        lengths = episodes["rows"].to_numpy()
        starts, names = np.cumsum(lengths) - lengths, pd.Index(episodes["episode"])
        values, given = np.zeros(lengths.sum()), np.zeros(lengths.sum(), dtype=bool)
        named = any("suspect" in table.columns for table in self._tables)
        suspects = np.full(len(values), NO_SUSPECT, dtype=np.int32) if named else None
        with reading(self.place):
            for table in self._tables:
                with located(table.name):
                    for block in table.blocks():
                        owners = _owners(table, block, names, manifest)
                        block, owners = block.where(owners >= 0), owners[owners >= 0]
                        places = starts[owners] + _rows(table, block, lengths[owners])
                        _refuse_doubles(table, block, places, given)
                        values[places], given[places] = _values(table, block, column), True
                        if suspects is not None and "suspect" in table.columns:
                            suspects[places] = _suspects(table, block, meters)
            if not given.all():
                first = given.argmin()
                owner = int(np.searchsorted(starts, first, side="right")) - 1
                raise _missing(names[owner], first - starts[owner], int((~given).sum()), column)
        return Answers(values, suspects)


def _opened(paths: Paths) -> Iterator[_Table]:
    for source in find_sources(paths)[0]:
        with located(source.name):
            cells = CellReader(source, TableOptions())
            cells.first()  # a Parquet file's header is known from then on
            yield _Table(source.name, cells.header, cells.blocks())


def _owners(table: _Table, block: Block, names: pd.Index, manifest: Manifest) -> Ints:
    """Each row's episode as a position in `names`, or -1 for another one of the data set."""
    coded = pc.dictionary_encode(table.text(block, "episode"))
    words, codes = [word.lower() for word in coded.dictionary.to_pylist()], coded.indices.to_numpy()
    owners = names.get_indexer(words)
    unknown = [
        owner < 0 and not _exists(word, manifest) for owner, word in zip(owners, words, strict=True)
    ]
    if (wrong := np.array(unknown, dtype=bool)[codes]).any():
        split, _, rest = words[codes[wrong.argmax()]].partition("-")
        other = rest.partition("-")[0]
        need = f'which is no episode of this data set; those are named like "{names[0]}"'
        if split in SPLITS and len(other) == len(manifest.id) and other != manifest.id:
            need = (
                f"which belongs to data set {other}, but this is {manifest.id}; the environment, "
                "the seed or the sizes differ"
            )
        table.refuse(block, "episode", wrong, need)
    return np.asarray(owners[codes])


def _exists(episode: str, manifest: Manifest) -> bool:
    for split in SPLITS:
        place = episode.removeprefix(episode_prefix(split, manifest.id))
        if place != episode and place.isdecimal() and len(place) < 20:
            return place == f"{int(place):05}" and int(place) < manifest.split(split).episodes
    return False


def _rows(table: _Table, block: Block, lengths: Ints) -> Ints:
    rows = table.numbers(block, "row")
    table.refuse(block, "row", (rows != np.rint(rows)) | (rows < 0), "but must be 0, 1, 2, ...")
    beyond = rows >= lengths
    if beyond.any():
        last = lengths[beyond.argmax()] - 1
        table.refuse(block, "row", beyond, f"but that episode's rows count from 0 to {last:,}")
    return rows.astype(np.int64)


def _refuse_doubles(table: _Table, block: Block, places: Ints, given: Bools) -> None:
    doubled = given[places] | pd.Index(places).duplicated()
    if doubled.any():
        episode = table.text(block, "episode")[int(doubled.argmax())].as_py()
        table.refuse(block, "row", doubled, f"which episode {episode} has had already")


def _values(table: _Table, block: Block, column: str) -> Floats:
    values = table.numbers(block, column)
    if column == "score":
        need = (
            "but must be a finite number such as -1234.5; give a row that you cannot judge a low "
            "score"
        )
        table.refuse(block, column, ~np.isfinite(values), need)
    else:
        need = "but must be 1 for an alarm, and 0 for none; in scikit-learn, -1 is the alarm"
        table.refuse(block, column, values == -1, need)
        need = 'but must be 0, 1, false or true; other numbers belong in a column "score"'
        table.refuse(block, column, ~np.isin(values, (0, 1)), need)
    return values


def _suspects(table: _Table, block: Block, meters: Sequence[str]) -> Ints:
    """Of several suspects that are joined by "|", as `detect` writes them, the first counts."""
    known = dict.fromkeys(_BLANKS, NO_SUSPECT)
    known |= {channel_key(name): position for position, name in enumerate(meters)}
    exact = {name: position for position, name in enumerate(meters)}
    coded = pc.dictionary_encode(table.text(block, "suspect"))
    codes, found = coded.indices.to_numpy(), []
    for code, word in enumerate(coded.dictionary.to_pylist()):
        first = word.partition("|")[0]
        found.append(exact.get(first, known.get(channel_key(first))))
        if found[-1] is None:
            need = f"which is no meter's name; {suggest(first[:100], meters)}"
            table.refuse(block, "suspect", codes == code, need)
    return np.array(found, dtype=np.int32)[codes]


def _missing(episode: str, row: int, count: int, column: str) -> InputError:
    need = f"every row needs {'a score' if column == 'score' else 'an alarm of 0 or 1'}"
    if episode.startswith("validation") and column == "score":
        need = (
            "the threshold is set on the validation set's attack-free episodes, so score those "
            "too, or give --threshold"
        )
    return InputError(
        f"lacks {counted(count, 'row')}, from row {row:,} of episode {episode} on; {need}"
    )
