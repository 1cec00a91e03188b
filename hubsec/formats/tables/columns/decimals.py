"""Settles whether points or commas mark the decimals."""

from collections.abc import Sequence

from hubsec.errors import InputError
from hubsec.formats.tables.columns.values import Column


def shown_mark(columns: Sequence[Column]) -> str | None:
    """The mark that the columns' cells prove, if they agree on one."""
    marks = {mark for column in columns for mark in ".," if mark in column.evidence}
    return marks.pop() if len(marks) == 1 else None


def settle_marks(
    columns: Sequence[Column],
    given: str | None,
    usual: str | None,
    separator: str | None,
    day_first: bool,
) -> None:
    """Give each column its mark: the user's, its own, its neighbours', or else the `usual` one.

    The rest is for tables in which every mark is followed by just three digits.
    """
    shown = shown_mark(columns)
    if shown is None and separator != "," and any(c.counts_thousands for c in columns):
        shown = ","
    for column in columns:
        own = [mark for mark in ".," if mark in column.evidence]
        if len(own) == 2 or (given and own and own != [given]):
            line, cell = max(column.evidence[mark] for mark in own)
            raise InputError(
                f'line {line}, column "{column.name}": "{cell}" does not fit the decimal mark of '
                + ("--decimal" if len(own) == 1 else "the rows before it")
            )
        point = given or (own[0] if own else shown)
        if point is None and "unsure ," in column.evidence:
            # Semicolons are what decimal commas force on a file.
            point = "," if separator == ";" else usual or _refuse(column, ",", "comma")
        if point is None and "unsure ." in column.evidence and separator == ";":
            point = usual or (_refuse(column, ".", "point") if day_first else ".")
        column.point = point or "."


def _refuse(column: Column, mark: str, word: str) -> str:
    line, cell = column.evidence[f"unsure {mark}"]
    raise InputError(
        f'line {line}, column "{column.name}": the {word} in "{cell}" may mark decimals or '
        "thousands; set --decimal , or --decimal ."
    )
