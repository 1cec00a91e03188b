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

import numpy as np
from numba import njit

from hubsec.estimation.gains import AGES, Gains
from hubsec.support import Bools, Floats, Ints

GATE = 5.0  # deviations beyond which a meter is left out
TRIGGER = 4.3  # deviations at which an event is accepted; well below any alarm
HISTORY = 32  # the longest window in which an event is sought
PATIENCE = 32  # samples with meters left out, after which the filter may have diverged
_MOST_CAUSES = 12  # new ones in a sample
_HOLD = 40.0  # samples for which an event stays free after it last moved
_LARGE = 6.0  # deviations in one sample
_FREE = 1e6
_LARGEST = 1e5

# Columns of the table of events.
VARIANCE, HOLD, DRIFT, FRESH = range(4)


@njit(cache=True, fastmath=True)
def _explain(
    whitened: Floats, directions: Floats, causes: Ints, ridge: Floats, rest: Floats
) -> Floats:
    """Fit the causes' sizes by least squares, and leave what remains in `rest`."""
    count = len(causes)
    gram, sizes = np.empty((count, count)), np.empty(count)
    for a in range(count):
        sizes[a] = np.dot(directions[causes[a]], whitened)
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = np.dot(directions[causes[a]], directions[causes[b]])
        gram[a, a] += ridge[a]
    for a in range(count):  # Gaussian elimination; the matrix is positive definite
        for b in range(a + 1, count):
            factor = gram[b, a] / gram[a, a]
            sizes[b] -= factor * sizes[a]
            for c in range(a, count):
                gram[b, c] -= factor * gram[a, c]
    for i in range(len(rest)):
        rest[i] = whitened[i]
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            sizes[a] -= gram[a, b] * sizes[b]
        sizes[a] /= gram[a, a]
        for i in range(len(rest)):
            rest[i] -= sizes[a] * directions[causes[a], i]
    return sizes


@njit(cache=True, fastmath=True)
def _largest(values: Floats) -> tuple[int, float]:
    at, size = 0, 0.0
    for i in range(len(values)):
        if abs(values[i]) > size:
            at, size = i, abs(values[i])
    return at, size


@njit(cache=True, fastmath=True)
def _next_cause(
    rest: Floats,
    directions: Floats,
    sums: Floats,
    now: int,
    events: Floats,
    along: Floats,
    noise_share: Floats,
) -> int:
    """Return the meter or event that best explains `rest`, or -1.

    `sums` is a ring of running totals: of past rests, then of their parts `along` each event.
    """
    meters = len(rest)
    event, window, strength = -1, 1, TRIGGER
    latest, width = sums[now % HISTORY], 1
    # Two large steps at once are far likelier an attack, such as load moved between buses.
    for j in range(len(along)):
        width += HISTORY * (events[j, FRESH] > 0)
    while width <= HISTORY:
        before, root = sums[(now + 1 - width) % HISTORY], np.sqrt(width)
        for j in range(len(along)):
            size = abs(along[j] + latest[meters + j] - before[meters + j])
            if size > strength * root and events[j, HOLD] <= 0:
                event, window, strength = j, width, size / root
        width *= 2
    if event >= 0:
        summed = rest + latest[:meters] - sums[(now + 1 - window) % HISTORY, :meters]
        if strength > _largest(np.dot(directions[:meters], summed))[1] / np.sqrt(window):
            return meters + event
    far = 0
    for i in range(meters):
        far += abs(rest[i]) > GATE - 1
    if far:
        # A meter that the state must follow closely cannot be left out: it would never rejoin.
        meter, size = _largest(np.dot(directions[:meters], rest) * (noise_share > 0.5))
        if size > GATE:
            return meter
    return -1


@njit(cache=True)
def _multiply(vector: Floats, matrix: Floats, single: Floats, out: Floats) -> None:
    """`out = vector @ matrix`, in single precision, which halves the memory traffic."""
    size = len(vector)
    if not len(out):
        return
    for i in range(size):
        single[i] = vector[i]
    product = single[size : size + len(out)]
    np.dot(single[:size], matrix, product)
    for i in range(len(out)):
        out[i] = product[i]


@njit(cache=True, error_model="numpy")
def _standardise(
    reading: Floats,
    predicted: Floats,
    offset: Floats,
    variance: Floats,
    noise: tuple[float, Floats],
    out: Floats,
) -> int:
    """Complete `predicted`, fill `out` with scaled innovations, and count the missing readings."""
    share, floor, missing = noise[0], noise[1], 0
    for i in range(len(out)):
        predicted[i] += offset[i]
    for i in range(len(out)):
        deviation = max(share * abs(predicted[i]), floor[i])
        innovation = (reading[i] - predicted[i]) / np.sqrt(variance[i] + deviation * deviation)
        absent = innovation != innovation
        missing += absent
        out[i] = 0.0 if absent else min(max(innovation, -_LARGEST), _LARGEST)
    return missing


@njit(cache=True)
def run(
    readings: Floats,
    model: tuple[Floats, Floats, Floats, Floats, Floats],
    noise: tuple[float, Floats],
    gains: Gains,
    distrusted: Bools,
    memory: tuple[Floats, Floats, Floats, Ints, int, int],
    out: tuple[Floats, Floats],
) -> int:
    """Filter consecutive samples of one regime, filling residuals and estimated readings.

    Returns the number of samples taken. It stops early when `stuck[0]` reaches `stuck[1]`.
    """
    offset, decay, drive, capacity, jumps = model
    state, events, sums, stuck, age, now = memory
    residuals, estimates = out
    meters, levels = len(offset), len(state) - len(drive)
    scaled, whitened, rest = np.empty(meters), np.empty(meters), np.empty(meters)
    along, change = np.empty(len(jumps)), np.empty(len(state))
    gained, any_distrusted = np.empty(len(drive)), distrusted.any()
    single = np.empty(2 * (meters + len(state) + len(jumps)), np.float32)
    causes = np.empty(meters + len(jumps) + _MOST_CAUSES, np.int64)
    ridge, sizes = np.empty(len(causes)), np.empty(0)
    rung = 0
    for t in range(len(readings)):
        while rung + 1 < len(AGES) and AGES[rung + 1] <= age + t:
            rung += 1
        directions, lengths = gains.directions[rung], gains.lengths[rung]
        model_variance, predicted, residual = gains.model_variance[rung], estimates[t], residuals[t]

        for k in range(len(state)):
            state[k] *= decay[k]
        _multiply(state, gains.inflow, single, gained)
        for k in range(len(drive)):
            state[levels + k] = min(max(state[levels + k] + gained[k] + drive[k], 0.0), capacity[k])
        _multiply(state, gains.observe, single, predicted)

        reading, count = readings[t], 0
        if (
            _standardise(reading, predicted, offset, model_variance, noise, scaled)
            or any_distrusted
        ):
            for i in range(meters):
                if np.isnan(reading[i]) or distrusted[i]:
                    causes[count], ridge[count] = i, 1e-9
                    count += 1
        for j in range(len(jumps)):
            if events[j, VARIANCE] > 0:
                causes[count], ridge[count] = meters + j, 1 / events[j, VARIANCE]
                count += 1
        _multiply(scaled, gains.whiten[rung], single, whitened)

        gated = False
        for attempt in range(_MOST_CAUSES + 1):
            if count:
                sizes = _explain(whitened, directions, causes[:count], ridge, rest)
            else:
                for i in range(meters):
                    rest[i] = whitened[i]
            _multiply(rest, gains.along[rung], single, along)
            cause = _next_cause(
                rest, directions, sums, now + t, events, along, gains.noise_share[rung]
            )
            if cause < 0 or attempt == _MOST_CAUSES:
                break
            slot, gated = 0, gated or cause < meters
            while slot < count and causes[slot] != cause:  # an event may be fading already
                slot += 1
            causes[slot], ridge[slot], count = cause, 1 / _FREE, max(count, slot + 1)
            if cause >= meters:
                events[cause - meters, HOLD], events[cause - meters, DRIFT] = _HOLD, 0.0
                large = abs(along[cause - meters]) > _LARGE
                events[cause - meters, FRESH] = HISTORY if large else 0.0
                sums[:] = 0.0

        _multiply(rest, gains.gain[rung], single, change)
        latest, following = sums[(now + t) % HISTORY], sums[(now + t + 1) % HISTORY]
        for i in range(meters):
            residual[i] = rest[i]
            following[i] = latest[i] + rest[i]
        for j in range(len(jumps)):
            following[meters + j] = latest[meters + j] + along[j]
        for slot in range(count):
            cause, size = causes[slot], sizes[slot]
            if cause < meters:
                residual[cause] = 0.0 if np.isnan(readings[t, cause]) else size + rest[cause]
            else:
                _follow(events[cause - meters], size)
                if lengths[cause] > 1e-6:
                    change += jumps[cause - meters] * (size / lengths[cause])
        for k in range(len(state)):
            state[k] += change[k]
        stuck[0] = stuck[0] + 1 if gated else max(min(stuck[0], PATIENCE) - 4, 0)
        stuck[1] = stuck[1] if stuck[0] else PATIENCE
        if stuck[0] >= stuck[1]:
            return t + 1
    return len(readings)


@njit(cache=True)
def _follow(event: Floats, size: float) -> None:
    """Keep an event free while it moves; then let its extra variance fade, as 1/n does."""
    event[FRESH] = max(event[FRESH] - 1, 0.0)
    if event[HOLD] > 0:
        # The sizes sum to the distance moved, so their noise cancels and a trend shows.
        event[DRIFT] = 0.0 if event[HOLD] == _HOLD else event[DRIFT] + size
        event[HOLD] = _HOLD - 0.5 if abs(event[DRIFT]) > 4.0 else event[HOLD] - 1
        event[DRIFT] *= abs(event[DRIFT]) <= 4.0
        event[VARIANCE] = _FREE if event[HOLD] > 0 else 1.0
    else:
        event[VARIANCE] /= 1 + event[VARIANCE]
        event[VARIANCE] *= event[VARIANCE] > 0.04
