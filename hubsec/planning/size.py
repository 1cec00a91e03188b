"""Sizing a site for outages (Alruwaili and Cipcigan 2022)."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hubsec.cases import CaseLike, load_case
from hubsec.dispatch.schedule import Schedule
from hubsec.dispatch.settings import Solver
from hubsec.dispatch.trading import warn_of_two_way_trade
from hubsec.errors import HubsecWarning, InfeasibleError, located
from hubsec.planning import economics
from hubsec.planning.choosing import solve_design
from hubsec.planning.days import peak_day
from hubsec.planning.design import Design
from hubsec.planning.export import exported_case
from hubsec.planning.periods import SHED, Period, terms_of
from hubsec.planning.survival import Survival, survival
from hubsec.system.billing import KILO
from hubsec.system.case import Case
from hubsec.system.planning import Outage

_NOTABLE_GAP = 0.01


@dataclass(frozen=True, eq=False)
class Sizing:
    """The cheapest `design`, beside the `baseline`: no outage, and nothing built but what the
    case's `baseline` names. That is None if it cannot serve the demand."""

    design: Design
    baseline: Design | None

    @property
    def capacities(self) -> dict[str, float]:
        return self.design.capacities

    @cached_property
    def case(self) -> Case:
        """The sized system on its peak day, for `dispatch` and `defend`."""
        return exported_case(self.design)

    @cached_property
    def survival(self) -> Survival | None:
        """For the first outage's critical share, or else for all demand."""
        shares = [
            o.critical_share for o in self.design.planning.outages if o.critical_share is not None
        ]
        return survival(self.design, shares[0] if shares else 1.0)

    def _shed(self) -> tuple[float, float, float]:
        """In the worst outage: kWh of critical load not served, kWh shed, and what that cost.

        Load with no tier is critical and always served. If several tiers cover all of a carrier's
        load, the dearest one is critical.
        """
        design, worst = self.design, np.zeros(3)
        dearest = {}
        for carrier in {tier.carrier for tier in design.planning.tiers}:
            tiers = [tier for tier in design.planning.tiers if tier.carrier == carrier]
            if len(tiers) > 1 and sum(tier.share for tier in tiers) > 1 - 1e-9:
                dearest[carrier] = max(tier.cost_per_kwh for tier in tiers) * KILO
        for period, plan in zip(design.periods, design.schedules, strict=True):
            network, found = period.network, np.zeros(3)
            for unit, flow in zip(network.units, plan.arrays.units.T, strict=True):
                if unit.kind == SHED:
                    amount = flow @ period.island * network.step_h
                    critical = unit.cost[0] == dearest.get(network.node(unit.output).carrier)
                    found += amount * np.array([KILO * critical, KILO, unit.cost[0]])
            worst = np.maximum(worst, found)
        return float(worst[0]), float(worst[1]), float(worst[2])

    def summary(self) -> dict[str, Any]:
        design, (critical, shed, shed_cost) = self.design, self._shed()
        usual, annual = self.baseline and self.baseline.annual_cost, design.annual_cost
        years = float(economics.worth(design.planning).sum())
        return {
            "case": design.case.name,
            "status": design.status,
            "gap": design.gap,
            "capacities": design.capacities,
            "annual_cost": annual,
            "baseline_cost": usual,
            "saving_share": 1 - annual / usual if usual else None,
            "critical_unserved_kwh": critical,
            "shed_kwh": shed,
            "shed_cost": shed_cost,
            "investment": design.investment,
            "annual_costs": {kind: cost / years for kind, cost in design.present_costs.items()},
            "metrics": design.metrics(self.baseline),
        }

    @property
    def shown(self) -> list[tuple[Period, Schedule]]:
        """The last year's outages with their dispatch, or else its peak or first typical day."""
        pairs = zip(self.design.periods, self.design.schedules, strict=True)
        last = [pair for pair in pairs if pair[0].years == self.design.periods[-1].years]
        if outages := [pair for pair in last if pair[0].outage]:
            return outages
        period, plan = last[0]
        day = peak_day(period.network)
        network = period.network.at(day)
        plan = replace(plan, network=network, arrays=plan.arrays[day], marginal=plan.marginal[day])
        return [(replace(period, network=network, island=period.island[day]), plan)]

    def tables(self) -> dict[str, pd.DataFrame]:
        design = self.design
        flows = [
            plan.flows.join(plan.levels.add_suffix(".level")).assign(
                period=k + 1, islanded=period.island
            )
            for k, (period, plan) in enumerate(self.shown)
        ]
        return {
            "capacities": pd.DataFrame(design.capacities.items(), columns=["size", "value"]),
            "yearly_costs": design.yearly_costs.reset_index(),
            "dispatch": pd.concat(flows).reset_index(),
        }


def amended(case: Case, outage: dict[str, Any] | None = None, **terms: Any) -> Case:
    """The case with other planning `terms`, and with `outage` changing or making its first one."""
    planning = terms_of(case)
    terms = {key: value for key, value in terms.items() if value is not None}
    with located(f"{case.name}: planning"):
        if outage:
            with located("outage"):
                first = (
                    planning.outages[0].replace(**outage)
                    if planning.outages
                    else Outage.parse(outage)
                )
            terms["outages"] = (first, *planning.outages[1:])
        planning = planning.replace(**terms)
    return case.replace(planning=planning) if terms else case


def size(
    case: CaseLike,
    *,
    outage: dict[str, Any] | None = None,
    solver: Solver | None = None,
    **terms: Any,
) -> Sizing:
    """Choose what to build so that the yearly cost is least and the case's outages are served.

    `outage` changes fields of the first outage, and `terms` fields of the planning table.
    """
    case, solver = amended(load_case(case), outage, **terms), solver or Solver()
    if any(unit.switching for unit in case.network().units) and solver.gap < 1e-4:
        solver = solver.replace(gap=1e-4)  # on/off decisions on every day make a proof slow
    design = solve_design(case, solver)
    warn_of_two_way_trade(design.schedules)
    if design.status == "feasible" and design.gap > max(_NOTABLE_GAP, solver.gap):
        warnings.warn(
            "with on/off decisions all year, the costs are those of a real dispatch, but the best "
            f"design is only proven to be at most {design.gap:.1%} cheaper",
            HubsecWarning,
            stacklevel=2,
        )
    usual = case.replace(planning=terms_of(case).replace(outages=(), investment_cap=None))
    try:
        return Sizing(design, solve_design(usual, solver, only=terms_of(case).baseline))
    except InfeasibleError:
        return Sizing(design, None)
