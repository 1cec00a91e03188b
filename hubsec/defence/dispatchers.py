"""The ways to plan the rest of a case. Any function of this form plugs in."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from hubsec.defence.look_ahead import window
from hubsec.dispatch import stochastic, swarm
from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.schedule import Schedule
from hubsec.dispatch.settings import Solver
from hubsec.errors import choose
from hubsec.system.case import Case
from hubsec.system.network import Network

Dispatcher: TypeAlias = Callable[[Network], Schedule]
DISPATCHERS = ("exact", "salp", "two-stage")
# Rounding the on/off decisions up is nearly always this close, which spares a search.
WINDOW_GAP = 1e-3
_LONGEST_KEPT = 48  # steps; a model for each length takes memory as the square of this


def exact(network: Network) -> Schedule:
    return DispatchModel(network).solve()


class ToTheEnd:
    """The plans of `exact`, on a kept model for each length. Compiling is most of the work."""

    def __init__(self) -> None:
        self._models: dict[int, DispatchModel] = {}

    def __call__(self, network: Network) -> Schedule:
        if network.steps > _LONGEST_KEPT:
            return exact(network)
        if network.steps not in self._models:
            self._models[network.steps] = DispatchModel(network)
        model = self._models[network.steps]
        model.forget()  # between equally cheap plans, the choice must not depend on the past
        return model.solve(network)


class _KeptModels:
    """Solves windows on one compiled model for each length, each from the basis of the last."""

    def __init__(self, first: pd.Timestamp, weights: Sequence[float] = (1.0,)) -> None:
        self._first, self._weights = first, weights
        self._models: dict[int, DispatchModel] = {}

    def __call__(self, *scenarios: Network) -> Schedule:
        network = scenarios[0]
        if network.time[0] == self._first:  # ties must fall the same way in every run
            for model in self._models.values():
                model.forget()
        if network.steps not in self._models:
            solver = Solver(gap=WINDOW_GAP)
            self._models[network.steps] = DispatchModel(network, solver, self._weights)
        return self._models[network.steps].solve_scenarios(scenarios)[0]


def _two_stage(case: Case, *, keep: bool) -> Dispatcher:
    """Plans one commitment for the believed demands and for each sigma point around them."""
    points, weights = stochastic.factors(case)
    forecast, outcomes = case.network(), stochastic.scenarios(case, points[1:])
    kept = _KeptModels(forecast.time[0], weights.tolist())

    def plan(network: Network) -> Schedule:
        first = int(forecast.time.searchsorted(network.time[0]))
        rest, networks = slice(first, first + network.steps), [network]
        for outcome in outcomes:
            usual = forecast.demand[rest]
            ratio = np.divide(
                outcome.demand[rest], usual, out=np.ones_like(usual), where=usual != 0
            )
            pairs = zip(network.units, outcome.units, strict=True)
            units = tuple(replace(now, available=then.available[rest]) for now, then in pairs)
            networks.append(replace(network.with_demand(network.demand * ratio), units=units))
        if keep:
            return kept(*networks)
        model = DispatchModel(network, Solver(gap=1e-4), weights.tolist())
        return model.solve_scenarios(networks)[0]

    return plan


def _salp(network: Network, seed: int) -> Schedule:
    return swarm.search(network, Solver(), iterations=40 * network.steps, seed=seed)


def make_dispatcher(
    dispatcher: str | Dispatcher, case: Case, seed: int, day_ahead: Schedule, steps: int
) -> Dispatcher:
    """A dispatcher that plans at most `steps` ahead, and ends where `day_ahead` is by then."""
    windowed, planner = steps < day_ahead.network.steps, dispatcher
    if isinstance(planner, str):
        choose("dispatcher", planner, DISPATCHERS)
        if planner == "salp":
            planner = partial(_salp, seed=seed)
        elif planner == "two-stage":
            planner = _two_stage(case, keep=windowed)
        else:
            planner = _KeptModels(day_ahead.network.time[0]) if windowed else ToTheEnd()
    return (lambda rest: planner(window(rest, steps, day_ahead))) if windowed else planner
