"""Cells as times, however they are written."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hubsec.errors import InputError
from hubsec.formats.tables.times.zones import offsets_h
from hubsec.support import Bools, Floats, Ints

ORDERS = ("dmy", "mdy", "ymd")
INVALID = np.iinfo(np.int64).min  # NaT, in the microseconds that this module counts in
SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mei|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|ago",
    "sep|set",
    "oct|okt|ott",
    "nov",
    "dec|dez|déc|dic",
)
_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? +"
_ZONE = "z|utc|mez|mesz|msk|[a-z]{1,4}t"  # abbreviations end in T, for time
_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,:](?P<part>\d+))?)?)?"
    r" ?(?P<half>[ap]\.?m\.?)?(?: uhr)?"
    rf" ?(?P<zone>{_ZONE})? ?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?"
)
_STAMP = (
    r"^(?P<a>#?\d{1,4})(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?(?P<b>#?\d{1,2})(?:st|nd|rd|th)?[-/., ] ?"
    rf"(?P<c>\d{{1,4}})\.?(?:(?:[t_:]|,? +(?:- |at )?){_CLOCK})?$"
)
_UNTIL = "(?: (?:-|to|bis|tot|à|/) | ?[–—~] ?)"  # noqa: RUF001
_RANGE = (
    rf"(\d:\d\d(?::\d\d)?(?: ?[ap]m)?(?: ?(?:{_ZONE}))?(?:[-+]\d\d:?\d\d)?)"
    rf"(?:{_UNTIL}|/).*\d:\d\d.*$"
)
_RANGE_OF_DAYS = rf"^(\d+[-/.]\d+[-/.]\d+){_UNTIL}\d+[-/.]\d+[-/.]\d+$"
_RESPELLINGS = (
    (r"[\s\x{a0}\x{202f}]+", " "),
    (r"^['=\"]+|\"$", ""),
    (r"(\d\d(?: ?[ap]m)?) ?\((cest|cet|mesz|mez|utc|gmt|bst|[ecmp][sd]t)\)", r"\1 \2"),
    (r" ?(?:\([^()]*\)|\[[a-z/_]*\])", ""),  # a zone's long name
    (_WEEKDAY, ""),
    (_RANGE, r"\1"),  # an interval counts from its start
    (_RANGE_OF_DAYS, r"\1"),
    (
        r"^([a-z]+ \d\d?) (\d\d?:\d\d\S*(?: [a-z]*[-+:\d]*[a-z\d])?) (\d{4})$",
        r"\1 \3 \2",
    ),  # Java, C
    (r"^(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? (\d+[-/.]\w+[-/.]\d+)$", r"\2 \1"),
    (r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[t _:]?(\d\d)(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d)$", r"\1-\2-\3 \4"),
    (r"^(\d{4})(\d\d)(\d\d)( |$)", r"\1-\2-\3\4"),
    (r"^(\d{4})年(\d\d?)月(\d\d?)日", r"\1-\2-\3"),
    (r"^(\d{4})[-/](\d{3})([t :]\d\d?:)", r"\1-#0-\2\3"),  # month 0, for a day of the year
    (r"^(\d{4}-\d\d)$", r"\1-01"),
)
_MONTH_NAMES = [
    (rf"^([^:]*[^:a-zäéû])?(?:{names})[a-zäéû]*\.?", rf"\1#{number}")
    for number, names in enumerate(_MONTHS, start=1)
]
HOUR_RANGE = r"^([012]\d) ?- ?[012]\d$"
_BARE_NUMBER = r"^['=\"]*[-+\d]\d*[.,]?\d*\"?$"
_CLOCK_PATTERN = re.compile(
    rf"^(?=.*:|.*m){_CLOCK}(?:(?:-|{_UNTIL})\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)?$"
)


def _fields(text: Any) -> Any:
    text = pc.utf8_lower(text)
    parts = pc.extract_regex(text, _STAMP)
    odd = pc.and_(parts.is_null(), pc.match_substring_regex(text, r"\d.*\d"))
    if not len(respelt := text.filter(odd)):
        return parts
    for pattern, replacement in (*_RESPELLINGS, *_MONTH_NAMES):
        respelt = pc.replace_substring_regex(respelt, pattern, replacement)
    return pc.extract_regex(pc.replace_with_mask(text, odd, respelt), _STAMP)


def look_like_dates(cells: list[str]) -> Bools:
    """Which cells have the form of a date, with or without a time. Bare digits do not count."""
    text = pa.array(cells, pa.string())
    lengths = pc.utf8_length(text).to_numpy()
    bare = pc.match_substring_regex(text, _BARE_NUMBER).to_numpy(zero_copy_only=False)
    found = (lengths >= 7) & (lengths < 90) & ~bare
    if found.any():
        found[found] = _fields(text.filter(found)).is_valid().to_numpy(zero_copy_only=False)
    return np.asarray(found)


def is_clock(cell: str) -> bool:
    return bool(
        _CLOCK_PATTERN.match(cell.lower()) or re.match(HOUR_RANGE, cell.replace("\xa0", " "))
    )


@dataclass(frozen=True)
class Reading:
    """A column's times under each possible order of day, month and year."""

    times: dict[str, Ints]  # INVALID where that order gives no real date
    date_like: Bools
    zoned: Bools
    dotted: bool = False
    abbreviation: str = ""  # of a zone, in the first row that has one


def compose(year: Floats, month: Floats, day: Floats, seconds: Floats) -> Ints:
    """Calendar fields as microseconds, or INVALID where they make no date."""
    with np.errstate(invalid="ignore", over="ignore"):
        real = (year >= 1700) & (year <= 2250) & (month >= 1) & (month <= 12) & (day >= 1)
        real &= (day <= 31) & (np.abs(seconds) < 1e6) & ((year + month + day) % 1 == 0)
        count = np.where(real, (year - 1970) * 12 + month - 1, 0)
    months = count.astype(int).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.where(real, day - 1, 0).astype(int)
    real &= days.astype("datetime64[M]") == months
    clock = np.where(real, seconds * SECOND, 0).round().astype(int)
    return np.where(real, days.astype(int) * DAY + clock, INVALID)


def compose_ordinal(year: Floats, day: Floats, seconds: Floats) -> Ints:
    """The same for a day of the year, which counts from 1."""
    ones = np.ones(len(year))
    start = compose(year, ones, ones, seconds)
    length = 365 + ((year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0)))
    real = (start != INVALID) & (day >= 1) & (day <= length) & (day % 1 == 0)
    return np.where(real, start + np.where(real, day - 1, 0).astype(int) * DAY, INVALID)


def parse_text(text: Any, zone: str | None = None) -> Reading:
    """Read written dates. Those with an offset come back in UTC.

    `zone` is the user's, whose abbreviations take precedence. An unknown one is passed over.
    """
    everywhere = np.ones(len(text), dtype=bool)
    for utc in (None, "UTC"):
        try:  # all ISO 8601: the quick and usual case
            times = text.cast(pa.timestamp("ns", utc)).cast(pa.int64()).to_numpy() // 1000
            return Reading({"ymd": times}, everywhere, everywhere & bool(utc))
        except pa.ArrowInvalid:
            continue
    parts = _fields(text)

    @cache
    def word(name: str) -> Any:
        return pc.fill_null(pc.struct_field(parts, name), "")

    @cache
    def number(name: str, prefix: str = "0") -> Floats:
        digits = pc.binary_join_element_wise(prefix, pc.utf8_ltrim(word(name), "#"), "")
        return np.asarray(digits.cast(pa.float64()).to_numpy())

    @cache
    def starts(name: str, letters: str) -> Bools:
        return np.asarray(pc.starts_with(word(name), letters).to_numpy(zero_copy_only=False))

    @cache
    def length(name: str) -> Ints:
        return np.asarray(pc.utf8_length(word(name)).to_numpy())

    hour, minute, second = number("hour"), number("minute"), number("second")
    halved = length("half") > 0
    real = (minute < 60) & (second < 61) & (hour <= np.where(halved, 12, 24))
    real &= (hour < 24) | (minute + second == 0)
    hour = np.where(halved, hour % 12 + 12 * starts("half", "p"), hour)
    known = offsets_h(zone)
    named = pc.fill_null(pc.index_in(word("zone"), pa.array(list(known))), -1).to_numpy()
    offset_h = np.where(length("sign") > 0, 0, np.array([*known.values(), 0])[named])
    offset_h = offset_h + np.where(starts("sign", "-"), -1, 1) * (number("zh") + number("zm") / 60)
    seconds = (hour - offset_h) * 3600 + minute * 60 + second + number("part", "0.")
    seconds = np.where(real, seconds, np.nan)

    def dated(year: str, month: str, day: str) -> Ints:
        value = number(year)
        value = np.where(length(year) == 2, value + np.where(value < 70, 2000, 1900), value)
        wrong = starts(year, "#") | starts(day, "#")
        return compose(np.where(wrong, 0, value), number(month), number(day), seconds)

    orders = {"dmy": dated("c", "b", "a"), "mdy": dated("c", "a", "b"), "ymd": dated("a", "b", "c")}
    if (ordinal := starts("b", "#0")).any():
        by_day = compose_ordinal(number("a"), number("c"), seconds)
        orders["ymd"] = np.where(ordinal, by_day, orders["ymd"])
    # A four-digit year in front is the same date whatever the other rows are.
    times = {o: np.where(length("a") == 4, orders["ymd"], each) for o, each in orders.items()}
    date_like = parts.is_valid().to_numpy(zero_copy_only=False)
    zoned = (named >= 0) | (length("sign") > 0)
    lettered = np.flatnonzero((length("zone") > 0) & (length("sign") == 0))
    abbreviation = word("zone")[lettered[0]].as_py() if len(lettered) else ""
    return Reading(times, date_like, zoned, bool(starts("mark", ".").any()), abbreviation)


def _irregularity(times: Ints) -> int:
    """How many steps between the distinct times differ from the usual one."""
    distinct = np.unique(times[:2_000_000])
    as_dates = pd.DatetimeIndex(distinct.astype("datetime64[us]"))
    monthly = len(set(as_dates.day)) == 1 and len(np.unique(distinct % DAY)) == 1
    steps = np.diff(as_dates.year * 12 + as_dates.month if monthly else distinct)
    if not len(steps):
        return 0
    return int((steps > 20 * np.median(steps)).sum() + (np.diff(times[:2_000_000]) < -DAY).sum())


def choose_order(
    candidates: dict[str, Ints], dotted: bool, example: str, usual: str | None = None
) -> tuple[str, str | None]:
    """Pick among orders that all give real dates. Return the order and a note on why."""
    first = next(iter(candidates))
    if all(np.array_equal(times, candidates[first]) for times in candidates.values()):
        return first, None
    if dotted and "dmy" in candidates:
        return "dmy", None
    breaks = {order: _irregularity(times) for order, times in candidates.items()}
    best = [order for order in breaks if breaks[order] == min(breaks.values())]
    if usual and len(best) > 1 and usual in best:
        return usual, f"dates read as {usual}, as in training (--date-order overrides)"
    if len(best) > 1 and "ymd" in best:  # a short year in front is rare; it needs evidence
        best.remove("ymd")
    if len(best) == 1 or np.array_equal(candidates[best[0]], candidates[best[1]]):
        return best[0], f"dates read as {best[0]}, which makes them even (--date-order overrides)"
    raise InputError(
        f"{example} may be day-first or month-first; set --date-order dmy or --date-order mdy"
    )


def numeric_unit(
    name: str, typical: float, default: str | None = "elapsed seconds"
) -> tuple[float, float, str]:
    """For times given as numbers, return microseconds per unit, the zero, and a description."""
    for unit, scale in (("ns", 1e-3), ("µs", 1.0), ("ms", 1e3), ("s", 1e6)):
        if 1e8 * SECOND <= typical * scale < 5e9 * SECOND:
            return scale, 0.0, f"Unix time in {unit}"
    words = set(re.findall(r"[a-z]+", name.lower()))
    for unit, scale, names in (
        ("milliseconds", 1e3, {"ms"}),
        ("seconds", SECOND, {"s", "sec", "second", "seconds"}),
        ("minutes", 60 * SECOND, {"min", "minute", "minutes"}),
        ("hours", HOUR, {"h", "hr", "hour", "hours"}),
        ("days", DAY, {"d", "day", "days"}),
    ):
        if words & names:
            return scale, 0.0, f"elapsed {unit}"
    if 25_000 <= typical < 80_000:
        return DAY, -25569.0 * DAY, "spreadsheet day numbers"
    return SECOND, 0.0, default or ""
