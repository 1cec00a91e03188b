"""Versioned TOML documents: cases, environments, recipes and studies."""

import tomllib
from pathlib import Path
from typing import Any

from hubsec.errors import InputError, suggest
from hubsec.formats.files import read_text

MOST_NESTING = 32
VERSION_KEY = "format_version"


def check_version(found: object, current: int, kind: str) -> None:
    """Refuse a file that this release cannot be sure to understand."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{VERSION_KEY} is {found!r}, but must be a whole number such as 1")
    if found > current:
        raise InputError(
            f"this {kind} has {VERSION_KEY} {found}, newer than the {current} that this hubsec "
            "reads; upgrade hubsec"
        )


def read_document(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Parse a TOML file and take off its version. Call it inside `files.reading`."""
    too_deep = InputError(f"is nested more than {MOST_NESTING} levels deep")
    text = read_text(path)
    # The parser's time grows with the square of a dotted key's length.
    if any(line.partition("=")[0].count(".") > 5000 > line.count(",") for line in text.split("\n")):
        raise too_deep
    try:
        data = tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"is not valid TOML: {error}") from None
    except RecursionError:
        raise too_deep from None
    level: list[Any] = [data]
    for _ in range(MOST_NESTING):
        inner = (x for each in level for x in (each.values() if isinstance(each, dict) else each))
        level = [each for each in inner if isinstance(each, dict | list)]
    if level:
        raise too_deep
    if VERSION_KEY not in data:
        for key in data:
            if (hint := suggest(key, [VERSION_KEY])).startswith("did"):
                raise InputError(f'unknown key "{key}"; {hint}')
        raise InputError(f'{VERSION_KEY} is missing; begin the {kind} with "{VERSION_KEY} = 1"')
    check_version(data.pop(VERSION_KEY), version, kind)
    return data
