"""What the component modules write to: Pyomo equations first, then their numbers.

Each component has a `declare`, which states its variables and constraints once, and a `load`,
which gives them the bounds, costs and right-hand sides of one run.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from pyomo.core import Binary, Constraint, Reals, Set, Var
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from hubsec.optimize.program import Program
from hubsec.support import Floats, Ints

Key: TypeAlias = tuple[str, str]  # a part's name, and one of its quantities or constraints
Terms: TypeAlias = list[tuple[float | Floats, list[Any]]]  # coefficients, with a variable per step


def _times(ratio: float | Floats, flow: list[Any]) -> list[Any]:
    if not isinstance(ratio, np.ndarray) and ratio == 1:
        return flow
    ratios = np.broadcast_to(ratio, len(flow)).tolist()
    return list(map(MonomialTermExpression, zip(ratios, flow, strict=True)))


class Equations:
    """Collects one network's variables and constraints on a Pyomo block."""

    def __init__(self, block: Any, steps: int, step_h: float) -> None:
        self.block, self.steps, self.step_h = block, steps, step_h
        self.variables: dict[Key, list[Any]] = {}
        self.constraints: dict[Key, list[Any]] = {}
        self.injections: dict[str, Terms] = defaultdict(list)
        self._sets: dict[int, Any] = {}

    def variable(
        self, part: str, name: str, *, binary: bool = False, count: int | None = None
    ) -> list[Any]:
        """Add a variable for each step, or `count` of them."""
        variable = Var(self._index(count or self.steps), domain=Binary if binary else Reals)
        self.block.add_component(f"{name} of {part}", variable)
        self.variables[part, name] = list(variable.values())
        return self.variables[part, name]

    def require(self, part: str, name: str, relations: Iterable[Any]) -> None:
        """Add constraints, in step order. If there are fewer than steps, they are the last."""
        listed = list(relations)
        constraint = Constraint(self._index(len(listed)), rule=lambda _, i: listed[i])
        self.block.add_component(f"{name} of {part}", constraint)
        self.constraints[part, name] = list(constraint.values())

    def inject(self, node: str, ratio: float | Floats, flow: list[Any]) -> None:
        """Count `ratio * flow` in the node's balance."""
        self.injections[node].append((ratio, flow))

    def sums(self, terms: Iterable[tuple[float | Floats, list[Any]]]) -> Iterable[Any]:
        """The weighted sum of the terms at each step; quicker to build than with operators."""
        columns = [_times(ratio, flow) for ratio, flow in terms]
        return (LinearExpression(list(step)) for step in zip(*columns, strict=True))

    def _index(self, count: int) -> Any:
        if count not in self._sets:
            self._sets[count] = Set(initialize=range(count))
            self.block.add_component(f"range {count}", self._sets[count])
        return self._sets[count]


def _span(indices: Ints) -> slice | Ints:
    """A slice where the indices allow it, as that is several times quicker to write through."""
    first = int(indices[0])
    in_order = indices.tolist() == list(range(first, first + len(indices)))
    return slice(first, first + len(indices)) if in_order else indices


class Numbers:
    """Reads and writes the compiled numbers of one set of `Equations`.

    `weight` multiplies all costs, such as by a scenario's probability.
    """

    def __init__(self, equations: Equations, program: Program, weight: float = 1.0) -> None:
        self.program, self.weight = program, weight
        self.steps, self.step_h = equations.steps, equations.step_h
        self.columns = {key: program.columns(each) for key, each in equations.variables.items()}
        self.rows = {key: program.rows(each) for key, each in equations.constraints.items()}
        self._column_spans = {key: _span(at) for key, at in self.columns.items()}
        self._row_spans = {key: _span(at) for key, at in self.rows.items()}
        self._balances: tuple[Ints, Ints] | None = None

    def variable(
        self,
        part: str,
        name: str,
        lower: float | Floats = 0.0,
        upper: float | Floats = math.inf,
        *,
        cost: float | Floats = 0.0,
        square: float = 0.0,
    ) -> None:
        """Set a variable's bounds, and its costs for one step."""
        program, at = self.program, self._column_spans[part, name]
        program.lower[at], program.upper[at] = lower, upper
        program.cost[at], program.square[at] = cost * self.weight, square * self.weight

    def bound(
        self,
        part: str,
        name: str,
        lower: float | Floats = -math.inf,
        upper: float | Floats = math.inf,
        *,
        step: int | None = None,
    ) -> None:
        """Set the bounds on a constraint's variable terms, at one step or at all."""
        at = self._row_spans[part, name] if step is None else self.rows[part, name][step]
        self.program.row_lower[at], self.program.row_upper[at] = lower, upper

    def balances(self, nodes: list[str]) -> tuple[Ints, Ints]:
        """Steps by nodes: the rows of their balances, and the columns of what is unserved."""
        if self._balances is None:
            rows = np.array([self.rows[node, "balance"] for node in nodes]).T
            self._balances = np.ascontiguousarray(rows), self.table(nodes, "unserved").copy()
        return self._balances

    def table(self, parts: list[str], name: str) -> Ints:
        """Steps by parts: each one's column for a quantity, or -1 if it has none."""
        absent = np.full(self.steps, -1)
        found = [self.columns.get((part, name), absent) for part in parts]
        return np.array(found, dtype=int).reshape(-1, self.steps).T
