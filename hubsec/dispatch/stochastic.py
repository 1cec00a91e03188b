"""Dispatch under uncertain demand and weather: unscented transform, Monte Carlo, two-stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from hubsec.cases import CaseLike, load_case
from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.schedule import Schedule
from hubsec.dispatch.settings import Solver
from hubsec.errors import InfeasibleError, InputError, choose
from hubsec.optimize.parallel import Workers
from hubsec.optimize.unscented import sigma_points, symmetric_root, weighted_moments
from hubsec.support import Floats, generator
from hubsec.system.case import Case
from hubsec.system.network import Network
from hubsec.system.uncertainty import Uncertainty

Method: TypeAlias = Literal["ut", "mc", "two-stage"]

_BATCH = 250
_DEFAULT = {"electricity": 0.05, "heat": 0.05, "water": 0.05, "wind": 0.1, "sun": 0.1, "tide": 0.05}


@dataclass(frozen=True, eq=False)
class UncertainDispatch:
    """Weighted outcomes of a dispatch over forecast errors.

    Attributes
    ----------
    method : str
        "ut", "mc" or "two-stage".
    cost_mean, cost_std : float
        The mean and the standard deviation of the total cost.
    flow_mean, flow_std : DataFrame
        The same for `schedule.flows`, in MW or m3/h.
    schedule : Schedule
        The plan if the forecast is right.
    factors : DataFrame
        A row for each outcome, with the factor on each demand carrier and kind of weather.
    weights, costs : ndarray
        Each outcome's weight and total cost.
    outcomes : ndarray
        Each outcome's flows, as steps by the columns of `schedule.flows`.
    solves : int
        How many times the model was solved.
    status : str
        "optimal", or "time_limit" if any solve was cut short.

    Examples
    --------
    >>> spread = hubsec.solve_uncertain("single-hub")
    >>> 0 < spread.cost_std < 0.1 * spread.cost_mean
    True
    """

    method: str
    schedule: Schedule
    factors: pd.DataFrame
    weights: Floats
    costs: Floats
    outcomes: Floats
    solves: int
    status: str

    @property
    def cost_mean(self) -> float:
        return float(self.weights @ self.costs)

    @property
    def cost_std(self) -> float:
        return float(np.sqrt(self.weights @ (self.costs - self.cost_mean) ** 2))

    def _table(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self.schedule.network.time, self.schedule.flows.columns)

    @property
    def flow_mean(self) -> pd.DataFrame:
        return self._table(np.tensordot(self.weights, self.outcomes, 1))

    @property
    def flow_std(self) -> pd.DataFrame:
        spread = (self.outcomes - self.flow_mean.to_numpy()) ** 2
        return self._table(np.sqrt(np.tensordot(self.weights, spread, 1)))

    def covariance(self, step: int) -> pd.DataFrame:
        """Return the covariance of the total cost and the flows.

        Parameters
        ----------
        step : int
            The step whose flows are taken, from 0.
        """
        names = ["total_cost", *self.schedule.flows.columns]
        joined = np.column_stack([self.costs, self.outcomes[:, step]])
        return pd.DataFrame(weighted_moments(joined, self.weights)[1], names, names)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The schedule's tables, with `flow_mean`, `flow_std` and `outcomes`."""
        spread = {name: getattr(self, name).reset_index() for name in ("flow_mean", "flow_std")}
        outcomes = self.factors.assign(weight=self.weights, total_cost=self.costs)
        return self.schedule.tables() | spread | {"outcomes": outcomes}

    def summary(self) -> dict[str, Any]:
        """What `hubsec dispatch --uncertainty METHOD --json` prints."""
        spread = {"cost_mean": self.cost_mean, "cost_std": self.cost_std, "solves": self.solves}
        return (
            self.schedule.summary() | {"status": self.status, "uncertainty": self.method} | spread
        )


def _uncertainty(case: Case) -> Uncertainty:
    if case.uncertainty:
        return case.uncertainty
    network = case.network()
    present = {network.node(d.node).carrier for d in network.demands}
    present |= {unit.weather for unit in network.units if unit.weather}
    if not (deviation := {name: size for name, size in _DEFAULT.items() if name in present}):
        raise InputError(f"{case.name}: nothing is uncertain; add an [uncertainty] table")
    return Uncertainty(deviation=deviation)


def factors(case: Case, draws: int | None = None, seed: int = 0) -> tuple[pd.DataFrame, Floats]:
    """Return sigma points, or else random `draws`, of the case's factors, with their weights.

    Factors are lognormal with mean 1, so no demand turns negative however far out a point is.
    """
    uncertainty = _uncertainty(case)
    root = symmetric_root(np.log1p(np.maximum(uncertainty.covariance(), -0.999)))
    covariance = root @ root
    mean = -np.diag(covariance) / 2
    if draws is None:
        points, weights = sigma_points(mean, covariance)
    else:
        points = mean + generator(seed, "monte carlo").standard_normal((draws, len(mean))) @ root
        weights = np.full(draws, 1 / draws)
    return pd.DataFrame(np.exp(points), columns=list(uncertainty.deviation)), weights


def scenarios(case: Case, points: pd.DataFrame) -> list[Network]:
    return [case.network(factors=row) for row in points.to_dict("records")]


def _digest(plans: Sequence[Schedule]) -> list[tuple[float, Floats, str]]:
    return [(plan.total_cost, plan.flows.to_numpy(), plan.status) for plan in plans]


def _solve_each(
    case: Case, solver: Solver, points: pd.DataFrame
) -> list[tuple[float, Floats, str]]:
    model, plans = DispatchModel(case.network(), solver), []
    for (_, row), network in zip(points.iterrows(), scenarios(case, points), strict=True):
        try:
            plans.append(model.solve(network))
        except InfeasibleError as error:
            where = ", ".join(f"{name} x {factor:.3f}" for name, factor in row.items())
            raise InfeasibleError(f"with {where}, {error}") from None
    return _digest(plans)


def solve_uncertain(
    case: CaseLike,
    method: Method = "ut",
    *,
    draws: int = 5000,
    seed: int = 0,
    solver: Solver | None = None,
    workers: int | None = None,
) -> UncertainDispatch:
    """Carry a case's forecast errors through to its cost and flows.

    Parameters
    ----------
    case : str, Path or Case
        A case without an `uncertainty` table gets independent errors of 5%, and 10% for wind and
        sun.
    method : {"ut", "mc", "two-stage"}, optional
        "ut" re-solves at each sigma point of the unscented transform, and "mc" at random points,
        both with full foresight. "two-stage" makes one commitment for all sigma points, with
        recourse at each.
    draws : int, optional
        The number of random points.
    seed : int, optional
        Draws them.
    solver : Solver, optional
        The solver, its gap and its time limit. By default HiGHS, to a gap of 1e-6.
    workers : int, optional
        The number of processes; by default one for each core. The result does not depend on it.

    Returns
    -------
    UncertainDispatch

    Examples
    --------
    >>> hubsec.solve_uncertain("single-hub").solves  # 2 p + 1, for three demands
    7
    """
    choose("uncertainty", method, get_args(Method))
    if draws < 2:
        raise InputError(f"draws is {draws}, but must be at least 2")
    case, solver = load_case(case), solver or Solver()
    points, weights = factors(case, draws if method == "mc" else None, seed)
    if method == "two-stage":
        points.iloc[0] = 1.0  # the centre stands for the forecast itself
        networks = scenarios(case, points)
        plans = DispatchModel(networks[0], solver, weights.tolist()).solve_scenarios(networks)
        schedule, found = plans[0], _digest(plans)
    else:
        schedule = DispatchModel(case.network(), solver).solve()
        if method == "mc":  # sampling error dwarfs this gap, and it saves most of the branching
            solver = solver.replace(gap=max(solver.gap, 1e-4))
        batches = [points.iloc[first : first + _BATCH] for first in range(0, len(points), _BATCH)]
        done = Workers(workers).map(partial(_solve_each, case, solver), batches, "Re-solving")
        found = [outcome for batch in done for outcome in batch]
    costs, flows, statuses = zip(*found, strict=True)
    status = "optimal" if {*statuses, schedule.status} == {"optimal"} else "time_limit"
    solves = 1 if method == "two-stage" else len(points)
    return UncertainDispatch(
        method, schedule, points, weights, np.array(costs), np.array(flows), solves, status
    )
