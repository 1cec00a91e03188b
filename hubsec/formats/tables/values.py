"""Cells as numbers, however they are written."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hubsec.errors import InputError
from hubsec.formats.tables.cells import Block
from hubsec.support import Floats

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "#nv", "nat"})
_ON = "on true yes open opened running run active ein an auf ja wahr aan"
_OFF = "off false no closed close stopped stop inactive aus zu nein falsch uit"
STATES = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)
_SPACES = "[ '\u2019\u00a0\u202f\u2009]"
_UNIT = "[%°µa-zA-Z€$£][%°µ²³a-zA-Z/]*[23]?(?:/[a-z]+)?"
_DIGITS = rf"(?:\d|[.,]\d)(?:[\d.,]|{_SPACES}\d{{3}})*(?:[eE][-+]?\d+)?"
_CELL = (
    rf"^(?P<open>\(?)(?P<sign>[-+−–]?)\s?[€$£]?\s?(?P<digits>{_DIGITS})"  # noqa: RUF001
    rf"(?P<after>-?)\)?[\s\x{{a0}}]?(?P<unit>{_UNIT})?$"
)
_CELL_PATTERN = re.compile(_CELL.replace(r"\x{a0}", ""))


def is_number(cell: str) -> bool:
    return len(cell) < 80 and _CELL_PATTERN.match(cell) is not None


def _valid(point: str) -> str:
    mark, other = re.escape(point), re.escape("," if point == "." else ".")
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:{other}\d{{2,3}})*{other}\d{{3}})"
    return rf"^{whole}(?:{mark}\d*)?(?:[eE][-+]?\d+)?$"


def _flags(array: Any) -> Any:
    return pc.fill_null(array, False).to_numpy(zero_copy_only=False)


def _plain(block: Block, index: int) -> Floats | None:
    """The column if it is all ordinary numbers and blanks; the quick and usual case."""
    cells = block.raw(index)
    try:
        return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    except pa.ArrowException:
        text = block.text(index)
    try:
        blanked = pc.if_else(pc.equal(text, ""), None, text)
        return np.asarray(blanked.cast(pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


@dataclass(eq=False)
class Column:
    """What one column's cells look like. `observe` every block, `settle`, then `parse`."""

    index: int
    name: str
    numbers: int = 0
    words: Counter[str] = field(default_factory=Counter)
    units: Counter[str] = field(default_factory=Counter)
    evidence: dict[str, tuple[int, str]] = field(default_factory=dict)  # kind to line and cell
    point: str = "."
    states: dict[str, float] = field(default_factory=lambda: STATES)

    def observe(self, block: Block) -> None:
        if (plain := _plain(block, self.index)) is not None:
            self.numbers += int(np.isfinite(plain).sum())
            if "." in self.evidence or not pa.types.is_string(block.raw(self.index).type):
                return
        text = block.text(self.index)
        digits = text
        if plain is None:
            parts = pc.extract_regex(text, _CELL)
            digits = pc.replace_substring_regex(pc.struct_field(parts, "digits"), _SPACES, "")
        else:
            digits = pc.utf8_ltrim(text, "+-")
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
                self.evidence[kind] = int(block.lines[row]), text[row].as_py()
        if plain is None:
            numeric = by_point | by_comma
            self.numbers += int(numeric.sum())
            _count(self.units, pc.struct_field(parts, "unit").filter(pa.array(numeric)))
            _count(self.words, pc.utf8_lower(text.filter(pa.array(~numeric))))

    @property
    def is_status(self) -> bool:
        """Whether it is mostly words such as on and off."""
        known = sum(count for word, count in self.words.items() if word in self.states)
        return known > 0 and known + self.numbers >= (self.words.total() + self.numbers) / 2

    @property
    def is_numeric(self) -> bool:
        """Whether it holds readings. A meter may fail for long, but in a few stock phrases."""
        if len(self.units) > 3:  # codes such as 12A and 7B
            return False
        return self.numbers >= max(self.words.total(), 1) or self.numbers > 5 >= len(self.words)

    def settle(self, usual: str | None, given: str | None, separator: str | None) -> None:
        """Choose the decimal mark: the user's, the column's own, or else the file's `usual`."""
        own = [mark for mark in ".," if mark in self.evidence]
        if len(own) == 2 or (given and own and own != [given]):
            line, cell = max(self.evidence[mark] for mark in own)
            raise InputError(
                f'line {line}, column "{self.name}": "{cell}" does not fit the decimal mark of '
                + ("--decimal" if len(own) == 1 else "the rows before it")
            )
        if len(self.units) > 1:
            units = " and ".join(self.units)
            raise InputError(f'column "{self.name}" mixes the units {units}; convert it to one')
        point = given or (own[0] if own else usual)
        if point is None and "unsure ," in self.evidence:
            if separator != ";":  # semicolons are what decimal commas force on a file
                line, cell = self.evidence["unsure ,"]
                raise InputError(
                    f'line {line}, column "{self.name}": the comma in "{cell}" may mark decimals '
                    "or thousands; set --decimal , or --decimal ."
                )
            point = ","
        self.point = point or "."

    def parse(self, block: Block) -> Floats:
        """The column's values, with NaN for blanks and for words that are no state."""
        typed = not pa.types.is_string(block.raw(self.index).type)
        values = _plain(block, self.index) if self.point == "." or typed else None
        if values is None:
            text = block.text(self.index)
            parts = pc.extract_regex(text, _CELL)
            digits = pc.replace_substring_regex(pc.struct_field(parts, "digits"), _SPACES, "")
            digits = pc.if_else(pc.match_substring_regex(digits, _valid(self.point)), digits, None)
            digits = pc.replace_substring(digits, "," if self.point == "." else ".", "")
            digits = pc.replace_substring(digits, ",", ".")
            values = digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
            negative = _flags(pc.match_substring_regex(text, r"^[-(−–]|\d-$"))  # noqa: RUF001
            state = pc.index_in(pc.utf8_lower(text), pa.array(list(self.states)))
            meaning = np.array([*self.states.values(), np.nan])[pc.fill_null(state, -1).to_numpy()]
            values = np.where(np.isnan(values), meaning, np.where(negative, -values, values))
        return np.where(np.isfinite(values), values, np.nan)

    def remarks(self) -> list[str]:
        said = []
        if self.is_status:
            pairs = [
                f"{word} = {self.states[word]:g}" for word in self.words if word in self.states
            ]
            said.append(f'column "{self.name}" holds states: {", ".join(pairs)}')
        if stray := Counter({w: n for w, n in self.words.items() if w not in self.states}):
            example = stray.most_common(1)[0][0][:40]
            said.append(
                f'column "{self.name}": {stray.total():,} cells of text, such as "{example}", '
                "count as missing"
            )
        said += [f'column "{self.name}": the unit "{unit}" was taken off' for unit in self.units]
        return said


def _count(counter: Counter[str], cells: Any) -> None:
    """Add the cells' words. Past a thousand different ones, only the total is kept."""
    counts = pc.value_counts(cells)
    for word, count in zip(*(counts.field(i)[:1000].to_pylist() for i in (0, 1)), strict=True):
        if word is not None and word not in MISSING:
            counter[word if word in counter or len(counter) < 1000 else "other text"] += count
    if len(counts) > 1000:
        counter["other text"] += pc.sum(counts.field(1)[1000:]).as_py()
