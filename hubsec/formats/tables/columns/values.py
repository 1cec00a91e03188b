"""Cells as numbers, however they are written."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hubsec.errors import counted, some
from hubsec.formats.tables.cells import Block
from hubsec.formats.tables.columns.units import is_unit
from hubsec.support import Bools, Floats, Ints, printable

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "#nv", "nat"})
_ON = "on true yes open opened running run active ein an auf ja wahr aan"
_OFF = "off false no closed close stopped stop inactive aus zu nein falsch uit"
STATES = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)
_SPACES = "[ '\u2019\u00a0\u202f\u2009]"
_UNIT = "(?:deg|°|in|%) [a-zA-Z]{1,2}|[%°µa-zA-Z€$£][%°µ²³a-zA-Z/]*[23]?(?:/[a-z]+)?"
_DIGITS = rf"(?:\d|[.,]\d)(?:[\d.,]|{_SPACES}\d{{3}})*(?:[eE][-+]?\d+)?"
_CELL = (
    rf"^(?P<open>\(?)(?P<sign>[-+−–]?)\s?[€$£]?\s?(?P<digits>{_DIGITS})"  # noqa: RUF001
    rf"(?P<after>-?)\)?[\s\x{{a0}}]?(?P<unit>{_UNIT})?$"
)
_CELL_PATTERN = re.compile(_CELL.replace(r"\x{a0}", ""))


def is_number(cell: str) -> bool:
    return len(cell) < 80 and _CELL_PATTERN.match(cell) is not None


def are_numbers(rows: list[list[str]]) -> Bools:
    """`is_number` for each cell of equally long rows."""
    cells = pa.array([cell for row in rows for cell in row], pa.string())
    found = pc.and_(pc.match_substring_regex(cells, _CELL), pc.less(pc.utf8_length(cells), 80))
    return np.asarray(_flags(found).reshape(len(rows), -1))


def as_number(text: str) -> float:
    """A plainly written number, such as a code or a flag's value; otherwise NaN."""
    if re.fullmatch(r"0x[\da-f]{1,8}", text, re.IGNORECASE):
        return float(int(text, 16))
    found = re.fullmatch(r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?", text.strip())
    return float(found[0].replace(",", ".")) if found else np.nan


def _lowered(cells: Any) -> Any:
    text = pa.array(cells.tolist(), pa.string()) if isinstance(cells, pd.Series) else cells
    return pc.utf8_lower(text)


def looked_up(cells: Any, meaning: Callable[[str], float]) -> Floats:
    """What each cell of a column of codes means. Case does not count."""
    coded = _lowered(cells).dictionary_encode()
    meanings = np.array([meaning(code) for code in coded.dictionary.to_pylist()], dtype=float)
    return np.asarray(meanings[coded.indices.to_numpy()])


def count_cells(cells: Any) -> Counter[str]:
    """How often each code stands in a column, in lower case and without the blanks."""
    counter: Counter[str] = Counter()
    _count(counter, _lowered(cells))
    return counter


def _valid(point: str) -> str:
    mark, other = re.escape(point), re.escape("," if point == "." else ".")
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:{other}\d{{2,3}})*{other}\d{{3}})"
    return rf"^{whole}(?:{mark}\d*)?(?:[eE][-+]?\d+)?$"


def _flags(array: Any) -> Any:
    return pc.fill_null(array, False).to_numpy(zero_copy_only=False)


def _has(cells: Any, mark: str) -> bool:
    """Whether the mark may be in any cell. It looks at their bytes, all in one go."""
    data = cells.buffers()[2]
    return data is not None and mark.encode() in data.to_pybytes()


def _lengths(cells: Any) -> Ints:
    return np.asarray(pc.fill_null(pc.binary_length(cells), 0).to_numpy())


def _cast(cells: Any) -> Floats | None:
    try:
        cells[:8].cast(pa.float64(), safe=False)  # a cast that fails is slow to do so
        return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    except pa.ArrowException:
        return None


def _plain(block: Block, index: int, point: str = ".") -> Floats | None:
    """The column if it is all ordinary numbers and blanks; the quick and usual case."""
    cells = block.raw(index)
    if pa.types.is_string(cells.type):
        if point == ",":
            if _has(cells, "."):
                return None
            cells = pc.replace_substring(cells, ",", ".")
        if (blank := _lengths(cells) == 0).any():
            cells = pc.if_else(blank, None, cells)
    if (values := _cast(cells)) is not None:
        return values
    text = pc.replace_substring(block.text(index), point, ".")
    return _cast(pc.if_else(pc.equal(text, ""), None, text))


@dataclass(eq=False)
class Column:
    """What one column's cells look like. `observe` every block, set `point`, then `parse`."""

    index: int
    name: str
    counts_codes: bool = False  # it may be a label or a quality column
    point: str = "."
    numbers: int = 0
    filled: int = 0  # cells that are not blank,
    runs: int = 0  # and the stretches in which they stand
    words: Counter[str] = field(default_factory=Counter)
    units: Counter[str] = field(default_factory=Counter)
    codes: Counter[str] = field(default_factory=Counter)
    evidence: dict[str, tuple[int, str]] = field(default_factory=dict)  # kind to line and cell
    _ends_filled: bool = False
    _hundreds: int = 0  # cells such as 987
    _large_dotted: int = 0  # and such as 45.678

    def observe(self, block: Block) -> None:
        if self.counts_codes:
            _count(self.codes, pc.utf8_lower(block.text(self.index)))
        cells = block.raw(self.index)
        written = pa.types.is_string(cells.type)
        point = "," if written and _has(cells, ",") else "."
        if (plain := _plain(block, self.index, point)) is not None:
            self.numbers += int(np.isfinite(plain).sum())
            self._observe_gaps(~np.isnan(plain))
            if written and not _has(cells, point):
                self._hundreds += int(((np.abs(plain) >= 100) & (np.abs(plain) < 1000)).sum())
            elif written:
                for rows in (slice(20), slice(20, None)):  # the first few nearly always prove it
                    if point not in self.evidence:
                        text = block.text(self.index)[rows]
                        self._observe_marks(block.lines[rows], text, pc.utf8_ltrim(text, "+-"))
            return
        text = block.text(self.index)
        parts = pc.extract_regex(text, _CELL)
        digits = pc.replace_substring_regex(pc.struct_field(parts, "digits"), _SPACES, "")
        numeric = self._observe_marks(block.lines, text, digits)
        self.numbers += int(numeric.sum())
        self._observe_gaps(~_flags(pc.is_in(pc.utf8_lower(text), pa.array(MISSING))))
        _count(self.units, pc.struct_field(parts, "unit").filter(pa.array(numeric)))
        _count(self.words, pc.utf8_lower(text.filter(pa.array(~numeric))))

    def _observe_gaps(self, filled: Bools) -> None:
        self.filled += int(np.count_nonzero(filled))
        self.runs += int(np.count_nonzero(filled[1:] & ~filled[:-1]))
        if filled[0] and not self._ends_filled:
            self.runs += 1
        self._ends_filled = bool(filled[-1])

    def _observe_marks(self, lines: Ints, text: Any, digits: Any) -> Bools:
        """Note what the cells show of the decimal mark, and return which of them are numbers."""
        by_point, by_comma = (_flags(pc.match_substring_regex(digits, _valid(m))) for m in ".,")
        marked = {mark: _flags(pc.match_substring(digits, mark)) for mark in ".,"}
        either = by_point & by_comma
        kinds = {
            ".": by_point & ~by_comma,
            ",": by_comma & ~by_point,
            "unsure .": either & marked["."],
            "unsure ,": either & marked[","],
        }
        for kind, found in kinds.items():
            if found.any() and kind not in self.evidence:
                row = int(np.argmax(found))
                self.evidence[kind] = int(lines[row]), text[row].as_py()
        if "." not in self.evidence:
            length = _lengths(digits)
            self._hundreds += int((either & (length == 3)).sum())
            self._large_dotted += int((kinds["unsure ."] & (length > 5)).sum())
        return np.asarray(by_point | by_comma)

    @property
    def counts_thousands(self) -> bool:
        """Whether it runs from such as 987 to such as 1.042, which decimals would not."""
        return set(self.evidence) == {"unsure ."} and self._hundreds > 1 and not self._large_dotted

    @property
    def is_status(self) -> bool:
        """Whether it is mostly words such as on and off."""
        known = sum(count for word, count in self.words.items() if word in STATES)
        return known > 0 and known + self.numbers >= (self.words.total() + self.numbers) / 2

    @property
    def is_numeric(self) -> bool:
        """Whether it holds readings. A meter may fail for long, but in a few stock phrases."""
        if sum(not is_unit(unit) for unit in self.units) > 3:  # codes such as 12B and 7D
            return False
        return self.numbers >= max(self.words.total(), 1) or self.numbers > 5 >= len(self.words)

    def as_written(self) -> "Column":
        """A twin that parses by the column's own decimal mark, before the file's is settled."""
        return replace(self, point="," if "," in self.evidence else ".")

    def parse(self, block: Block) -> Floats:
        """The column's values, with NaN for blanks and for words that are no state."""
        if (values := _plain(block, self.index, self.point)) is None:
            text = block.text(self.index)
            parts = pc.extract_regex(text, _CELL)
            digits = pc.replace_substring_regex(pc.struct_field(parts, "digits"), _SPACES, "")
            digits = pc.if_else(pc.match_substring_regex(digits, _valid(self.point)), digits, None)
            digits = pc.replace_substring(digits, "," if self.point == "." else ".", "")
            digits = pc.replace_substring(digits, ",", ".")
            values = digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
            negative = _flags(pc.match_substring_regex(text, r"^[-(−–]|\d-$"))  # noqa: RUF001
            state = pc.index_in(pc.utf8_lower(text), pa.array(list(STATES)))
            meaning = np.array([*STATES.values(), np.nan])[pc.fill_null(state, -1).to_numpy()]
            values = np.where(np.isnan(values), meaning, np.where(negative, -values, values))
        return np.where(np.isfinite(values), values, np.nan)

    def unit_cells(self, block: Block) -> Any:
        """The unit that is written after each number, if any."""
        parts = pc.extract_regex(block.text(self.index), _CELL)
        return pc.fill_null(pc.struct_field(parts, "unit"), "")

    def remarks(self) -> list[str]:
        said = []
        if self.is_status:
            pairs = [f"{word} = {STATES[word]:g}" for word in self.words if word in STATES]
            said.append(f'column "{self.name}" holds states: {", ".join(pairs)}')
        if stray := Counter({w: n for w, n in self.words.items() if w not in STATES}):
            example = printable(stray.most_common(1)[0][0][:40])
            said.append(
                f'missing: {counted(stray.total(), "cell")} of text in column "{self.name}", '
                f'such as "{example}"'
            )
        if self.units:
            said.append(f'column "{self.name}": the unit was taken off ({some(self.units)})')
        return said


def _count(counter: Counter[str], cells: Any) -> None:
    """Add the cells' words. Past a thousand different ones, only the total is kept."""
    counts = pc.value_counts(cells)
    for word, count in zip(*(counts.field(i)[:1000].to_pylist() for i in (0, 1)), strict=True):
        if word is not None and word not in MISSING:
            counter[word if word in counter or len(counter) < 1000 else "other text"] += count
    if len(counts) > 1000:
        counter["other text"] += pc.sum(counts.field(1)[1000:]).as_py()
