"""Sweeps of a case's expansion, and its comparison with the rival methods."""

import time
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

import pandas as pd
from pydantic import Field

from hubsec.errors import InfeasibleError
from hubsec.formats.fingerprint import fingerprint
from hubsec.optimize.parallel import Workers
from hubsec.planning.expansion.baselines import RIVALS
from hubsec.planning.expansion.benders import Benders, Settings
from hubsec.planning.expansion.expand import finish, prepare
from hubsec.planning.expansion.investment import InvestmentLevel
from hubsec.planning.expansion.result import Score
from hubsec.studies.sweeps import Sweep, SweptStudy
from hubsec.studies.work import Task, Work
from hubsec.support import Tables
from hubsec.system.case import Case
from hubsec.system.definition import Positive

Gap = Annotated[float, Field(ge=1e-7, le=1)]
Rival = Literal["single-carrier", "no-resilience", "deterministic", "sequential", "robust", "n-1"]


def _row(settings: Settings, case: Case, seed: int, rival: str | None, relaxed: bool) -> Tables:
    try:
        search = Benders(InvestmentLevel(prepare(case, seed)), settings)
        best = finish(search, attack=False)
    except InfeasibleError:
        return {"rows": pd.DataFrame([{"status": "infeasible"}])}
    assert search.progress.best is not None
    plan, seconds = search.progress.best.plan, best.iterations["time_s"].iloc[-1]
    if rival:
        began = time.monotonic()
        plan, seconds = RIVALS[rival](search.problem, settings), time.monotonic() - began
    if rival or relaxed:
        row = Score(search.investment, search.score(plan, relaxed=relaxed)).figures()
    else:
        row = best.figures() | {"lower_bound": best.lower_bound, "gap": best.gap}
    return {"rows": pd.DataFrame([row | {"time_s": seconds}])}


class ExpansionSweep(Sweep):
    """A sweep of `expand`.

    Parameters
    ----------
    gap : float, optional
        In place of the study's.
    rivals : list of str, optional
        Baseline methods. Each case gets a row for the tri-level plan, and one for each of these.
    relaxed_scores : bool, optional
        Score all plans without the days' integers, in a third of the time.
    """

    gap: Gap | None = None
    rivals: tuple[Rival, ...] = ()
    relaxed_scores: bool = False


class ExpansionStudy(SweptStudy):
    """Sweeps of `expand`, with a table for each.

    Parameters
    ----------
    gap : float, optional
        The relative gap of each plan.
    time_limit_s : float, optional
        The time for each plan, in seconds.
    sweeps : list of ExpansionSweep
        What to vary.
    """

    gap: Gap = 0.005
    time_limit_s: Positive | None = None
    sweeps: Annotated[tuple[ExpansionSweep, ...], Field(min_length=1)]

    def run(self, work: Work) -> Tables:
        # Each plan uses all the workers for its days, so the tasks themselves run one by one.
        serial, seed = replace(work, workers=Workers(1)), self.seeds[0]

        def compare(case: Case, sweep: ExpansionSweep) -> Tables:
            limits, methods = (sweep.gap or self.gap, self.time_limit_s), [None, *sweep.rivals]
            settings = Settings(*limits, workers=work.workers, checkpoints=work.out / "work")
            inputs = [(case, seed, rival, sweep.relaxed_scores) for rival in methods]
            tasks = [
                Task(fingerprint(*each, limits), partial(_row, settings, *each)) for each in inputs
            ]
            rows = pd.concat([found["rows"] for found in serial.run(tasks, "Planning")])
            if sweep.rivals:
                rows.insert(0, "method", [method or "tri-level" for method in methods])
            return {"rows": rows}

        def task(case: Case, sweep: ExpansionSweep) -> Task:
            key = fingerprint(case, seed, self.gap, self.time_limit_s, sweep)
            return Task(key, partial(compare, case, sweep))

        return self.swept(serial, self.sweeps, task)
