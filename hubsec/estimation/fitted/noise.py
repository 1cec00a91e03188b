"""Measures the meters' noise, and how the plant moves, from differences between nearby rows.

Sizes are tables over the knots. Where the history has no readings they grow from the nearest size
that was seen, and for a meter that was always idle they are the nominal ones.
"""

from dataclasses import dataclass

import numpy as np

from hubsec.estimation.fitted.curves import KNOTS, Curves, look_up, sums_of
from hubsec.estimation.fitted.habits import DEMAND, LINE, QUICK_S, SLOTS, UNIT, slots_of
from hubsec.support import HOUR_S, Bools, Floats, Ints, generator

_MOST_SAMPLES = 15_000
_ENOUGH = 30  # differences at a knot
_CAP = 16.0  # a squared difference counts as at most this many variances
_FINEST = 5e-5  # of full scale; no meter is trusted beyond this
_LAG = 16  # rows after which noise has forgotten itself
_EDGES = (KNOTS[1:] + KNOTS[:-1]) / 2


class _Samples:
    """Sorts samples of each meter by the knot that lies nearest to their reading."""

    def __init__(self, shares: Floats, known: Bools) -> None:
        self.known, self.shares = known, np.ascontiguousarray(np.nan_to_num(shares))
        self._cells = np.searchsorted(_EDGES, self.shares) + len(KNOTS) * np.arange(known.shape[1])
        self.counts = self.total(known)

    def total(self, values: Floats | Bools) -> Floats:
        """Meters by knots: the sum of the known values."""
        weights = np.where(self.known, values, 0.0).ravel()
        size = self.known.shape[1] * len(KNOTS)
        totals = np.bincount(self._cells.ravel(), weights, size)
        return np.asarray(totals, dtype=float).reshape(-1, len(KNOTS))

    def read(self, shape: Floats, factors: Floats) -> Floats:
        """Each sample's deviation: `shape` at its reading, times the factor of its knot."""
        return np.asarray(look_up(shape, self.shares) * factors.ravel()[self._cells])

    def correction(self, found: Floats, expected: Floats) -> Floats:
        """Meters by knots: the factor on deviations that would give the variances `found`."""
        found, expected = self.total(found), self.total(expected)
        overall = (found.sum(axis=1) + 1e-12) / (expected.sum(axis=1) + 1e-12)
        # A knot with few samples leans on the meter's overall ratio.
        ratio = (found + 1e-12) / (expected + 1e-12) * self.counts + overall[:, None] * _ENOUGH
        return np.asarray(np.sqrt(ratio / (self.counts + _ENOUGH)))

    def spread_of(self, differences: Floats, shape: Floats, least: Floats) -> Floats:
        """The deviation of the differences as a table, with outliers capped."""
        factors, squares = np.ones(shape.shape), np.nan_to_num(differences) ** 2
        for _ in range(6):
            ratios = np.minimum(squares / self.read(shape, factors) ** 2, _CAP)
            factors = np.maximum(
                factors * self.correction(ratios, np.ones(1)), least[:, None] / shape
            )
        return shape * factors

    def completed(self, table: Floats, nominal: Floats) -> Floats:
        """Replace the knots that the history hardly visits."""
        table, size = table.copy(), np.maximum(np.abs(KNOTS), 0.2)
        for meter, seen in enumerate(self.counts >= _ENOUGH):
            if not seen.any():
                table[meter] = np.maximum(table[meter], nominal[meter])
                continue
            at = np.flatnonzero(seen)
            distance = np.abs(np.arange(len(KNOTS))[:, None] - at)
            nearest = at[distance.argmin(axis=1)]
            grown = table[meter, nearest] * np.maximum(size / size[nearest], 1.0)
            # Readings near zero show only the noise floor, and nothing of larger ones.
            far = (np.abs(KNOTS[nearest]) < 0.1) & (
                np.abs(KNOTS) > 2 * np.abs(KNOTS[nearest]) + 0.02
            )
            table[meter] = np.where(far, np.maximum(grown, nominal[meter]), grown)
        return table


def _capped_variance(values: Floats) -> Floats:
    """By column, with outliers capped and NaN left out."""
    squares, known = np.nan_to_num(values) ** 2, np.maximum(np.isfinite(values).sum(axis=0), 1)
    variance = squares.sum(axis=0) / known
    for _ in range(3):
        variance = np.minimum(squares, _CAP * variance).sum(axis=0) / known
    return np.asarray(variance)


@dataclass(frozen=True, eq=False)
class History:
    """Attack-free readings in the case's units, with the meters' nominal noise as a table."""

    values: Floats
    seconds: Floats
    step_s: float
    full_scale: Floats
    nominal: Floats

    def starts(self, length: int, most: int = _MOST_SAMPLES) -> Ints:
        """Rows that `length` more follow without a gap."""
        elapsed = self.seconds[length:] - self.seconds[: max(len(self.seconds) - length, 0)]
        rows = np.flatnonzero(elapsed < (1.1 * length + 0.4) * self.step_s)
        return np.sort(generator(0, "noise").permutation(rows)[:most])

    def at(self, rows: Ints) -> Floats:
        return np.asarray(self.values[rows], dtype=float)

    @property
    def least(self) -> Floats:
        return _FINEST * self.full_scale


class Noise:
    """`jitter` is how far a meter scatters from row to row, which includes quick real changes.

    `deviation` is the part that is its own error. It starts as the nominal one, and `refine`
    learns it from the equations, in which real changes cancel.
    """

    def __init__(self, history: History) -> None:
        self._history, self._rows = history, history.starts(1)
        self._pairs = before, after = history.at(self._rows), history.at(self._rows + 1)
        middle = (before + after) / 2
        self._samples = _Samples(middle / history.full_scale, np.isfinite(middle))
        self._scatter = self._scatter_of(after - before)
        self._error = np.minimum(self._scatter, history.nominal)
        self.memory = np.zeros(len(history.full_scale))

    def _scatter_of(self, differences: Floats) -> Floats:
        history = self._history
        return self._samples.spread_of(differences / 2**0.5, history.nominal, history.least)

    def _full(self, table: Floats) -> Floats:
        """A difference of two rows shows only 1 - memory of the noise's variance."""
        whole = table / np.sqrt(1 - self.memory[:, None])
        return self._samples.completed(whole, self._history.nominal)

    @property
    def deviation(self) -> Floats:
        return self._full(self._error)

    @property
    def jitter(self) -> Floats:
        return self._full(self._scatter)

    def refine(self, curves: Curves, slopes: Floats, levels: Ints) -> None:
        """Share the scatter of each equation out among its meters, by maximum likelihood."""
        history, samples, static = self._history, self._samples, len(slopes) - len(levels)
        before, after = (sums_of(curves, each) for each in self._pairs)
        squares, weights = (after - before)[:, :static] ** 2 / 2, slopes[:static] ** 2
        known = np.isfinite(squares)
        shape = np.minimum(self._scatter, 2 * history.nominal)
        factors = np.ones(shape.shape)
        for _ in range(10):
            variance = samples.read(shape, factors) ** 2
            expected = np.maximum(variance @ weights.T, 1e-300)
            found = np.where(known, np.minimum(squares / expected, _CAP), 0.0)
            factors *= samples.correction(
                found / expected @ weights * variance, known / expected @ weights * variance
            )
            self._error = np.clip(shape * factors, history.least[:, None], self._scatter)
            factors = self._error / shape
        if len(levels):  # a level's own change is its flow, and no error
            changes = self._pairs[1] - self._pairs[0]
            flowed = (before + after)[:, static:] / 2 * history.step_s / HOUR_S
            changes[:, levels] -= np.nan_to_num(flowed)
            self._error[levels] = np.minimum(self._scatter_of(changes), self._scatter)[levels]
        self._learn_memory(curves, weights * variance.mean(axis=0))

    def _learn_memory(self, curves: Curves, shares: Floats) -> None:
        """Each meter gets the lag-one correlation of its equations, as far as it weighs in them."""
        history = self._history
        rows = history.starts(_LAG)
        if len(rows) < 10 * _LAG or not len(shares):
            return
        first, next_, last = (
            sums_of(curves, history.at(rows + lag))[:, : len(shares)] for lag in (0, 1, _LAG)
        )
        near, far = _capped_variance(next_ - first), _capped_variance(last - first)
        memory = np.clip(1 - near / np.maximum(far, 1e-300), 0.0, 0.9) * (far > 0)
        shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        self.memory = (memory @ shares + 0.05 * np.median(memory)) / (shares.sum(axis=0) + 0.05)

    def busy(self) -> Floats:
        """By slot of the hour: 1 where several meters jumped in more than a few hours."""
        history, lag = self._history, 8
        if history.step_s >= QUICK_S:
            return np.zeros(SLOTS)
        rows = history.starts(lag, 80_000)
        moved = np.zeros(len(rows), dtype=bool)
        jitter = self.jitter
        for part in np.array_split(np.arange(len(rows)), len(rows) // 5000 + 1):
            before, after = history.at(rows[part]), history.at(rows[part] + lag)
            larger = np.maximum(np.abs(before), np.abs(after)) * np.sign(before + after)
            limit = 7 * look_up(jitter, larger / history.full_scale)
            moved[part] = (np.abs(after - before) > limit).sum(axis=1) >= 3
        slots = slots_of(history.seconds[rows + lag])
        counts, jumps = (np.bincount(slots, each, SLOTS) for each in (None, moved))
        often = (jumps >= 4) & (jumps > 0.04 * counts)
        hours = np.ptp(history.seconds) / HOUR_S
        # One slot more on either side, for clocks that are a little off.
        return (often | np.roll(often, 1) | np.roll(often, -1)) * float(hours >= 3)

    def wander(self, busy: Floats, role: Ints) -> Floats:
        """The deviation of each meter's random walk per row, from means that lie 64 rows apart."""
        history, length, lag = self._history, 16, 64
        if history.step_s >= QUICK_S:  # there is no walk to follow
            return self.jitter
        rows = history.starts(length + lag)
        slots = slots_of(history.seconds)
        rows = rows[busy[slots[rows[:, None] + np.arange(0, length + lag + 1, 2)]].sum(axis=1) == 0]
        if len(rows) < 10 * lag:
            return self.jitter
        first, last = (
            np.asarray(sum(history.at(rows + start + k) for k in range(length)) / length)
            for start in (0, lag)
        )
        samples = _Samples((first + last) / 2 / history.full_scale, np.isfinite(first + last))
        lasting = (1 + self.memory) / (1 - self.memory)
        averaged = 2 * self.jitter**2 * lasting[:, None] / length
        total = samples.spread_of(last - first, averaged**0.5, history.least / length) ** 2
        walk = np.sqrt(np.maximum(total - averaged, 0.02 * averaged) / (lag - length / 3))
        walk = samples.completed(walk, 0.05 * history.nominal)
        # These are means, but which units regulate changes from hour to hour. Any unit at part
        # load may, and lines carry what it does.
        part_load = np.ix_(role == UNIT, (np.abs(KNOTS) > 0.015) & (np.abs(KNOTS) < 0.95))
        walk[part_load] = walk[part_load].max(axis=1, keepdims=True)
        return np.asarray(walk * np.select([role == UNIT, role == LINE], [1.5, 2.5], 1.0)[:, None])

    def largest_steps(self, role: Ints) -> Floats:
        """Twice the largest lasting step that each demand took; no limit for other meters."""
        largest = np.full(len(role), np.inf)
        for meter in np.flatnonzero(role == DEMAND):
            column = np.array(self._history.values[:, meter], dtype=float)
            # The least of three changes over three rows, so that a lone outlier does not count.
            changes = np.abs(column[3:] - column[:-3])
            lasting = np.minimum(np.minimum(changes[2:], changes[1:-1]), changes[:-2])
            largest[meter] = 2 * np.nan_to_num(lasting).max(initial=0.0)
        return largest
