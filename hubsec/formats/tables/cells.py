"""Files as blocks of cells, before any meaning is given to them."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hubsec.errors import InputError, some, suggest
from hubsec.formats.archive import check_unpacked_size
from hubsec.formats.files import detect_encoding
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.sources import NoReadingsError, TableBytes
from hubsec.support import Bools, Ints

MOST_COLUMNS = 20_000
MOST_LINE_CHARACTERS = 2**21
HEAD_ROWS = 400
_BLOCK_CHARACTERS = 2**23
_SEPARATORS = ("\t", ";", "|", ",")


@dataclass(frozen=True)
class Block:
    """Some rows of a file: the line of each, and one Arrow array for each column."""

    lines: Ints
    columns: list[Any]

    @classmethod
    def of_rows(cls, lines: Sequence[int], rows: Sequence[Sequence[str]]) -> "Block":
        if (width := max(map(len, rows), default=0)) > MOST_COLUMNS:
            raise InputError(f"has {width:,} columns, above the limit of {MOST_COLUMNS:,}")
        if width * len(rows) > 50_000_000:
            raise InputError(f"has one row of {width:,} cells among many far shorter ones")
        columns = itertools.zip_longest(*rows, fillvalue="")
        return cls(np.array(lines, dtype=int), [pa.array(c, pa.string()) for c in columns])

    def __len__(self) -> int:
        return len(self.lines)

    def raw(self, column: int) -> Any:
        return self.columns[column] if column < len(self.columns) else pa.repeat("", len(self))

    def text(self, column: int) -> Any:
        """A column as trimmed text, empty where the cell is."""
        cells = self.raw(column)
        if pa.types.is_timestamp(cells.type) and cells.type.tz:
            cells = cells.cast(pa.timestamp(cells.type.unit, "UTC"))
        return pc.utf8_trim_whitespace(pc.fill_null(cells.cast(pa.string()), ""))

    def rows(self, count: int) -> list[list[str]]:
        head = Block(self.lines[:count], [column[:count] for column in self.columns])
        columns = [head.text(index).to_pylist() for index in range(len(self.columns))]
        return [list(row) for row in zip(*columns, strict=True)]

    def take(self, rows: Ints) -> "Block":
        return Block(self.lines[rows], [column.take(rows) for column in self.columns])

    def where(self, keep: Bools) -> "Block":
        if keep.all():
            return self
        return Block(self.lines[keep], [column.filter(pa.array(keep)) for column in self.columns])


class CellReader:
    """A CSV, xlsx or Parquet file, recognised by its content. It can be read more than once.

    Up to `kept_bytes` of its cells stay in memory, so that they are split only once.
    """

    def __init__(self, source: TableBytes, options: TableOptions, kept_bytes: int = 0) -> None:
        self.name, self.listed = source.name, source.listed
        self.notes: list[str] = []
        self.separator: str | None = None
        self.header: list[str] | None = None  # only where the format itself names the columns
        self._open, self._options = source.open, options
        self._kept: list[Block] | None = None
        self._kept_bytes = kept_bytes
        self._started: Iterator[Block] | None = None
        self._split: Callable[[], Iterator[Block]]
        with self._open() as file:
            head = file.read(2**20)
        if head.startswith(b"PK\x03\x04"):
            self._kept = [self._read_sheet()]
        elif head.startswith(b"PAR1"):
            self._split = self._parquet_blocks
        elif head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("is an old or encrypted Excel file; save it as .xlsx or CSV")
        else:
            self._encoding = options.encoding or self._detect_encoding(head)
            start = head.decode(self._encoding, errors="replace").lstrip("\ufeff")
            self.separator = options.separator or detect_separator(start)
            self._split = self._text_blocks

    def blocks(self) -> Iterator[Block]:
        if self._kept is not None:
            yield from self._kept
            return
        kept, size, blocks = [], 0, self._split()
        if self._started:
            blocks, self._started = self._started, None
        for block in blocks:
            size += sum(column.nbytes for column in block.columns)
            if size <= self._kept_bytes:
                kept.append(block)
            else:
                kept.clear()
            yield block
        if size <= self._kept_bytes:
            self._kept = kept

    def first(self) -> Block:
        """The first block, which the next pass then need not split again."""
        blocks = self._split() if self._kept is None else iter(self._kept)
        first = list(itertools.islice(blocks, 1))
        self._started = itertools.chain(first, blocks)
        return first[0] if first else Block.of_rows([], [])

    def keep(self) -> None:
        """Hold all cells in memory, for a file that will be gone through many times."""
        self._kept = list(self.blocks())

    def _detect_encoding(self, head: bytes) -> str:
        if head.isascii() and b"\0" not in head:  # the first accent may come much later
            with self._open() as file:
                pieces = iter(lambda: file.read(2**20) + file.readline(2**16), b"")
                head = next((piece for piece in pieces if not piece.isascii()), head)
        try:
            encoding = detect_encoding(head)
        except InputError as error:
            raise NoReadingsError(str(error)) from None
        if not encoding.startswith("utf"):
            self.notes.append(f"not UTF-8, so read as {encoding} (--encoding overrides)")
        return encoding

    def _text_blocks(self) -> Iterator[Block]:
        assert self.separator
        line = 1
        with io.TextIOWrapper(self._open(), self._encoding) as file:
            try:
                # Titles and headers are ragged, so the first rows form a block of their own.
                size = 2**16
                while text := _whole_lines(file, size, line):
                    yield split_text(text.lstrip("\ufeff"), self.separator, line)
                    line, size = line + text.count("\n"), _BLOCK_CHARACTERS
            except UnicodeError:
                raise InputError(
                    f"after line {line}: not valid {self._encoding} text; set --encoding"
                ) from None

    def _parquet_blocks(self) -> Iterator[Block]:
        from pyarrow.parquet import ParquetFile

        try:
            with self._open() as source:
                file = ParquetFile(source, pre_buffer=False, buffer_size=2**20)
                names = [re.sub(r"__index_level_\d+__", "", n) for n in file.schema_arrow.names]
                if len(names) > MOST_COLUMNS:
                    raise InputError(f"has more than {MOST_COLUMNS:,} columns")
                self.header, row = names, 1
                for batch in file.iter_batches(2**21 // max(len(names), 1), use_threads=False):
                    block = Block(np.arange(row, row + len(batch)), batch.columns)
                    block.rows(1)  # refuses nested columns here, with a message
                    yield block
                    row += len(batch)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"is not a readable Parquet table ({str(error)[:100]})") from None

    def _read_sheet(self) -> Block:
        import openpyxl

        try:
            with self._open() as file, warnings.catch_warnings(action="ignore"):
                check_unpacked_size(zipfile.ZipFile(file))
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                wanted, names = self._options.sheet, [sheet.title for sheet in book.worksheets]
                if wanted and wanted not in names:
                    raise InputError(f'has no sheet "{wanted}"; {suggest(wanted, names)}')
                sheets = {
                    name: _sheet_block(book[name]) for name in ([wanted] if wanted else names)
                }
        except InputError:
            raise
        except Exception as error:  # openpyxl lets its parsers' errors through as they are
            raise InputError(f"is not a readable xlsx workbook ({str(error)[:100]})") from None
        name = max(sheets, key=lambda each: len(sheets[each]))
        if rivals := [n for n in sheets if n != name and len(sheets[n]) > len(sheets[name]) / 2]:
            raise InputError(f"has several sheets of data ({some([name, *rivals])}); set --sheet")
        if len(sheets) > 1:
            self.notes.append(f'read sheet "{name}", the longest (--sheet overrides)')
        return sheets[name]


def _sheet_block(sheet: Any) -> Block:
    def written(value: Any) -> str:
        if isinstance(value, timedelta):
            seconds = round(value.total_seconds())
            return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        if isinstance(value, date | time):
            return value.isoformat()
        return "" if value is None else str(value)

    sheet.reset_dimensions()
    numbered = enumerate(sheet.iter_rows(values_only=True), start=1)
    filled = [(n, [written(cell) for cell in row]) for n, row in numbered if any(row) or 0 in row]
    return Block.of_rows([n for n, _ in filled], [row for _, row in filled])


def _whole_lines(file: Any, size: int, line: int) -> str:
    """Read about `size` characters, up to a line end that is outside quotes."""
    text = file.read(size) + file.readline(MOST_LINE_CHARACTERS)
    for _ in range(HEAD_ROWS - text.count("\n") if line == 1 else 0):
        if len(text) > _BLOCK_CHARACTERS:
            break
        text += file.readline(MOST_LINE_CHARACTERS + 1)
    if text.count('"') % 2:
        for _ in range(100):
            more = file.readline(MOST_LINE_CHARACTERS)
            text += more
            if more.count('"') % 2:
                break
    start = 0
    while start + MOST_LINE_CHARACTERS <= len(text):
        end = text.rfind("\n", start, start + MOST_LINE_CHARACTERS)
        if end < 0:
            at = line + text.count("\n", 0, start)
            raise InputError(f"line {at} is longer than {MOST_LINE_CHARACTERS:,} characters")
        start = end + 1
    return str(text)


def _rows(text: str, separator: str, first: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(
        io.StringIO(text.replace("\0", "").replace("\x1a", "")),
        delimiter=separator,
        skipinitialspace=separator != "\t",
    )
    done = 0
    try:
        for row in reader:
            if reader.line_num - done > 20:
                raise InputError(f"line {first + done}: a quote opens here and is not closed")
            yield first + done, row
            done = reader.line_num
    except csv.Error:
        raise InputError(f"line {first + done}: a cell is too long, or a quote is open") from None


def split_text(text: str, separator: str, first: int) -> Block:
    """Split delimited text whose first line is number `first`."""
    count = text.count("\n") + (not text.endswith("\n"))
    width = text.count(separator, 0, text.find("\n")) + 1
    if first > 1 and count > 50 and separator != " " and width <= MOST_COLUMNS:
        names = list(map(str, range(width)))
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text.encode()),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**26),
                pyarrow.csv.ParseOptions(delimiter=separator),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
            if len(table) == count and f'{separator} "' not in text:
                columns = [column.combine_chunks() for column in table.columns]
                return Block(np.arange(first, first + count), columns)
        except pa.ArrowInvalid:
            pass  # ragged rows: the tolerant path below takes them
    numbered = list(_rows(text, separator, first))
    return Block.of_rows([line for line, _ in numbered], [row for _, row in numbered])


def detect_separator(text: str) -> str:
    """Choose the separator that splits the most lines into equally many cells."""
    if declared := re.match(r'"?sep=(.)', text, re.IGNORECASE):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "q", line) for line in text.splitlines()[:HEAD_ROWS]]
    lines = [line for line in lines if line.strip()]
    data = [line for line in lines if re.search(r"\d", line)] or lines
    # Commas come last, as they also mark decimals and thousands.
    commas = {line.count(",") for line in lines[:-1] or lines}
    for separator in _SEPARATORS:
        if commas != {0} and len(commas) == 1 and separator not in lines[0]:
            continue  # the commas fit the header too, as with tags such as ns=2;s=flow
        if sum(separator in line for line in data) > len(data) / 2:
            return separator
    usual = Counter(len(line.split()) for line in data).most_common(1)
    return " " if usual and usual[0][0] > 1 and usual[0][1] > len(data) / 2 else ","
