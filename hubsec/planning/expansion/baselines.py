"""The six other ways to plan in Table 16.

Each obeys all the rules of level 1, but chooses with a simpler view of operation and disruptions.
Its plan is then scored on the true case.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hubsec.optimize.branching import values_of
from hubsec.planning.expansion.benders import Benders, Settings
from hubsec.planning.expansion.interdiction import peak_day
from hubsec.planning.expansion.investment import InvestmentLevel
from hubsec.planning.expansion.problem import ELECTRICITY, Plan, Problem, net_output
from hubsec.planning.expansion.subproblem import Levels, Subproblem
from hubsec.system.case import Case
from hubsec.system.expansion import Disruption, Scenario
from hubsec.system.general import Source
from hubsec.system.parts import Branch

_AMPLE = 100.0
_RARE = 1e-4


def _plan(problem: Problem, settings: Settings, view: Case, fixed: Plan | None = None) -> Plan:
    investment = InvestmentLevel(problem, fixed)
    search = Benders(investment, replace(settings, relaxed_days=True), Problem(view, problem.seed))
    search.run()
    assert search.progress.best is not None
    return search.progress.best.plan


def _view(problem: Problem, **changes: Any) -> Case:
    return problem.case.replace(expansion=problem.terms.replace(**changes))


def _mean_scenario(problem: Problem, probability: float = 1.0) -> Scenario:
    scenarios = problem.terms.scenarios

    def mean(values: list[Any]) -> float | None:
        chances = [each.probability for each in scenarios]
        return None if None in values else float(np.average(values, weights=chances))

    keys = ("demand", "wind_capacity_factor", "sun_capacity_factor", "forced_outage_rate")
    patterns = dict.fromkeys(pattern for each in scenarios for pattern in each.availability)
    return Scenario.parse(
        {key: mean([getattr(each, key) for each in scenarios]) for key in keys}
        | {
            "availability": {
                p: mean([s.availability.get(p, 1) for s in scenarios]) for p in patterns
            }
        }
        | {"name": "the mean", "probability": probability}
    )


def _flat_prices(problem: Problem) -> dict[str, float]:
    """Each carrier's median price in the first year of the mean scenario, with nothing built."""
    levels = Levels(
        Problem(_view(problem, scenarios=[_mean_scenario(problem)], disruptions=()), problem.seed)
    )
    prices: dict[str, list[float]] = {node.carrier: [] for node in problem.network.nodes}
    for kind in levels.problem.kinds:
        day = Subproblem(levels, kind)
        day.relax(problem.parameters({})[0], 1.0)
        duals = np.array(day.solver.highs.getSolution().row_dual) / kind.count / kind.network.step_h
        for node in problem.network.nodes:
            prices[node.carrier] += duals[
                levels.operation.block.numbers.rows[node.name, "balance"]
            ].tolist()
    return {carrier: max(float(np.median(found)), 0.0) for carrier, found in prices.items()}


def single_carrier(problem: Problem, settings: Settings) -> Plan:
    """Each carrier in turn, taking the others as unlimited at a flat price."""
    network, prices = problem.network, _flat_prices(problem)
    fixed: Plan = {}
    ample = sum(abs(unit.capacity) for unit in network.units) + float(network.demand.max(initial=0))

    def carrier_of(name: str) -> str:
        return network.node(network.home(network.devices[name])).carrier

    for carrier in sorted(prices, key=lambda name: {ELECTRICITY: 0, "gas": 2}.get(name, 1)):
        own = [
            d for d in problem.terms.disruptions if carrier in map(carrier_of, problem.damage(d))
        ]
        share = sum(each.probability for each in own)
        recovery = problem.terms.recovery
        view = _view(
            problem,
            disruptions=[d.replace(probability=d.probability / share) for d in own],
            recovery=recovery.replace(events_per_year=recovery.events_per_year * (share or 1.0)),
        )
        markets = [
            Source(
                name=f"market at {node.name}",
                bus=node.name,
                capacity=ample,
                cost=prices[node.carrier],
            )
            for node in network.nodes
            if node.carrier != carrier
        ]
        plan = _plan(problem, settings, view.replace(sources=(*view.sources, *markets)), fixed)
        fixed |= {key: values for key, values in plan.items() if carrier_of(key[0]) == carrier}
    return fixed


def no_resilience(problem: Problem, settings: Settings) -> Plan:
    """All carriers and scenarios, but no disruption."""
    return _plan(problem, settings, _view(problem, disruptions=()))


def deterministic(problem: Problem, settings: Settings) -> Plan:
    """The mean scenario alone, with all disruptions."""
    return _plan(problem, settings, _view(problem, scenarios=[_mean_scenario(problem)]))


def sequential(problem: Problem, settings: Settings) -> Plan:
    """Supply as if networks had no limits; then networks; then hardening, for the mean scenario."""
    calm = _view(problem, disruptions=())
    lines = [n.replace(rating_mw=n.rating_mw and n.rating_mw * _AMPLE) for n in calm.lines]
    pipes = [
        pipe.replace(
            capacity=pipe.capacity * _AMPLE, weymouth=pipe.weymouth and pipe.weymouth * _AMPLE**2
        )
        for pipe in calm.pipes
    ]
    first = _plan(problem, settings, calm.replace(lines=lines, pipes=pipes))
    devices = problem.network.devices
    supply = {
        k: v for k, v in first.items() if k[1] == "added" and not isinstance(devices[k[0]], Branch)
    }
    built = {k: v for k, v in _plan(problem, settings, calm, supply).items() if k[1] == "added"}
    return _plan(problem, settings, _view(problem, scenarios=[_mean_scenario(problem)]), built)


def robust(problem: Problem, settings: Settings) -> Plan:
    """The scenario and disruption that cost most under the least investment, taken as certain.

    The other disruptions count only through the resilience target.
    """
    levels, terms = Levels(problem), problem.terms
    year = problem.parameters(InvestmentLevel(problem).cheapest())[-1]
    costs = {each.name: np.zeros(1 + len(terms.disruptions)) for each in terms.scenarios}
    for kind in problem.kinds:
        day = Subproblem(levels, kind)
        total = day.relax(year, settings.gap)[0]
        events = values_of(day.solver.highs)[len(day.dispatch.cost) :]
        costs[kind.scenario.name] += np.append(total, events) / kind.scenario.probability
    scenario = max(terms.scenarios, key=lambda each: costs[each.name][0])
    harm = costs[scenario.name][1:] / [each.probability for each in terms.disruptions]
    disruptions = [
        each.replace(probability=1 - _RARE * (len(harm) - 1) if k == harm.argmax() else _RARE)
        for k, each in enumerate(terms.disruptions)
    ]
    certain = scenario.replace(probability=1.0)
    return _plan(problem, settings, _view(problem, scenarios=[certain], disruptions=disruptions))


def n_minus_1(problem: Problem, settings: Settings) -> Plan:
    """The mean scenario, with no power cut if any one line or plant fails at the peak hour."""
    network, day = problem.network, peak_day(problem)
    names = [line.name for line in network.lines if line.electric]
    names += [
        u.name for u in network.units if not u.weather and net_output(network, u, ELECTRICITY) > 0
    ]
    electric = [node.carrier == ELECTRICITY for node in network.nodes]
    span = {
        "start_h": int((day.network.node_demand @ electric).argmax()) * network.step_h,
        "hours": network.step_h,
    }
    view = _view(
        problem,
        scenarios=[_mean_scenario(problem, 0.99), day.scenario.replace(probability=0.01)],
        disruptions=[
            Disruption.parse({"name": n, "probability": 1 / len(names), "devices": [n]} | span)
            for n in names
        ],
        recovery=problem.terms.recovery.replace(target=1.0, index_cost=0.0),
        harden=[each.replace(effectiveness=0.0) for each in problem.terms.harden],
    )
    return _plan(problem, settings, view)


RIVALS: dict[str, Callable[[Problem, Settings], Plan]] = {
    "single-carrier": single_carrier,
    "no-resilience": no_resilience,
    "deterministic": deterministic,
    "sequential": sequential,
    "robust": robust,
    "n-1": n_minus_1,
}
