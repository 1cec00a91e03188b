"""Sweeps of a site's sizing and hardening."""

from functools import partial
from typing import Annotated

import pandas as pd
from pydantic import Field

from hubsec.dispatch.settings import Solver
from hubsec.errors import InfeasibleError
from hubsec.formats.fingerprint import fingerprint
from hubsec.planning.hardening.harden import harden
from hubsec.planning.sizing.size import size
from hubsec.studies.sweeps import Sweep, SweptStudy
from hubsec.studies.work import Task, Work
from hubsec.support import Tables
from hubsec.system.case import Case

_FIGURES = ("investment", "annual_cost", "baseline_cost", "saving_share", "shed_kwh", "shed_cost")


def _plan(case: Case, solver: Solver, hardened: bool) -> Tables:
    try:
        if hardened:
            result = harden(case, solver=solver, workers=1)
            rounds = result.rounds()
            return {"rows": rounds.assign(cheapest=rounds["iteration"] == result.best_iteration)}
        found = size(case, solver=solver).summary()
    except InfeasibleError:
        return {"rows": pd.DataFrame([{"status": "infeasible"}])}
    figures = {key: found[key] for key in _FIGURES}
    share = {"renewable_share": found["metrics"]["renewable_share"]}
    return {"rows": pd.DataFrame([found["capacities"] | figures | share])}


class PlanningSweep(Sweep):
    """A sweep of `size`.

    Parameters
    ----------
    harden : bool, optional
        Run `harden` instead.
    """

    harden: bool = False


class PlanningStudy(SweptStudy):
    """Sweeps of `size` and `harden`, with a table for each.

    Parameters
    ----------
    gap : float, optional
        The relative gap of each solve.
    sweeps : list of PlanningSweep
        What to vary.
    """

    gap: Annotated[float, Field(ge=0, le=1)] = 1e-4
    sweeps: Annotated[tuple[PlanningSweep, ...], Field(min_length=1)]

    def run(self, work: Work) -> Tables:
        def task(case: Case, sweep: PlanningSweep) -> Task:
            inputs = case, Solver(gap=self.gap), sweep.harden
            return Task(fingerprint(*inputs), partial(_plan, *inputs))

        return self.swept(work, self.sweeps, task)
