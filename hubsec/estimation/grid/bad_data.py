"""Bad data identification by the largest normalised residual (Abur and Exposito 2004, 5.7).

While a row's largest normalised residual is above a threshold, that meter is left out and the
state estimated again. Before each such step, a tripped line is tried as the cause. At the end, any
meter that fits what is left is taken back.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hubsec.estimation.grid.plausibility import Expectation
from hubsec.estimation.grid.trips import explain_zeros, fit_with
from hubsec.estimation.grid.wls import GridEstimator, GridFit
from hubsec.support import Bools, Floats, Ints

_WRONG_ROWS = 1e-3  # the share of clean rows in which the default threshold names a meter
_CONTENDERS = 8
_SUSPECT = 0.7  # of the largest residual; a meter with a smaller one is no contender
_LASTING = 4.0  # deviations of a residual's running mean
_DECISIVE = 6.0  # twice the log of odds of 20 to 1


class Diagnosis(NamedTuple):
    """Each has a row for each row of readings."""

    first: GridFit  # from all readings, with all lines in service
    last: GridFit  # without the bad meters and the tripped lines
    bad: Bools  # by meter
    instead_of: Ints  # by meter: the bad one whose error it would explain as well, or -1
    residuals: Floats  # normalised; for those two kinds, from before the bad one was left out
    tripped: Bools  # by line
    trip_gain: Floats  # how far the trips lowered J


def default_threshold(meters: int) -> float:
    """The normalised residual that the largest of so many good meters passes in 0.1% of rows."""
    return float(-ndtri(_WRONG_ROWS / (2 * meters)))


def _culprits(
    sizes: Floats, fit: GridFit, rows: Ints, expectation: Expectation | None
) -> tuple[Ints, Bools]:
    """Rows by contenders, the likeliest first; and which of these cannot be ruled out.

    `sizes` is those rows by meters of the evidence against each, in deviations.
    """
    count, each = min(_CONTENDERS, sizes.shape[1]), np.arange(len(rows))[:, None]
    meters = np.argpartition(-np.abs(sizes), count - 1, axis=1)[:, :count]
    squares = sizes[each, meters] ** 2
    # Meters that share a residual must tie, though rounding parts them.
    largest = squares.max(axis=1, keepdims=True)
    odds = np.where(squares > largest * (1 - 1e-3), largest, squares)
    if expectation:
        doubt = 1 / np.maximum(fit.sensitivity[rows[:, None], meters], 1e-100)
        errors = fit.residuals[rows[:, None], meters] * doubt
        odds += expectation.evidence(rows[:, None], meters, errors, doubt)
    odds[squares < _SUSPECT**2 * largest] = -np.inf
    order = np.lexsort((meters, -odds), axis=1)
    odds = odds[each, order]
    return meters[each, order], odds > odds[:, :1] - _DECISIVE


class _Identification:
    """The causes found so far in some rows, and the fit without them."""

    def __init__(
        self, estimator: GridEstimator, readings: Floats, deviations: Floats, threshold: float
    ) -> None:
        self._estimator, self._readings, self._deviations = estimator, readings, deviations
        self._threshold, self.first = threshold, estimator.fit(readings, deviations)
        self.fit = GridFit._make(each.copy("K") for each in self.first)
        self.bad = np.zeros(readings.shape, dtype=bool)
        self.instead_of = np.full(readings.shape, -1, dtype=np.int32)
        self.before_removal = np.zeros(readings.shape)  # the normalised residuals then
        self.opened = np.zeros((len(readings), len(estimator.circuit.lines)), dtype=bool)
        self.trip_gain = np.zeros(len(readings))

    def _refit(self, rows: Ints, bad: Bools) -> GridFit:
        readings = np.where(bad, np.nan, self._readings[rows])
        return fit_with(self._estimator, readings, self._deviations[rows], self.opened[rows])

    def explain_zeros(self, rows: Ints, least_gain: float) -> Ints:
        """Look into lines that read no flow. Returns the rows in which that found something."""
        some = slice(None) if len(rows) == len(self.bad) else rows  # saves copying everything
        readings = np.where(self.bad[some], np.nan, self._readings[some])
        known = self._deviations[some], self.opened[some], self.fit.rows(some)
        found = explain_zeros(self._estimator, readings, *known, (self._threshold, least_gain))
        if found is None:
            return rows[:0]
        rows = rows[found.rows]
        self.opened[rows], self.bad[rows] = found.opened, self.bad[rows] | found.zeroed
        self.before_removal[rows] += self.fit.residuals[rows] * found.zeroed
        self.trip_gain[rows] += found.gain
        self.fit.put(rows, found.fit)
        return rows

    def leave_out(self, rows: Ints, meters: Ints, possible: Bools) -> None:
        """Leave out the first of each row's `meters`."""
        self.bad[rows, meters[:, 0]] = True
        after = self._refit(rows, self.bad[rows])
        # A contender that still looks bad has an error of its own.
        left = np.take_along_axis(after.residuals, meters, axis=1)
        row, place = np.nonzero(possible & (np.abs(left) < _SUSPECT * self._threshold))
        cells = rows[row], meters[row, place]
        self.before_removal[cells] = self.fit.residuals[cells]
        self.instead_of[cells] = meters[row, 0]
        self.fit.put(rows, after)

    def readmit(self) -> None:
        """Among several errors a good meter can look worst. It fits again once they are gone."""
        rows = np.flatnonzero(self.bad.sum(axis=1) + self.opened.any(axis=1) > 1)
        while len(rows := rows[self.bad[rows].any(axis=1)]):
            row, meter = np.nonzero(self.bad[rows])
            row, each, bad = rows[row], np.arange(len(row)), self.bad[rows[row]]
            bad[each, meter] = False
            fit = self._refit(row, bad)
            size = np.where(fit.converged, np.abs(fit.residuals[each, meter]), np.inf)
            size[fit.objective - self.fit.objective[row] > self._threshold**2] = np.inf
            order = np.lexsort((size, row))
            best = order[np.unique(row[order], return_index=True)[1]]
            best = best[size[best] < self._threshold]
            rows, meter = row[best], meter[best]
            self.bad[rows] = bad[best]
            self.fit.put(rows, fit.rows(best))
            cleared = self.instead_of[rows] == meter[:, None]
            cleared[np.arange(len(rows)), meter] = True
            self.before_removal[rows] *= ~cleared
            self.instead_of[rows] = np.where(cleared, -1, self.instead_of[rows])


def diagnose(
    estimator: GridEstimator,
    readings: Floats,
    deviations: Floats,
    *,
    threshold: float,
    rounds: int,
    expectation: Expectation | None = None,
    least_trip_gain: float | None = None,
    running_mean: Callable[[Floats], Floats] | None = None,
) -> Diagnosis:
    """Find up to `rounds` causes in each row of `readings`, which is rows by meters.

    With a `running_mean` of the residuals, in its own deviations, a meter is also left out for an
    error that is small but lasts.
    """
    search = _Identification(estimator, readings, deviations, threshold)
    fit, rows = search.fit, np.arange(len(readings))
    for number in range(rounds if threshold < np.inf else 0):
        explained = search.explain_zeros(rows, least_trip_gain or threshold**2)
        sizes = fit.residuals[rows] if number else fit.residuals
        failing = np.abs(sizes).max(axis=1) > threshold
        if running_mean and not number:
            means = running_mean(search.first.residuals) * (fit.sensitivity > 0)
            sizes = np.where(failing[:, None], sizes, means)
            failing |= np.abs(means).max(axis=1) > _LASTING
        failing &= ~np.isin(rows, explained)
        if len(rows := rows[failing]):
            search.leave_out(rows, *_culprits(sizes[failing], fit, rows, expectation))
        if not len(rows := np.union1d(rows, explained)):
            break
    search.readmit()
    search.instead_of[search.bad] = -1
    residuals = np.where(search.before_removal != 0, search.before_removal, fit.residuals)
    return Diagnosis(
        search.first, fit, search.bad, search.instead_of, residuals, search.opened, search.trip_gain
    )
