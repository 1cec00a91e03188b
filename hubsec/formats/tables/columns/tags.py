"""Finds the columns that name the meter in a long table, by what they do to its series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hubsec.formats.tables.columns.helpers import is_identifier_name
from hubsec.support import Floats, Ints

TAG_NAME = re.compile(
    r"_?(?:tag|channel|sensor|meter|register|point|variable|signal|series|metric|entity|parameter"
    r"|name|key|id|kanal|messstelle|device|item|var|path|topic|field|data source)"
    r"(?:[ _]?(?:name|id|no|path))?",
    re.IGNORECASE,
)
METER_NAME = re.compile(r"(?:meter|sensor|device|tag)(?:[ _]?(?:name|id|no))?$", re.IGNORECASE)
_LIKE_TAG_NAME = re.compile(
    r"tag|name|path|field|code|obis|register|channel|sensor|meter|topic|node|source|station|site"
    r"|direction|measurement",
    re.IGNORECASE,
)
VALUE_NAME = re.compile(
    r"_?(?:(?:var|read|meter|int|float|double|num|numeric)[ _]?)?"
    r"(?:value|val|reading|volume|wert|messwert|waarde|valeur|valor|state)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class CodedColumn:
    """A column of words or whole numbers, as a code for each row and the text of each code."""

    index: int
    name: str
    codes: Ints
    words: Sequence[str]
    numeric: bool
    known: bool = False  # its words are the model's channels

    @property
    def named(self) -> int:
        """How much its name is that of a tag column, from 0 to 2."""
        if TAG_NAME.fullmatch(self.name):
            return 2
        return int(bool(_LIKE_TAG_NAME.search(self.name)) or is_identifier_name(self.name))


class _Fit(NamedTuple):
    """How well the series come out when rows are grouped in one way."""

    repeats: int  # rows with the time of the one before
    uneven: float  # the share of rows that are off their series' usual step
    jumps: Floats  # by column, the mean change from row to row
    before: Ints  # each row that has a successor in its series,
    after: Ints  # and that successor


def _fit(times: Ints, values: Floats, groups: Ints) -> _Fit:
    order = np.lexsort((times, groups))
    linked = np.diff(groups[order]) == 0
    before, after = order[:-1][linked], order[1:][linked]
    steps = times[after] - times[before]
    usual = pd.Series(steps).groupby(groups[after]).transform("median").to_numpy()
    with np.errstate(invalid="ignore", over="ignore"):
        changes = np.abs(values[after[:100_000]] - values[before[:100_000]])
        known = np.isfinite(changes)
        jumps = np.where(known, changes, 0.0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    uneven = (np.abs(steps - usual) >= 0.5 * usual).sum() / max(len(steps), 1)
    return _Fit(int((steps == 0).sum()), float(uneven), jumps, before, after)


def combined(groups: Ints, codes: Ints) -> Ints:
    """A code for each pair of the two, numbered in the order of first appearance."""
    return np.asarray(pd.factorize(groups * (int(codes.max(initial=0)) + 1) + codes)[0])


def choose_tags(
    times: Ints, values: Floats, indices: Sequence[int], candidates: Sequence[CodedColumn]
) -> list[CodedColumn]:
    """Return the columns that tell meters apart; none for a wide table.

    `values` has the columns of numbers, whose places in the file are `indices`.
    """
    left = [each for each in candidates if 1 < len(each.words) <= max(len(times) / 2, 20)]
    groups, chosen = np.zeros(len(times), dtype=int), list[CodedColumn]()
    now = _fit(times, values, groups) if left else None
    while now:
        troubled = now.repeats > len(times) / 10 or now.uneven > 0.2
        tried = {
            each: _fit(times, values, combined(groups, each.codes))
            for each in left
            if troubled or not each.numeric or each.named
        }
        better = [
            each
            for each, fit in tried.items()
            if _tells_meters_apart(each, now, fit, np.not_equal(indices, each.index))
        ]
        if not better:
            break
        best = min(
            better,
            key=lambda c: (
                tried[c].repeats,
                not c.known,
                round(tried[c].uneven * 4),
                c.numeric,
                -c.named,
                len(c.words),
            ),
        )
        chosen.append(best)
        left.remove(best)
        groups, now = combined(groups, best.codes), tried[best]
    return chosen


def _tells_meters_apart(column: CodedColumn, now: _Fit, then: _Fit, others: np.ndarray) -> bool:
    """Whether splitting by this column, from `now` to `then`, makes the series more regular.

    That is: fewer repeated times, more even steps, or values that jump less.
    """
    rows, worded = len(column.codes), not column.numeric
    if not others.any() or len(then.after) < min(rows / 2, rows - 20):
        return False
    if now.repeats > rows / 10 and then.repeats <= 0.8 * now.repeats:
        # Any meter's readings would part rows of one time, but not into even series.
        even = then.repeats <= now.repeats / 50 and then.uneven < 0.2
        return worded or column.named > 0 or (even and len(then.after) >= 2 * rows / 3)
    if now.repeats and not then.repeats and worded and column.named and others.sum() == 1:
        return True
    switches = int((column.codes[now.before] != column.codes[now.after]).sum())
    if switches < 2 * len(column.words) or then.repeats < now.repeats / 2 < 4:
        return False  # a state that changes now and then, or a mark on a clock change
    moving = others & (now.jumps > 0)
    smoother = moving.any() and (then.jumps[moving] < now.jumps[moving] / 3).mean() > 0.5
    if now.uneven <= 0.2:  # only meters that take turns on an even clock are left
        turns = switches > 0.9 * len(now.after) and then.uneven <= 0.2
        return bool(turns and (worded or column.named) and (smoother or column.named == 2))
    if then.uneven < min(now.uneven - 0.2, 0.2) or (worded and column.named):
        return True
    switch = set(column.words) <= {"0", "1"} and not column.named
    return bool(smoother and not switch and (column.named or switches > 0.3 * len(now.after)))
