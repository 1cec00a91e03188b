"""Fits the learned model to a history, and gives that history's held-out residuals."""

from collections.abc import Sequence

import numpy as np

from hubsec.detectors.checks.checks import Checks
from hubsec.detectors.checks.stuck import resting_values, run_limit
from hubsec.detectors.evidence import Norms, soften
from hubsec.detectors.learned import drift, kernel, terms
from hubsec.detectors.learned.envelopes import Envelopes, find_switches, fit_envelopes
from hubsec.detectors.learned.history import LONG_HISTORY, clocked, fit_scaling
from hubsec.detectors.learned.kernel import Parts
from hubsec.detectors.learned.model import LearnedModel
from hubsec.detectors.learned.predicting import Predictor
from hubsec.detectors.learned.regressions import Regressions, moments_by_fold, solve
from hubsec.detectors.learned.selection import SIZE, Selector
from hubsec.detectors.learned.steps import StepLimits
from hubsec.detectors.learned.terms import BLOCKS
from hubsec.detectors.learned.tracking import Tracking
from hubsec.support import Bools, Floats, Ints, generator, track
from hubsec.system.stream import Stream

_FOLDS = 5
_TABLE_CELLS = 12_000_000
# By block, the deviations beyond which a residual is compressed, so that many rows outweigh one.
_SOFTNESS, _SOFTNESS_IF_SHORT = (1.0, 1.5, 5.0, 3.0), (2.0, 2.0, 2.0, 2.0)
_HIGHEST = 6.0  # deviations that a column's second-highest peak may count for
# Held-out rows lie amid the fitted ones, and helped to choose the terms. Later rows are rougher,
# by about this over the root of the number of rows.
_CARE = 3.0
_STEP_DEVIATIONS, _LEAST_STEP, _STEP_MARGIN = 7.0, 3.0, 1.2
_LEAST_JOLT = 6.0


def fit_model(stream: Stream, checks: Checks | None) -> tuple[LearnedModel, Floats]:
    """Return the model, and each row's residuals from a fit that left its fifth out.

    The stream is one that `history.usable` has passed.
    """
    cycle_s, scaling = fit_scaling(stream)
    rows = clocked(stream, stream.step_s, cycle_s, len(scaling.usual), np.nan)
    count, long = len(stream.channels), len(stream) >= LONG_HISTORY
    every = 1 + len(stream) // min(max(_TABLE_CELLS // (BLOCKS * count), 4000), 40_000)
    table = terms.tabulate(*rows, scaling, every)
    edges = np.linspace(0, len(stream), _FOLDS + 1).astype(int)
    folds = np.searchsorted(edges, np.arange(0, len(stream), every), side="right") - 1
    *fits, (fit, envelopes) = _fits(table, count, folds)
    pieces = [(rows[0][s], rows[1][s], rows[2][s]) for s in map(slice, edges, edges[1:])]

    without = [(piece, each) for piece, (each, _) in zip(pieces, fits, strict=True)]
    found = drift.measure(without, scaling, _full_variance(fit), long)
    figures = {name: np.array([getattr(each, name) for each in found]) for name in found[0]._fields}
    measured = [figures[name] for name in Tracking._fields[1:-1]]
    tracking = Tracking._make([_full_variance(fit), *measured, np.zeros(2 * count)])
    scale, deviation, walk = (
        figures[n][count:] for n in ("step_scale", "deviation", "measured_walk")
    )
    never = np.full(count, np.inf)
    limits = StepLimits(scale, never, never, deviation, walk)
    parts = Parts(scaling, fit, envelopes, tracking, limits)
    held_out, holdable, allowance = _held_out(pieces, parts, fits)
    jolt = np.maximum(_habit(held_out[:, :count]), _LEAST_JOLT)
    limits = limits._replace(limit=_step_limits(stream, holdable, scale), jolt=jolt)
    parts = parts._replace(limits=limits, tracking=tracking._replace(allowance=allowance))

    spread = np.array([max(np.quantile(np.abs(each), 0.95) / 1.96, 1.0) for each in held_out.T])
    held_out /= spread
    _roughen(held_out, np.tile(fit.high[1 : 1 + count] > fit.low[1 : 1 + count], 2))
    softness = _softness(held_out, count, long)
    held_out = soften(held_out, softness)
    spread *= 1 + _CARE / np.sqrt(len(stream))
    norms = Norms.measured(held_out, 4.0)
    model = LearnedModel(
        stream.channels, stream.step_s, cycle_s, parts, spread, softness, norms, checks
    )
    return model, held_out


def _fits(table: Floats, count: int, folds: Ints) -> list[tuple[Predictor, Envelopes]]:
    """A fit without each fold in turn, and last the one on all rows."""
    selector = Selector(table)
    wanted = [(channel, own_past) for own_past in (True, False) for channel in range(count)]
    pairs = np.array([selector.choose(c, own_past=p) for c, p in track(wanted, "Learning")])
    by_fold = (moments_by_fold(table, each, folds) for each in pairs)
    sums, counts = map(np.array, zip(*by_fold, strict=True))
    now = table[:, 1 : 1 + count]
    switches = find_switches(now)
    low, high = np.fmin.reduce(table), np.fmax.reduce(table)
    low, high = np.nan_to_num(low), np.nan_to_num(high)

    def fitted(without: int) -> tuple[Predictor, Envelopes]:
        # A channel that was recorded in one fold only has nothing else to go by.
        alone = counts[:, [without]] > 0.9 * counts.sum(axis=1, keepdims=True)
        kept = (np.arange(_FOLDS) != without) | alone
        total = np.maximum((counts * kept).sum(axis=1), 1.0)
        moments = np.einsum("rf,rfab->rab", kept * 1.0, sums) / total[:, None, None]
        fit = Predictor(Regressions(pairs, moments), low, high)
        return fit, fit_envelopes(now[folds != without], switches)

    return [fitted(without) for without in (*range(_FOLDS), -1)]


def _full_variance(fit: Predictor) -> Floats:
    sharp, weights = np.zeros(len(fit.low)), np.zeros(SIZE)
    return np.array([solve(*each, sharp, weights) for each in zip(*fit.regressions, strict=True)])


def _held_out(
    pieces: Sequence[tuple[Floats, Floats, Ints]],
    parts: Parts,
    fits: Sequence[tuple[Predictor, Envelopes]],
) -> tuple[Floats, Floats, Floats]:
    """One run through the folds: its residuals, holdable steps and mean allowances."""
    allowance = parts.tracking.allowance
    memory, residuals, holdable = kernel.start(parts), [], []
    for piece, (fit, envelopes) in zip(pieces, fits, strict=True):
        tracking = parts.tracking._replace(full_variance=_full_variance(fit))
        found = kernel.run(
            piece, parts._replace(fit=fit, envelopes=envelopes, tracking=tracking), memory
        )
        residuals.append(found.residuals)
        holdable.append(found.holdable)
        allowance = allowance + memory["tracks"]["allowance"] / len(pieces)
    return np.vstack(residuals), np.vstack(holdable), allowance


def _peak(sizes: Floats, rank: int, apart: int) -> float:
    """The `rank`-th highest peak, of those that are at least `apart` rows from a higher one."""
    sizes = np.abs(sizes)
    for _ in range(rank - 1):
        row = int(sizes.argmax())
        sizes[max(row - apart, 0) : row + apart] = 0
    return float(sizes.max())


def _habit(sizes: Floats) -> Floats:
    """By column, a little more than what the history shows on three separate occasions."""
    return _STEP_MARGIN * np.array([_peak(column, 3, 300) for column in sizes.T])


def _step_limits(stream: Stream, holdable: Floats, scale: Floats) -> Floats:
    """Set points and switches step by nature, so none of their steps is held."""
    known = (column[np.isfinite(column)] for column in stream.values.T)
    analogue = [np.isfinite(run_limit(each, resting_values(each))) for each in known]
    limit = np.maximum(np.maximum(_STEP_DEVIATIONS * scale, _LEAST_STEP), _habit(holdable))
    return np.where(analogue, limit, np.inf)


def _softness(residuals: Floats, count: int, long: bool) -> Floats:
    """By column. One with wild outliers is compressed more, or it would set the threshold."""
    usual = np.repeat(_SOFTNESS if long else _SOFTNESS_IF_SHORT, count)[: residuals.shape[1]]
    tried = np.geomspace(0.5, 8, 40)
    peaks = np.array([_peak(column, 2, 25) for column in residuals.T])
    mild = (soften(peaks[:, None], tried) <= _HIGHEST).sum(axis=1)
    steps = np.arange(len(usual)) // count == 2  # a spike does not reach this block
    return np.where(steps, usual, np.minimum(usual, tried[np.maximum(mild - 1, 0)]))


def _roughen(residuals: Floats, moving: Bools) -> None:
    """Bring residuals of near-exact relations up to standard size in a fifth of the rows.

    A gap or coarser rounding does the same in use, and the threshold must allow for that.
    """
    columns = np.flatnonzero(moving)
    lacking = np.sqrt(np.maximum(1 - (residuals[:, columns] ** 2).mean(axis=0), 0.0))
    rows = np.flatnonzero(np.arange(len(residuals)) // 40 % 5 == 0)
    noise = generator(0, "roughening").standard_normal((len(rows), len(columns)))
    residuals[np.ix_(rows, columns)] += noise * lacking * (lacking > 0.7)
