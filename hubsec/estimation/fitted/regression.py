"""Fits each equation's curves to block means of the history, by Bayesian least squares.

Both sides of an equation are noisy readings, so plain least squares would shrink the coefficient
of a meter that hardly moves. The noise's share is therefore taken out of the normal equations
(Fuller 1987), and directions that hold little else are left to the case.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hubsec.estimation.fitted.blocks import Blocks
from hubsec.estimation.fitted.curves import KNOTS, Curves, knot_weights, signals_of
from hubsec.estimation.fitted.equations import Equation
from hubsec.estimation.fitted.prior import Prior, Term
from hubsec.optimize.decompositions import eigh, generalised_eigh
from hubsec.support import Floats, generator

FOLDS = 5
_MOSTLY_NOISE = 0.03  # the share of noise from which a direction teaches nothing
_DRIFT_SO_FAR = 0.3  # the share of the drift allowed for that the history may hold already
_SKEW_ROWS = 5.0
_OUTLIER = 4.0  # deviations at which a block counts half


@dataclass(frozen=True, eq=False)
class FittedCurves:
    """`curves` come from the whole history, and `held_out[k]` from all but its k-th part.

    By equation: `slow` is the lasting error that remains, as a share of the flows' size, which
    is `size` as a rule. By store: `lead` is the part of a row's flow that its level already has.
    """

    curves: Curves
    held_out: list[Curves]
    slopes: Floats  # by term
    slow: Floats
    size: Floats
    lead: Floats


@dataclass(frozen=True, eq=False)
class _Problem:
    """Blocks by (misfit of the case, then one column for each weight), and the same for noise."""

    table: Floats
    noise: Floats

    def solve(self, weight: Floats) -> tuple[Floats, Floats]:
        """Return the weights' posterior mean, and a root of their covariance."""
        data, noise = ((each.T * weight) @ each for each in (self.table, self.noise))
        identity = np.eye(len(data) - 1)
        total = data[1:, 1:] + identity
        shares, directions = generalised_eigh(noise[1:, 1:], total)
        taught = directions[:, shares < _MOSTLY_NOISE]
        projection = taught @ taught.T @ total
        moments = data - noise
        sizes, axes = eigh(projection.T @ moments[1:, 1:] @ projection)
        root = axes / np.sqrt(np.maximum(sizes, 0.0) + 1)
        return -root @ (root.T @ (projection.T @ moments[1:, 0])), root


def _lasting(errors: Floats, size: Floats, lag: int) -> float:
    """The root mean square of the part of the errors that outlasts `lag` blocks, over `size`."""
    shares = errors / size
    if len(shares) < lag + 10:
        return 0.0
    limit = 3 * np.quantile(np.abs(shares), 0.95)
    shares = np.clip(shares, -limit, limit)
    products = shares[lag:] * shares[:-lag]
    doubt = products.std() * np.sqrt(lag / len(products))
    return float(np.sqrt(max(products.mean() - doubt, 0.0)))


class Regression:
    """`noise` is the deviation of each meter's mean over each block."""

    def __init__(self, equations: list[Equation], prior: Prior, blocks: Blocks, noise: Floats):
        self._equations, self._prior, self._blocks = equations, prior, blocks
        empty = np.zeros((0, len(KNOTS)))
        numbers = np.array([term.equation for term in prior.terms], dtype=np.int64)
        read = np.array([term.signal for term in prior.terms], dtype=np.int64)
        self._frame = Curves(prior.derived, prior.full_scale, numbers, read, empty, empty)
        signals = signals_of(self._frame, blocks.readings)
        shake = np.nan_to_num(noise) * generator(0, "shake").choice((-1.0, 1.0), noise.shape)
        shaken = signals + np.repeat(signals_of(self._frame, shake), blocks.length, axis=0)
        self._weights = knot_weights(signals / prior.full_scale, blocks.length)
        self._shaken = knot_weights(shaken / prior.full_scale, blocks.length) - self._weights
        self._means = blocks.means(signals)
        variance = np.nan_to_num(noise) ** 2
        self._noise = np.sqrt(np.hstack([variance, variance @ prior.derived.T**2]))
        # Meters are not read at the same instant, and heat lags behind fuel. So a block in which
        # a flow moves is off by that move over a row or so, and in the same way every day.
        rows = np.nan_to_num(signals).reshape(len(self._means), blocks.length, -1)
        moves = np.ptp(rows, axis=1) - 8 * self._noise * blocks.length**0.5
        self._skew = _SKEW_ROWS * np.maximum(moves, 0.0) / (blocks.length * blocks.stride)

    def _slope(self, signal: int, values: Floats) -> float:
        """A curve's mean slope, from zero over the range that the history covers."""
        scale, seen = self._prior.full_scale[signal], np.nan_to_num(self._means[:, signal])
        ends = min(seen.min() / scale, 0.0), max(seen.max() / scale, 0.3)
        low, high = np.interp(np.clip(ends, KNOTS[0], KNOTS[-1]), KNOTS, values)
        return float((high - low) / (scale * np.ptp(np.clip(ends, KNOTS[0], KNOTS[-1]))))

    def _roots(self, terms: list[Term], flows: Floats, pinned: bool) -> list[Floats]:
        """The prior's roots. One term keeps its slope, or all could shrink to 0 = 0."""
        roots = [term.root() for term in terms]
        if not pinned:
            return roots
        moving = np.nan_to_num(flows).std(axis=0) * [1e-3 if t.flexible else 1.0 for t in terms]
        pivot = int(moving.argmax())
        known = np.isfinite(flows[:, pivot])
        if known.any():
            centred = flows[known, pivot] - flows[known, pivot].mean()
            tilt = centred @ self._weights[known, terms[pivot].signal] @ roots[pivot]
            if length := np.linalg.norm(tilt):
                roots[pivot] = roots[pivot] - np.outer(roots[pivot] @ tilt, tilt) / length**2
        return roots

    def _table(self, weights: Floats, terms: list[Term], roots: list[Floats]) -> Floats:
        misfit = np.sum([weights[:, term.signal] @ term.nominal for term in terms], axis=0)
        columns = (weights[:, t.signal] @ root for t, root in zip(terms, roots, strict=True))
        return np.column_stack([misfit, *columns])

    def _equation(self, terms: list[Term]) -> tuple[list[list[tuple[Floats, Floats]]], Floats]:
        """For the whole history, then for each fold: each term's values and uncertainty.

        Also returns the equation's slow error, size and lead.
        """
        blocks, level = self._blocks, self._equations[terms[0].equation].level
        signals = [term.signal for term in terms]
        slopes = np.array([self._slope(term.signal, term.nominal) for term in terms])
        flows = self._means[:, signals] * slopes
        roots = self._roots(terms, flows, pinned=level is None)
        table, noise = (self._table(w, terms, roots) for w in (self._weights, self._shaken))
        variance = self._noise[:, signals] ** 2 @ slopes**2
        skew = self._skew[:, signals] ** 2 @ slopes**2 * (level is None)
        scales = slopes * self._prior.full_scale[signals]
        size = np.sqrt((flows**2).sum(axis=1) + 1e-4 * scales @ scales)
        drift = flows**2 @ np.array([_DRIFT_SO_FAR * term.drift for term in terms]) ** 2
        # Noise with memory reaches into the next block, but a slow error lasts about an hour.
        lag, repeats = 2, max(1 / blocks.step_h, 1.0)
        if level is not None:
            lag, table = blocks.span + 2, self._over_spans(table, level)
            noise = np.pad(noise, ((0, 0), (0, 1))) / blocks.span**0.5
            variance = variance + 2 * (self._noise[:, level] / blocks.span / blocks.step_h) ** 2
        known = np.isfinite(table).all(axis=1) & np.isfinite(noise).all(axis=1)
        folds = (np.arange(len(table)) * FOLDS // len(table))[known]
        problem = _Problem(table[known], noise[known])
        typical = float(np.median(size[known])) if known.any() else float(np.abs(scales).max())
        size, variance, drift = np.maximum(size[known], typical), variance[known], drift[known]
        least = variance + skew[known] + (1e-5 * size) ** 2

        # Each round weighs the blocks by the last one's errors, so that outliers count less.
        errors = problem.table[:, 0]
        for attempt in range(4):
            slow = _lasting(errors, size, lag)
            weight = 1 / (least + repeats * (drift + (slow * size) ** 2))
            if attempt and known.any():
                usual = np.maximum(variance**0.5, 1.5 * np.median(np.abs(errors) / size) * size)
                weight /= 1 + (errors / (_OUTLIER * usual + 1e-5 * size)) ** 2
            solved = [problem.solve(weight)]
            errors = problem.table[:, 0] + problem.table[:, 1:] @ solved[0][0]
        solved += [problem.solve(weight * (folds != fold)) for fold in range(FOLDS)]
        spans = list(pairwise(np.cumsum([0, *(root.shape[1] for root in roots)])))
        curves: list[list[tuple[Floats, Floats]]] = [
            [
                (term.nominal + root @ mean[a:b], root @ spread[a:b])
                for term, root, (a, b) in zip(terms, roots, spans, strict=True)
            ]
            for mean, spread in solved
        ]
        lead_share = 0.0 if level is None else np.clip(0.5 * solved[0][0][-1], -0.5, 0.5)
        return curves, np.array([_lasting(errors, size, lag), typical, lead_share])

    def _over_spans(self, table: Floats, level: int) -> Floats:
        """A store's flows against its level's change, and a last column for the lead."""
        blocks, share = self._blocks, self._means[:, level] / self._prior.full_scale[level]
        row_h = blocks.step_h / blocks.length / blocks.stride
        table = np.column_stack([blocks.over_span(table), 0.5 * row_h * blocks.change(table[:, 0])])
        table[:, 0] -= blocks.change(self._means[:, level])
        # A store that is full or empty may overflow or run dry.
        table[blocks.over_span((np.abs(share - 0.5) > 0.47).astype(float)) != 0, 0] = np.nan
        return table

    def fit(self) -> FittedCurves:
        terms = self._prior.terms
        results = [
            self._equation([term for term in terms if term.equation == number])
            for number in range(len(self._equations))
        ]
        fits = []
        for fold in range(1 + FOLDS):
            found = [each for curves, _ in results for each in curves[fold]]
            width = max((root.shape[1] for _, root in found), default=1)
            uncertainty = np.zeros((len(found), len(KNOTS), width), dtype=np.float32)
            for k, (_, root) in enumerate(found):
                uncertainty[k, :, : root.shape[1]] = root
            values = np.array([each for each, _ in found]).reshape(-1, len(KNOTS))
            fits.append(self._frame._replace(values=values, uncertainty=uncertainty))
        slopes = [self._slope(t.signal, v) for t, v in zip(terms, fits[0].values, strict=True)]
        slow, size, lead = np.array([figures for _, figures in results]).reshape(-1, 3).T.copy()
        stores = [equation.level is not None for equation in self._equations]
        return FittedCurves(fits[0], fits[1:], np.array(slopes), slow, size, lead[stores])
