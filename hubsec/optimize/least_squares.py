"""Many weighted least-squares problems that share one sparsity pattern, solved side by side.

    (J' W J + diag(prior)) step = J' W residual

Each problem is a column of every array. The elimination order and all index arithmetic are worked
out once, so the compiled loops only multiply and add along rows of columns, which the processor
does several at a time.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hubsec.optimize.compiling import compiled
from hubsec.support import Bools, Floats, Ints

PINNED = 1e40  # a prior weight that holds an unknown where it is


class _Pairs(NamedTuple):
    """Group `g` is the entries `members[g]` to `members[g + 1]` of some list.

    `places` has, for each pair (a, b) of a group's entries with b <= a, where the element that
    joins their unknowns is stored.
    """

    members: Ints
    places: Ints


class _Twins(NamedTuple):
    """Equations with the same unknowns, such as P and Q at a bus, are taken two at a time.

    Both arrays are groups by 2. An equation without a twin stands there twice.
    """

    rows: Ints
    starts: Ints  # of their entries


class BatchFactor(NamedTuple):
    """L D L' for each column: D, then L by columns. `singular` marks the pivots that vanished."""

    values: Floats
    singular: Bools


def _twins(pattern: sparse.csr_array) -> _Twins:
    waiting: dict[bytes, int] = {}
    rows = []
    for row, unknowns in enumerate(np.split(pattern.indices, pattern.indptr[1:-1])):
        if (twin := waiting.pop(unknowns.tobytes(), None)) is None:
            waiting[unknowns.tobytes()] = row
        else:
            rows.append((twin, row))
    found = np.array(rows + [(row, row) for row in waiting.values()], dtype=np.int64)
    return _Twins(found, pattern.indptr[found].astype(np.int64))


def _fill(pattern: sparse.csc_array) -> list[list[int]]:
    """The rows below the diagonal in each column of the factor, by the elimination tree."""
    below: list[set[int]] = [
        {i for i in pattern.indices[a:b].tolist() if i > j}
        for j, (a, b) in enumerate(zip(pattern.indptr[:-1], pattern.indptr[1:], strict=True))
    ]
    for rows in below:
        if rows:
            parent = min(rows)
            below[parent] |= rows - {parent}
    return [sorted(rows) for rows in below]


class SparseLeastSquares:
    """For Jacobians with the entries of `pattern`, given in its order as entries by problems."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self._size = size = pattern.shape[1]
        ones = sparse.csr_array(
            (np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
        )
        self._equation_count = pattern.shape[0]
        self._entry_rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self._entry_columns = pattern.indices.astype(np.int64)
        gain = (ones.T @ ones + sparse.eye_array(size)).tocsc()
        # SuperLU is asked for its minimum degree ordering alone.
        options = {"SymmetricMode": True}
        self.place = splu(gain, "MMD_AT_PLUS_A", 0.0, options=options).perm_c.astype(np.int64)
        self._order = np.argsort(self.place)
        below = _fill(gain[self._order][:, self._order].tocsc())
        counts = [len(rows) for rows in below]
        self._rows = np.array([row for rows in below for row in rows], dtype=np.int64)
        self._keys = np.repeat(np.arange(size), counts) * size + self._rows
        self._columns = self._pairs(np.cumsum([0, *counts]), self._rows)
        self._twins = _twins(pattern)
        first = pattern[self._twins.rows[:, 0]]
        self._equations = self._pairs(first.indptr.astype(np.int64), self.place[first.indices])

    @property
    def stored_entries(self) -> int:
        """The size of one problem's factor."""
        return int(self._size + len(self._rows))

    def below_diagonal(self) -> tuple[Ints, Ints]:
        """The rows and columns of L's entries, in which each unknown stands at its `place`."""
        return self._rows, self._keys // self._size

    def _pairs(self, members: Ints, unknowns: Ints) -> _Pairs:
        first = np.repeat(members[:-1], np.diff(members))  # of each entry's group
        counts = np.arange(len(unknowns)) - first + 1
        a = np.repeat(np.arange(len(unknowns)), counts)
        b = np.arange(len(a)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        low, high = np.minimum(unknowns[a], unknowns[b]), np.maximum(unknowns[a], unknowns[b])
        off_diagonal = self._size + np.searchsorted(self._keys, low * self._size + high)
        return _Pairs(members, np.where(low == high, low, off_diagonal).astype(np.uint32))

    def product(self, jacobian: Floats, unknowns: Floats) -> Floats:
        """J x."""
        found = np.zeros((self._equation_count, jacobian.shape[1]))
        _multiply(
            jacobian, self._entry_rows, self._entry_columns, np.ascontiguousarray(unknowns), found
        )
        return found

    def gradient(self, jacobian: Floats, weighted: Floats) -> Floats:
        """J' y."""
        found = np.zeros((self._size, jacobian.shape[1]))
        _multiply(
            jacobian, self._entry_columns, self._entry_rows, np.ascontiguousarray(weighted), found
        )
        return found

    def factor(
        self, jacobian: Floats, weights: Floats, prior: Floats, least: float = 1e-14
    ) -> BatchFactor:
        """A pivot that falls to `least` of its first size is singular, and pins its unknown."""
        values = np.zeros((self.stored_entries, weights.shape[1]))
        values[: self._size] = prior[self._order]
        _accumulate(jacobian, weights, self._twins, self._equations, values)
        _eliminate(values, least * values[: self._size], self._columns)
        return BatchFactor(values, (values[: self._size] == 2 * PINNED)[self.place])

    def solve(self, factor: BatchFactor, right: Floats) -> Floats:
        ordered = np.ascontiguousarray(right[self._order])
        _substitute(factor.values, self._columns.members, self._rows, ordered)
        return ordered[self.place]

    def explained(self, factor: BatchFactor, jacobian: Floats) -> Floats:
        """The diagonal of J (J' W J)^-1 J': the variance of each fitted value."""
        inverse = _inverse_entries(factor.values, self._columns)
        found = np.zeros((self._equation_count, jacobian.shape[1]))
        _add_quadratic_forms(jacobian, inverse, self._twins, self._equations, found)
        return found


@compiled(fastmath=True)
def _multiply(entries: Floats, rows: Ints, columns: Ints, x: Floats, out: Floats) -> None:
    for a in range(len(entries)):
        row, column = rows[a], columns[a]
        for r in range(x.shape[1]):
            out[row, r] += entries[a, r] * x[column, r]


@compiled(fastmath=True)
def _accumulate(
    jacobian: Floats, weights: Floats, twins: _Twins, equations: _Pairs, values: Floats
) -> None:
    """Add J' W J to `values`."""
    pair, count = 0, weights.shape[1]
    weighted, twin_weighted = np.empty(count), np.empty(count)
    for k in range(len(twins.rows)):
        (row, twin), (start, twin_start) = twins.rows[k], twins.starts[k]
        for a in range(equations.members[k + 1] - equations.members[k]):
            for r in range(count):
                weighted[r] = jacobian[start + a, r] * weights[row, r]
                twin_weighted[r] = jacobian[twin_start + a, r] * weights[twin, r] * (twin != row)
            for b in range(a + 1):
                total = values[equations.places[pair]]
                one, other = jacobian[start + b], jacobian[twin_start + b]
                for r in range(count):
                    total[r] += weighted[r] * one[r] + twin_weighted[r] * other[r]
                pair += 1


@compiled(fastmath=True, error_model="numpy")
def _eliminate(values: Floats, least: Floats, columns: _Pairs) -> None:
    """Overwrite a matrix with its factors D and L."""
    size, pair, unscaled = len(least), 0, np.empty(values.shape[1])
    for j in range(size):
        for r in range(len(unscaled)):
            values[j, r] = values[j, r] if values[j, r] > least[j, r] else 2 * PINNED
        first = size + columns.members[j]
        for a in range(first, size + columns.members[j + 1]):
            for r in range(len(unscaled)):
                unscaled[r] = values[a, r]
            for r in range(len(unscaled)):
                values[a, r] = unscaled[r] / values[j, r]
            for b in range(first, a + 1):
                place = columns.places[pair]
                for r in range(len(unscaled)):
                    values[place, r] -= unscaled[r] * values[b, r]
                pair += 1


@compiled(fastmath=True, error_model="numpy")
def _substitute(values: Floats, members: Ints, rows: Ints, x: Floats) -> None:
    """Overwrite `x` with the solution of L D L' y = x."""
    size, count = x.shape
    for j in range(size):
        for a in range(members[j], members[j + 1]):
            row = rows[a]
            for r in range(count):
                x[row, r] -= values[size + a, r] * x[j, r]
    for j in range(size - 1, -1, -1):
        for r in range(count):
            x[j, r] /= values[j, r]
        for a in range(members[j], members[j + 1]):
            row = rows[a]
            for r in range(count):
                x[j, r] -= values[size + a, r] * x[row, r]


@compiled(fastmath=True, error_model="numpy")
def _inverse_entries(values: Floats, columns: _Pairs) -> Floats:
    """The inverse matrix where the factor has entries, by Takahashi's recursion."""
    size, count = len(columns.members) - 1, values.shape[1]
    inverse, last_pair = np.zeros_like(values), len(columns.places)
    for j in range(size - 1, -1, -1):
        first, end = size + columns.members[j], size + columns.members[j + 1]
        pair = last_pair = last_pair - (end - first) * (end - first + 1) // 2
        for a in range(first, end):
            for b in range(first, a + 1):
                place = columns.places[pair]
                for r in range(count):
                    inverse[a, r] -= inverse[place, r] * values[b, r]
                for r in range(count if b < a else 0):
                    inverse[b, r] -= inverse[place, r] * values[a, r]
                pair += 1
        for r in range(count):
            inverse[j, r] = 1 / values[j, r]
        for a in range(first, end):
            for r in range(count):
                inverse[j, r] -= values[a, r] * inverse[a, r]
    return inverse


@compiled(fastmath=True)
def _add_quadratic_forms(
    jacobian: Floats, inverse: Floats, twins: _Twins, equations: _Pairs, found: Floats
) -> None:
    """Add h G^-1 h' for each row h of the Jacobian. A row and its twin share their pattern."""
    pair, count = 0, jacobian.shape[1]
    partial, twin_partial = np.empty(count), np.empty(count)
    for k in range(len(twins.rows)):
        (row, twin), (start, twin_start) = twins.rows[k], twins.starts[k]
        for a in range(equations.members[k + 1] - equations.members[k]):
            partial[:], twin_partial[:] = 0.0, 0.0
            for b in range(a + 1):
                entry, times = inverse[equations.places[pair]], 1.0 if a == b else 2.0
                one, other = jacobian[start + b], jacobian[twin_start + b]
                for r in range(count):
                    partial[r] += times * entry[r] * one[r]
                    twin_partial[r] += times * entry[r] * other[r]
                pair += 1
            for r in range(count):
                found[row, r] += partial[r] * jacobian[start + a, r]
            for r in range(count if twin != row else 0):
                found[twin, r] += twin_partial[r] * jacobian[twin_start + a, r]
