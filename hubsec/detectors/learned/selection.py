"""Chooses the few terms, and products of terms, that predict each channel."""

from itertools import combinations_with_replacement

import numpy as np

from hubsec.detectors.learned.terms import BLOCKS, EARLIER, LAST, NOW, USUAL
from hubsec.support import Bools, Floats, Ints

MOST_LINEAR = 24
MOST_PRODUCTS = 12
SIZE = 2 + MOST_LINEAR + MOST_PRODUCTS  # with the constant, and the channel itself
RIDGE = 1e-6  # no reading is trusted beyond a thousandth of its channel's spread
_PRODUCT_ROWS = 2000  # products extrapolate badly, so they need this much history
_PRODUCT_GAIN = 0.05
_POOL = 20


def _forward(
    covariance: "Columns", target: int, allowed: Bools, given: list[int], most: int, gain: float
) -> list[int]:
    """Add, one at a time, the column that cuts the target's remaining variance the most."""
    variance, shared = covariance.diagonal.copy(), covariance[target].copy()
    factors = np.zeros((0, len(variance)))
    chosen: list[int] = []
    for position in range(len(given) + most):
        if position < len(given):
            best = given[position]
        else:
            cut = np.where(
                allowed & (variance > 30 * RIDGE), shared**2 / np.maximum(variance, RIDGE), 0
            )
            if cut[best := int(cut.argmax())] <= gain * shared[target]:
                break
            chosen.append(best)
        factor = (covariance[best] - factors[:, best] @ factors) / np.sqrt(variance[best])
        factors = np.vstack([factors, factor])
        shared -= factor[target] * factor
        variance -= factor**2
    return chosen


class Columns:
    """The second moments of a table's columns, each worked out when first asked for."""

    def __init__(self, table: Floats) -> None:
        self._table = table
        self._known: dict[int, Floats] = {}
        self.diagonal = np.einsum("ij,ij->j", table, table) / len(table) + RIDGE

    def __getitem__(self, column: int) -> Floats:
        if column not in self._known:
            self._known[column] = self._table[:, column] @ self._table / len(self._table)
            self._known[column][column] += RIDGE
        return self._known[column]


class Selector:
    """Picks regressors from a table of terms. Each is a pair of terms to multiply."""

    def __init__(self, table: Floats) -> None:
        self._known = np.isfinite(table)
        self._table = np.asfortranarray(np.where(self._known, table, 0.0))
        self._count = (table.shape[1] - 1) // BLOCKS
        self._moments = Columns(self._table)
        now = self._table[:, 1 : 1 + self._count]
        # A channel that hardly ever moves would fit its few moves exactly, and nothing else.
        lively = (now != np.median(now, axis=0)).mean(axis=0) > 0.02
        self._lively = np.append(False, np.tile(lively, BLOCKS))

    def term(self, block: int, channel: int) -> int:
        return 1 + block * self._count + channel

    def choose(self, channel: int, *, own_past: bool) -> Ints:
        """Return `SIZE` pairs: the constant, the regressors, padding of -1, and the channel."""
        target, rows = self.term(NOW, channel), self._known[:, self.term(NOW, channel)]
        allowed = self._known.mean(axis=0) > 0.5
        allowed[[0, target]] = False
        given = [0]
        if not own_past:
            allowed[[self.term(LAST, channel), self.term(EARLIER, channel)]] = False
        moments = self._moments if rows.all() else Columns(np.asfortranarray(self._table[rows]))
        # Well above the Bayesian criterion, because neighbouring rows are not independent.
        # In a short history that would leave out real relations, so less caution is used.
        known, caution = max(rows.sum(), 1), 4 if len(rows) >= _PRODUCT_ROWS else 2
        gain = max(caution * np.log(len(allowed) * known) / known, 0.003)
        linear = given + _forward(
            moments, target, allowed, given, MOST_LINEAR + 1 - len(given), gain
        )
        pairs = [(term, 0) for term in linear]
        if rows.sum() >= _PRODUCT_ROWS:
            pairs += self._products(channel, linear, allowed, moments)
        return np.array([*pairs, *[(-1, -1)] * (SIZE - 1 - len(pairs)), (target, 0)])

    def _products(
        self, channel: int, linear: list[int], allowed: Bools, moments: Columns
    ) -> list[tuple[int, int]]:
        target = self.term(NOW, channel)
        related = np.argsort(-np.abs(moments[target][: self.term(LAST, 0)]))[:6].tolist()
        slow = [self.term(USUAL, channel)]
        usable = allowed & self._lively
        pool = [t for t in dict.fromkeys([*related, *slow, *linear]) if usable[t]][:_POOL]
        if not pool:
            return []
        pairs = [(term, 0) for term in (target, *linear)] + [
            *combinations_with_replacement(pool, 2)
        ]
        rows = np.flatnonzero(self._known[:, [target, *linear]].all(axis=1))
        if len(rows) < _PRODUCT_ROWS:
            return []
        used, at = np.unique(pairs, return_inverse=True)
        terms = self._table[np.ix_(rows[:: len(rows) // 6000 + 1], used)].T
        left, right = at.reshape(-1, 2).T
        fixed = list(range(1, 1 + len(linear)))
        products = np.arange(len(pairs)) > len(linear)
        moments = Columns((terms[left] * terms[right]).T)
        return [
            pairs[k] for k in _forward(moments, 0, products, fixed, MOST_PRODUCTS, _PRODUCT_GAIN)
        ]
