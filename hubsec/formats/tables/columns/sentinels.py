"""Numbers that loggers write in place of a reading, such as -9999."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hubsec.errors import counted, some
from hubsec.formats.tables.clock.clock import BAD
from hubsec.formats.tables.columns.values import as_number
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.options import TableOptions
from hubsec.support import Floats

NONE = "none"  # as a value of --missing, it turns off the codes that are known without it
_NINES = [float("9" * whole + part) for whole in range(2, 10) for part in ("", ".9", ".99", ".999")]
_LIMITS = [-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1]
_CERTAIN = [*(-nines for nines in _NINES), *_LIMITS, -999.25, -7999, -6999, -8888]
# A forger may well write these, so for a model they count only if its history had them.
_DOUBTFUL = [*(nines for nines in _NINES if nines >= 999), 7999]
_HUGE = 1e30


class Sentinels:
    """Finds the codes among readings, piece by piece.

    A code counts as missing if the channel's other values stay far from it, or if it comes far
    more often than the values around it.
    """

    def __init__(self, options: TableOptions, usual: Conventions) -> None:
        self._given = options.missing or tuple(m for m in usual.missing if "?" not in m)
        self._named = [n for n in map(as_number, self._given) if not np.isnan(n)]
        seen = [as_number(each[:-1]) for each in usual.missing if each.endswith("?")]
        codes = [*_CERTAIN, *(c for c in _DOUBTFUL if not usual.channels or c in seen)]
        self._automatic = NONE not in self._given
        self._codes = np.unique([*codes, *np.array(codes, np.float32)] if self._automatic else [])
        self._ranges: dict[str, tuple[float, float]] = {}
        self._found: Counter[tuple[float, str]] = Counter()
        self._suspected: dict[float, dict[str, None]] = {}  # kept, but worth a note

    @property
    def given(self) -> tuple[str, ...]:
        """What the user has named as missing, now or in training."""
        return self._given

    def remembered(self) -> tuple[str, ...]:
        """The user's codes, and with a question mark those doubtful ones that were found."""
        found = sorted({code for code, _ in self._found if code in _DOUBTFUL})
        return (*self._given, *(f"{code:.12g}?" for code in found))

    def mark(self, names: Sequence[str], values: Floats) -> None:
        """Replace the codes in each named column with `BAD`."""
        if not len(values):
            return
        lows, highs = np.fmin.reduce(values).tolist(), np.fmax.reduce(values).tolist()
        for column, name, low, high in zip(values.T, names, lows, highs, strict=False):
            if self._named or low <= -99 or high >= 999:
                low, high = self._mark_column(name, column, low, high)
            for end in (low, high) if self._automatic else ():
                round_ = (end == -1 or abs(end) >= 99) and float(end).is_integer()
                if round_ and _recurs_apart(end, column):
                    self._suspected.setdefault(end, {})[name] = None
            known = self._ranges.get(name, (np.inf, -np.inf))
            self._ranges[name] = min(known[0], low), max(known[1], high)

    def _mark_column(self, name: str, column: Floats, low: float, high: float) -> Sequence[float]:
        """Return the range of the values that are no codes."""
        codes = [*self._named, *self._codes[(self._codes >= low) & (self._codes <= high)]]
        if self._automatic and max(-low, high) >= _HUGE:
            codes += np.unique(column[np.isfinite(column) & (np.abs(column) >= _HUGE)]).tolist()
        suspect = np.isin(column, codes)
        if not suspect.any() and np.isfinite([low, high]).all():
            return low, high
        others = column[~suspect & np.isfinite(column)]
        known = self._ranges.get(name, (np.inf, -np.inf))
        low, high = others.min(initial=known[0]), others.max(initial=known[1])
        for code, count in zip(*np.unique(column[suspect], return_counts=True), strict=True):
            certain = code in self._named or abs(code) >= _HUGE or (code, name) in self._found
            if certain or _stands_out(code, count, others, low, high):
                column[column == code] = BAD
                self._found[float(code), name] += int(count)
        return low, high

    def notes(self) -> list[str]:
        by_code: dict[str, Counter[str]] = {}
        for (code, name), count in self._found.items():
            by_code.setdefault(f"{code:.10g}", Counter())[name] += count
        return [
            f"{code} marks a missing value in {counted(cells.total(), 'cell')} of {some(cells)}"
            + (" (--missing none keeps it)" if float(code) not in self._named else "")
            for code, cells in list(by_code.items())[:10]
        ] + [
            f"{code:.10g} recurs far from the other values of {some(names)}, and is kept; if it "
            f"marks a missing value, set --missing {code:.10g}"
            for code, names in list(self._suspected.items())[:3]
        ]


def _recurs_apart(value: float, column: Floats) -> bool:
    """Whether a channel's highest or lowest value comes again, with none other near it."""
    same = column == value
    if np.count_nonzero(same) < 2:
        return False
    others = column[~same & np.isfinite(column)]
    if len(np.unique(others[:1000])) < 10:
        return False
    return bool(np.abs(others - value).min() > np.ptp(others))


def _stands_out(code: float, count: int, others: Floats, low: float, high: float) -> bool:
    """Whether a code is no reading, beside `others` that range from `low` to `high`."""
    if low > high:  # nothing else has been seen
        return code not in _DOUBTFUL
    if code > 0:
        return high < code / 2
    if code > -999:
        return low > code / 2 and low - code > (high - low) / 4
    if low > code / 2:
        return True
    if len(others) >= 50 and (others % 1 == 0).mean() < 0.5 and code % 1 == 0 and count >= 3:
        return True  # a whole number again and again, among fractions
    near = others[np.abs(others / code - 1) < 0.05]
    return bool(count >= 5 and count > 10 * len(near) / max(len(np.unique(near)), 1))
