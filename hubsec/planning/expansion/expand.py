"""Plans a case's expansion."""

import warnings
from pathlib import Path

import pandas as pd

from hubsec.cases import CaseLike, load_case
from hubsec.errors import HubsecWarning
from hubsec.formats.files import PathLike
from hubsec.optimize.parallel import Workers
from hubsec.planning.expansion.benders import Benders, Settings
from hubsec.planning.expansion.interdiction import ranked, worst_attack
from hubsec.planning.expansion.investment import InvestmentLevel
from hubsec.planning.expansion.problem import Problem, terms_of
from hubsec.planning.expansion.result import ExpansionPlan
from hubsec.planning.expansion.scenarios import sampled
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


def finish(search: Benders, *, attack: bool = True) -> ExpansionPlan:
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
    """Choose what to build and harden in each year, for the least expected present cost.

    This is tri-level expansion planning (investment, dispatch, recovery) by Benders decomposition.

    Parameters
    ----------
    case : str, Path or Case
        A case with an `expansion` table.
    gap : float, optional
        Stop once the cost is proven within this share of the least.
    time_limit_s : float, optional
        After so many seconds, return the best plan so far, though never before one has been
        evaluated.
    checkpoints : str or Path, optional
        A folder in which every iteration is saved. A run of the same case resumes there.
    hedging : bool, optional
        Agree on the coupled stores' levels by progressive hedging.
    cut_sets : bool, optional
        Add cut-set inequalities for islands.
    workers : int, optional
        The number of processes; by default one for each core. The result does not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then compute instead.
    seed : int, optional
        Draws sampled scenarios and gusts.

    Returns
    -------
    ExpansionPlan

    Examples
    --------
    >>> town = hubsec.Case(
    ...     time={"step_h": 12},
    ...     carriers={"electricity": {"unserved_cost": 5000}},
    ...     buses=[{"name": "town", "demand_mw": 8}],
    ...     generators=[{"name": "engine", "bus": "town", "capacity_mw": 5, "cost_per_mwh": 90}],
    ...     expansion={
    ...         "years": 3,
    ...         "discount_rate": 0.06,
    ...         "build": [{"devices": ["engine"], "cost_per_kw": 700, "life_years": 20}],
    ...     },
    ... )
    >>> hubsec.expand(town, workers=1).investments["capacity"].round().tolist()  # MW
    [3.0]
    """
    folder = None if checkpoints is None else Path(checkpoints)
    settings = Settings(gap, time_limit_s, hedging, cut_sets, Workers(workers, scheduler), folder)
    plan = finish(Benders(InvestmentLevel(prepare(load_case(case), seed)), settings))
    if not plan.meets_target:
        message = (
            "the plan misses the resilience target: allow more hardening, or raise shortfall_cost"
        )
        warnings.warn(message, HubsecWarning, stacklevel=2)
    if plan.worst_attack and not plan.worst_attack.proven:
        message = "there are too many attacks to try all: a worse one than that shown may exist"
        warnings.warn(message, HubsecWarning, stacklevel=2)
    return plan
