"""Regressions that are kept as second moments, and solved for whichever terms are known."""

from typing import Any, NamedTuple

import numpy as np

from hubsec.detectors.learned.selection import RIDGE, SIZE
from hubsec.detectors.learned.terms import BLOCKS, EARLIER, Scaling, decimals_of
from hubsec.formats.archive import shaped
from hubsec.optimize.compiling import compiled
from hubsec.optimize.decompositions import least_norm_solution
from hubsec.support import Bools, Floats, Ints

_OUTLYING = 8.0  # deviations, beyond which a row's weight in a fit falls


class Regressions(NamedTuple):
    """For each residual: its pairs of terms, with the target last, and their second moments."""

    pairs: Ints
    moments: Floats

    @classmethod
    def restore(cls, stored: dict[str, Any], count: int) -> "Regressions":
        """Check every size and index that the compiled loops rely on."""
        pairs = shaped(stored["pairs"], -1, SIZE, 2).astype(np.int64)
        indexed = -1 <= pairs.min() <= pairs.max() <= BLOCKS * count and not pairs[:, 0].any()
        targets = np.resize(np.arange(1, count + 1), len(pairs))
        if (
            not indexed
            or len(pairs) not in (count, 2 * count)
            or (pairs[:, -1, 0] != targets).any()
        ):
            raise ValueError("the regressions do not fit the channels")
        return cls(pairs, shaped(stored["moments"], len(pairs), SIZE, SIZE))


def robust_deviation(values: Floats) -> float:
    """The standard deviation that the 95% quantile of the magnitudes implies."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.quantile(sizes, 0.95) / 1.96) if len(sizes) else 0.0


def moments_by_fold(table: Floats, pairs: Ints, folds: Ints) -> tuple[Floats, Floats]:
    """Return each fold's sums of products of the chosen columns, and its count of rows."""
    used = np.flatnonzero(pairs[:, 0] >= 0)
    columns = table[:, pairs[used, 0]] * table[:, pairs[used, 1]]
    known = np.isfinite(columns)
    rows = known.all(axis=1)
    if rows.sum() < known[:, -1].sum() / 3:  # too few whole rows: let gaps count as average
        rows, columns = known[:, -1], np.where(known, columns, 0.0)
    columns = columns[rows] * _row_weights(columns[rows])[:, None]
    sums, counts = np.zeros((folds.max() + 1, SIZE, SIZE)), np.zeros(folds.max() + 1)
    for fold in range(len(counts)):
        part = columns[folds[rows] == fold]
        sums[fold][np.ix_(used, used)], counts[fold] = part.T @ part, len(part)
    return sums, counts


def _row_weights(columns: Floats) -> Floats:
    """Factors that keep gross outliers from bending a fit. The threshold still sees those rows."""
    weights = np.ones(len(columns))
    for _ in range(2 if len(columns) else 0):
        weighed = columns * weights[:, None]
        moments = weighed.T @ weighed / len(columns) + RIDGE * np.eye(columns.shape[1])
        fitted = columns[:, :-1] @ least_norm_solution(moments[:-1, :-1], moments[:-1, -1])
        errors = np.abs(columns[:, -1] - fitted)
        if (deviation := robust_deviation(errors)) ** 2 <= RIDGE:
            break
        weights = _OUTLYING * deviation / np.maximum(errors, _OUTLYING * deviation)
    return weights


@compiled()
def solve(pairs: Ints, moments: Floats, blur: Floats, weights: Floats) -> float:
    """Fill the weights that predict the target from the pairs' products; return the variance left.

    `blur` is each term's variance from coarser rounding than in training, or NaN if the term is
    unknown. Solving with it, instead of patching the data, keeps the residual calibrated.
    """
    weights[:] = 0.0
    used = [k for k in range(len(pairs) - 1) if pairs[k, 0] >= 0]
    used = [k for k in used if not np.isnan(blur[pairs[k, 0]] + blur[pairs[k, 1]])]
    used.append(len(pairs) - 1)
    size = len(used)
    matrix = np.empty((size, size))
    for a in range(size):
        for b in range(size):
            matrix[a, b] = moments[used[a], used[b]]
        extra = blur[pairs[used[a], 0]] + blur[pairs[used[a], 1]]
        matrix[a, a] += RIDGE + (0.0 if np.isnan(extra) else extra)
    for a in range(size - 1):  # Gaussian elimination, which leaves the variance in the corner
        for b in range(a + 1, size):
            factor = matrix[b, a] / matrix[a, a]
            for c in range(a, size):
                matrix[b, c] -= factor * matrix[a, c]
    for a in range(size - 2, -1, -1):
        weights[used[a]] = matrix[a, -1] / matrix[a, a]
        for b in range(a + 1, size - 1):
            weights[used[a]] -= matrix[a, b] * weights[used[b]] / matrix[a, a]
    return float(max(matrix[-1, -1], RIDGE))


@compiled()
def follow_rounding(row: Floats, scaling: Scaling, decimals: Floats, rounding: Floats) -> None:
    """Update each channel's `decimals`, and the variance that coarser `rounding` adds."""
    for i in range(len(row)):
        before = decimals[i]
        if before < scaling.decimals[i]:
            decimals[i] = decimals_of(row[i], before)
        if decimals[i] != before or rounding[i] < 0:
            coarser = 100.0 ** -decimals[i] - 100.0 ** -scaling.decimals[i]
            # The worst case, not the mean square: on a slow channel the error persists.
            share = (1 + scaling.differenced[i]) / 4 / scaling.deviation[i] ** 2
            rounding[i] = max(coarser, 0.0) * share if decimals[i] >= 0 else 0.0


@compiled()
def reblur(terms: Floats, rounding: Floats, blur: Floats, moved: Bools) -> bool:
    """Bring each term's `blur` up to date, mark those that `moved`, and tell if any did."""
    changed, count = False, len(rounding)
    for k in range(len(terms)):
        if np.isnan(terms[k]):
            moved[k], blur[k] = not np.isnan(blur[k]), np.nan
        else:
            fresh = rounding[(k - 1) % count] if 0 < k <= (EARLIER + 1) * count else 0.0
            moved[k], blur[k] = fresh != blur[k], fresh
        changed |= moved[k]
    return changed


@compiled(inline="always")
def uses_any(pairs: Ints, marked: Bools) -> bool:
    for k in range(len(pairs)):
        if pairs[k, 0] >= 0 and (marked[pairs[k, 0]] or marked[pairs[k, 1]]):
            return True
    return False
