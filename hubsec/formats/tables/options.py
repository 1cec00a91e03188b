"""The settings that decide what a table leaves open."""

import codecs
from typing import Annotated, Literal

from pydantic import AfterValidator

from hubsec.system.definition import Definition, Name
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


class TableOptions(Definition):
    """Each is detected when unset. The command line has a flag of the same name for each."""

    tz: Zone | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    separator: Annotated[str, AfterValidator(_one_character)] | None = None
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    sheet: Name | None = None
    time_column: Name | None = None
    tag_column: Name | None = None
    label_column: Name | None = None
