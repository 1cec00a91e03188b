"""Planning a site, then encrypting it against an attacker (Azimian et al. 2022)."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from hubsec.cases import CaseLike, load_case
from hubsec.dispatch.settings import Solver
from hubsec.errors import HubsecWarning
from hubsec.optimize.parallel import Workers
from hubsec.planning import economics
from hubsec.planning.design import Design
from hubsec.planning.interdiction import MOST_SOLVES, Target, best_campaign, worst_strikes
from hubsec.planning.model import peak_prices
from hubsec.planning.periods import Periods, terms_of
from hubsec.planning.size import Sizing, amended, size
from hubsec.system.case import required


def resilience_index(extra_cost: float, attack_budget: float, years: int) -> float:
    """Eq. 37."""
    return math.exp(-extra_cost / (attack_budget * years))


@dataclass(frozen=True, eq=False)
class Hardening:
    """`iterations` has a row for each round, in present costs; `attacks` one for each breaker-hour.

    `proven` is False if some period had too many attacks to search them all.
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
        return self.sizing.tables() | {"iterations": self.rounds(), "attacks": self.attacks}


def targets_of(design: Design) -> list[Target]:
    """The representative days and the outages, even if the design was sized on the whole year."""
    planning, made = design.planning, Periods(design.case)
    periods, worth = made.typical(economics.operating_years(planning)), economics.worth(planning)
    peaks = {
        key: (design.peaks.get(key, 0.0), price * float(worth[years].sum()))
        for key, (years, price) in peak_prices(planning, periods).items()
    }
    return [
        Target(planning, made.network.window(0, 1), each, design.sizes, peaks) for each in periods
    ]


def harden(
    case: CaseLike,
    *,
    attack_budget: float | None = None,
    solver: Solver | None = None,
    workers: int | None = None,
    **terms: Any,
) -> Hardening:
    """Size the site, then double the encryption of what the attacker disrupts until it cannot.

    In each year the attacker spends its budget on the breaker-hours that cost the operator most.
    An hour of a typical day counts for all the days that it stands for, as in the paper.
    """
    case = amended(load_case(case), **terms)
    cyber = required(case, terms_of(case).cyber, "planning.cyber", "industrial-park")
    if attack_budget is not None:
        cyber = cyber.replace(attack_budget=attack_budget)
    sizing = size(
        case.replace(planning=terms_of(case).replace(cyber=cyber)),
        solver=solver or Solver(gap=0.01),
    )
    design, planning = sizing.design, sizing.design.planning
    most = int(cyber.attack_budget / (cyber.encryption_per_year * cyber.attack_factor) + 1e-9)
    targets = targets_of(design)
    searched = Workers(workers).map(partial(worst_strikes, most=most), targets, "Attacking")
    if not (proven := all(done for _, done in searched)):
        warnings.warn(
            f"with {most} breaker-hours a year, some days have more attacks than the "
            f"{MOST_SOLVES:,} that are tried, so the damage may be understated",
            HubsecWarning,
            2,
        )
    strength = {name: 1 for name in planning.invest if design.sizes[name, "kw"]}
    rounds: list[dict[str, Any]] = []
    attacks = []
    while not rounds or rounds[-1]["disrupted"]:
        prices = {
            name: times * cyber.encryption_per_year * cyber.attack_factor
            for name, times in strength.items()
        }
        number, damage, opened = len(rounds) + 1, 0.0, []
        for years in economics.operating_years(planning):
            chosen = [k for k, target in enumerate(targets) if target.period.years == years]
            campaign = best_campaign([searched[k][0] for k in chosen], prices, cyber.attack_budget)
            damage += sum(strike.damage for strike in campaign)
            for k, strike in zip(chosen, campaign, strict=True):
                day = targets[k].period.network.time[0]
                opened += [
                    (number, years[0] + 1, name, day + pd.Timedelta(hours=h))
                    for name, h in strike.breakers
                ]
        disrupted = [name for name in strength if any(name == each[2] for each in opened)]
        encryption = (
            sum(strength.values())
            * cyber.encryption_per_year
            * float(economics.worth(planning).sum())
        )
        rounds.append(
            {
                "iteration": number,
                "resilience_index": resilience_index(damage, cyber.attack_budget, planning.years),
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
    return Hardening(sizing, pd.DataFrame(rounds), table, proven)
