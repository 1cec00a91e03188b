"""One element of another tool's network, with checked access to its attributes."""

import math
import reprlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn, TypeAlias

from hubsec.errors import InputError, located

Entry: TypeAlias = dict[str, Any]  # one device, or a whole case, in the keys of a case file

UNLIMITED = 1e9  # stands for an infinite capacity
_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}


class Row:
    """A row of `table`. `place` finds it in the file, and `name` is what the case calls it."""

    def __init__(self, table: str, place: str, name: str, values: Mapping[str, Any]) -> None:
        self.table, self.place, self.name, self.values = table, place, name, values

    def raw(self, key: str) -> Any:
        """The value as it was stored, or None if it is absent, empty or NaN."""
        value = self.values.get(key)
        return None if value == "" or (isinstance(value, float) and math.isnan(value)) else value

    def wrong(self, key: str, need: str) -> NoReturn:
        raise InputError(f"{key} is {reprlib.repr(self.raw(key))}, but {need}")

    def optional(self, key: str) -> float | None:
        """A number, which may be infinite, or None."""
        if (value := self.raw(key)) is None:
            return None
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            self.wrong(key, "must be a number")
        return None if math.isnan(number) else number

    def number(self, key: str, default: float | None = None) -> float:
        """A finite number. Without a `default` it must be there."""
        if (number := self.optional(key)) is None:
            if default is None:
                raise InputError(f"{key} is missing")
            return default
        if math.isinf(number):
            self.wrong(key, "must be finite")
        return number

    def positive(self, key: str, default: float | None = None) -> float:
        if (number := self.number(key, default)) <= 0:
            raise InputError(f"{key} is {number:g}, but must be above 0")
        return number

    def flag(self, key: str, default: bool = False) -> bool:
        if (value := self.raw(key)) is None:
            return default
        if (flag := _FLAGS.get(str(value).lower())) is None:
            self.wrong(key, "must be True or False")
        return flag

    def text(self, key: str, default: str = "") -> str:
        return default if (value := self.raw(key)) is None else str(value)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Name this row in any error."""
        with located(self.place):
            try:
                yield
            except ArithmeticError:
                raise InputError("its numbers are too large or too small") from None


def refuse(what: str, remedy: str = "") -> NoReturn:
    """Stop at something that a case cannot express."""
    raise InputError(f"{what} has no counterpart in hubsec" + (f"; {remedy}" if remedy else ""))


def valid_name(name: str) -> str:
    """The name with a space for each character that hubsec's names cannot hold."""
    return "".join(c if c.isprintable() and c != "|" else " " for c in name).strip()


def tell_apart(rows: Iterable[tuple[Row, str]]) -> None:
    """Give rows that share a name each its own suffix, as in `north#load`."""
    listed = list(rows)
    counts = Counter(row.name for row, _ in listed)
    for row, suffix in listed:
        if counts[row.name] > 1:
            row.name = f"{row.name}#{suffix}"
