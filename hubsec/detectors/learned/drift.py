"""Measures each regression's noise and drift on the rows that it was not fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # it loads `optimize`, which is slow, on first use

from hubsec.detectors.learned import terms as term_blocks
from hubsec.detectors.learned.predicting import Predictor, cues, no_predictions, predict
from hubsec.detectors.learned.regressions import Regressions, robust_deviation
from hubsec.detectors.learned.steps import SIDE
from hubsec.detectors.learned.terms import Scaling, advance
from hubsec.detectors.learned.tracking import CUES
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, Ints

_TRACED_CELLS = 3_000_000
_EXACT = 1e-3  # no reading is trusted beyond this share of its channel's spread
_BLOCK = 128  # rows; what changes more slowly than this is drift
_FLOOR = 0.1  # of the usual noise, added everywhere, so that no state counts as noiseless
_QUICKEST, _SLOWEST = 60.0, 120.0  # rows in which a filter follows a change
_FOLLOWED = 0.3  # the share of the history's drift that a filter keeps up with
# A run may start in a season that the history never saw: so many deviations of its drift away.
_COLD, _COLD_IF_SHORT = 4.0, 2.0


class Drift(NamedTuple):
    """One regression's figures, as in `Tracking` and `StepLimits`."""

    noise: Floats
    usual_noise: float
    persistence: float = 1.0
    prior: float = 0.0
    walk: float = 0.0
    volatility: float = 1.0
    step_scale: float = 1.0
    deviation: float = 0.0
    measured_walk: float = 0.0


def measure(
    folds: Sequence[tuple[tuple[Floats, Floats, Ints], Predictor]],
    scaling: Scaling,
    full_variance: Floats,
    long: bool,
) -> list[Drift]:
    """`folds` holds consecutive rows, each with the fit that left them out."""
    count, found = len(scaling.mean), []
    at_once = int(np.clip(_TRACED_CELLS // sum(len(rows[0]) for rows, _ in folds), 1, count))
    for block in (0, count):
        for first in range(block, block + count, at_once):
            chosen = slice(first, min(first + at_once, block + count))
            memory, traces = term_blocks.start(count), []
            state = memory["terms"], memory["reading"], memory["trend"]
            for rows, fit in folds:
                pairs, moments = fit.regressions
                some = fit._replace(regressions=Regressions(pairs[chosen], moments[chosen]))
                traces.append(_trace(rows, scaling, some, state, block == 0))
            for k, full in enumerate(full_variance[chosen]):
                trace = np.concatenate([each[k] for each in traces], dtype=float)
                found.append(_from_trace(trace, float(full), long))
    return found


@compiled()
def _trace(
    rows: tuple[Floats, Floats, Ints],
    scaling: Scaling,
    fit: Predictor,
    state: tuple[Floats, Floats, Floats],
    own_past: bool,
) -> Floats:
    """Regressions by rows by the error, its variance with the known terms, and the cues."""
    (values, elapsed, slots), (terms, reading, trend) = rows, state
    targets, count = fit.regressions.pairs[:, -1, 0], values.shape[1]
    out = np.empty((len(targets), len(values), 2 + CUES), dtype=np.float32)
    found, exact, previous = no_predictions(fit), np.zeros(count), np.full(len(targets), np.nan)
    for t in range(len(values)):
        advance(values[t], elapsed[t], slots[t], scaling, terms, reading, trend)
        predict(fit, terms, exact, count if own_past else 0, previous, found)
        for r, target in enumerate(targets):
            out[r, t, 0] = terms[target] - found.value[r]
            out[r, t, 1] = found.variance[r] + found.stray[r] ** 2
            for k, cue in enumerate(
                cues(fit, terms, target, count, found.value[r], found.change[r])
            ):
                out[r, t, 2 + k] = cue
    return out


def _from_trace(trace: Floats, full_variance: float, long: bool) -> Drift:
    """Split one regression's errors into quick noise and slow drift, by a running median."""
    whole = trace[:, 1] <= np.quantile(trace[:, 1], 0.6) + full_variance / 2  # no term is missing
    trace = trace[np.isfinite(trace[:, 0]) & whole]
    errors, in_sample = trace[:, 0], max(np.sqrt(full_variance), _EXACT)
    block, constant = max(min(_BLOCK, len(errors) // 8), 4), np.eye(CUES)[0]
    slow = pd.Series(errors).rolling(block + 1, block // 2, center=True).median().to_numpy()
    quick = errors - slow
    if len(errors) < 30 or (size := robust_deviation(quick)) < _EXACT:
        return Drift(constant * in_sample, in_sample)
    noise = _noise_by_cues(quick, size, trace[:, 2:]) if long else constant * max(size, in_sample)
    deviations = trace[:, 2:] @ noise
    standard, window = np.clip(quick / deviations, -3, 3), min(16, block // 2)
    sums = np.convolve(standard, np.ones(window), "valid")
    persistence = max(float(sums.var() / window / max(standard.var(), 1e-9)), 1.0)
    variance, walk = _drift(errors, block, size**2 * persistence)
    if not long:  # too few rows to tell how fast it drifts, so the filter settles
        prior = _COLD_IF_SHORT**2 * variance / 2
        return Drift(noise, float(noise[0]), persistence, prior, step_scale=np.inf)
    # A filter whose walk is R / T^2 follows in T rows. The offset and the gain get half each.
    measurement = size**2 * persistence
    limits = measurement / _SLOWEST**2, measurement / _QUICKEST**2
    followed = float(np.clip(_FOLLOWED * walk, *limits)) / 2
    stretches = np.array_split(standard, len(standard) // 256 or 1)
    changes = np.convolve(errors / deviations, np.repeat([1, -1], SIDE) / SIDE, "valid")
    return Drift(
        noise,
        float(np.median(deviations)),
        persistence,
        _COLD**2 * variance / 2 + np.sqrt(followed * measurement),
        followed,
        max(*(float(np.mean(each**2)) for each in stretches), 1.0),
        max(robust_deviation(changes), 0.2),
        np.sqrt(variance),
        walk,
    )


def _noise_by_cues(errors: Floats, size: float, cues: Floats) -> Floats:
    """Weights, none negative, that turn the cues into the noise's deviation."""
    some = slice(None, None, len(errors) // 10_000 + 1)
    sizes = np.minimum(np.abs(errors[some]), 4 * size) * np.sqrt(np.pi / 2)
    weights = scipy.optimize.nnls(cues[some], sizes, maxiter=1000)[0]
    weights[0] += _FLOOR * size
    return np.asarray(weights * robust_deviation(errors / (cues @ weights)))


def _drift(errors: Floats, block: int, measurement: float) -> tuple[float, float]:
    """The variance of the blocks' medians, and its growth for each row, both less the noise."""
    medians = np.median(errors[: len(errors) // block * block].reshape(-1, block), axis=1)
    noise, changes = np.pi / 2 * measurement / block, np.diff(medians)
    squares = np.minimum(changes**2, 9 * robust_deviation(changes) ** 2)
    variance, walk = np.mean(medians**2) - noise, (squares.mean() - 2 * noise) / block
    return max(float(variance), 0.0), max(float(walk), 0.0)
