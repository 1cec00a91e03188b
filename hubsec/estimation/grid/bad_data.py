"""Bad data identification by the largest normalised residual (Abur and Exposito 2004, 5.7).

While a row's largest normalised residual is above a threshold, that meter is left out and the
state estimated again. Before each such step, a tripped line is tried as the cause.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hubsec.estimation.grid.plausibility import Expectation
from hubsec.estimation.grid.trips import find_trips, fit_with
from hubsec.estimation.grid.wls import Fit, GridEstimator
from hubsec.support import Bools, Floats, Ints

_WRONG_ROWS = 1e-3  # the share of clean rows in which the default threshold names a meter
_CONTENDERS = 8
_SUSPECT = 0.7  # of the largest residual; a meter with a smaller one is no contender
_LASTING = 4.0  # deviations of a residual's running mean
_DECISIVE = 6.0  # twice the log of odds of 20 to 1


class Diagnosis(NamedTuple):
    """Each has a row for each row of readings."""

    first: Fit  # from all readings, with all lines in service
    last: Fit  # without the bad meters and the tripped lines
    bad: Bools  # by meter
    instead_of: Ints  # by meter: the bad one whose error it would explain as well, or -1
    residuals: Floats  # normalised; for those two kinds, from before the bad one was left out
    tripped: Bools  # by line
    trip_gain: Floats  # how far the trips lowered J


def default_threshold(meters: int) -> float:
    """The normalised residual that the largest of so many good meters passes in 0.1% of rows."""
    return float(-ndtri(_WRONG_ROWS / (2 * meters)))


def _culprits(
    sizes: Floats, fit: Fit, rows: Ints, expectation: Expectation | None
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
    readings, first = readings.copy(), estimator.fit(readings, deviations)
    fit = Fit._make(each.copy() for each in first)
    bad, instead_of = np.zeros(readings.shape, dtype=bool), np.full(readings.shape, -1, np.int32)
    opened = np.zeros((len(readings), len(estimator.circuit.lines)), dtype=bool)
    before_removal, trip_gain = np.zeros(readings.shape), np.zeros(len(readings))
    limits = threshold, threshold**2 if least_trip_gain is None else least_trip_gain
    rows = np.arange(len(readings))
    for number in range(rounds):
        some = rows if number else slice(None)  # saves a copy of everything
        trips = find_trips(
            estimator, readings[some], deviations[some], opened[some], fit.rows(some), limits
        )
        explained = rows[trips.rows] if trips else rows[:0]
        if trips:
            opened[explained] = trips.opened
            trip_gain[explained] += trips.gain
            fit.put(explained, trips.fit)
        sizes = fit.residuals[some]
        failing = np.abs(sizes).max(axis=1) > threshold
        if running_mean and not number:
            means = running_mean(first.residuals) * (fit.sensitivity > 0)
            sizes = np.where(failing[:, None], sizes, means)
            failing |= np.abs(means).max(axis=1) > _LASTING
        failing &= ~np.isin(rows, explained)
        if len(rows := rows[failing]):
            meters, possible = _culprits(sizes[failing], fit, rows, expectation)
            before, each = fit.rows(rows), np.arange(len(rows))[:, None]
            bad[rows, meters[:, 0]], readings[rows, meters[:, 0]] = True, np.nan
            after = fit_with(estimator, readings[rows], deviations[rows], opened[rows])
            fit.put(rows, after)
            # A contender that still looks bad has an error of its own.
            possible &= np.abs(after.residuals[each, meters]) < _SUSPECT * threshold
            row, place = np.nonzero(possible)
            cells = rows[row], meters[row, place]
            before_removal[cells], instead_of[cells] = (
                before.residuals[row, cells[1]],
                meters[row, 0],
            )
        if not len(rows := np.union1d(rows, explained)):
            break
    instead_of[bad] = -1
    residuals = np.where(before_removal != 0, before_removal, fit.residuals)
    return Diagnosis(first, fit, bad, instead_of, residuals, opened, trip_gain)
