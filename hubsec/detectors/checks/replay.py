"""Finds readings that repeat an earlier stretch of the same channel, value for value.

Each channel has a ring of its latest changes of value, and a hash table that says where in the
ring each four successive values last stood. A hit is then followed for as long as it holds.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted.kernels import inlined
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, Ints, Memory

_KEY = 4  # successive values
_MOST_CELLS = 2**18  # of all rings together, which bounds the size of a state file
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Record(NamedTuple):
    """Channels by places, a power of two. Values are kept as their bits in single precision."""

    values: Ints
    places: Ints  # the hash table
    taken: Ints  # values so far


def new_record(channels: int, places: int) -> Record:
    shape = (channels, 1 << (max(places, 64) - 1).bit_length())
    return Record(
        np.zeros(shape, np.int32), np.zeros(shape, np.int32), np.zeros(channels, np.int64)
    )


def start(channels: int) -> Memory:
    record = new_record(channels, min(_MOST_CELLS // channels // 2, 4096))
    # For the run's own record and for the history: the place being followed, and for how long.
    return record._asdict() | {"following": np.zeros((channels, 2, 2), dtype=np.int64)}


def record_of(values: Floats) -> Record:
    """A record that holds all of a history."""
    record = new_record(values.shape[1], len(values))
    following = np.zeros((values.shape[1], 2, 2), dtype=np.int64)
    repeated(values, record, following, new_record(values.shape[1], 0), len(values))
    return record


def repeated(values: Floats, own: Record, following: Ints, history: Record, after: int) -> Ints:
    """For each reading, how many changes of value up to it repeat an earlier stretch.

    The history counts from row `after` on, so that it is no replay of itself.
    """
    with np.errstate(over="ignore"):
        single = np.ascontiguousarray(values.T, dtype=np.float32)
    lengths = np.zeros(single.shape, dtype=np.int32)
    for i, column in enumerate(single):
        mine, past = ((r.values[i], r.places[i], r.taken[i : i + 1]) for r in (own, history))
        _follow(column, mine, past, following[i], after, lengths[i])
    return lengths.T


@compiled()
def _follow(
    column: Floats,
    own: tuple[Ints, Ints, Ints],
    history: tuple[Ints, Ints, Ints],
    following: Ints,
    after: int,
    lengths: Ints,
) -> None:
    """Fill `lengths` with how many of a channel's last changes repeat an earlier stretch.

    A hash of the last few values finds where they occurred before: in this run, or in the history.
    """
    (ring, index, count), (past_ring, past_index, past_count) = own, history
    in_own, in_past = following[0], following[1]
    bits, mask = column.view(np.int32), len(ring) - 1
    for t in range(len(column)):
        now = count[0]
        if np.isfinite(column[t]) and (now == 0 or bits[t] != ring[(now - 1) & mask]):
            ring[now & mask], key = bits[t], np.uint64(0)
            for back in range(_KEY):
                key = (key + np.uint64(ring[(now - back) & mask] & 0xFFFFFFFF)) * _MIXER
            slot = np.int64(key >> np.uint64(33))
            _advance(ring, index, slot, bits[t], in_own)
            if t >= after and past_count[0]:
                _advance(past_ring, past_index, slot, bits[t], in_past)
            index[slot & mask], count[0] = (now & mask) + 1, now + 1
            if following[0, 0] == now & mask:  # a place that has since been written over
                following[0, 1] = 0
        lengths[t] = max(following[0, 1], following[1, 1])


@inlined
def _advance(ring: Ints, index: Ints, slot: np.int64, bits: int, following: Ints) -> None:
    mask = len(ring) - 1
    place = (following[0] + 1) & mask
    if following[1] and ring[place] == bits:
        following[0], following[1] = place, following[1] + 1
    else:
        following[0] = (index[slot & mask] - 1) & mask
        following[1] = index[slot & mask] > 0 and ring[following[0]] == bits
