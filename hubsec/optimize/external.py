"""Solves a program with any solver that Pyomo knows by name."""

import logging
import math
import time
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverFactory, TerminationCondition

from hubsec.errors import InfeasibleError, InputError, SolveError, some
from hubsec.optimize.highs import CHECKED_GAP, TOO_LARGE, HighsSolver
from hubsec.optimize.program import Program, Solution
from hubsec.support import Floats

_INFEASIBLE = (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded)
_STOPPED_EARLY = (TerminationCondition.maxTimeLimit, TerminationCondition.feasible)
_USUAL_GAP = 1e-6
# Each solver's options for the relative gap and for the time limit in seconds.
_OPTIONS = {
    "highs": ("mip_rel_gap", "time_limit"),
    "glpk": ("mipgap", "tmlim"),
    "cbc": ("ratioGap", "sec"),
    "gurobi": ("MIPGap", "TimeLimit"),
    "cplex": ("mip_tolerances_mipgap", "timelimit"),
    "scip": ("limits/gap", "limits/time"),
}


class PyomoSolver:
    """Writes the program's numbers back into its Pyomo model and calls the named solver.

    Duals are NaN.
    """

    def __init__(self, program: Program, name: str) -> None:
        self.program, self.name = program, name
        with LoggingIntercept(module="pyomo", level=logging.WARNING):
            available = name in SolverFactory and SolverFactory(name).available(False)
        if not available:
            raise InputError(f'solver "{name}" is not installed, or Pyomo does not know it')
        self._keys = next((_OPTIONS[word] for word in name.split("_") if word in _OPTIONS), None)

    def _options(self, gap: float, time_limit_s: float | None) -> dict[str, float]:
        mixed = bool(self.program.integer.any())
        if self._keys is None:
            if time_limit_s is not None or (mixed and gap != _USUAL_GAP):
                raise InputError(
                    f'solver "{self.name}" cannot be given a gap or a time limit; those that can '
                    f"are {some(_OPTIONS, 9)}"
                )
            return {}
        options = {self._keys[0]: gap} if mixed else {}
        if time_limit_s is not None:
            options[self._keys[1]] = (
                math.ceil(time_limit_s) if self.name == "glpk" else time_limit_s
            )
        return options

    def solve(self, *, gap: float = _USUAL_GAP, time_limit_s: float | None = None) -> Solution:
        program, options = self.program, self._options(gap, time_limit_s)
        self._write_back()
        started = time.monotonic()
        try:
            result = SolverFactory(self.name).solve(
                program.model, load_solutions=False, options=options
            )
        except Exception as error:  # each solver interface has errors of its own
            raise SolveError(f"{self.name} failed: {error}") from None
        ending = result.solver.termination_condition
        if ending in _INFEASIBLE:
            raise InfeasibleError("no solution meets all the limits")
        # GLPK calls a plan merely feasible both at its gap and at its time limit.
        in_time = time_limit_s is None or time.monotonic() - started < time_limit_s
        at_gap = self.name == "glpk" and ending == TerminationCondition.feasible and in_time
        finished = ending == TerminationCondition.optimal or at_gap
        if not finished and not (ending in _STOPPED_EARLY and result.solution):
            raise SolveError(f"{self.name} stopped: {ending}")
        with LoggingIntercept(module="pyomo", level=logging.WARNING):
            program.model.solutions.load_from(result)
        values = np.array([variable.value or 0.0 for variable in program.variables])
        values = self._checked(np.clip(values, program.lower, program.upper))
        objective, stated = program.objective(values), result.problem.lower_bound
        bound = -math.inf if stated is None else min(stated, objective)
        if finished and not program.integer.any():
            bound = objective
        elif finished and self._keys:
            bound = max(bound, objective - gap * abs(objective))
        duals = np.full(len(program.row_lower), math.nan)
        return Solution("optimal" if finished else "time_limit", values, duals, objective, bound)

    def _checked(self, values: Floats) -> Floats:
        """The solution with whole integers, provided that it costs no more that way."""
        program = self.program
        rounded = np.where(program.integer, values.round(), values)
        rows = program.matrix @ rounded
        missed = np.maximum(program.row_lower - rows, rows - program.row_upper)
        if not program.integer.any() or missed.max(initial=0.0) <= 1e-6:
            return rounded
        held = HighsSolver(program).with_integers(rounded)
        if held is None or replace(held, bound=program.objective(values)).gap > CHECKED_GAP:
            raise SolveError(TOO_LARGE)
        return held.values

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
