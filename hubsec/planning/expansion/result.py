"""What an expansion plan builds, costs and withstands."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hubsec.planning.expansion import operation, recovery
from hubsec.planning.expansion.days import PlanCosts
from hubsec.planning.expansion.interdiction import WorstAttack
from hubsec.planning.expansion.investment import InvestmentLevel
from hubsec.support import Floats
from hubsec.system.expansion import yearly
from hubsec.system.parts import Branch, Storage, rating

_NOTHING = 1e-6
_COSTS = ("annuity_cost", "operating_cost", "resilience_cost", "shortfall_cost")


@dataclass(frozen=True, eq=False)
class Score:
    """A plan run on every year, season, scenario and disruption. Costs are expected costs."""

    _investment: InvestmentLevel
    _evaluation: PlanCosts

    def _of_events(self, figure: str) -> Floats:
        """Years by kinds of day by disruptions."""
        return self._evaluation.events[..., 1 + recovery.FIGURES.index(figure)]

    def _expected(self, values: Floats) -> Floats:
        """The mean over the kinds of day, which is the second axis."""
        return np.average(
            values, axis=1, weights=[k.events for k in self._investment.problem.kinds]
        )

    @cached_property
    def investments(self) -> pd.DataFrame:
        """What is built or hardened in each year, from 1, and the capital that it takes."""
        devices, rows = self._investment.problem.network.devices, []
        for (name, kind), capital in self._investment.capital.items():
            part, steps = devices[name], np.diff(self._evaluation.plan[name, kind], prepend=0.0)
            rows += [
                {
                    "year": year + 1,
                    "device": name,
                    "kind": ("line" if part.electric else "pipe")
                    if isinstance(part, Branch)
                    else part.kind,
                    "action": "build" if kind == "added" else "harden",
                    "capacity": steps[year] * rating(part),
                    "unit": "MWh" if isinstance(part, Storage) else "MW",
                    "investment": steps[year] * capital,
                }
                for year in np.flatnonzero(steps > _NOTHING).tolist()
            ]
        columns = ["year", "device", "kind", "action", "capacity", "unit", "investment"]
        return pd.DataFrame(rows, columns=columns).sort_values(
            "year", kind="stable", ignore_index=True
        )

    @cached_property
    def by_year(self) -> pd.DataFrame:
        """Undiscounted costs, electricity's figures, and the expected and the lowest index."""
        problem, found = self._investment.problem, self._evaluation
        run = dict(zip(("cost", *operation.FIGURES), found.operation.sum(axis=1).T, strict=True))
        shortfall = self._of_events("shortfall_cost").sum(axis=(1, 2))
        index = self._of_events("resilience_index")
        chances = [d.probability for d in problem.terms.disruptions]
        sizes = problem.parameters(found.plan)
        green = (
            u.capacity * sizes @ problem.factor((u.name, "size"), {})
            for u in problem.network.units
            if u.weather
        )
        none = np.full(problem.terms.years, np.nan)
        costs = (
            self._investment.cost(found.plan),
            run["cost"],
            found.events[..., 0].sum(axis=(1, 2)) - shortfall,
            shortfall,
        )
        return pd.DataFrame(
            {"year": np.arange(1, problem.terms.years + 1)}
            | dict(zip(_COSTS, costs, strict=True))
            | {
                "unserved_mwh": run["unserved_mwh"],
                "renewable_mw": sum(green, np.zeros(len(sizes))),
                "renewable_share": run["renewable_mwh"]
                / np.maximum(run["generated_mwh"], _NOTHING),
                "resilience_index": self._expected(index) @ chances if chances else none,
                "lowest_index": index.min(axis=(1, 2)) if chances else none,
                "target": yearly(problem.terms.recovery.target, problem.terms.years),
            }
        )

    @property
    def by_disruption(self) -> pd.DataFrame:
        """For each year and disruption: the index and the electricity lost in one such event."""
        names = [each.name for each in self._investment.problem.terms.disruptions]
        index = self._of_events("resilience_index")
        figures = {
            "resilience_index": self._expected(index),
            "lowest_index": index.min(axis=1),
            "unserved_mwh": self._expected(self._of_events("unserved_mwh")),
        }
        rows = pd.MultiIndex.from_product(
            [self.by_year["year"], names], names=["year", "disruption"]
        )
        return pd.DataFrame(
            {key: each.ravel() for key, each in figures.items()}, rows
        ).reset_index()

    @property
    def by_zone(self) -> pd.DataFrame:
        """The share of each zone's demand that is expected to be served in a disruption."""
        problem = self._investment.problem
        chances = np.array([each.probability for each in problem.terms.disruptions])
        served = chances @ self._expected(self._evaluation.events[..., 1 + len(recovery.FIGURES) :])
        names = [zone.name for zone, _ in problem.zones]
        rows = pd.MultiIndex.from_product([self.by_year["year"], names], names=["year", "zone"])
        table = pd.DataFrame({"served_share": served.ravel()}, rows).reset_index()
        return table if len(chances) else table.iloc[:0]

    @property
    def costs(self) -> dict[str, float]:
        """Present costs by kind."""
        return {
            key: float(self._investment.problem.discount_factor @ self.by_year[key])
            for key in _COSTS
        }

    @property
    def total_cost(self) -> float:
        return sum(self.costs.values())

    @property
    def resilience_index(self) -> float:
        """What is expected in the last year; NaN if the case has no disruptions."""
        return float(self.by_year["resilience_index"].iloc[-1])

    @property
    def meets_target(self) -> bool:
        return not (self.by_year["lowest_index"] < self.by_year["target"] - _NOTHING).any()

    def figures(self) -> dict[str, Any]:
        """A row of Table 16. Its shares and sizes are those of the last year."""
        last, spent = self.by_year.iloc[-1], self.investments
        return {
            "total_cost": self.total_cost,
            **self.costs,
            "investment": float(spent["investment"].sum()),
            "hardening_investment": float(spent["investment"][spent["action"] == "harden"].sum()),
            "renewable_mw": float(last["renewable_mw"]),
            "renewable_share": float(last["renewable_share"]),
            "resilience_index": self.resilience_index,
            "meets_target": self.meets_target,
        }


@dataclass(frozen=True, eq=False)
class ExpansionPlan(Score):
    """The best plan that `expand` found. Costs are expected present costs.

    Attributes
    ----------
    total_cost : float
        That of the plan, run with all its integers in every year, season, scenario and disruption.
    lower_bound : float
        No plan costs less.
    gap : float
        The share of the total cost that lies above that bound.
    status : str
        "optimal" (within the gap asked for), "time_limit", or "stalled" if the gap that is left
        lies in more days' integers than the master problem can hold.
    costs : dict
        The total, by kind.
    investments : DataFrame
        What is built or hardened in each year from 1, in MW or MWh, and the capital that it takes.
    resilience_index : float
        The share of electric demand that is expected to be served in a disruption in the last year,
        weighted by zone. NaN without disruptions.
    meets_target : bool
        Whether every event reaches the target index.
    by_year, by_disruption, by_zone : DataFrame
        Undiscounted costs and the index; the index and the electricity lost in one event; and the
        share of each zone that is served.
    worst_attack : WorstAttack or None
        The costliest that the case's attacker can buy against this plan.
    iterations : DataFrame
        The bounds after each iteration.
    name : str
        The case's.

    Examples
    --------
    >>> town = hubsec.load_case("single-hub").replace(
    ...     expansion={"years": 2, "discount_rate": 0.06},
    ...     carriers={name: {"unserved_cost": 5000} for name in ("electricity", "heat", "water")},
    ... )
    >>> plan = hubsec.expand(town, workers=1)
    >>> plan.status, plan.gap <= 0.005
    ('optimal', True)
    """

    status: str
    lower_bound: float
    iterations: pd.DataFrame
    worst_attack: WorstAttack | None

    @property
    def name(self) -> str:
        return self._investment.problem.case.name

    @property
    def gap(self) -> float:
        return max(self.total_cost - self.lower_bound, 0.0) / max(abs(self.total_cost), 1e-9)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Everything that `hubsec expand --out` writes."""
        names = ("investments", "by_year", "by_disruption", "by_zone", "iterations")
        return {name: getattr(self, name) for name in names}

    def summary(self) -> dict[str, Any]:
        """What `hubsec expand --json` prints."""
        return {
            "case": self.name,
            "status": self.status,
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            **self.figures(),
            "investments": self.investments.to_dict("records"),
            "worst_attack": self.worst_attack and asdict(self.worst_attack),
        }
