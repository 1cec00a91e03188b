"""Sizing a site for outages (Alruwaili and Cipcigan 2022)."""

import warnings
from collections.abc import Mapping, Sequence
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
from hubsec.planning.sizing.choosing import solve_design
from hubsec.planning.sizing.days import peak_day
from hubsec.planning.sizing.design import Design
from hubsec.planning.sizing.export import exported_case
from hubsec.planning.sizing.periods import SHED, Period, terms_of
from hubsec.planning.sizing.survival import Survival, survival
from hubsec.system.billing import KILO
from hubsec.system.case import Case
from hubsec.system.definition import keys_given
from hubsec.system.planning import Outage, Planning

_NOTABLE_GAP = 0.01


@dataclass(frozen=True, eq=False)
class Sizing:
    """The cheapest design of a site, beside business as usual.

    Attributes
    ----------
    capacities : dict of float
        What is built, in kW and kWh.
    design : Design
        The whole result, with its `annual_cost`, `yearly_costs` and dispatch.
    baseline : Design or None
        The same with no outage, and nothing built but what the case's `baseline` names. None if
        that cannot serve the demand.
    case : Case
        The sized system on its peak day, for `solve_dispatch` and `defend`.
    survival : Survival or None
        For an outage without warning at each step: the `hours` for which the critical load is
        served.
    shown : list
        The periods and schedules that the report draws.

    Examples
    --------
    >>> plan = hubsec.size("airport", whole_year=False, days_per_month=1)
    >>> plan.design.annual_cost > 0 and plan.summary()["critical_unserved_kwh"] == 0
    True
    """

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
        """What `hubsec size --json` prints."""
        design, (critical, shed, shed_cost) = self.design, self._shed()
        usual, annual = self.baseline and self.baseline.annual_cost, design.annual_cost
        years = float(economics.discount_factor(design.planning).sum())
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
        """The capacities, the yearly costs, and the dispatch in the outages."""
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


def amended(case: Case, outage: dict[str, Any] | None, terms: dict[str, Any]) -> Case:
    """The case with other planning `terms`, and with `outage` changing or making its first one."""
    planning = terms_of(case)
    with located(f"{case.name}: planning"):
        planning = planning.replace(**terms)
        if outage:
            outages = planning.outages
            with located("outage"):
                first = outages[0].replace(**outage) if outages else Outage.parse(outage)
            planning = planning.replace(outages=(first, *outages[1:]))
    return case.replace(planning=planning) if terms or outage else case


def size(
    case: CaseLike,
    *,
    outage: dict[str, Any] | None = None,
    solver: Solver | None = None,
    invest: Mapping[str, Any] | None = None,
    discount_rate: float | None = None,
    years: int | None = None,
    years_per_period: int | None = None,
    capital: str | None = None,
    tax_rate: float | None = None,
    load_growth: float | None = None,
    price_growth: float | None = None,
    investment_cap: float | None = None,
    days: Sequence[Any] | None = None,
    days_per_month: int | None = None,
    whole_year: bool | None = None,
    grid: Sequence[str] | None = None,
    demand_charge: Mapping[str, Any] | None = None,
    fixed_cost_per_year: float | None = None,
    emissions_kg_per_kwh: Mapping[str, float] | None = None,
    carbon_price_per_kg: float | None = None,
    yearly_limit_kwh: Mapping[str, float] | None = None,
    tiers: Sequence[Any] | None = None,
    loss_factor_limit: float | None = None,
    outages: Sequence[Any] | None = None,
    baseline: Sequence[str] | None = None,
    cyber: Mapping[str, Any] | None = None,
) -> Sizing:
    """Choose what to build at a site, so that its cost is least and its outages are served.

    Parameters
    ----------
    case : str, Path or Case
        A case with a `planning` table.
    outage : dict, optional
        Keys of the first outage to change, such as `hours` or `critical_share`.
    solver : Solver, optional
        The solver, its gap and its time limit.
    invest, discount_rate, years, years_per_period, capital, tax_rate, load_growth : optional
        In place of those keys of the case's `planning` table. `Planning` explains each.
    price_growth, investment_cap, days, days_per_month, whole_year, grid, demand_charge : optional
        Likewise.
    fixed_cost_per_year, emissions_kg_per_kwh, carbon_price_per_kg, yearly_limit_kwh : optional
        Likewise.
    tiers, loss_factor_limit, outages, baseline, cyber : optional
        Likewise.

    Returns
    -------
    Sizing

    Raises
    ------
    InfeasibleError
        If no design can serve the demand. The message names what binds.

    Examples
    --------
    >>> quick = hubsec.size("airport", outage={"hours": 8}, whole_year=False, days_per_month=1)
    >>> quick.summary()["critical_unserved_kwh"]
    0.0
    """
    terms = keys_given(Planning, locals())
    case, solver = amended(load_case(case), outage, terms), solver or Solver()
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
