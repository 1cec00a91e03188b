"""A starting basis for a long program, from solving it one stretch of time after another.

The simplex takes far more than twice as long for twice the horizon. The stretches' bases
together are a basis of the whole, and nearly an optimal one.
"""

from typing import Any

import numpy as np
from highspy import Highs, HighsBasis
from scipy import sparse

from hubsec.optimize.program import Program
from hubsec.optimize.running import run_highs
from hubsec.support import Floats


def staged_basis(program: Program, lower: Floats, upper: Floats, build: Any) -> HighsBasis:
    """`program.stages` numbers the columns' stretches; a row belongs to its latest column's."""
    stages, by_row = program.stages, sparse.csr_array(program.matrix)
    latest = sparse.csr_array((stages[by_row.indices], by_row.indices, by_row.indptr), by_row.shape)
    row_stages = latest.max(axis=1).toarray()
    values = np.zeros(len(stages))
    column_status, row_status = np.empty(len(stages), object), np.empty(len(row_stages), object)
    previous = None
    for stage in range(int(stages.max()) + 1):
        columns, rows = np.flatnonzero(stages == stage), np.flatnonzero(row_stages == stage)
        block = by_row[rows]
        settled = block @ values
        highs: Highs = build(
            sparse.csc_array(block[:, columns]),
            program.cost[columns],
            (lower[columns], upper[columns]),
            (program.row_lower[rows] - settled, program.row_upper[rows] - settled),
        )
        highs.setOptionValue("presolve", "off")
        if previous and previous[0] == block[:, columns].shape:
            highs.setBasis(previous[1])
        run_highs(highs)
        basis = highs.getBasis()
        if not basis.valid:
            return basis
        values[columns] = highs.getSolution().col_value
        previous = (len(rows), len(columns)), basis
        column_status[columns], row_status[rows] = basis.col_status, basis.row_status
    whole = HighsBasis()
    whole.col_status, whole.row_status = column_status.tolist(), row_status.tolist()
    whole.valid, whole.alien = True, False
    return whole
