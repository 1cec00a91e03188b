"""The settings that decide what a table leaves open."""

import codecs
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from hubsec.system.definition import Definition, Name, Number
from hubsec.system.timeline import Zone


def _known_encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise ValueError('must be an encoding such as "utf-8" or "cp1250"') from None
    return codecs.lookup(name).name


def _one_character(text: str) -> str:
    text = "\t" if text in ("tab", "\\t") else text
    if len(text) != 1 or not text.isascii() or text in '"\r\n\0':
        raise ValueError('must be one character, or "tab"')
    return text


def _listed(given: Any) -> Any:
    if given is None:
        return ()
    return given if isinstance(given, list | tuple) else (given,)


class TableOptions(Definition):
    """How to read a meter file. Each is detected when unset, and has a flag of the same name.

    Parameters
    ----------
    tz : str, optional
        The zone of times that are written without one, such as "Europe/Rome".
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year.
    decimal : {".", ","}, optional
        The decimal mark.
    separator : str, optional
        The character between cells.
    encoding : str, optional
        That of the text, such as "cp1252".
    sheet : str, optional
        Which sheet of a workbook.
    time_column, tag_column, label_column : str, optional
        The column of times, of channel names in a long table, and of labels.
    step_s : float, optional
        The step of the common clock, in seconds; or of the rows, if they have no time.
    stale_s : float, optional
        How long a value holds without a new reading, in seconds. With 0, none is held.
    missing : list, optional
        Numbers or words that stand for no reading, or "COLUMN=CODE" for a bad code in a quality
        column. "none" keeps the usual ones, such as -9999, as readings.
    attack_value, normal_value : str or float, optional
        The label that means an attack, or the one that means normal.

    Examples
    --------
    >>> hubsec.TableOptions(step_s=60, missing=[-1, "ERR"]).missing
    ('-1', 'ERR')
    """

    tz: Zone | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    separator: Annotated[str, AfterValidator(_one_character)] | None = None
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    sheet: Name | None = None
    time_column: Name | None = None
    tag_column: Name | None = None
    label_column: Name | None = None
    step_s: Annotated[Number, Field(ge=1e-3, le=1e8)] | None = None
    stale_s: Annotated[Number, Field(ge=0, le=1e9)] | None = None
    missing: Annotated[tuple[Name, ...], BeforeValidator(_listed)] = ()
    attack_value: Name | None = None
    normal_value: Name | None = None
