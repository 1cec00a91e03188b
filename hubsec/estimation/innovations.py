"""The first half of a filter step: predict the readings, and scale what they differ by."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hubsec.estimation.causes import (
    MOST_CAUSES,
    Causes,
)
from hubsec.estimation.gains import Gains
from hubsec.optimize.lanes import (
    LANES,
    aligned_zeros,
    inlined,
    kernel,
    larger,
    load,
    padded,
    prefetch,
    repeated,
    store,
    total,
)
from hubsec.optimize.packed import BATCH, multiply
from hubsec.support import Bools, Floats

_LARGEST = 1e5  # deviations; an innovation is cut off there


class Workspace(NamedTuple):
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
def room_for(meters: int, states: int, events: int, thread: int) -> tuple[Floats, Workspace]:
    """One block of memory, and the vectors in it. Each thread keeps its own between calls."""
    size, most = padded(max(meters, states, events)), meters + events + MOST_CAUSES
    block = aligned_zeros((5 + 4 * BATCH) * size).reshape(-1, size)
    state, predicted, change, rest, summed = block[:5]
    before, scaled, whitened, along = block[5:].reshape(4, BATCH, size)
    work = aligned_zeros(BATCH * size // 2).view(np.float32)
    causes = Causes(np.empty(most, np.int64), np.empty(most), np.empty(most))
    vectors = state, predicted, change, rest, summed, before, scaled, whitened, along
    return block, Workspace(*vectors, work, causes)


@inlined
def predict(gains: Gains, room: Workspace) -> None:
    """Move the state on by one sample, and predict the readings' deviations from schedule."""
    state, stores, only = room.state, len(gains.drive), np.int64(0)
    for i in range(0, len(gains.decay), LANES):
        store(state, i, load(state, i) * load(gains.decay, i))
    multiply(state, gains.inflow, only, room.work, room.change)
    for k in range(stores):
        at = gains.jumps.shape[1] - stores + k
        state[at] = min(max(state[at] + room.change[k] + gains.drive[k], 0.0), gains.capacity[k])
    multiply(state, gains.observation, only, room.work, room.predicted)


@inlined
def standardise(
    reading: Floats, gains: Gains, rung: int, predicted: Floats, scaled: Floats, estimate: Floats
) -> bool:
    """Fill the estimated reading and the scaled innovations. Returns whether all are usable."""
    for i in range(len(reading)):
        scaled[i] = reading[i]
    variance, squares = gains.model_variance[rung], repeated(0.0)
    for i in range(0, len(variance), LANES):
        for line in (i, i + LANES // 2):  # of the next rows, which are far away in memory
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
def leave_out(reading: Floats, distrusted: Bools, scaled: Floats, causes: Causes) -> int:
    """Make a cause of each missing or distrusted meter, and return their number."""
    count = 0
    for i in range(len(reading)):
        scaled[i] = 0.0 if math.isnan(scaled[i]) else min(max(scaled[i], -_LARGEST), _LARGEST)
        if math.isnan(reading[i]) or distrusted[i]:
            causes.rows[count], causes.ridge[count] = i, 1e-9
            count += 1
    return count
