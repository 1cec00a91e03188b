"""A large plant's per-sample loop.

As in the dense filter, each innovation is first explained by the fewest causes: meters that are
missing, distrusted or far off, and harmless events. Here a cause's direction is never stored.
The sizes of all causes are fitted together by conjugate gradients, of which each step is one more
update, so any number of meters can be left out.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.causes import (
    FRESH,
    GATE,
    HISTORY,
    HOLD,
    MOST_CAUSES,
    VARIANCE,
    begin_event,
    follow_event,
)
from hubsec.estimation.kalman import is_overdue
from hubsec.estimation.sparse.gains import Gain, PackedModel
from hubsec.estimation.sparse.update import SparseWorkspace, explain, update
from hubsec.optimize.compiling import compiled
from hubsec.optimize.lanes import kernel
from hubsec.optimize.sparse import inner
from hubsec.support import Bools, Floats, Ints

_LARGEST = 1e5  # deviations; an innovation is cut off there
_FREE = 1e6  # the prior variance of a cause that may take any size
_TOGETHER = 0.7  # meters this close to the furthest one are left out with it
# A step in a demand that few other meters show looks much like a bias on its own meter. It counts
# as a bias only if that fits better by this much, in squared deviations.
_BENEFIT_OF_DOUBT = 4.0


class LoopState(NamedTuple):
    """What the loop carries from sample to sample."""

    state: Floats
    events: Floats
    sums: Floats  # a ring of running totals of the normalised residuals of meters and events
    stuck: Ints
    distrusted: Bools


@inner
def _predict(model: PackedModel, state: Floats) -> None:
    first = len(state) - len(model.drive)
    for i in range(len(state)):
        state[i] *= model.decay[i]
    stores, flows, per_flow = model.inflow
    for k in range(len(per_flow)):
        state[first + stores[k]] += per_flow[k] * state[flows[k]]
    for k in range(len(model.drive)):
        state[first + k] = min(max(state[first + k] + model.drive[k], 0.0), model.capacity[k])


@kernel  # without fast arithmetic, which takes no number for missing
def _standardise(
    reading: Floats,
    predicted: Floats,
    nominal: Floats,
    noise_share: Floats,
    noise: tuple[float, Floats],
    out: Floats,
) -> int:
    """Fill `out` with innovations in noise deviations, and count the missing readings.

    The gain is for the `nominal` noise. The part of an innovation's variance that is noise is
    rescaled to the noise at the predicted reading.
    """
    share, floor, missing = noise[0], noise[1], 0
    for i in range(len(out)):
        actual = max(share * abs(predicted[i]), floor[i])
        variance = nominal[i] ** 2 + noise_share[i] * (actual**2 - nominal[i] ** 2)
        innovation = (reading[i] - predicted[i]) / np.sqrt(variance)
        absent = innovation != innovation
        missing += absent
        out[i] = 0.0 if absent else min(max(innovation, -_LARGEST), _LARGEST)
    return missing


@inner
def _next_event(fit: Floats, sums: Floats, now: int, events: Floats, trigger: float) -> int:
    """The event that explains some recent window of residuals as well as any meter, or -1."""
    meters = sums.shape[1] - len(events)
    along, latest = fit[meters:], sums[now % HISTORY, meters:]
    event, window, strength, width = -1, 1, trigger, 1
    while width <= HISTORY:
        before, root, far = sums[(now + 1 - width) % HISTORY, meters:], np.sqrt(width), 0
        for j in range(len(events)):
            far += abs(along[j] + latest[j] - before[j]) > strength * root
        for j in range(len(events) if far else 0):
            size = abs(along[j] + latest[j] - before[j]) / root
            if size > strength and events[j, HOLD] <= 0:
                event, window, strength = j, width, size
        width *= 2
    if event < 0:
        return -1
    # Two large steps at once are far likelier an attack, such as load moved between buses.
    for j in range(len(events)):
        if events[j, FRESH] > 0:
            return -1
    latest, before = sums[now % HISTORY], sums[(now + 1 - window) % HISTORY]
    for i in range(meters):
        if (fit[i] + latest[i] - before[i]) ** 2 / window > strength**2 + _BENEFIT_OF_DOUBT:
            return -1
    return event


@inner
def _gate(fit: Floats, noise_share: Floats, ridge: Floats) -> bool:
    """Make causes of the meters that are furthest off, if any is beyond `GATE`."""
    far, largest = 0, 0.0
    for i in range(len(noise_share)):
        far += abs(fit[i]) > GATE
    if not far:
        return False
    # A meter that the state must follow closely cannot be left out: it would never rejoin.
    for i in range(len(noise_share)):
        if noise_share[i] > 0.5:
            largest = max(largest, abs(fit[i]))
    for i in range(len(noise_share)):
        if noise_share[i] > 0.5 and abs(fit[i]) > max(GATE, _TOGETHER * largest):
            ridge[i] = 1 / _FREE
    return largest > GATE


@compiled(no_cfunc_wrapper=True)
def run(
    readings: Floats,
    model: PackedModel,
    gain: Gain,
    noise: tuple[float, Floats],
    tracks: LoopState,
    room: SparseWorkspace,
    seen: int,
    trigger: float,
    out: tuple[Floats, Floats],
) -> int:
    """Filter consecutive samples at one gain, filling residuals and estimated readings.

    Returns the number of samples taken. It stops early when a check for divergence is due.
    """
    state, events, sums, stuck, distrusted = tracks
    fit, ridge, sizes = room.fit, room.ridge, room.sizes
    meters, causes, any_distrusted = len(model.offset), len(ridge), distrusted.any()
    for t in range(len(readings)):
        reading, residual, predicted, now = readings[t], out[0][t], out[1][t], seen + t
        _predict(model, state)
        for i in range(meters):
            predicted[i] = model.offset[i] + model.ratios[i] * state[model.states[i]]
        missing = _standardise(
            reading, predicted, model.deviation, gain.noise_share, noise, room.innovations
        )
        update(model, gain, room, fit)

        explained, gated = missing > 0 or any_distrusted, False
        for i in range(meters if explained else 0):
            if np.isnan(reading[i]) or distrusted[i]:
                ridge[i] = 1e-9
        for j in range(len(events)):
            if events[j, VARIANCE] > 0:
                ridge[meters + j], explained = 1 / events[j, VARIANCE], True
        for attempt in range(MOST_CAUSES + 1):
            if explained:
                explain(model, gain, room)
            if attempt == MOST_CAUSES:
                break
            event = _next_event(fit, sums, now, events, trigger)
            if event >= 0:
                ridge[meters + event] = 1 / _FREE
                begin_event(events[event], fit[meters + event], sums)
            elif _gate(fit, gain.noise_share, ridge):
                gated = True
            else:
                break
            explained = True

        latest, following, change = sums[now % HISTORY], sums[(now + 1) % HISTORY], fit[causes:]
        for i in range(causes):
            following[i] = latest[i] + fit[i]
        for i in range(meters):
            residual[i] = fit[i]
        for i in range(len(state)):
            state[i] += change[i]
        for cause in range(causes if explained else 0):
            if ridge[cause] > 0:
                if cause >= meters:
                    follow_event(events[cause - meters], sizes[cause])
                else:
                    residual[cause] = 0.0 if np.isnan(reading[cause]) else sizes[cause] + fit[cause]
                ridge[cause] = sizes[cause] = 0.0
        if is_overdue(stuck, gated):
            return t + 1
    return len(readings)
