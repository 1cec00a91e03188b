"""Products of a few vectors with a small matrix, in single precision.

For a hundred rows, a call to BLAS spends as long on its set-up and on the ragged last columns as
on the product. A packed matrix is cut into panels of `LANES` columns. Each panel is contiguous and
leaves out its rows of zeros, so a product reads little memory, in order, and sums in registers.
"""

import math
from typing import NamedTuple

import numpy as np

from hubsec.optimize.lanes import (
    LANES,
    aligned_zeros,
    double,
    kernel,
    load,
    padded,
    repeated,
    single,
    spread,
    store,
)
from hubsec.support import Floats, Ints

BATCH = 8
_TURN = 4  # rows taken at once, each into a sum of its own, so that no addition waits for another
_SMALLEST = 1e-20  # numbers too small for single precision would slow every product down


class Packed(NamedTuple):
    """Matrices of one shape. Each array has an axis for the matrix, and then one for the panel."""

    values: Floats  # by `LANES` for each row that is kept
    rows: Ints  # which rows those are
    counts: Ints  # and how many, rounded up to a whole turn
    height: int  # the matrices' number of rows

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.rows.nbytes


def packed(matrices: Floats, negligible: float = 0.0) -> Packed:
    """Pack a stack of matrices. A `negligible` share of a column's largest number counts as 0."""
    count, height, width = matrices.shape
    sizes = np.abs(matrices)
    least = np.maximum(negligible * sizes.max(axis=1, keepdims=True, initial=0.0), _SMALLEST)
    whole = np.zeros((count, -(-height // _TURN) * _TURN, padded(width)), np.float32)
    np.copyto(whole[:, :height, :width], matrices, where=sizes > least, casting="same_kind")
    panels = whole.reshape(count, len(whole[0]), padded(width) // LANES, LANES).swapaxes(1, 2)
    kept = panels.any(axis=3)
    counts = -(-kept.sum(axis=2) // _TURN) * _TURN
    rows = np.argsort(~kept, axis=2, kind="stable")[..., : counts.max(initial=0)]
    shape = (*rows.shape, LANES)
    values = aligned_zeros(math.prod(shape) // 2).view(np.float32).reshape(shape)
    values[:] = panels[np.arange(count)[:, None, None], np.arange(shape[1])[:, None], rows]
    return Packed(values, rows.astype(np.uint32, order="C"), np.ascontiguousarray(counts), height)


@kernel
def multiply(vector: Floats, matrices: Packed, which: int, work: Floats, out: Floats) -> None:
    """`out = vector @ matrices[which]`, for padded vectors in double precision.

    `work` is room for `vector` in single precision.
    """
    for i in range(0, matrices.height, LANES):
        store(work, i, single(load(vector, i)))
    for panel in range(matrices.counts.shape[1]):
        values, rows = matrices.values[which, panel], matrices.rows[which, panel]
        a = b = c = d = repeated(np.float32(0.0))
        for turn in range(matrices.counts[which, panel] // _TURN):
            k = turn * _TURN
            a = a + spread(work, rows[k]) * load(values, k * LANES)
            b = b + spread(work, rows[k + 1]) * load(values, (k + 1) * LANES)
            c = c + spread(work, rows[k + 2]) * load(values, (k + 2) * LANES)
            d = d + spread(work, rows[k + 3]) * load(values, (k + 3) * LANES)
        store(out, panel * LANES, double((a + b) + (c + d)))


@kernel
def multiply_batch(
    vectors: Floats, matrices: Packed, which: int, work: Floats, out: Floats
) -> None:
    """The same for `BATCH` rows, in half the time each. No row's result depends on another.

    `vectors` and `out` have one shape.
    """
    size = vectors.shape[1]
    for i in range(0, vectors.size, LANES):
        store(work, i, single(load(vectors, i)))
    for panel in range(matrices.counts.shape[1]):
        values, rows = matrices.values[which, panel], matrices.rows[which, panel]
        a = b = c = d = e = f = g = h = repeated(np.float32(0.0))
        for k in range(matrices.counts[which, panel]):
            row, at = load(values, k * LANES), np.int64(rows[k])
            a, b = a + spread(work, at) * row, b + spread(work, at + size) * row
            c, d = c + spread(work, at + 2 * size) * row, d + spread(work, at + 3 * size) * row
            e, f = e + spread(work, at + 4 * size) * row, f + spread(work, at + 5 * size) * row
            g, h = g + spread(work, at + 6 * size) * row, h + spread(work, at + 7 * size) * row
        for k, product in enumerate((a, b, c, d, e, f, g, h)):
            store(out, k * size + panel * LANES, double(product))
