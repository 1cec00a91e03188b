"""Columns of numbers that are no readings: row numbers, identifiers and copies of the time."""

import re

import numpy as np

from hubsec.support import Floats

_SERIAL_DIGITS = 12  # a whole number this long that never changes is no reading
_ROW_NUMBER = re.compile(
    r"|#|unnamed: 0|index|row|row[ _]?(?:id|no|number)|nr\.?|no\.", re.IGNORECASE
)
_COUNTER = re.compile(
    r"_?(?:record|rec|line|sample|scan|seq|sequence|entry|id|idx|no|column 1)"
    r"(?:[ _]?(?:id|no|nbr|num|number|#))?\.?",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(
    r".*[a-z](?:Id|ID)|(?i:(?:.*[ _.-])?(?:id|no\.?|nr\.?|number|serial|s/n)|.*nummer"
    r"|(?:tag|item|meter|sensor|device|site|point|pt|esi|node|channel)(?:id|index|key)"
    r"|ean(?:[ _-]?code)?|mpan|mprn|nmi|cups|pod|prm|account|customer|contrac?t|vertrag|contador"
    r"|zählpunkt|stn|station|site|meter|zähler|table|post ?code|zip ?code"
    r"|(?:lat(?:itude)?|lon(?:gitude)?)(?: \(.*)?|duration|interval(?:[ _]length)?|resolution)"
)
_CALENDAR = {
    "year|jahr|jaar": (1900, 2200),
    "month|monat|maand|quarter": (1, 12),
    "week|week ?of ?year": (0, 53),
    "day|day ?of ?month": (1, 31),
    "week ?day|day ?of ?week|dow": (0, 7),
    "doy|day ?of ?year|jul|julian ?day": (0, 366),
    "(?:opr |trading |delivery )?(?:hour|hr)(?: ?(?:number|ending|beginning|of ?day))?": (0, 25),
    "minute|second": (0, 60),
    "(?:settlement|trading|opr) ?(?:period|interval)": (0, 300),
    "millitm|millisec(?:ond)?s?|msec": (0, 999),
}
_TIME_COPY = re.compile(
    r"(?=.*(?:time|date|stamp|epoch|unix|zeit|datum))(?:time|date|stamp|epoch|unix|zeit|datum|utc"
    r"|local|start|end|begin|stop|excel|serial|elapsed|[mnu]?s|sec|seconds|[\W_])+",
    re.IGNORECASE,
)


def is_identifier_name(name: str) -> bool:
    return _IDENTIFIER.fullmatch(name) is not None


def is_helper(name: str, position: int, head: Floats) -> bool:
    """Judge by the name, if the first rows' values `head` bear it out."""
    if position == 0 and _ROW_NUMBER.fullmatch(name):
        return True
    if not len(head := head[np.isfinite(head)]):
        return False
    if len(name) < 40 and _TIME_COPY.fullmatch(name):
        # Day numbers and Unix times are large, and elapsed times rise.
        return len(head) > 1 and bool(head.min() > 25_000 or (np.diff(head) >= 0).mean() > 0.9)
    if _COUNTER.fullmatch(name) or _ROW_NUMBER.fullmatch(name):
        steps = np.diff(head)
        if len(steps) > 1 and max((steps == 1).mean(), (steps == -1).mean()) > 0.8:
            return True
    if re.search(r"[ _]id$", name, re.IGNORECASE) and not (head % 1).any():
        return True
    if len(head) > 1 and (head == head[0]).all():
        if is_identifier_name(name):
            return head[0] != 0 or name.lower() == "table"
        if head[0] >= 10 ** (_SERIAL_DIGITS - 1) and head[0] % 1 == 0:
            return True
    plain = re.sub(r"\s*[\[(].*", "", name.lower().replace("_", " "))
    return any(
        re.fullmatch(pattern, plain) and np.isin(head, np.arange(low, high + 1)).all()
        for pattern, (low, high) in _CALENDAR.items()
    )


def may_be_helper(name: str, first_cell: str) -> bool:
    """A quick test, which spares reading the other columns twice."""
    plain = re.sub(r"\s*[\[(].*", "", name.lower().replace("_", " "))
    patterns = (_ROW_NUMBER, _COUNTER, _IDENTIFIER, _TIME_COPY)
    named = len(name) < 40 and any(pattern.fullmatch(name) for pattern in patterns)
    serial = len(first_cell) >= _SERIAL_DIGITS and first_cell.isdecimal()
    return named or serial or re.fullmatch("|".join(_CALENDAR), plain) is not None
