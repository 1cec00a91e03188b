"""The least weighted change that closes gaps in linear equations, dense or sparse.

For equations `B x = 0` that are off by `g`, weights `W` and a `slack` for each equation, it is

    change = -W B' (B W B' + diag(slack))^-1 g

In a network, the matrix in brackets is about as sparse as the admittance matrix. It is factorised
once as L D L', after which a solution costs a few operations for each line.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from hubsec.optimize.compiling import compiled
from hubsec.optimize.least_squares import SparseLeastSquares
from hubsec.support import Floats, Ints

Matrix: TypeAlias = Any
"""A numpy array, or where that would be large, a sparse array."""
LinearMap: TypeAlias = Any
"""A numpy array, or where that would be large, an operator that has only `@`, `T` and `shape`."""

_BLOCK_VALUES = 2**18  # this many stay in the processor's cache

inner = njit(
    fastmath=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
)
"""Compiles a function that allocates nothing and that only compiled code calls, in less time."""


class Entries(NamedTuple):
    """The non-zero entries of a matrix, for compiled loops."""

    rows: Ints
    columns: Ints
    values: Floats

    @classmethod
    def of(cls, matrix: Matrix) -> "Entries":
        """In the order of the columns. Unsigned indices spare a test for negative ones."""
        found = sparse.csc_array(matrix).tocoo()
        return cls(found.row.astype(np.uint32), found.col.astype(np.uint32), found.data)

    def taken(self, order: Ints) -> "Entries":
        return Entries(self.rows[order], self.columns[order], self.values[order])

    def interleaved(self, first_column: int) -> "Entries":
        """In an order in which neighbours seldom share an index, so that none waits for another.

        Those that do share one keep their order. Columns count from `first_column` for this.
        """
        turns = _turns(self.rows, self.columns + np.uint32(first_column))
        return self.taken(np.argsort(turns, kind="stable"))


@compiled()
def _turns(rows: Ints, columns: Ints) -> Ints:
    size = 0
    for k in range(len(rows)):
        size = max(size, rows[k] + 1, columns[k] + 1)
    last, turns = np.zeros(size, np.int64), np.zeros(len(rows), np.int64)
    for k in range(len(rows)):
        turns[k] = last[rows[k]] = last[columns[k]] = max(last[rows[k]], last[columns[k]]) + 1
    return turns


class Factor(NamedTuple):
    """`B W B' + diag(slack) = L D L'`, with the equations in the order of their elimination."""

    equations: Entries  # B
    lower: Entries  # L below its diagonal
    inverse_pivots: Floats  # 1 / D
    place: Ints  # of each equation in that order

    @classmethod
    def of(cls, equations: Matrix, weight: Floats, slack: Floats) -> "Factor":
        matrix = sparse.csc_array(equations, dtype=float)
        matrix.sum_duplicates()
        parts = (each.astype(np.int64).tobytes() for each in (matrix.indptr, matrix.indices))
        solver, given, lower = _layout(len(slack), *parts)
        entries, weight, slack = (np.array(a, float)[:, None] for a in (matrix.data, weight, slack))
        values = solver.factor(entries, weight, slack, least=0.0).values[:, 0]
        return cls(
            given._replace(values=matrix.data[given.values.astype(int)]),
            lower._replace(values=values[lower.values.astype(int)]),
            1 / values[: len(slack)],
            solver.place,
        )


@lru_cache(maxsize=16)
def _layout(count: int, starts: bytes, rows: bytes) -> tuple[SparseLeastSquares, Entries, Entries]:
    """What all factors of `count` equations with one pattern, given by columns, have in common.

    The values of the entries of B and L say where the true ones are to be found.
    """
    first, equations = np.frombuffer(starts, np.int64), np.frombuffer(rows, np.int64)
    shape = len(first) - 1, count
    solver = SparseLeastSquares(
        sparse.csr_array((np.ones(len(equations)), equations, first), shape)
    )
    unknowns = np.repeat(np.arange(shape[0]), np.diff(first))

    def numbered(rows: Ints, columns: Ints, first: int) -> Entries:
        places = first + np.arange(len(rows), dtype=float)
        return Entries(rows.astype(np.uint32), columns.astype(np.uint32), places)

    given = numbered(solver.place[equations], unknowns, 0).interleaved(count)
    return solver, given, numbered(*solver.below_diagonal(), count).interleaved(0)


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def block_length(width: int) -> int:
    """How many vectors of `width` numbers to work on at once."""
    return max(_BLOCK_VALUES // width, 32)


def diagonal_blocks(diagonal: Floats, width: int) -> Iterator[Floats]:
    """The non-zero columns of a diagonal matrix, in blocks for a product of `width` rows."""
    chosen, length = np.flatnonzero(diagonal), block_length(width)
    for first in range(0, len(chosen), length):
        rows = chosen[first : first + length]
        block = np.zeros((len(diagonal), len(rows)))
        block[rows, np.arange(len(rows))] = diagonal[rows]
        yield block


def linear_map(apply: Callable[[Floats], Floats], shape: tuple[int, int], large: bool) -> LinearMap:
    """The matrix of `apply`, which takes columns. If it is `large`, it is never formed."""
    if not large:
        return apply(np.eye(shape[1]))
    return LinearOperator(shape, lambda x: apply(x.reshape(-1, 1)), matmat=apply, dtype=float)


def least_change(equations: Matrix, weight: Floats, slack: Floats) -> Callable[[Floats], Floats]:
    """Return the function from gaps to the change, for one vector of gaps or for columns."""
    if not sparse.issparse(equations):
        weighted = weight[:, None] * equations.T
        normal = equations @ weighted + np.diag(slack)
        return lambda gaps: -weighted @ np.linalg.solve(normal, gaps)
    factor = Factor.of(equations, weight, slack)
    order = np.argsort(factor.place)
    rows, columns, values = factor.equations
    spread = sparse.csr_array((-weight[columns] * values, (columns, rows)), equations.shape[::-1])

    def change(gaps: Floats) -> Floats:
        ordered = np.ascontiguousarray(gaps[order], dtype=float)
        _solve_columns(factor, ordered.reshape(len(order), -1))
        return spread @ ordered

    return change


@compiled(fastmath=True)
def _solve_columns(factor: Factor, gaps: Floats) -> None:
    """Forward and back substitution in place, on all columns at once."""
    rows, columns, values = factor.lower
    for k in range(len(values)):
        target, source, value = gaps[rows[k]], gaps[columns[k]], values[k]
        for t in range(len(target)):
            target[t] -= value * source[t]
    for i in range(len(gaps)):
        target, value = gaps[i], factor.inverse_pivots[i]
        for t in range(len(target)):
            target[t] *= value
    for k in range(len(values) - 1, -1, -1):
        target, source, value = gaps[columns[k]], gaps[rows[k]], values[k]
        for t in range(len(target)):
            target[t] -= value * source[t]


@inner
def reaction(factor: Factor, vector: Floats, work: Floats, out: Floats) -> None:
    """`out = B' (L D L')^-1 B vector`. `work` has room for one number per equation."""
    rows, columns, values = factor.equations
    below, beside, multipliers = factor.lower
    for i in range(len(work)):
        work[i] = 0.0
    for k in range(len(values)):
        work[rows[k]] += values[k] * vector[columns[k]]
    for k in range(len(multipliers)):
        work[below[k]] -= multipliers[k] * work[beside[k]]
    for i in range(len(work)):
        work[i] *= factor.inverse_pivots[i]
    for k in range(len(multipliers)):
        back = np.uint64(len(multipliers) - 1 - k)
        work[beside[back]] -= multipliers[back] * work[below[back]]
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(len(values)):
        out[columns[k]] += values[k] * work[rows[k]]


def own_reactions(factor: Factor, unknowns: int) -> Floats:
    """The diagonal of `B' (L D L')^-1 B`."""
    equations = len(factor.place)
    given, lower = (each.taken(np.argsort(each.columns, kind="stable")) for each in factor[:2])
    factor = factor._replace(equations=given, lower=lower)
    starts = np.searchsorted(factor.equations.columns, np.arange(unknowns + 1))
    lower_starts = np.searchsorted(factor.lower.columns, np.arange(equations + 1))
    found = np.zeros(unknowns)
    _own_reactions(factor, starts, lower_starts, np.zeros(equations), found)
    return found


@compiled()
def _own_reactions(
    factor: Factor, starts: Ints, lower_starts: Ints, work: Floats, out: Floats
) -> None:
    """For a column b of B, that is the sum of `(L^-1 b)^2 / D`, of which few terms are not 0."""
    for column in range(len(out)):
        for k in range(starts[column], starts[column + 1]):
            work[factor.equations.rows[k]] = factor.equations.values[k]
        for i in range(len(work)):
            if work[i] != 0:
                out[column] += work[i] * work[i] * factor.inverse_pivots[i]
                for k in range(lower_starts[i], lower_starts[i + 1]):
                    work[factor.lower.rows[k]] -= factor.lower.values[k] * work[i]
                work[i] = 0.0
