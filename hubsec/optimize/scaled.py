"""Programs whose bounds are proportional to parameters, such as capacities and demand.

Their relaxed optimum is convex in the parameters, so one solve bounds it from below everywhere.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from highspy import Highs
from scipy import sparse

from hubsec.optimize.branching import Point, branch, dive, run
from hubsec.optimize.highs import add_columns, add_rows, new_highs
from hubsec.support import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper bounds, each pair multiplied by the factor of its group."""

    lower: Floats
    upper: Floats
    group: Ints

    def at(self, factors: Floats) -> tuple[Floats, Floats]:
        factor = factors[self.group]
        low, high = (
            bound * np.where(np.isfinite(bound), factor, 1.0) for bound in (self.lower, self.upper)
        )
        return low, high

    def slopes(self, duals: Floats, groups: int) -> Floats:
        """How the optimum changes with each group's factor."""
        active = np.where(duals > 0, self.lower, self.upper)
        products = duals * np.where(np.isfinite(active), active, 0.0)
        return np.bincount(self.group, products, groups).astype(float)


@dataclass(frozen=True, eq=False)
class ScaledProgram:
    """Minimise `cost x + offset factors` within bounds, where `factors = mix @ parameters`.

    Parameter 0 is always 1, and so is the factor of group 0.
    """

    matrix: sparse.csc_array
    cost: Floats
    integer: Bools
    columns: Bounds
    rows: Bounds
    mix: Floats
    offset: Floats


def placed(matrix: Any, columns: Ints, width: int) -> sparse.csr_array:
    """The matrix with its columns moved to these places among `width`."""
    entries = sparse.coo_array(matrix)
    return sparse.csr_array(
        (entries.data, (entries.row, columns[entries.col])), (entries.shape[0], width)
    )


def embed(highs: Highs, program: ScaledProgram, parameters: Ints) -> tuple[Ints, sparse.csr_array]:
    """Add a program whose parameters are these columns. Return its own, and its cost as a row."""
    count, columns = len(program.cost), program.columns
    tied = columns.group > 0
    lower = np.where(tied & (columns.lower != 0), -math.inf, columns.lower)
    upper = np.where(tied & (columns.upper != 0), math.inf, columns.upper)
    own = add_columns(highs, np.zeros(count), lower, upper)
    both, width, mix = np.append(own, parameters), highs.getNumCol(), sparse.csr_array(program.mix)
    for matrix, bounds in (
        (program.matrix.tocsr(), program.rows),
        (sparse.eye_array(count).tocsr(), columns),
    ):
        for side, bound in ((1.0, bounds.lower), (-1.0, bounds.upper)):
            needed = np.isfinite(bound) & (tied & (bound != 0) if bounds is columns else True)
            equal = bounds.lower == bounds.upper
            at = np.flatnonzero(needed & (~equal | (side > 0)))
            scaled = sparse.diags_array(-bound[at]) @ mix[bounds.group[at]]
            rows = placed(side * sparse.hstack([matrix[at], scaled]), both, width)
            add_rows(highs, rows, np.zeros(len(at)), np.where(equal[at], 0.0, math.inf))
    return own, placed(np.append(program.cost, program.offset @ program.mix)[None], both, width)


class ScaledSolver:
    """Keeps a scaled program in HiGHS, so that each solve starts from the basis before."""

    def __init__(self, program: ScaledProgram) -> None:
        self.program, self.mix = program, program.mix
        nothing = np.zeros(len(program.offset))
        self._sent = [program.columns.at(nothing), program.rows.at(nothing)]
        self.highs = new_highs(program.matrix, program.cost, *self._sent)
        self._integers = np.flatnonzero(program.integer).astype(np.int32)
        self._parameters: Floats = np.zeros(0)
        self._offset = self._cost = 0.0

    def relax(self, parameters: Floats) -> float:
        """The optimum without integers."""
        program, factors = self.program, np.maximum(self.mix @ parameters, 0.0)
        now = [program.columns.at(factors), program.rows.at(factors)]
        changes = (self.highs.changeColsBounds, self.highs.changeRowsBounds)
        for change, (low, high), (was_low, was_high) in zip(changes, now, self._sent, strict=True):
            at = np.flatnonzero((low != was_low) | (high != was_high)).astype(np.int32)
            change(len(at), at, low[at], high[at])
        self._sent, self._parameters = now, parameters
        self._offset = float(program.offset @ factors)
        self._cost = run(self.highs) + self._offset
        return self._cost

    def cut(self, added: Sequence[Floats] = ()) -> Floats:
        """After `relax`: g such that the optimum is at least `g @ parameters` everywhere.

        `added` gives the lower bound of each row added to the solver, as a row like g.
        """
        program, solution = self.program, self.highs.getSolution()
        groups, count = len(program.offset), len(program.rows.group)
        duals = np.array(solution.row_dual)
        slopes = program.offset + program.rows.slopes(duals[:count], groups)
        slopes += program.columns.slopes(np.array(solution.col_dual)[: len(program.cost)], groups)
        cut = slopes @ self.mix
        if added:
            cut += duals[count:] @ np.array(added)
        cut[0] += self._cost - cut @ self._parameters
        return cut

    def whole(self, slack: float, nodes: int | None = 0, enough: float = -math.inf) -> Point:
        """After `relax`: a solution with integers, by diving.

        If that is over `slack` above the relaxation, and costs more than `enough`, up to
        `nodes` of branching follow.
        """
        at, relaxed = self._integers, self._cost - self._offset
        lower, upper = (bound[at] for bound in self._sent[0])
        point = dive(self.highs, at, lower, upper, slack / 10)
        if point is None or (
            nodes != 0 and point.cost > max(relaxed + slack, enough - self._offset)
        ):
            point = branch(self.highs, at, slack, nodes, point)
        return Point(point.values, point.cost + self._offset)
