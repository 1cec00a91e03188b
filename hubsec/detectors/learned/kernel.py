"""The learned model's per-row loop."""

from typing import NamedTuple

import numpy as np

from hubsec.detectors.learned import steps as stepping
from hubsec.detectors.learned import terms as term_blocks
from hubsec.detectors.learned import tracking as tracker
from hubsec.detectors.learned.envelopes import Envelopes, excess
from hubsec.detectors.learned.predicting import (
    Predictions,
    Predictor,
    cues,
    no_predictions,
    predict,
)
from hubsec.detectors.learned.regressions import follow_rounding
from hubsec.detectors.learned.steps import StepLimits, Steps
from hubsec.detectors.learned.terms import EARLIER, LINKED, USUAL, Scaling, advance
from hubsec.detectors.learned.tracking import ANCHOR_ROWS, RETURNED, STEADY, FilterStates, Tracking
from hubsec.estimation.fitted.kernels import inlined
from hubsec.optimize.compiling import compiled
from hubsec.support import Bools, Floats, Ints, Memory

_ENVELOPE_CREEP = 1 / 36
_NOTABLE = 2.0  # deviations, below which no step is looked for
_TOGETHER = 12.0  # rows within which two anchors count as set at once
_FOR_GOOD = -1e12  # the age of an anchor that never gets too old


class Parts(NamedTuple):
    """All that was learned."""

    scaling: Scaling
    fit: Predictor
    envelopes: Envelopes
    tracking: Tracking
    limits: StepLimits


class Latest(NamedTuple):
    """What a run knows of its last rows."""

    terms: Floats
    reading: Floats
    trend: Floats
    decimals: Floats
    predicted: Floats
    stretch: Floats


class Results(NamedTuple):
    """Rows by channels, apart from the residuals, which have three or four such blocks."""

    residuals: Floats
    expected: Floats  # standardised
    held: Bools
    switches: Ints
    holdable: Floats  # the abruptness of steps that could be held


def start(parts: Parts) -> Memory:
    count = len(parts.scaling.mean)
    return term_blocks.start(count) | {
        "predicted": np.full(2 * count, np.nan),
        "stretch": np.zeros(count),
        "tracks": tracker.start(parts.tracking),
        "steps": stepping.start(count),
    }


def latest_of(memory: Memory) -> Latest:
    return Latest(*(memory[name] for name in Latest._fields))


def run(rows: tuple[Floats, Floats, Ints], parts: Parts, memory: Memory) -> Results:
    """Continue a run. Rows are as `history.clocked` gives them."""
    length, count = shape = rows[0].shape
    out = Results(
        np.zeros((length, count * (4 if len(parts.envelopes.switch) else 3))),
        np.empty(shape),
        np.zeros(shape, dtype=bool),
        np.full(shape, -1, dtype=np.int16),
        np.zeros(shape, dtype=np.float32),
    )
    _run(
        rows,
        parts,
        latest_of(memory),
        FilterStates(**memory["tracks"]),
        Steps(**memory["steps"]),
        out,
    )
    return out


@compiled()
def _run(
    rows: tuple[Floats, Floats, Ints],
    parts: Parts,
    latest: Latest,
    tracks: FilterStates,
    steps: Steps,
    out: Results,
) -> None:
    """For each row: work out the terms, predict without the stepped channels, and judge."""
    values, elapsed, slots = rows
    count, scaling, terms = values.shape[1], parts.scaling, latest.terms
    predictions, rounding, trusted = no_predictions(parts.fit), np.full(count, -1.0), terms.copy()
    for t in range(len(values)):
        advance(values[t], elapsed[t], slots[t], scaling, terms, latest.reading, latest.trend)
        follow_rounding(values[t], scaling, latest.decimals, rounding)
        _hide_stepped(terms, steps, trusted)
        predict(parts.fit, trusted, rounding, count, latest.predicted, predictions)
        passed = 1.0 if np.isnan(elapsed[t]) else elapsed[t]
        _judge(t, passed, terms, predictions, parts, tracks, steps, out)
        if len(parts.envelopes.switch):
            now, block = trusted[1 : 1 + count], out.residuals[t, 3 * count :]
            envelopes, which = parts.envelopes, out.switches[t]
            excess(now, rounding, envelopes, _ENVELOPE_CREEP, latest.stretch, block, which)


@inlined
def _hide_stepped(terms: Floats, steps: Steps, trusted: Floats) -> None:
    """Copy the terms, without the readings that were taken while a step was held."""
    count = len(steps.size)
    for k in range(len(terms)):
        trusted[k] = terms[k]
    for i in range(count):
        if steps.size[i]:
            steps.hidden[i] = EARLIER + 1
        for back in range(int(steps.hidden[i])):
            trusted[1 + i + (EARLIER - back) * count] = np.nan
        steps.hidden[i] = max(steps.hidden[i] - 1, 0)


@inlined
def _judge(
    t: int,
    passed: float,
    terms: Floats,
    predictions: Predictions,
    parts: Parts,
    tracks: FilterStates,
    steps: Steps,
    out: Results,
) -> None:
    """Turn one row's predictions into residuals, and hold the clearest step if there is one."""
    tracking, limits, count = parts.tracking, parts.limits, len(steps.size)
    clearest, stepped = 0.0, -1
    for r in range(2 * count):
        lasting = r >= count  # the second block, which does without the channel's own past
        i = r - count if lasting else r
        zero = -parts.scaling.mean[i] / parts.scaling.deviation[i]
        level = (predictions.value[r] - zero) / np.sqrt(zero**2 + 1)  # about 1, and 0 when off
        tracker.let_time_pass(tracking, tracks, r, passed, level)
        followed = tracks.offset[r] + tracks.gain[r] * level
        expected = predictions.value[r] + followed
        out.expected[t, i], error = expected, terms[1 + i] - expected
        if np.isnan(error) or (steps.size[i] and not lasting):
            continue
        noise = _noise(r, i, expected, terms, predictions, parts, tracks)
        doubt = tracker.doubt_of(tracks, r, level)
        residual = error / np.sqrt(noise + doubt)
        if steps.size[i]:
            steps.age[i] += passed
            if _keep_holding(i, error, noise, expected - zero, parts, tracks, steps):
                # Once the step is an alarm by itself, the residuals are free for other causes.
                out.held[t, i] = steps.age[i] >= stepping.CONFIRMED
                out.residuals[t, r] = 0.0 if out.held[t, i] else residual
            continue
        out.residuals[t, r], event = tracker.follow(tracking, tracks, r, error, level, noise)
        if event != STEADY:
            _move_anchors(event, r, parts.fit.regressions.pairs, tracks)
        if not lasting:
            continue
        if event == RETURNED or passed > LINKED:
            steps.filled[i] = 0
        if event != RETURNED:
            own = terms[1 + i] - terms[1 + i + USUAL * count]
            stepping.remember(steps, i, error, noise, expected - zero, own, out.residuals[t, i])
        abrupt = stepping.abruptness(steps, i, doubt) if abs(residual) > _NOTABLE else 0.0
        out.residuals[t, r + count] = abrupt / limits.scale[i]
        if abrupt and stepping.can_hold(limits, steps, i, followed):
            out.holdable[t, i] = size = stepping.conviction(limits, steps, i, abrupt)
            if size > max(limits.limit[i], clearest * limits.scale[i]):
                clearest, stepped = size / limits.scale[i], i
    if stepped >= 0:
        stepping.hold(steps, stepped)


@inlined
def _move_anchors(event: int, r: int, pairs: Ints, tracks: FilterStates) -> None:
    """A channel's fault shifts every regression that uses it, so they leave and return together."""
    count, age = len(pairs) // 2, tracks.anchor_age[r]
    for other in range(len(pairs)):
        if other == r or (r >= count and _involves(pairs, other, r - count, count)):
            if event == RETURNED:
                if abs(tracks.anchor_age[other] - age) <= _TOGETHER:
                    tracker.go_back(tracks, other)
            elif other == r or tracks.anchor_age[other] >= min(age, ANCHOR_ROWS) - _TOGETHER:
                tracker.set_anchor(tracks, other, 0.0)


@inlined
def _noise(
    r: int,
    i: int,
    expected: float,
    terms: Floats,
    predictions: Predictions,
    parts: Parts,
    tracks: FilterStates,
) -> float:
    """The error's variance: its own, and what missing terms, rounding and unknown ranges add."""
    count, tracking, deviation = len(parts.scaling.mean), parts.tracking, 0.0
    for k, cue in enumerate(cues(parts.fit, terms, 1 + i, count, expected, predictions.change[r])):
        deviation += tracking.noise[r, k] * cue
    added = max(predictions.variance[r] - tracking.full_variance[r], 0.0)
    return float(deviation**2 * max(tracks.volatility[r], 1.0) + added + predictions.stray[r] ** 2)


@inlined
def _keep_holding(
    i: int,
    error: float,
    noise: float,
    level: float,
    parts: Parts,
    tracks: FilterStates,
    steps: Steps,
) -> bool:
    """Whether a step still stands. If not, let the filters catch up with what they missed."""
    r, tracking = len(steps.size) + i, parts.tracking
    ended = stepping.has_ended(steps, i, error, noise, level)
    lapsed = stepping.has_lapsed(parts.limits, steps, i, noise)
    if not (ended or lapsed):
        return True
    drifted = stepping.drift_since(parts.limits, steps, i) ** 2
    unexplained = min(error**2, steps.size[i] ** 2, tracking.prior[r])
    for other in range(len(tracking.walk)):
        if not _involves(parts.fit.regressions.pairs, other, i, len(steps.size)):
            continue
        if ended:
            tracks.offset_variance[other] += max(drifted, unexplained if other == r else 0.0)
        else:  # the step becomes the new level, though a repair may still come
            tracker.set_anchor(tracks, other, _FOR_GOOD)
            tracks.offset_variance[other] += steps.size[i] ** 2
            tracks.gain_variance[other] += steps.size[i] ** 2
    steps.size[i] = steps.filled[i] = 0.0
    return False


@inlined
def _involves(pairs: Ints, r: int, channel: int, count: int) -> bool:
    for k in range(pairs.shape[1]):
        for term in (pairs[r, k, 0], pairs[r, k, 1]):
            if 0 < term <= (EARLIER + 1) * count and (term - 1) % count == channel:
                return True
    return False
