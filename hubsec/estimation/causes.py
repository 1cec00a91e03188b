"""Explains one sample's whitened innovations by the fewest meters and harmless events.

A cause is a row of `Gains.directions`: first a bias on each meter, then each event.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from hubsec.optimize.lanes import (
    LANES,
    inlined,
    kernel,
    larger,
    largest,
    load,
    repeated,
    store,
    total,
)
from hubsec.support import Floats, Ints

GATE = 5.0  # deviations beyond which a meter is left out
TRIGGER = 4.3  # deviations at which an event is accepted; well below any alarm
HISTORY = 32  # the longest window in which an event is sought
MOST_CAUSES = 12  # new ones in a sample
_HOLD = 40.0  # samples for which an event stays free after it last moved
_LARGE = 6.0  # deviations in one sample
_MOVING = 4.0  # deviations that a free event must drift by to stay free
_FADED = 0.04  # the extra variance at which an event is over
FREE = 1e6  # the prior variance of a cause that may take any size
_WINDOWS = tuple((2**k, 2 ** (k / 2)) for k in range(HISTORY.bit_length()))  # each with its root
_WEIGHTS = np.array([1 / root for _, root in _WINDOWS])

# Columns of the table of events.
VARIANCE, HOLD, DRIFT, FRESH = range(4)


class Causes(NamedTuple):
    """Room for one sample's causes, of which the first so many are in use."""

    rows: Ints
    ridge: Floats  # the inverse of each one's prior variance
    sizes: Floats


@kernel
def _dot(directions: Floats, row: int, vector: Floats) -> float:
    room, products = directions.shape[1], repeated(0.0)
    for i in range(0, room, LANES):
        products = products + load(directions, row * room + i) * load(vector, i)
    return total(products)


@njit(fastmath=True, error_model="numpy", no_cpython_wrapper=True, _nrt=True)  # it allocates
def explain(whitened: Floats, directions: Floats, causes: Causes, count: int, rest: Floats) -> None:
    """Fit the causes' sizes by least squares, and leave what remains in `rest`."""
    rows, ridge, sizes = causes
    gram, room = np.empty((count, count)), directions.shape[1]
    for a in range(count):
        sizes[a], direction = _dot(directions, rows[a], whitened), directions[rows[a]]
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = _dot(directions, rows[b], direction)
        gram[a, a] += ridge[a]
    for a in range(count):  # Gaussian elimination; the matrix is positive definite
        for b in range(a + 1, count):
            factor = gram[b, a] / gram[a, a]
            sizes[b] -= factor * sizes[a]
            for c in range(a, count):
                gram[b, c] -= factor * gram[a, c]
    for i in range(0, room, LANES):
        store(rest, i, load(whitened, i))
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            sizes[a] -= gram[a, b] * sizes[b]
        sizes[a] /= gram[a, a]
        for i in range(0, room, LANES):
            part = repeated(sizes[a]) * load(directions, rows[a] * room + i)
            store(rest, i, load(rest, i) - part)


@inlined
def _largest_move(along: Floats, sums: Floats, now: int, count: int) -> float:
    """The most that any of `LANES` or more events has moved in any window, in deviations."""
    size, highest = sums.shape[1], repeated(0.0)
    for start in range(0, count, LANES):
        j = min(start, count - LANES)  # the last lanes overlap those before them
        column = size - count + j
        latest = load(along, j) + load(sums, now % HISTORY * size + column)
        for power in range(len(_WEIGHTS)):
            before = load(sums, (now + 1 - (1 << power)) % HISTORY * size + column)
            highest = larger(abs(latest - before) * repeated(_WEIGHTS[power]), highest)
    return largest(highest)


@inlined
def _strongest_event(
    along: Floats, sums: Floats, now: int, events: Floats
) -> tuple[int, int, float]:
    """The event that has moved furthest past `TRIGGER`, or -1, with its window and strength."""
    first, event, window, strength = sums.shape[1] - len(events), -1, 1, TRIGGER
    if len(events) >= LANES and _largest_move(along, sums, now, len(events)) < 0.999 * TRIGGER:
        return event, window, strength
    # Two large steps at once are far likelier an attack, such as load moved between buses.
    for j in range(len(events)):
        if events[j, FRESH] > 0:
            return event, window, strength
    latest = sums[now % HISTORY, first:]
    for width, root in _WINDOWS:
        before = sums[(now + 1 - width) % HISTORY, first:]
        for j in range(len(events)):
            size = abs(along[j] + latest[j] - before[j])
            if size > strength * root and events[j, HOLD] <= 0:
                event, window, strength = j, width, size / root
    return event, window, strength


@kernel
def next_cause(
    rest: Floats,
    along: Floats,
    model: tuple[Floats, Floats],
    memory: tuple[Floats, Floats, int],
    summed: Floats,
) -> int:
    """Return the meter or event that best explains `rest`, or -1.

    `sums` is a ring of running totals: of past rests, then of their parts `along` each event.
    `summed` is room for a sum of rests.
    """
    (directions, noise_share), (events, sums, now) = model, memory
    meters = len(noise_share)
    event, window, strength = _strongest_event(along, sums, now, events)
    if event >= 0:
        latest, before = sums[now % HISTORY], sums[(now + 1 - window) % HISTORY]
        for i in range(meters):
            summed[i] = rest[i] + latest[i] - before[i]
        rival = 0.0
        for i in range(meters):
            rival = max(rival, abs(_dot(directions, i, summed)))
        if strength > rival / np.sqrt(window):
            return meters + event
    furthest = repeated(0.0)
    for i in range(0, directions.shape[1], LANES):
        furthest = larger(abs(load(rest, i)), furthest)
    meter, size = -1, GATE
    if largest(furthest) > GATE - 1:
        for i in range(meters):
            # A meter that the state must follow closely cannot be left out: it would never rejoin.
            off = abs(_dot(directions, i, rest)) if noise_share[i] > 0.5 else 0.0
            if off > size:
                meter, size = i, off
    return meter


@kernel
def add_cause(cause: int, causes: Causes, count: int) -> int:
    """Let a cause take any size, and return the new count."""
    slot = 0
    while slot < count and causes.rows[slot] != cause:  # an event may be fading already
        slot += 1
    causes.rows[slot], causes.ridge[slot] = cause, 1 / FREE
    return max(count, slot + 1)


@kernel
def begin_event(event: Floats, size: float, sums: Floats) -> None:
    """Free an event, and forget the sums that it explains."""
    event[HOLD], event[DRIFT] = _HOLD, 0.0
    event[FRESH] = HISTORY if abs(size) > _LARGE else 0.0
    for k in range(HISTORY):
        for i in range(sums.shape[1]):
            sums[k, i] = 0.0


@kernel
def follow_event(event: Floats, size: float) -> None:
    """Keep an event free while it moves; then let its extra variance fade, as 1/n does."""
    event[FRESH] = max(event[FRESH] - 1, 0.0)
    if event[HOLD] > 0:
        # The sizes sum to the distance moved, so their noise cancels and a trend shows.
        event[DRIFT] = 0.0 if event[HOLD] == _HOLD else event[DRIFT] + size
        if abs(event[DRIFT]) > _MOVING:  # held anew; a full hold marks an event that has just begun
            event[HOLD], event[DRIFT] = _HOLD - 0.5, 0.0
        else:
            event[HOLD] -= 1
        event[VARIANCE] = FREE if event[HOLD] > 0 else 1.0
    else:
        event[VARIANCE] /= 1 + event[VARIANCE]
        if event[VARIANCE] <= _FADED:
            event[VARIANCE] = 0.0
