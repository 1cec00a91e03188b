"""Weighted least squares on the equations, for values whose errors are independent.

With r the equations' sums, A their slopes by meter, and V the values' variances:

    S = A V A' + model error       the covariance of r
    w = A' S^-1 r                  the pull on each value
    d = diagonal of A' S^-1 A      the variance of that pull
    reconciled values = values - V w,   with variances V - V^2 d
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted.curves import Curves, between, locate
from hubsec.estimation.fitted.kernels import helper
from hubsec.support import Floats

# Rules add residuals up over time, and a model error does not average out as noise does. So each
# kind counts as this many times its variance in one row.
DRIFT_WEIGHT = 4.0
_SLOW_WEIGHT = 16.0
_ZERO_DRIFT = 0.0002  # of a meter's full scale
UNKNOWN = 10.0  # full scales; a deviation so large that it eliminates its value


class Errors(NamedTuple):
    """What keeps the equations from holding exactly. Those of the stores come last."""

    noise: Floats  # meters by knots: the deviation of a reading
    slopes: Floats  # equations by meters
    drift: Floats  # by term: the deviation of what may change later, for each unit of its signal
    slow: Floats  # by equation: the lasting error in the history, as a share of its size
    size: Floats  # by equation: the usual root sum of squares of its terms
    caution: Floats  # by equation: the weight of its curves' uncertainty


@helper
def _derive(derived: Floats, signals: Floats) -> None:
    """Complete `signals`, which begins with the meters' values."""
    meters = derived.shape[1]
    for k in range(len(derived)):
        value = 0.0
        for i in range(meters):
            value += derived[k, i] * signals[i]
        signals[meters + k] = value


@helper
def model_errors(curves: Curves, errors: Errors, values: Floats, found: Floats) -> None:
    """Fill `found` with each equation's variance at these values, apart from the meters' noise."""
    equations, meters = errors.slopes.shape
    signals = np.zeros(len(curves.full_scale))
    spread = np.zeros((equations, curves.uncertainty.shape[2]))
    for i in range(meters):
        signals[i] = values[i]
    _derive(curves.derived, signals)
    for j in range(equations):
        squares, zeros = 0.0, 0.0
        for i in range(meters):
            squares += (errors.slopes[j, i] * values[i]) ** 2
            zeros += (errors.slopes[j, i] * curves.full_scale[i]) ** 2
        found[j] = _SLOW_WEIGHT * errors.slow[j] ** 2 * max(squares, errors.size[j] ** 2)
        found[j] += DRIFT_WEIGHT * _ZERO_DRIFT**2 * zeros
    for term in range(len(curves.signal)):
        j, signal = curves.equation[term], curves.signal[term]
        segment, along = locate(signals[signal] / curves.full_scale[signal])
        for k in range(spread.shape[1]):
            low = curves.uncertainty[term, segment, k]
            spread[j, k] += low + along * (curves.uncertainty[term, segment + 1, k] - low)
        found[j] += DRIFT_WEIGHT * (errors.drift[term] * signals[signal]) ** 2
    for j in range(equations):
        for k in range(spread.shape[1]):
            found[j] += errors.caution[j] * spread[j, k] ** 2


@helper
def weigh(
    slopes: Floats, variance: Floats, model_error: Floats, gain: Floats, known: Floats
) -> None:
    """Fill `gain` with S^-1 A for as many equations as it has rows, and `known` with d.

    This is Gaussian elimination on [S | A]. Most entries of S are zero, and are skipped.
    """
    count, meters = gain.shape
    covariance, pivot = np.zeros((count, count)), np.zeros(meters)
    for i in range(meters):
        known[i] = 0.0
    for a in range(count):
        covariance[a, a] = model_error[a]
        for i in range(meters):
            gain[a, i] = slopes[a, i]
            if slopes[a, i] != 0:
                for b in range(a, count):
                    covariance[a, b] += slopes[a, i] * variance[i] * slopes[b, i]
    for a in range(count):
        inverse = 1 / covariance[a, a]
        for i in range(meters):
            pivot[i] = gain[a, i] * inverse
            known[i] += gain[a, i] * pivot[i]
        for b in range(a + 1, count):
            factor = covariance[a, b]
            if factor != 0:
                for c in range(b, count):
                    covariance[b, c] -= factor * inverse * covariance[a, c]
                for i in range(meters):
                    gain[b, i] -= factor * pivot[i]
    for a in range(count - 1, -1, -1):
        for i in range(meters):
            pivot[i] = gain[a, i]
        for b in range(a + 1, count):
            factor = covariance[a, b]
            if factor != 0:
                for i in range(meters):
                    pivot[i] -= factor * gain[b, i]
        for i in range(meters):
            gain[a, i] = pivot[i] / covariance[a, a]


@helper
def pull_on(curves: Curves, signals: Floats, gain: Floats, sums: Floats, pull: Floats) -> None:
    """Fill `sums` with r and `pull` with w. `signals` has the values, then room for the rest."""
    _derive(curves.derived, signals)
    for j in range(len(sums)):
        sums[j] = 0.0
    values, equation, full_scale = curves.values, curves.equation, curves.full_scale
    for term in range(len(equation)):
        signal = curves.signal[term]
        segment, along = locate(signals[signal] / full_scale[signal])
        sums[equation[term]] += between(values, term, segment, along)
    for i in range(len(pull)):
        pull[i] = 0.0
    for j in range(len(gain)):
        total = sums[j]
        for i in range(len(pull)):
            pull[i] += total * gain[j, i]
