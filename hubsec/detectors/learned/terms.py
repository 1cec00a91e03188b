"""The quantities from which a channel can be predicted, worked out row by row.

Each row has a vector of terms: the constant 1, then one block of all channels for each of
NOW, LAST, EARLIER, TREND, USUAL and USUAL_LAST. All are standardised, and NaN where unknown.
Only the first release's models use TREND; with a `trend_rate` of 0 it stays unknown.
"""

from typing import Any, NamedTuple

import numpy as np

from hubsec.formats.archive import shaped
from hubsec.optimize.compiling import compiled
from hubsec.support import Bools, Floats, Memory

NOW, LAST, EARLIER, TREND, USUAL, USUAL_LAST = range(6)
BLOCKS = 6
MEAN, WEIGHT, PAUSED = range(3)  # the rows of a run's "trend", a running mean of each channel
LINKED = 3.5  # usual steps; a longer gap cuts a row off from the one before
_GRAINS = 7  # rounding is followed down to this many decimals


class Scaling(NamedTuple):
    """How readings become terms."""

    differenced: Bools  # counters and wandering channels enter by their change per step
    counter: Bools
    mean: Floats
    deviation: Floats
    usual: Floats  # slots of the day or week, by channels
    decimals: Floats  # how finely the training file was rounded
    trend_rate: float

    @classmethod
    def restore(cls, stored: dict[str, Any], count: int) -> "Scaling":
        differenced, counter, mean, deviation, decimals = (
            shaped(stored[name], count)
            for name in ("differenced", "counter", "mean", "deviation", "decimals")
        )
        usual, rate = shaped(stored["usual"], -1, count), float(stored["trend_rate"])
        if not min(len(usual), deviation.min()) > 0:
            raise ValueError("the scaling must be positive")
        return cls(differenced != 0, counter != 0, mean, deviation, usual, decimals, rate)


def start(channels: int) -> Memory:
    terms = np.full(1 + BLOCKS * channels, np.nan)
    terms[0] = 1.0
    return {
        "terms": terms,
        "reading": np.full(channels, np.nan),
        "trend": np.zeros((3, channels)),
        "decimals": np.full(channels, -1.0),  # the finest seen so far; -1 before any
        "time": np.full(1, np.nan),
    }


@compiled()
def decimals_of(value: float, known: float) -> float:
    """The decimals that `value` needs, but no fewer than `known`. Zero tells nothing."""
    if value == 0 or np.isnan(value):
        return known
    decimals = max(known, 0.0)
    while decimals < _GRAINS:
        shifted = value * 10.0**decimals
        if abs(shifted - np.rint(shifted)) <= 1e-9 * abs(shifted):
            break
        decimals += 1
    return decimals


@compiled()
def advance(
    row: Floats,
    steps: float,
    slot: int,
    scaling: Scaling,
    terms: Floats,
    last: Floats,
    trend: Floats,
) -> None:
    """Move `terms` on to a row that comes `steps` usual steps after the one before."""
    count, linked = len(row), steps < LINKED  # NaN, for a first row, is not linked either
    for i in range(count):
        now, was = 1 + i, terms[1 + i]
        if not np.isnan(was) and not trend[PAUSED, i]:
            trend[WEIGHT, i] += 1
            trend[MEAN, i] += (was - trend[MEAN, i]) * max(scaling.trend_rate, 1 / trend[WEIGHT, i])
        value = row[i]
        if scaling.differenced[i]:
            value = (row[i] - last[i]) / steps if linked else np.nan
            if scaling.counter[i] and row[i] < 0.1 * last[i]:  # it started over
                value = np.nan
        last[i] = row[i]
        terms[now + EARLIER * count] = terms[now + LAST * count] if linked else np.nan
        terms[now + LAST * count] = was if linked else np.nan
        value = (value - scaling.mean[i]) / scaling.deviation[i]
        terms[now] = value if np.isnan(value) else min(max(value, -1e6), 1e6)
        terms[now + TREND * count] = (
            trend[MEAN, i] if trend[WEIGHT, i] * scaling.trend_rate > 0.5 else np.nan
        )
        terms[now + USUAL_LAST * count] = terms[now + USUAL * count] if linked else np.nan
        terms[now + USUAL * count] = scaling.usual[slot, i]


@compiled()
def tabulate(
    values: Floats, steps: Floats, slots: np.ndarray, scaling: Scaling, every: int
) -> Floats:
    """The terms of each `every`-th row."""
    count = values.shape[1]
    terms = np.full(1 + BLOCKS * count, np.nan)
    last = np.full(count, np.nan)
    trend = np.zeros((3, count))
    terms[0] = 1.0
    table = np.empty(((len(values) + every - 1) // every, len(terms)))
    for t in range(len(values)):
        advance(values[t], steps[t], slots[t], scaling, terms, last, trend)
        if t % every == 0:
            table[t // every] = terms
    return table


@compiled()
def finest(values: Floats) -> Floats:
    """The decimals to which each column is written."""
    found = np.zeros(values.shape[1])
    for row in values:
        for i, value in enumerate(row):
            found[i] = decimals_of(value, found[i])
    return found
