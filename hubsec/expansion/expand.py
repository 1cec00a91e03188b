"""Plans a case's expansion."""

import warnings
from pathlib import Path

import pandas as pd

from hubsec.cases import CaseLike, load_case
from hubsec.errors import HubsecWarning
from hubsec.expansion.investment import Investment
from hubsec.expansion.problem import Problem, terms_of
from hubsec.expansion.result import ExpansionPlan
from hubsec.expansion.sabotage import ranked, worst_attack
from hubsec.expansion.scenarios import sampled
from hubsec.expansion.search import Search, Settings
from hubsec.formats.files import PathLike
from hubsec.optimize.parallel import Workers
from hubsec.system.case import Case
from hubsec.system.expansion import Scenario


def prepare(case: Case, seed: int) -> Problem:
    """The case's problem, with its scenarios sampled and its disruptions ranked if it asks."""
    terms = terms_of(case)
    if terms.sampling:
        terms = terms.replace(sampling=None, scenarios=sampled(terms.sampling, seed))
    if not terms.scenarios:
        terms = terms.replace(scenarios=(Scenario(name="forecast", probability=1.0),))
    problem = Problem(case.replace(expansion=terms), seed)
    if not terms.ranking:
        return problem
    listed = terms.replace(ranking=None, disruptions=ranked(problem, terms.ranking))
    return Problem(case.replace(expansion=listed), seed)


def finish(search: Search, *, attack: bool = True) -> ExpansionPlan:
    """Run a search to its end."""
    status, progress, sabotage = search.run(), search.progress, search.problem.terms.sabotage
    assert progress.best is not None
    worst = (
        worst_attack(search.levels, progress.best.plan, sabotage) if sabotage and attack else None
    )
    history = pd.DataFrame(progress.history).replace([float("inf"), float("-inf")], float("nan"))
    lower = min(progress.lower, progress.upper)  # by no more than `check_bounds` lets pass
    return ExpansionPlan(search.investment, progress.best, status, lower, history, worst)


def expand(
    case: CaseLike,
    *,
    gap: float = 0.005,
    time_limit_s: float | None = None,
    checkpoints: PathLike | None = None,
    hedging: bool = False,
    cut_sets: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
) -> ExpansionPlan:
    """Choose what to build and harden in each year, to within `gap` of the least expected cost.

    Every iteration is saved in the folder `checkpoints`, and a run of the same case resumes there.
    At `time_limit_s` it returns the best plan so far, though never before it has evaluated one.
    The result does not depend on the number of `workers`, or on running at a Dask `scheduler`.
    """
    folder = None if checkpoints is None else Path(checkpoints)
    settings = Settings(gap, time_limit_s, hedging, cut_sets, Workers(workers, scheduler), folder)
    plan = finish(Search(Investment(prepare(load_case(case), seed)), settings))
    if not plan.meets_target:
        message = (
            "the plan misses the resilience target: allow more hardening, or raise shortfall_cost"
        )
        warnings.warn(message, HubsecWarning, stacklevel=2)
    if plan.worst_attack and not plan.worst_attack.proven:
        message = "there are too many attacks to try all: a worse one than that shown may exist"
        warnings.warn(message, HubsecWarning, stacklevel=2)
    return plan
