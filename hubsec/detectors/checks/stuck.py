"""Runs of equal readings: which are natural for a channel, and which mean a stuck meter."""

from typing import NamedTuple

import numpy as np

from hubsec.support import DAY_S, Bools, Floats, Ints

GRAINS = 8  # roundings that are told apart: 0 to 7 decimals
RESTS = 3  # values at which one channel may rest
STALE_AFTER = 3  # repeats of a whole row, from which it is taken as no news
_SHORTEST_STUCK = 12
_STUCK_FACTOR = 5.0  # a stuck run is this many times longer than the channel's long runs
_EPISODES = 5  # a value must recur this often to be a place of rest
_CHANCE = 1e-7  # of reaching the limit, if repeats were independent


class Runs(NamedTuple):
    """Each run of equal values: its first position, its length and its value."""

    first: Ints
    length: Ints
    value: Floats


def runs(values: Floats) -> Runs:
    first = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    return Runs(first, np.diff(first, append=len(values)), values[first])


def _longest(lengths: Ints, rank: int = 1) -> int:
    """The `rank`-th longest, or the shortest if there are fewer."""
    return int(np.sort(lengths)[-min(rank, len(lengths))]) if len(lengths) else 0


def resting_values(values: Floats) -> Floats:
    """Where a channel stays by its nature, padded with NaN: when off, or at either limit."""
    found, rests = runs(values), []
    for value in dict.fromkeys((0.0, values.min(), values.max()) if len(values) else ()):
        there = found.value == value
        recurs = (found.length[there] >= (1 if value == 0 else 3)).sum() >= _EPISODES
        # A heating or cooling load comes close to zero before it stops for the season.
        near = (values != 0) & (np.abs(values) < 0.1 * np.quantile(np.abs(values), 0.95))
        fades = value == 0 and near.mean() > 0.005
        if recurs or fades or found.length[there].sum() > 0.5 * len(values):
            rests.append(value)
    return np.array([*rests, *[np.nan] * (RESTS - len(rests))])


def _regular(lengths: Ints) -> bool:
    """Whether rests come often and are much alike, as nights are for a PV meter."""
    return len(lengths) >= 30 and 3 <= _longest(lengths, 10) <= 1.5 * _longest(lengths, 30)


def _by_chance(lengths: Ints) -> float:
    """A length that independent repeats, as frequent as these, all but never reach."""
    return float(np.log(_CHANCE) / np.log(max(1 - 1 / lengths.mean(), 0.05)))


def stuck_runs(values: Floats) -> list[slice]:
    """The runs that are far longer than the channel's other long runs."""
    found = runs(values)
    resting = np.isin(found.value, resting_values(values))
    moving, rests = found.length[~resting], found.length[resting]
    stuck = np.zeros(len(resting), dtype=bool)
    if len(moving) >= 30:
        usual = _longest(moving, max(10, len(moving) // 200))
        stuck |= ~resting & (
            found.length >= max(_STUCK_FACTOR * usual, _SHORTEST_STUCK, _by_chance(moving))
        )
    if _regular(rests):
        stuck |= resting & (found.length >= 2 * _STUCK_FACTOR * _longest(rests, 10))
    pairs = zip(found.first[stuck].tolist(), found.length[stuck].tolist(), strict=True)
    return [slice(first, first + length) for first, length in pairs]


def run_limit(values: Floats, rests: Floats) -> float:
    """How many equal readings, away from any rest, make a meter frozen."""
    found = runs(values)
    lengths = found.length[~np.isin(found.value, rests)]
    if len(lengths) < 30:
        return np.inf
    if lengths.mean() > 10:  # a set point or a state
        return np.inf
    habit = (1.5 if lengths.mean() < 2 else 4) * _longest(lengths)
    return float(np.ceil(max(habit, _by_chance(lengths), 8)))


def rest_limit(values: Floats, rests: Floats, step_s: float) -> float:
    """The same at a rest. It leaves room for a winter's night after a summer's history."""
    found = runs(values)
    lengths = found.length[np.isin(found.value, rests)]
    return max(4.0 * _longest(lengths), 3 * DAY_S / step_s) if _regular(lengths) else np.inf


def stale_rows(values: Floats) -> Bools:
    """Mark the rows that only repeat the one before, as when a historian's feed is down."""
    same, known = np.diff(values, axis=0, prepend=np.nan) == 0, np.isfinite(values)
    restless = same.sum(axis=0) < 0.5 * known.sum(axis=0)
    rests = np.array([resting_values(column[np.isfinite(column)]) for column in values.T])
    moving = restless & known & ~(values[:, :, None] == rests).any(axis=2)
    stale = (same | ~known).all(axis=1) & (moving.sum(axis=1) >= 2)
    found = runs(stale * 1.0)
    return np.repeat((found.value > 0) & (found.length >= 2 * STALE_AFTER), found.length)
