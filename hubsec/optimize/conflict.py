"""Finds which limits of an infeasible program contradict each other."""

import math
from dataclasses import dataclass

import numpy as np
from highspy import HighsModelStatus
from scipy import sparse

from hubsec.optimize.highs import new_highs
from hubsec.optimize.program import Program
from hubsec.optimize.running import run_highs
from hubsec.support import Floats

_SMALL = 1e-7


@dataclass(frozen=True)
class Conflict:
    """The least violation of the rows, and the limits that prevent a smaller one.

    `violation` is positive where a row falls short. A `column_pressure` below zero means that
    raising the column's upper bound would help; above zero, lowering its lower bound.
    """

    violation: Floats
    column_pressure: Floats
    row_pressure: Floats


def find_conflict(program: Program, weights: Floats, time_limit_s: float = 20.0) -> Conflict | None:
    """Minimise the rows' weighted violation. The duals of that problem prove the conflict."""
    rows, columns = program.matrix.shape
    slack = sparse.eye_array(rows, format="csc")
    highs = new_highs(
        sparse.hstack([program.matrix, slack, -slack], format="csc"),
        np.concatenate([np.zeros(columns), weights, weights]),
        (
            np.append(program.lower, np.zeros(2 * rows)),
            np.append(program.upper, np.full(2 * rows, math.inf)),
        ),
        (program.row_lower, program.row_upper),
    )
    run_highs(highs)
    whole = np.flatnonzero(program.integer).astype(np.int32)
    if len(whole) and highs.getObjectiveValue() < _SMALL:
        # Only the on/off decisions are at odds: find the best ones, then hold them.
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
        highs.setOptionValue("time_limit", time_limit_s)
        run_highs(highs, mixed=True)
        chosen = np.array(highs.getSolution().col_value)[whole].round()
        highs.changeColsIntegrality(len(whole), whole, np.zeros(len(whole), dtype=np.uint8))
        highs.changeColsBounds(len(whole), whole, chosen, chosen)
        highs.setOptionValue("time_limit", math.inf)
        run_highs(highs)
    if highs.getModelStatus() != HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    short, over = np.array(solution.col_value)[columns:].reshape(2, rows)
    found = short - over, np.array(solution.col_dual)[:columns], np.array(solution.row_dual)
    return Conflict(*(np.where(np.abs(each) > _SMALL, each, 0.0) for each in found))
