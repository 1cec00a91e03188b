"""How far each channel may go before a check fails, as its history shows."""

from typing import Any, NamedTuple

import numpy as np

from hubsec.detectors.checks import replay
from hubsec.detectors.checks.stuck import (
    GRAINS,
    RESTS,
    STALE_AFTER,
    rest_limit,
    resting_values,
    run_limit,
    runs,
    stale_rows,
)
from hubsec.detectors.learned.terms import finest
from hubsec.formats.archive import shaped
from hubsec.support import DAY_S, Floats
from hubsec.system.stream import Stream, is_counter

CALM_PENALTY = 3.0  # calm rows that one lively row cancels
_CALM_SHARE = 0.4  # of the median bend; a fifth of normal noise stays below it
_LEAST_SILENCE = 24
_LEAST_REPLAY = 8


class Limits(NamedTuple):
    """One value for each channel, unless stated. Lengths are in rows, and infinite if unchecked."""

    decimals: Floats  # how finely the history was rounded
    run: Floats  # of equal readings; by channels and the decimals that a file is rounded to
    rests: Floats  # channels by the values at which they rest
    rest: Floats  # of equal readings there
    stale: Floats  # of repeated rows; one value for all
    bend: Floats  # a second difference below this is calm
    size: Floats  # the median magnitude; smaller readings may be calmer in proportion
    full: Floats  # a magnitude that a tenth of the readings pass; a unit runs steadily there
    calm: Floats
    replay: Floats
    silence: Floats
    low: Floats
    high: Floats

    @classmethod
    def restore(cls, stored: dict[str, Any], count: int) -> "Limits":
        shapes = {"run": (count, GRAINS), "rests": (count, RESTS), "stale": (1,)}
        return cls(
            *(shaped(stored[n], *shapes.get(n, (count,)), finite=False) for n in cls._fields)
        )


def fit_limits(history: Stream, screened: Stream) -> Limits:
    """From a history as it was read, and the same without its stuck stretches."""
    values, count = np.ascontiguousarray(screened.values), len(screened.channels)
    columns, decimals = [column[np.isfinite(column)] for column in values.T], finest(values)
    rests = np.array([resting_values(column) for column in columns])
    run = np.empty((count, GRAINS))
    for i, column in enumerate(columns):
        run[i] = run_limit(column, rests[i])
        for places in range(int(decimals[i])):
            run[i, places] = run_limit(column[-50_000:].round(places), rests[i].round(places))
    run = np.maximum.accumulate(run[:, ::-1], axis=1)[:, ::-1].copy()
    bend, size, calm = np.array([_calmness(c, r) for c, r in zip(columns, rests, strict=True)]).T
    seasonal = len(values) * screened.step_s >= 330 * DAY_S
    low, high = np.array([_range(column, seasonal) for column in columns]).T
    return Limits(
        decimals,
        run,
        rests,
        np.array([rest_limit(c, r, history.step_s) for c, r in zip(columns, rests, strict=True)]),
        np.array([_stale_limit(history.values)]),
        bend.copy(),
        size.copy(),
        np.array([np.quantile(np.abs(np.append(c, 0.0)), 0.9) for c in columns]),
        np.where(np.isfinite(run[:, -1]), calm, np.inf),
        _replay_limits(values),
        np.array([_silence_limit(column) for column in history.values.T]),
        low.copy(),
        high.copy(),
    )


def _stale_limit(values: Floats) -> float:
    """A feed that has stalled three times in the history has that habit."""
    found = runs(stale_rows(values).astype(float))
    lengths = np.sort(found.length[found.value > 0])
    return 1.5 * float(lengths[-3]) if len(lengths) >= 3 else 2.0 * STALE_AFTER


def _calmness(column: Floats, rests: Floats) -> tuple[float, float, float]:
    """The bend below which a row is calm, the usual magnitude, and the limit of calm rows."""
    column = column[~np.isin(column, rests)]
    if len(column) < 100:
        return 0.0, 1.0, np.inf
    bends, size = np.abs(np.diff(column, 2)), float(np.median(np.abs(column))) or 1.0
    bend = _CALM_SHARE * float(np.median(bends))
    calm = bends <= bend * np.minimum(np.abs(column[2:]) / size, 1.0)
    # Page's CUSUM, as the rise of a running sum above its lowest value so far.
    total = np.cumsum(np.append(0.0, np.where(calm, 1.0, -CALM_PENALTY)))
    longest = float((total - np.minimum.accumulate(total)).max())
    return bend, size, 3 * longest + 12 if bend > 1e-9 * size else np.inf


def _replay_limits(values: Floats) -> Floats:
    """Schedules and coarse readings repeat themselves, and are not checked."""
    count = values.shape[1]
    record, following = replay.new_record(count, len(values)), replay.start(count)["following"]
    lengths = replay.repeated(values, record, following, replay.new_record(count, 0), len(values))
    varied = np.array([len(np.unique(c[np.isfinite(c)][-20_000:])) >= 50 for c in values.T])
    # One copied stretch in the history is no habit, so the limit goes by the third longest.
    peaks = np.where(np.diff(lengths, axis=0, append=0) < 0, lengths, 0)
    habit = np.sort(peaks, axis=0)[-3]
    repetitive = (lengths >= _LEAST_REPLAY).mean(axis=0) > 0.2
    return np.where(varied & ~repetitive, _LEAST_REPLAY + 3.0 * habit, np.inf)


def _silence_limit(column: Floats) -> float:
    found = runs(np.isnan(column).astype(float))
    gaps = found.length[1:][found.value[1:] > 0]  # a meter that was fitted late was not silent
    return max(2.0 * float(gaps.max(initial=0)), _LEAST_SILENCE)


def _range(column: Floats, seasonal: bool) -> tuple[float, float]:
    """The known range, widened by half, and by more if the history's level was still moving."""
    if len(column) < 16 or is_counter(column) or np.ptp(column) <= 1e-9 * np.abs(column).max():
        return -np.inf, np.inf
    moving = np.var([part.mean() for part in np.array_split(column, 8)]) / column.var()
    room = 0.5 if seasonal else 1.0 + (10 if len(column) < 2000 else 2.5) * moving
    return column.min() - room * np.ptp(column), column.max() + room * np.ptp(column)
