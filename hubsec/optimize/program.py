"""A Pyomo model compiled to arrays, whose numbers can change while its structure stays."""

import gc
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pyomo.core import Var
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from hubsec.support import Floats, Ints

_RANGED_ROWS = StandardFormFormat.EXTENDED_MIXED_STANDARD_FORM


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause garbage collection, which otherwise takes much of the time to build a model."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@dataclass(frozen=True)
class Solution:
    """A feasible point. `bound` is a proven lower limit on the objective."""

    status: Literal["optimal", "time_limit", "feasible"]
    values: Floats
    duals: Floats
    objective: float
    bound: float

    @property
    def gap(self) -> float:
        return max(self.objective - self.bound, 0.0) / max(abs(self.objective), 1.0)


class Program:
    """Minimise `cost x + square x^2 + offset` with x and `matrix x` inside their bounds.

    Every attribute but `matrix` may be overwritten in place between solves.
    """

    def __init__(self, model: Any) -> None:
        with collector_paused():
            form = LinearStandardFormCompiler().write(model, format=_RANGED_ROWS)
            self.model = model
            self.variables = list(form.columns)
            self._column = {id(variable): i for i, variable in enumerate(self.variables)}
            # The compiler drops variables that nothing uses yet, but they may get a cost later.
            for variable in model.component_data_objects(Var):
                if id(variable) not in self._column and not variable.fixed:
                    self._column[id(variable)] = len(self.variables)
                    self.variables.append(variable)
            self.constraints = [entry.constraint for entry in form.rows]
            self._row = {id(constraint): i for i, constraint in enumerate(self.constraints)}
            bounds = np.array([variable.bounds for variable in self.variables], dtype=float)
            self.integer = np.array([not variable.is_continuous() for variable in self.variables])
        count = len(self.variables)
        self.matrix = sparse.csc_array(form.A)
        self.matrix.resize((len(self.constraints), count))
        self.lower = np.where(np.isnan(bounds[:, 0]), -math.inf, bounds[:, 0])
        self.upper = np.where(np.isnan(bounds[:, 1]), math.inf, bounds[:, 1])
        self.cost, self.square = np.zeros(count), np.zeros(count)
        self.stages: Ints = np.zeros(count, dtype=int)  # each column's stretch of time, if known
        self.offset = float(form.c_offset.sum())
        if form.c.shape[0]:
            self.cost[: form.c.shape[1]] = form.c.toarray()[0]
        rhs = np.array(form.rhs, dtype=float)
        at_least = np.array([entry.bound_type == -1 for entry in form.rows], dtype=bool)
        self.row_lower = np.where(at_least, rhs, rhs - form.rhs_range)
        self.row_upper = np.where(at_least, math.inf, rhs)

    def columns(self, variables: Iterable[Any]) -> Ints:
        return np.array([self._column[id(variable)] for variable in variables], dtype=np.int32)

    def rows(self, constraints: Iterable[Any]) -> Ints:
        return np.array([self._row[id(constraint)] for constraint in constraints], dtype=np.int32)

    def objective(self, values: Floats) -> float:
        return float((self.cost + self.square * values) @ values + self.offset)
