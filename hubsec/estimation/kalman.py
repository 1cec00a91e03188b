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
from threading import get_ident

from hubsec.estimation.causes import (
    HISTORY,
    MOST_CAUSES,
    VARIANCE,
    add_cause,
    begin_event,
    explain,
    follow_event,
    next_cause,
)
from hubsec.estimation.gains import Gains
from hubsec.estimation.innovations import Workspace, leave_out, predict, room_for, standardise
from hubsec.optimize.lanes import (
    LANES,
    copy,
    inlined,
    kernel,
    load,
    loop,
    read_only,
    store,
)
from hubsec.optimize.packed import BATCH, multiply, multiply_batch
from hubsec.support import Bools, Floats, Ints

PATIENCE = 32  # samples with meters left out, after which the filter may have diverged

# The entries of a run's "position": the next sample, the regime's age in samples, the step before
# it (or -1), and the samples seen.
NEXT, AGE, STEP_BEFORE, SEEN = range(4)
# And of "stuck": the samples for which meters have been left out, and when to check for divergence.
LEFT_OUT, CHECK_AT = range(2)


@inlined
def is_overdue(stuck: Ints, gated: bool) -> bool:
    """Count a sample in which a meter was, or was not, left out. True if a check is due."""
    if gated:
        stuck[LEFT_OUT] += 1
    else:  # a few good samples wipe out any record
        stuck[LEFT_OUT] = max(min(stuck[LEFT_OUT], PATIENCE) - 4, 0)
    if not stuck[LEFT_OUT]:
        stuck[CHECK_AT] = PATIENCE
    return bool(stuck[LEFT_OUT] >= stuck[CHECK_AT])


@kernel
def _any(values: Floats | Bools) -> bool:
    found = False
    for i in range(len(values)):
        found |= values[i] > 0
    return found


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
    room: Workspace,
) -> int:
    """Filter up to `BATCH` samples as far as they have no cause, and return how many that was.

    Most samples have none. Their updates need no whitening, so that is done for all at once.
    """
    (events, sums, now), (residuals, estimates) = memory, out
    state, count = room.state, 0
    while count < len(readings):
        copy(state, room.before[count])
        predict(gains, room)
        scaled = room.scaled[count]
        if not standardise(readings[count], gains, rung, room.predicted, scaled, estimates[count]):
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
    room: Workspace,
) -> bool:
    """Filter one sample with all its causes. Returns whether a meter was too far off."""
    (events, sums, now), (residual, estimate) = memory, out
    scaled, whitened, rest, along = room.scaled[0], room.whitened[0], room.rest, room.along[0]
    directions, lengths, causes = gains.directions[rung], gains.lengths[rung], room.causes
    predict(gains, room)
    meters, count = len(reading), 0
    usable = standardise(reading, gains, rung, room.predicted, scaled, estimate)
    if not usable or _any(distrusted):
        count = leave_out(reading, distrusted, scaled, causes)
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
    room: Workspace,
) -> int:
    """Take quiet samples in batches, and any other with its causes. `rung` picks the gain."""
    (events, sums, stuck, age, now), (residuals, estimates) = memory, out
    t, rung, all_trusted, free = 0, 0, not _any(distrusted), _any(events[:, VARIANCE])
    while t < len(readings):
        while rung + 1 < len(gains.ages) and gains.ages[rung + 1] <= age + t:
            rung += 1
        if all_trusted and not stuck[LEFT_OUT] and not free:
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
        if is_overdue(stuck, gated):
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

    Returns the number of samples taken. It stops early when a check for divergence is due.
    """
    state, events = memory[:2]
    vectors, room = room_for(len(distrusted), len(state), len(events), get_ident())
    vectors.fill(0.0)
    room.state[: len(state)] = state
    taken: int = _filter(read_only(readings), gains, distrusted, memory[1:], out, room)
    state[:] = room.state[: len(state)]
    return taken
