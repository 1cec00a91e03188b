"""The estimator's per-sample loop.

A plain Kalman filter would learn a lasting bias and be alarmed by a real load step. So each
innovation is first explained, greedily, by the fewest of two kinds of cause:

- A meter that is missing, distrusted or far off is left out of the update, while its residual is
  reported in full. A strong attack then stays visible for as long as it lasts.
- A harmless event, which moves many meters in step with the physics, frees its direction of the
  state until that has settled, and is kept out of the residuals.

Leaving meters out is also how a filter that has gone astray stays there. So the loop counts the
samples for which it has done so, and stops now and then for the estimator to check.
"""

import math
from functools import lru_cache
from threading import get_ident
from typing import NamedTuple

import numpy as np

from hubsec.estimation.causes import (
    FRESH,
    GATE,
    HISTORY,
    MOST_CAUSES,
    VARIANCE,
    Causes,
    add_cause,
    begin_event,
    explain,
    follow_event,
    next_cause,
)
from hubsec.estimation.gains import Gains
from hubsec.optimize.lanes import (
    LANES,
    aligned_zeros,
    copy,
    inlined,
    kernel,
    larger,
    load,
    loop,
    padded,
    prefetch,
    read_only,
    repeated,
    store,
    total,
)
from hubsec.optimize.packed import BATCH, multiply, multiply_batch
from hubsec.support import Bools, Floats, Ints

__all__ = ["FRESH", "GATE", "HISTORY", "PATIENCE", "run"]

PATIENCE = 32  # samples with meters left out, after which the filter may have diverged
_LARGEST = 1e5  # deviations; an innovation is cut off there


class _Room(NamedTuple):
    """Working vectors, padded with zeros. Those of two axes have a row for each of a batch."""

    state: Floats
    predicted: Floats
    change: Floats  # of the state
    rest: Floats  # what the causes leave of the whitened innovations
    summed: Floats
    before: Floats  # the state before each sample
    scaled: Floats  # innovations over their deviations
    whitened: Floats
    along: Floats  # the size of the rest in each event's direction
    work: Floats  # in single precision
    causes: Causes


@lru_cache(maxsize=16)
def _room(meters: int, states: int, events: int, thread: int) -> tuple[Floats, _Room]:
    """One block of memory, and the vectors in it. Each thread keeps its own between calls."""
    size, most = padded(max(meters, states, events)), meters + events + MOST_CAUSES
    block = aligned_zeros((5 + 4 * BATCH) * size).reshape(-1, size)
    state, predicted, change, rest, summed = block[:5]
    before, scaled, whitened, along = block[5:].reshape(4, BATCH, size)
    work = aligned_zeros(BATCH * size // 2).view(np.float32)
    causes = Causes(np.empty(most, np.int64), np.empty(most), np.empty(most))
    vectors = state, predicted, change, rest, summed, before, scaled, whitened, along
    return block, _Room(*vectors, work, causes)


@kernel
def _any(values: Floats | Bools) -> bool:
    found = False
    for i in range(len(values)):
        found |= values[i] > 0
    return found


@inlined
def _predict(gains: Gains, room: _Room) -> None:
    """Move the state on by one sample, and predict the readings' deviations from schedule."""
    state, stores, only = room.state, len(gains.drive), np.int64(0)
    for i in range(0, len(gains.decay), LANES):
        store(state, i, load(state, i) * load(gains.decay, i))
    multiply(state, gains.inflow, only, room.work, room.change)
    for k in range(stores):
        at = gains.jumps.shape[1] - stores + k
        state[at] = min(max(state[at] + room.change[k] + gains.drive[k], 0.0), gains.capacity[k])
    multiply(state, gains.observe, only, room.work, room.predicted)


@inlined
def _standardise(
    reading: Floats, gains: Gains, rung: int, predicted: Floats, scaled: Floats, estimate: Floats
) -> bool:
    """Fill the estimated reading and the scaled innovations. Returns whether all are usable."""
    for i in range(len(reading)):
        scaled[i] = reading[i]
    variance, squares = gains.model_variance[rung], repeated(0.0)
    for i in range(0, len(variance), LANES):
        for line in (i, i + LANES // 2):  # those of the next sample, which come from far away
            prefetch(reading, len(reading) + line)
            prefetch(estimate, len(reading) + line)
        expected = load(predicted, i) + load(gains.offset, i)
        noise = larger(repeated(gains.noise) * abs(expected), load(gains.noise_floor, i))
        innovation = (load(scaled, i) - expected) / math.sqrt(load(variance, i) + noise * noise)
        store(predicted, i, expected)
        store(scaled, i, innovation)
        squares = squares + innovation * innovation
    for i in range(len(reading)):
        estimate[i] = predicted[i]
    return total(squares) < _LARGEST**2  # not so if one is NaN


@kernel
def _leave_out(reading: Floats, distrusted: Bools, scaled: Floats, causes: Causes) -> int:
    """Make a cause of each missing or distrusted meter, and return their number."""
    count = 0
    for i in range(len(reading)):
        scaled[i] = 0.0 if math.isnan(scaled[i]) else min(max(scaled[i], -_LARGEST), _LARGEST)
        if math.isnan(reading[i]) or distrusted[i]:
            causes.rows[count], causes.ridge[count] = i, 1e-9
            count += 1
    return count


@kernel
def _remember(rest: Floats, along: Floats, sums: Floats, now: int, residual: Floats) -> None:
    """Report what the causes leave, and add it to the running totals."""
    latest, following, meters = sums[now % HISTORY], sums[(now + 1) % HISTORY], len(residual)
    for i in range(meters):
        residual[i] = rest[i]
    for i in range(meters):
        following[i] = latest[i] + rest[i]
    latest, following = latest[meters:], following[meters:]
    for j in range(len(latest)):
        following[j] = latest[j] + along[j]


@inlined
def _take_quiet(
    readings: Floats,
    gains: Gains,
    rung: int,
    memory: tuple[Floats, Floats, int],
    out: tuple[Floats, Floats],
    room: _Room,
) -> int:
    """Filter up to `BATCH` samples as far as they have no cause, and return how many that was.

    Most samples have none. Their updates need no whitening, so that is done for all at once.
    """
    (events, sums, now), (residuals, estimates) = memory, out
    state, count = room.state, 0
    while count < len(readings):
        copy(state, room.before[count])
        _predict(gains, room)
        scaled = room.scaled[count]
        if not _standardise(readings[count], gains, rung, room.predicted, scaled, estimates[count]):
            break
        multiply(scaled, gains.direct, rung, room.work, room.change)
        for i in range(0, len(gains.decay), LANES):
            store(state, i, load(state, i) + load(room.change, i))
        count += 1
    if count:
        multiply_batch(room.scaled, gains.whiten, rung, room.work, room.whitened)
        multiply_batch(room.whitened, gains.along, rung, room.work, room.along)
    geometry = gains.directions[rung], gains.noise_share[rung]
    for k in range(len(readings)):
        rest, along = room.whitened[k], room.along[k]
        if (
            k == count
            or next_cause(rest, along, geometry, (events, sums, now + k), room.summed) >= 0
        ):
            copy(room.before[k], state)
            return k
        _remember(rest, along, sums, now + k, residuals[k])
    return count


@kernel
def _take_explained(
    reading: Floats,
    distrusted: Bools,
    gains: Gains,
    rung: int,
    memory: tuple[Floats, Floats, int],
    out: tuple[Floats, Floats],
    room: _Room,
) -> bool:
    """Filter one sample with all its causes. Returns whether a meter was too far off."""
    (events, sums, now), (residual, estimate) = memory, out
    scaled, whitened, rest, along = room.scaled[0], room.whitened[0], room.rest, room.along[0]
    directions, lengths, causes = gains.directions[rung], gains.lengths[rung], room.causes
    _predict(gains, room)
    meters, count = len(reading), 0
    usable = _standardise(reading, gains, rung, room.predicted, scaled, estimate)
    if not usable or _any(distrusted):
        count = _leave_out(reading, distrusted, scaled, causes)
    for j in range(len(events)):
        if events[j, VARIANCE] > 0:
            causes.rows[count], causes.ridge[count] = meters + j, 1 / events[j, VARIANCE]
            count += 1
    multiply(scaled, gains.whiten, rung, room.work, whitened)

    gated, geometry = False, (directions, gains.noise_share[rung])
    for attempt in range(MOST_CAUSES + 1):
        explain(whitened, directions, causes, count, rest)
        multiply(rest, gains.along, rung, room.work, along)
        cause = next_cause(rest, along, geometry, memory, room.summed)
        if cause < 0 or attempt == MOST_CAUSES:
            break
        count, gated = add_cause(cause, causes, count), gated or cause < meters
        if cause >= meters:
            begin_event(events[cause - meters], along[cause - meters], sums)

    multiply(rest, gains.gain, rung, room.work, room.change)
    _remember(rest, along, sums, now, residual)
    for slot in range(count):
        cause, size = causes.rows[slot], causes.sizes[slot]
        if cause < meters:
            residual[cause] = 0.0 if math.isnan(reading[cause]) else size + rest[cause]
        else:
            follow_event(events[cause - meters], size)
            for k in range(gains.jumps.shape[1] if lengths[cause] > 1e-6 else 0):
                room.change[k] += gains.jumps[cause - meters, k] * (size / lengths[cause])
    for i in range(0, len(gains.decay), LANES):
        store(room.state, i, load(room.state, i) + load(room.change, i))
    return gated


@loop
def _filter(
    readings: Floats,
    gains: Gains,
    distrusted: Bools,
    memory: tuple[Floats, Floats, Ints, int, int],
    out: tuple[Floats, Floats],
    room: _Room,
) -> int:
    (events, sums, stuck, age, now), (residuals, estimates) = memory, out
    t, rung, all_trusted, free = 0, 0, not _any(distrusted), _any(events[:, VARIANCE])
    while t < len(readings):
        while rung + 1 < len(gains.ages) and gains.ages[rung + 1] <= age + t:
            rung += 1
        if all_trusted and not stuck[0] and not free:
            end = min(t + BATCH, len(readings))
            if rung + 1 < len(gains.ages):
                end = min(end, gains.ages[rung + 1] - age)
            rows = residuals[t:], estimates[t:]
            t += _take_quiet(readings[t:end], gains, rung, (events, sums, now + t), rows, room)
            if t == end:
                continue
        row, past = (residuals[t], estimates[t]), (events, sums, now + t)
        gated = _take_explained(readings[t], distrusted, gains, rung, past, row, room)
        t, free = t + 1, _any(events[:, VARIANCE])
        stuck[0] = stuck[0] + 1 if gated else max(min(stuck[0], PATIENCE) - 4, 0)
        stuck[1] = stuck[1] if stuck[0] else PATIENCE
        if stuck[0] >= stuck[1]:
            break
    return t


def run(
    readings: Floats,
    gains: Gains,
    distrusted: Bools,
    memory: tuple[Floats, Floats, Floats, Ints, int, int],
    out: tuple[Floats, Floats],
) -> int:
    """Filter consecutive samples of one regime, filling residuals and estimated readings.

    Returns the number of samples taken. It stops early when `stuck[0]` reaches `stuck[1]`.
    """
    state, events = memory[:2]
    vectors, room = _room(len(distrusted), len(state), len(events), get_ident())
    vectors.fill(0.0)
    room.state[: len(state)] = state
    taken: int = _filter(read_only(readings), gains, distrusted, memory[1:], out, room)
    state[:] = room.state[: len(state)]
    return taken
