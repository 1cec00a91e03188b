"""The per-sample loop behind `Evidence`: sums over recent windows, and the largest of them.

A window's sum is the difference of two running totals, which are kept in a ring. The last column
of the ring is the row's energy; all others are residuals.
"""

from functools import lru_cache
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np

from hubsec.optimize.lanes import (
    LANES,
    aligned_zeros,
    below,
    inlined,
    larger,
    largest,
    load,
    loop,
    padded_rows,
    prefetch,
    read_only,
    repeated,
    single,
    spread,
    store,
)
from hubsec.support import Floats, Ints

WINDOWS = np.array([1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128, 180, 256])
RING = 257
RANKS = 3
SUSPECTS = 5
ENDED = 6.0  # the log-likelihood ratio at which a shift counts as over
_NOTABLE = 5.0  # deviations from which a shift is watched for its end
_MEAN, _ENDING = range(2)  # the rows of `watch`: each watched shift, and the case for its end
_SPARE_BITS = 2**29 - 1  # those of a double that a single-precision number leaves at 0


class Weights(NamedTuple):
    """What turns a window's sum into standard deviations.

    A residual's weight is `windows[w] * columns[w, i]`. If all have the same, that is in `windows`,
    and one row of ones serves as `columns`.
    """

    windows: Floats
    columns: Floats  # padded with zeros
    uniform: bool
    energy: Floats  # for each window
    precision: Floats  # of one sample, for each column and then the energy

    @classmethod
    def of(cls, scales: Floats) -> "Weights":
        windows, columns = np.ones(len(WINDOWS)), 1 / scales[:, :-1]
        if uniform := bool((columns == columns[:, :1]).all()):
            windows, columns = columns[:, 0].copy(), np.ones_like(columns[:1])
        return cls(windows, padded_rows(columns), uniform, 1 / scales[:, -1], (1 / scales[0]) ** 2)


class Detail(NamedTuple):
    """How much of the evidence is wanted. The rest is left at 0, which saves most of the time."""

    rivals_from: float = 0.0  # a shift of at most this is not followed by the next largest
    suspects: bool = True


class _Room(NamedTuple):
    """One sample's working vectors. Those with a place for each column are padded."""

    latest: Floats  # the running totals
    sizes: Floats  # the shifts in one window, in single precision
    best: Floats  # and the largest in any window so far
    keys: Floats
    spare: Floats
    firsts: Ints  # where in the flattened ring each window's earlier totals are


@lru_cache(maxsize=16)
def _room(size: int, width: int, thread: int) -> _Room:
    """Each thread keeps its own for each width between calls."""
    sizes, best = aligned_zeros(size).view(np.float32).reshape(2, size)
    firsts, spare = np.zeros(len(WINDOWS), np.int64), np.zeros((1, size))
    return _Room(aligned_zeros(size + 1), sizes, best, aligned_zeros(size), spare, firsts)


@inlined
def _forget_ended(row: Floats, precision: Floats, watch: Floats, totals: Floats, last: int) -> bool:
    """Run a CUSUM for the end of each watched shift, and empty its windows if that fires.

    Returns whether any is still running.
    """
    running = False
    for i in range(len(precision)):
        level = watch[_MEAN, i]
        ending = max(watch[_ENDING, i] + level * (level / 2 - row[i]) * precision[i], 0.0)
        watch[_MEAN, i], watch[_ENDING, i] = 0.0, ending if level else 0.0
    for i in range(len(precision)):
        if watch[_ENDING, i] > ENDED:
            watch[_ENDING, i], total = 0.0, totals[last, i]
            for k in range(RING):
                totals[k, i] = total
        running |= watch[_ENDING, i] != 0
    return running


@inlined
def _measure(totals: Floats, first: int, weights: Weights, w: int, room: _Room) -> Any:
    """Fill `room.sizes` with one window's shifts, raise `room.best`, and return the largest.

    The window's earlier totals begin at `totals.flat[first]`.
    """
    columns, highest = weights.columns[0 if weights.uniform else w], repeated(np.float32(0.0))
    for i in range(0, len(columns), LANES):
        window_sum = load(room.latest, i) - load(totals, first + i)
        size = single(abs(window_sum) * (load(columns, i) * spread(weights.windows, w)))
        store(room.sizes, i, size)
        store(room.best, i, larger(size, load(room.best, i)))
        highest = larger(size, highest)
    return largest(highest)


@inlined
def _peaks(latest: Floats, totals: Floats, firsts: Ints, weights: Weights, shifts: Floats) -> None:
    """Fill in each window's largest shift alone. Needs uniform weights and `LANES` columns."""
    last = totals.shape[1] - 1 - LANES  # these lanes overlap the ones before them
    for w in range(0, len(WINDOWS), 2):
        one, other, now = firsts[w], firsts[w + 1], load(latest, last)
        a, b = abs(now - load(totals, one + last)), abs(now - load(totals, other + last))
        for i in range(0, last, LANES):
            now = load(latest, i)
            a = larger(abs(now - load(totals, one + i)), a)
            b = larger(abs(now - load(totals, other + i)), b)
        shifts[w, 0] = np.float32(largest(a) * weights.windows[w])
        shifts[w + 1, 0] = np.float32(largest(b) * weights.windows[w + 1])


@inlined
def _next_two(sizes: Floats, first: Any) -> tuple[Any, Any]:
    """The two largest distinct sizes below the first, or 0."""
    ceiling = repeated(first)
    upper = lower = repeated(np.float32(0.0))  # in each lane
    for i in range(0, len(sizes), LANES):
        size = below(load(sizes, i), ceiling)
        lower = larger(below(size, upper) + below(upper, size), lower)  # the smaller, unless equal
        upper = larger(size, upper)
    second = largest(upper)
    return second, largest(larger(below(upper, repeated(second)), lower))


@inlined
def _rank(best: Floats, width: int, keys: Floats, suspects: Ints, suspicion: Floats) -> None:
    """Name the columns with the largest shifts."""
    bits = keys.view(np.int64)
    for i in range(width):  # the column's number, in the lowest bits, also breaks ties
        bits[i] = np.float64(best[i]).view(np.int64) + i
    key = np.inf
    for place in range(min(SUSPECTS, width)):
        highest, ceiling = repeated(0.0), repeated(key)
        for i in range(0, len(keys), LANES):
            highest = larger(below(load(keys, i), ceiling), highest)
        key = largest(highest)
        suspects[place] = np.float64(key).view(np.int64) & _SPARE_BITS
        suspicion[place] = best[suspects[place]]


@inlined
def _weigh_energy(
    totals: Floats, now: int, weights: Weights, watch: Floats, firsts: Ints, energy: Floats
) -> bool:
    """Fill in the energy, and where each window begins in the ring.

    Returns whether the energy is notable, and now watched.
    """
    width, latest, strongest = totals.shape[1] - 1, totals[now, -1], _NOTABLE
    for w in range(len(WINDOWS)):
        then = now - WINDOWS[w] + RING * (now < WINDOWS[w])
        firsts[w], rise = then * (width + 1), latest - totals[then, width]
        energy[w] = rise * weights.energy[w]
        if abs(energy[w]) > strongest:
            strongest, watch[_MEAN, width] = abs(energy[w]), rise / WINDOWS[w]
    return strongest > _NOTABLE


@inlined
def _weigh_window(
    w: int,
    totals: Floats,
    weights: Weights,
    watch: Floats,
    detail: Detail,
    room: _Room,
    shifts: Floats,
) -> bool:
    """Fill in one window's largest shifts. Returns whether one is notable, and now watched."""
    latest, sizes, best, width = room.latest, room.sizes, room.best, totals.shape[1] - 1
    source, first = totals, room.firsts[w]
    # Loads run on into the next row, where the weights are 0. The ring's end has none.
    if first + len(sizes) > totals.size:
        source, first, before = room.spare, 0, totals[first // (width + 1)]
        for i in range(width):
            source[0, i] = before[i]
    shifts[0] = size = _measure(source, first, weights, w, room)
    if size > _NOTABLE:
        before = source[first // (width + 1)]
        for i in range(width):
            if sizes[i] > _NOTABLE and sizes[i] == best[i]:
                watch[_MEAN, i] = (latest[i] - before[i]) / WINDOWS[w]
    if size > detail.rivals_from:
        shifts[1], shifts[2] = _next_two(sizes, size)
    return size > _NOTABLE


@loop
def _scan(
    residuals: Floats,
    row_energy: Floats,
    weights: Weights,
    state: tuple[Floats, Floats, int],
    detail: Detail,
    out: tuple[Floats, Floats, Ints, Floats],
    room: _Room,
) -> None:
    """For each row: forget the shifts that have ended, add the row, weigh each window, and rank."""
    (totals, watch, seen), (shifts, energy, suspects, suspicion) = state, out
    width, latest, watching = residuals.shape[1], room.latest, True
    peaks_first = weights.uniform and width >= LANES and not detail.suspects
    for t in range(len(residuals)):
        last, now = (seen + t) % RING, (seen + t + 1) % RING
        if watching:
            for i in range(width):
                latest[i] = residuals[t, i]
            latest[width] = row_energy[t]
            watching = _forget_ended(latest, weights.precision, watch, totals, last)
        for i in range(width):
            totals[now, i] = latest[i] = totals[last, i] + residuals[t, i]
        totals[now, width] = totals[last, width] + row_energy[t]
        for i in range(0, len(room.best), LANES):
            prefetch(residuals, (t + 2) * width + i)
            prefetch(residuals, (t + 2) * width + i + LANES // 2)
            store(room.best, i, repeated(np.float32(0.0)))
        watching |= _weigh_energy(totals, now, weights, watch, room.firsts, energy[t])
        if peaks_first:
            _peaks(latest, totals, room.firsts, weights, shifts[t])
        for w in range(len(WINDOWS)):
            if not peaks_first or shifts[t, w, 0] > min(detail.rivals_from, _NOTABLE):
                watching |= _weigh_window(w, totals, weights, watch, detail, room, shifts[t, w])
        if detail.suspects:
            _rank(room.best, width, room.keys, suspects[t], suspicion[t])


def scan(
    residuals: Floats,
    row_energy: Floats,
    weights: Weights,
    state: tuple[Floats, Floats, int],
    detail: Detail,
    out: tuple[Floats, Floats, Ints, Floats],
) -> None:
    """Take in consecutive rows, and fill the arrays of `Evidence`, which begin at 0."""
    room = _room(weights.columns.shape[1], residuals.shape[1], get_ident())
    _scan(read_only(residuals), row_energy, weights, state, detail, out, room)
