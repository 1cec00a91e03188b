"""Solves a program with any solver that Pyomo knows by name."""

import logging
import math

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverFactory, TerminationCondition

from hubsec.errors import InfeasibleError, InputError, SolveError
from hubsec.optimize.program import Program, Solution

_INFEASIBLE = (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded)


class PyomoSolver:
    """Writes the program's numbers back into its Pyomo model and calls the named solver.

    The solver keeps its own gap setting. Duals are NaN.
    """

    def __init__(self, program: Program, name: str) -> None:
        self.program, self.name = program, name
        with LoggingIntercept(module="pyomo", level=logging.WARNING):
            available = name in SolverFactory and SolverFactory(name).available(False)
        if not available:
            raise InputError(f'solver "{name}" is not installed, or Pyomo does not know it')

    def solve(self, *, gap: float = 1e-6, time_limit_s: float | None = None) -> Solution:
        program = self.program
        self._write_back()
        limit = {} if time_limit_s is None else {"timelimit": time_limit_s}
        try:
            result = SolverFactory(self.name).solve(program.model, load_solutions=False, **limit)
        except Exception as error:  # each solver interface has errors of its own
            raise SolveError(f"{self.name} failed: {error}") from None
        ending = result.solver.termination_condition
        if ending in _INFEASIBLE:
            raise InfeasibleError("no solution meets all the limits")
        optimal = ending == TerminationCondition.optimal
        if not optimal and not (ending == TerminationCondition.maxTimeLimit and result.solution):
            raise SolveError(f"{self.name} stopped: {ending}")
        with LoggingIntercept(module="pyomo", level=logging.WARNING):
            program.model.solutions.load_from(result)
        values = np.array([variable.value or 0.0 for variable in program.variables])
        values = np.clip(values, program.lower, program.upper)
        objective, bound = program.objective(values), result.problem.lower_bound
        return Solution(
            "optimal" if optimal else "time_limit",
            values,
            np.full(len(program.row_lower), math.nan),
            objective,
            objective if optimal else -math.inf if bound is None else bound,
        )

    def _write_back(self) -> None:
        program, model = self.program, self.program.model
        for variable, low, high in zip(
            program.variables, program.lower, program.upper, strict=True
        ):
            variable.setlb(float(low))
            variable.setub(float(high))
        rows = program.matrix.tocsr()
        for row, constraint in enumerate(program.constraints):
            low, high = float(program.row_lower[row]), float(program.row_upper[row])
            if math.isinf(low) and math.isinf(high):
                constraint.deactivate()
                continue
            span = slice(rows.indptr[row], rows.indptr[row + 1])
            terms = zip(rows.data[span].tolist(), rows.indices[span], strict=True)
            body = sum(value * program.variables[column] for value, column in terms)
            constraint.set_value(body == low if low == high else (low, body, high))
            constraint.activate()
        for objective in list(model.component_objects(pyo.Objective)):
            objective.parent_block().del_component(objective)
        linear = zip(program.cost.tolist(), program.variables, strict=True)
        curved = zip(program.square.tolist(), program.variables, strict=True)
        model.objective = pyo.Objective(
            expr=sum(c * x for c, x in linear if c)
            + sum(q * x**2 for q, x in curved if q)
            + program.offset
        )
