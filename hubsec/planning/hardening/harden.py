"""Planning a site, then encrypting it against an attacker (Azimian et al. 2022)."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from hubsec.cases import CaseLike, load_case
from hubsec.dispatch.settings import Solver
from hubsec.errors import HubsecWarning
from hubsec.optimize.parallel import Workers
from hubsec.planning import economics
from hubsec.planning.hardening.interdiction import (
    MOST_SOLVES,
    BreakerAttack,
    Target,
    best_campaign,
    worst_strikes,
)
from hubsec.planning.sizing.design import Design
from hubsec.planning.sizing.model import peak_prices
from hubsec.planning.sizing.periods import Periods, terms_of
from hubsec.planning.sizing.size import Sizing, amended, size
from hubsec.system.case import required
from hubsec.system.definition import keys_given
from hubsec.system.planning import Cyber, Planning


def resilience_index(extra_cost: float, attack_budget: float, years: int) -> float:
    """Eq. 37."""
    return math.exp(-extra_cost / (attack_budget * years))


@dataclass(frozen=True, eq=False)
class Hardening:
    """A sized site, and the rounds in which it is encrypted against an attacker.

    Attributes
    ----------
    sizing : Sizing
        The design, as `size` gives it.
    iterations : DataFrame
        A row for each round, with its resilience index, present costs and the units disrupted.
    best_iteration : int
        The round, from 1, with the least total cost.
    attacks : DataFrame
        A row for each breaker that is opened for an hour.
    proven : bool
        False if some day had too many attacks to search them all.

    Examples
    --------
    >>> found = hubsec.harden("industrial-park", years=2, attack_budget=1.0, workers=1)
    >>> found.iterations["resilience_index"].tolist()  # that budget opens no breaker
    [1.0]
    """

    sizing: Sizing
    iterations: pd.DataFrame
    attacks: pd.DataFrame
    proven: bool

    @property
    def best_iteration(self) -> int:
        """The round, from 1, with the least total cost."""
        return int(self.iterations["iteration"][self.iterations["total_cost"].idxmin()])

    def summary(self) -> dict[str, Any]:
        """What `hubsec harden --json` prints."""
        sized, design = self.sizing.summary(), self.sizing.design
        return {
            key: sized[key]
            for key in ("case", "status", "gap", "capacities", "investment", "metrics")
        } | {
            "planning_cost": design.present_cost,
            "present_costs": design.present_costs,
            "iterations": self.iterations.to_dict("records"),
            "best_iteration": self.best_iteration,
            "attack_proven": self.proven,
        }

    def rounds(self) -> pd.DataFrame:
        """`iterations` with its lists as text."""
        table = self.iterations.drop(columns="encryption")
        return table.assign(disrupted=table["disrupted"].map(", ".join))

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables of the sizing, with the rounds and the attacks."""
        return self.sizing.tables() | {"iterations": self.rounds(), "attacks": self.attacks}


def targets_of(design: Design) -> list[Target]:
    """The representative days and the outages, even if the design was sized on the whole year."""
    planning, made = design.planning, Periods(design.case)
    periods = made.typical(economics.operating_years(planning))
    discount_factor = economics.discount_factor(planning)
    peaks = {
        key: (design.peaks.get(key, 0.0), price * float(discount_factor[years].sum()))
        for key, (years, price) in peak_prices(planning, periods).items()
    }
    return [
        Target(planning, made.network.window(0, 1), each, design.sizes, peaks) for each in periods
    ]


def _reinforce(
    design: Design,
    threat: Cyber,
    targets: list[Target],
    strikes: Sequence[Mapping[tuple[str, ...], BreakerAttack]],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rounds of attack and encryption, and their attacks. `strikes` are each target's worst."""
    planning = design.planning
    # Each unit's encryption, as a multiple of the first.
    strength = {name: 1 for name in planning.invest if design.sizes[name, "kw"]}
    rounds: list[dict[str, Any]] = []
    attacks = []
    while not rounds or rounds[-1]["disrupted"]:
        prices = {
            name: times * threat.encryption_per_year * threat.attack_factor
            for name, times in strength.items()
        }
        number, damage, opened = len(rounds) + 1, 0.0, []
        for group in economics.operating_years(planning):
            chosen = [k for k, target in enumerate(targets) if target.period.years == group]
            campaign = best_campaign([strikes[k] for k in chosen], prices, threat.attack_budget)
            damage += sum(strike.damage for strike in campaign)
            for k, strike in zip(chosen, campaign, strict=True):
                day = targets[k].period.network.time[0]
                opened += [
                    (number, group[0] + 1, name, day + pd.Timedelta(hours=h))
                    for name, h in strike.breakers
                ]
        disrupted = [name for name in strength if any(name == each[2] for each in opened)]
        encryption = (
            sum(strength.values())
            * threat.encryption_per_year
            * float(economics.discount_factor(planning).sum())
        )
        rounds.append(
            {
                "iteration": number,
                "resilience_index": resilience_index(damage, threat.attack_budget, planning.years),
                "planning_cost": design.present_cost + damage,
                "reinforcement_cost": encryption,
                "total_cost": design.present_cost + damage + encryption,
                "disrupted": disrupted,
                "encryption": dict(strength),
            }
        )
        attacks += opened
        strength |= {name: 2 * strength[name] for name in disrupted}
    table = pd.DataFrame(attacks, columns=["iteration", "first_year", "unit", "time"])
    return pd.DataFrame(rounds), table


def harden(
    case: CaseLike,
    *,
    attack_budget: float | None = None,
    solver: Solver | None = None,
    workers: int | None = None,
    outage: dict[str, Any] | None = None,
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
) -> Hardening:
    """Size a site, then double the encryption of what an attacker disrupts until it cannot.

    In each year the attacker spends its budget on the breaker-hours that cost the operator most. An
    hour of a typical day counts for all the days that it stands for, as in Azimian et al. (2022).

    Parameters
    ----------
    case : str, Path or Case
        A case with a `planning.cyber` table.
    attack_budget : float, optional
        What the attacker can spend in a year, in place of the case's.
    solver : Solver, optional
        For the sizing. By default HiGHS, to a gap of 1%.
    workers : int, optional
        The number of processes; by default one for each core.
    outage : dict, optional
        Keys of the first outage to change, as for `size`.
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
    Hardening

    Examples
    --------
    >>> hubsec.harden("industrial-park", years=2, attack_budget=1.0, workers=1).best_iteration
    1
    """
    terms = keys_given(Planning, locals())
    case = amended(load_case(case), outage, terms)
    threat = required(case, terms_of(case).cyber, "planning.cyber", "industrial-park")
    if attack_budget is not None:
        threat = threat.replace(attack_budget=attack_budget)
    sizing = size(
        case.replace(planning=terms_of(case).replace(cyber=threat)),
        solver=solver or Solver(gap=0.01),
    )
    design = sizing.design
    most = int(threat.attack_budget / (threat.encryption_per_year * threat.attack_factor) + 1e-9)
    targets = targets_of(design)
    searched = Workers(workers).map(partial(worst_strikes, most=most), targets, "Attacking")
    if not (proven := all(done for _, done in searched)):
        warnings.warn(
            f"with {most} breaker-hours a year, some days have more attacks than the "
            f"{MOST_SOLVES:,} that are tried, so the damage may be understated",
            HubsecWarning,
            2,
        )
    iterations, attacks = _reinforce(design, threat, targets, [found for found, _ in searched])
    return Hardening(sizing, iterations, attacks, proven)
