"""A large plant's state-space model during one dispatch step, in sparse matrices."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from hubsec.estimation.state_space import StateSpace, stored_name
from hubsec.formats.archive import shaped
from hubsec.optimize.sparse import Matrix
from hubsec.support import Floats


@dataclass(frozen=True, eq=False)
class SparseStateSpace(StateSpace):
    """The state is each flow's departure from schedule, then the store levels.

    `observation`, `inflow` and `events` are sparse, and each meter reads one entry of the state.
    The state keeps `balance @ state = 0`, to within the variance `imbalance` in each row.

    Of Q and P0 it holds only the diagonals. They are 0 for the `lines`, which follow from the
    balance. What many flows have in common is in the columns of `modes`,
    each of which is multiplied by a drift with a variance of 1.

    An event leaves gaps in the balance, which the plant closes by the least change with these
    `weight`s and this `slack`. `push` is the flow that a relative deviation of 1 stands for in
    a demand or a renewable, and 0 elsewhere.
    """

    balance: Matrix
    imbalance: Floats
    lines: Floats  # 1 for each line
    modes: Floats
    weight: Floats
    slack: Floats
    push: Floats

    def stored(self) -> dict[str, Any]:
        found = {stored_name(field.name): getattr(self, field.name) for field in fields(self)}
        return {name: _stored(v) if sparse.issparse(v) else v for name, v in found.items()}

    @classmethod
    def restore(cls, stored: dict[str, Any], meters: int) -> "SparseStateSpace":
        states, stores, rows = (len(stored[name]) for name in ("mean", "drive", "slack"))
        arrays = {
            "offset": shaped(stored["offset"], meters),
            "modes": shaped(stored["modes"], states, -1),
            "observation": _restored(stored["observe"], meters, states),
            "inflow": _restored(stored["inflow"], stores, states),
            "events": _restored(stored["events"], -1, states),
            "balance": _restored(stored["balance"], rows, states),
        }
        for length, group in (
            (
                states,
                ("decay", "process_noise", "mean", "initial_covariance", "lines", "weight", "push"),
            ),
            (stores, ("drive", "capacity")),
            (rows, ("imbalance", "slack")),
        ):
            arrays |= {name: shaped(stored[stored_name(name)], length) for name in group}
        names = "process_noise", "initial_covariance", "weight", "imbalance"
        variances = (arrays[name] for name in names)
        if stores >= states or arrays["slack"].min() <= 0 or min(v.min() for v in variances) < 0:
            raise ValueError("the estimator's sizes or variances do not fit")
        if np.diff(arrays["observation"].indptr).max() > 1:
            raise ValueError("a meter reads more than one flow")
        return cls(**arrays)


def _stored(matrix: Matrix) -> dict[str, Any]:
    rows = sparse.csr_array(matrix)
    return {"values": rows.data, "columns": rows.indices, "starts": rows.indptr}


def _restored(stored: dict[str, Any], rows: int, columns: int) -> Matrix:
    """Compiled loops trust the indices, so all are checked. -1 stands for any number of rows."""
    starts = shaped(stored["starts"], -1 if rows < 0 else rows + 1).astype(np.int64)
    parts = shaped(stored["values"], -1), shaped(stored["columns"], -1).astype(np.int64), starts
    matrix = sparse.csr_array(parts, shape=(len(starts) - 1, columns))
    if (np.diff(starts) < 0).any():
        raise ValueError("a sparse matrix has its rows out of order")
    matrix.check_format(full_check=True)
    return matrix
