"""Predicts every regression's target in one row."""

from typing import NamedTuple

import numpy as np

from hubsec.detectors.learned.regressions import Regressions, reblur, solve, uses_any
from hubsec.detectors.learned.terms import LAST, USUAL, USUAL_LAST
from hubsec.estimation.fitted.kernels import inlined
from hubsec.optimize.compiling import compiled
from hubsec.support import Bools, Floats


class Predictor(NamedTuple):
    """The regressions, and the range that each term had in the rows that they come from."""

    regressions: Regressions
    low: Floats
    high: Floats


class Predictions(NamedTuple):
    """By regression, and then what is needed to make them."""

    value: Floats
    variance: Floats  # with the terms that are known
    stray: Floats  # the part of the value that products outside their known range give
    change: Floats  # from the channel's last value, or else from the last prediction
    weights: Floats
    blur: Floats
    moved: Bools


@compiled()
def no_predictions(fit: Predictor) -> Predictions:
    count, size, _ = fit.regressions.pairs.shape
    figures, terms = np.zeros((4, count)), len(fit.low)
    weights, blur, moved = np.zeros((count, size)), np.full(terms, -1.0), np.zeros(terms, np.bool_)
    return Predictions(figures[0], figures[1], figures[2], figures[3], weights, blur, moved)


@compiled()
def predict(
    fit: Predictor, terms: Floats, rounding: Floats, quick: int, previous: Floats, out: Predictions
) -> None:
    """The first `quick` regressions use their own past. `previous` holds the last row's values."""
    pairs, moments = fit.regressions
    if reblur(terms, rounding, out.blur, out.moved):
        for r in range(len(pairs)):
            if uses_any(pairs[r], out.moved):
                out.variance[r] = solve(pairs[r], moments[r], out.blur, out.weights[r])
    _apply(fit, terms, len(rounding), quick, previous, out)


@inlined
def _apply(
    fit: Predictor, terms: Floats, count: int, quick: int, previous: Floats, out: Predictions
) -> None:
    """Sum each regression's terms. `stray` is the part that comes from beyond their known range."""
    pairs, low, high = fit.regressions.pairs, fit.low, fit.high
    for r in range(len(pairs)):
        value, stray, own_last = 0.0, 0.0, pairs[r, -1, 0] + LAST * count
        for k in range(pairs.shape[1] - 1):
            a, b, weight = pairs[r, k, 0], pairs[r, k, 1], out.weights[r, k]
            if a < 0:
                break
            if weight:
                value += weight * terms[a] * terms[b]
                if b:
                    within = min(max(terms[a], low[a]), high[a]) * min(
                        max(terms[b], low[b]), high[b]
                    )
                    stray += weight * (terms[a] * terms[b] - within)
        change = abs(value - (terms[own_last] if r < quick else previous[r]))
        out.value[r], out.stray[r], previous[r] = value, stray, value
        out.change[r] = 0.0 if np.isnan(change) else change


@inlined
def cues(
    fit: Predictor, terms: Floats, target: int, count: int, expected: float, change: float
) -> tuple[float, float, float, float, float]:
    """What noise may grow with: nothing, a high level, a low one, and two kinds of ramp."""
    usual_change = abs(terms[target + USUAL * count] - terms[target + USUAL_LAST * count])
    return (
        1.0,
        max(expected - fit.low[target], 0.0),
        max(fit.high[target] - expected, 0.0),
        change,
        0.0 if np.isnan(usual_change) else usual_change,
    )
