"""The ways to plan the rest of the day. Any function of this form plugs in."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from hubsec.dispatch import stochastic, swarm
from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.schedule import Schedule
from hubsec.dispatch.settings import Solver
from hubsec.errors import choose
from hubsec.system.case import Case
from hubsec.system.network import Network

Dispatcher: TypeAlias = Callable[[Network], Schedule]
DISPATCHERS = ("exact", "salp", "two-stage")


def exact(network: Network) -> Schedule:
    return DispatchModel(network).solve()


def _two_stage(case: Case) -> Dispatcher:
    points, weights = stochastic.factors(case)
    forecast, outcomes = case.network(), stochastic.scenarios(case, points[1:])

    def plan(network: Network) -> Schedule:
        rest, networks = slice(forecast.steps - network.steps, None), [network]
        for outcome in outcomes:
            usual = forecast.demand[rest]
            ratio = np.divide(
                outcome.demand[rest], usual, out=np.ones_like(usual), where=usual != 0
            )
            pairs = zip(network.units, outcome.units, strict=True)
            units = tuple(replace(now, available=then.available[rest]) for now, then in pairs)
            networks.append(replace(network.with_demand(network.demand * ratio), units=units))
        return DispatchModel(network, Solver(gap=1e-4), weights.tolist()).solve_scenarios(networks)[
            0
        ]

    return plan


def make_dispatcher(dispatcher: str | Dispatcher, case: Case, seed: int) -> Dispatcher:
    if not isinstance(dispatcher, str):
        return dispatcher
    choose("dispatcher", dispatcher, DISPATCHERS)
    if dispatcher == "salp":
        return lambda network: swarm.search(
            network, Solver(), iterations=40 * network.steps, seed=seed
        )
    return exact if dispatcher == "exact" else _two_stage(case)
