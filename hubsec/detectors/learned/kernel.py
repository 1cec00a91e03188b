"""The learned model's per-row loop."""

from typing import NamedTuple

import numpy as np
from numba import njit

from hubsec.detectors.learned.envelopes import Envelopes
from hubsec.detectors.learned.selection import RIDGE
from hubsec.detectors.learned.terms import EARLIER, Scaling, advance, decimals_of
from hubsec.support import Floats, Ints

# Each regression follows its residual by at most a deviation in 48 rows, which absorbs only drift.
_CREEP, _CREEP_LIMIT = 1 / 36, 0.75
_UNLEARNED = 8.0  # larger residuals are no drift; learning them would echo after the attack
_RECOVERY = 0.02


class Regressions(NamedTuple):
    """For each residual: its pairs of terms, with the target last, and their second moments."""

    pairs: Ints
    moments: Floats


@njit(cache=True)
def _solve(pairs: Ints, moments: Floats, blur: Floats, weights: Floats) -> None:
    """Fill the weights that give a standardised residual from the pairs' products.

    `blur` is each term's variance from coarser rounding than in training, or NaN if the term is
    unknown. Solving with it, instead of patching the data, keeps the residual calibrated.
    """
    weights[:] = 0.0
    used = [k for k in range(len(pairs)) if pairs[k, 0] >= 0]
    used = [k for k in used if not np.isnan(blur[pairs[k, 0]] + blur[pairs[k, 1]])]
    if used[-1] != len(pairs) - 1:
        return
    size = len(used)
    matrix = np.empty((size, size))
    for a in range(size):
        for b in range(size):
            matrix[a, b] = moments[used[a], used[b]]
        matrix[a, a] += RIDGE + blur[pairs[used[a], 0]] + blur[pairs[used[a], 1]]
    for a in range(size - 1):
        for b in range(a + 1, size):
            factor = matrix[b, a] / matrix[a, a]
            for c in range(a, size):
                matrix[b, c] -= factor * matrix[a, c]
    weights[-1] = 1 / np.sqrt(max(matrix[-1, -1], RIDGE))
    for a in range(size - 2, -1, -1):
        for b in range(a + 1, size):
            weights[used[a]] -= matrix[a, b] * weights[used[b]] / matrix[a, a]


@njit(cache=True)
def _excess(now: Floats, blur: Floats, envelopes: Envelopes, out: Floats) -> None:
    out[:] = 0.0
    for k, switch in enumerate(envelopes.switch):
        if abs(now[switch] - envelopes.state[k]) < 1e-6:
            for i, value in enumerate(now):
                over, under = value - envelopes.high[k, i], envelopes.low[k, i] - value
                if over > 0 or under > 0:
                    scale = envelopes.high_scale[k, i] if over > 0 else -envelopes.low_scale[k, i]
                    size = max(max(over, under) - np.sqrt(blur[i]), 0.0) / scale
                    out[i] = size if abs(size) > abs(out[i]) else out[i]


@njit(cache=True)
def run(
    rows: tuple[Floats, Floats, Ints],
    scaling: Scaling,
    regressions: Regressions,
    envelopes: Envelopes,
    memory: tuple[Floats, Floats, Floats, Floats, Floats, Floats],
) -> Floats:
    """Return one residual per regression and row, then one per channel if there are envelopes."""
    values, steps, slots = rows
    terms, last, trend, decimals, offsets, stretch = memory
    pairs, count = regressions.pairs, values.shape[1]
    out = np.zeros((len(values), len(pairs) + (count if len(envelopes.switch) else 0)))
    weights, products = np.zeros(pairs.shape[:2]), np.empty(pairs.shape[1])
    creep = _CREEP if len(pairs) > count else 0.0  # only with a long history, as the second block
    rounding, blur = np.full(count, -1.0), np.full(len(terms), -1.0)
    moved = np.zeros(len(terms), dtype=np.bool_)
    for t in range(len(values)):
        advance(values[t], steps[t], slots[t], scaling, terms, last, trend)
        for i in range(count):
            before = decimals[i]
            if before < scaling.decimals[i]:
                decimals[i] = decimals_of(values[t, i], before)
            if decimals[i] != before or rounding[i] < 0:
                coarser = 100.0 ** -decimals[i] - 100.0 ** -scaling.decimals[i]
                # The worst case, not the mean square: on a slow channel the error persists.
                share = (1 + scaling.differenced[i]) / 4 / scaling.deviation[i] ** 2
                rounding[i] = max(coarser, 0.0) * share if decimals[i] >= 0 else 0.0
        changed = False
        for k in range(len(terms)):
            if np.isnan(terms[k]):
                moved[k], blur[k] = not np.isnan(blur[k]), np.nan
            else:
                fresh = rounding[(k - 1) % count] if 0 < k <= (EARLIER + 1) * count else 0.0
                moved[k], blur[k] = fresh != blur[k], fresh
            changed |= moved[k]
        for r in range(len(pairs)):
            if changed:
                for k in range(pairs.shape[1]):
                    if pairs[r, k, 0] >= 0 and (moved[pairs[r, k, 0]] or moved[pairs[r, k, 1]]):
                        _solve(pairs[r], regressions.moments[r], blur, weights[r])
                        break
            if not weights[r, -1]:
                continue
            residual, size = 0.0, 1e-9
            for k in range(pairs.shape[1]):
                if weights[r, k]:
                    products[k] = terms[pairs[r, k, 0]] * terms[pairs[r, k, 1]]
                    residual += (weights[r, k] - offsets[r, k]) * products[k]
                    size += products[k] ** 2
            out[t, r] = residual
            # Half goes to the constant, and half to all the weights by normalised least squares.
            step = creep * min(max(residual, -_CREEP_LIMIT), _CREEP_LIMIT) / 2
            step *= abs(residual) < _UNLEARNED
            trend[2, r % count] = abs(residual) >= _UNLEARNED
            offsets[r, 0] += step
            for k in range(pairs.shape[1] if creep else 0):
                if weights[r, k]:
                    offsets[r, k] += step * products[k] / size
        if len(envelopes.switch):
            excess = out[t, len(pairs) :]
            _excess(terms[1 : 1 + count], rounding, envelopes, excess)
            for i in range(count):  # the ranges give way to drift as slowly, and then recover
                beyond = max(abs(excess[i]) - stretch[i], 0.0)
                excess[i] = np.sign(excess[i]) * beyond
                stretch[i] += creep * (min(beyond, 4 * _CREEP_LIMIT) - _RECOVERY * stretch[i])
    return out
