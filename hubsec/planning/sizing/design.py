"""A solved sizing problem: the sizes, how they are run, and what that costs year by year."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hubsec.dispatch.equations import Key
from hubsec.dispatch.schedule import Schedule
from hubsec.planning import economics
from hubsec.planning.sizing.days import YEAR_DAYS
from hubsec.planning.sizing.model import peak_prices
from hubsec.planning.sizing.periods import SHED, Period, terms_of
from hubsec.support import Floats
from hubsec.system.billing import KILO
from hubsec.system.case import Case
from hubsec.system.planning import Planning

NOTHING = 1e-7  # MW


@dataclass(frozen=True, eq=False)
class Design:
    """`sizes` and `peaks` are in MW and MWh. `schedules` has one entry for each of `periods`."""

    case: Case
    sizes: dict[Key, float]
    peaks: dict[Key, float]
    periods: list[Period]
    schedules: list[Schedule]
    status: str
    gap: float

    @property
    def planning(self) -> Planning:
        return terms_of(self.case)

    @property
    def year(self) -> Schedule | None:
        """The first year's dispatch over the whole timeline, unless it was sized on some days."""
        whole = self.planning.whole_year and not self.planning.days
        return self.schedules[0] if whole else None

    @property
    def capacities(self) -> dict[str, float]:
        """The sizes by name and unit, as in "pv_kw" and "battery_kwh"."""
        return {
            f"{name}_{unit}": round(size * KILO, 6) for (name, unit), size in self.sizes.items()
        }

    @property
    def investment(self) -> float:
        """What is paid at the start."""
        invest = self.planning.invest
        return sum(
            getattr(invest[n], f"cost_per_{q}") * KILO * size for (n, q), size in self.sizes.items()
        )

    @cached_property
    def yearly_costs(self) -> pd.DataFrame:
        """Years, from 1, by kinds of cost, undiscounted. Sales are negative."""
        planning = self.planning
        costs: dict[str, Floats] = {}

        def add(kind: str, years: range | slice, amount: float | Floats) -> None:
            costs.setdefault(kind, np.zeros(planning.years))[years] += amount

        for (name, quantity), size in self.sizes.items():
            for kind, outlay in economics.outlays(
                planning, planning.invest[name], quantity
            ).items():
                add(kind, slice(None), outlay * size)
        add("fixed", slice(None), planning.fixed_cost_per_year)
        for key, (years, price) in peak_prices(planning, self.periods).items():
            add("demand charges", years, price * self.peaks[key])
        for period, plan in zip(self.periods, self.schedules, strict=True):
            bill, carbon = plan.bill, self._emitted(plan) * planning.carbon_price_per_kg
            cost = bill["cost"].to_numpy() - bill["item"].map(carbon).fillna(0.0).to_numpy() * (
                bill["kind"] != "exchange"
            )
            traded = bill["item"].isin(planning.grid)
            kinds = np.select(
                [traded & (cost < 0), traded, bill["kind"] == SHED],
                ["sales", "purchases", "lost load"],
                "fuel and running",
            )
            for kind, amount in [*cost.groupby(kinds).sum().items(), ("emissions", carbon.sum())]:
                add(kind, period.years, period.count * amount)
        table = pd.DataFrame(costs, pd.RangeIndex(1, planning.years + 1, name="year"))
        return table.loc[:, table.abs().max() > 1e-6]

    def _emitted(self, plan: Schedule) -> pd.Series:
        factors = pd.Series(self.planning.emissions_kg_per_kwh, dtype=float)
        return plan.flows[factors.index].sum() * factors * KILO * plan.network.step_h

    @property
    def present_costs(self) -> dict[str, float]:
        """The costs by kind, discounted to the first year."""
        return dict((economics.discount_factor(self.planning) @ self.yearly_costs).items())

    @property
    def present_cost(self) -> float:
        return float(sum(self.present_costs.values()))

    @property
    def annual_cost(self) -> float:
        """The constant yearly payment with the same present cost."""
        return self.present_cost / float(economics.discount_factor(self.planning).sum())

    def _by_year(self, amounts: list[float]) -> Floats:
        """Sum one amount for each period into each year."""
        total = np.zeros(self.planning.years)
        for period, amount in zip(self.periods, amounts, strict=True):
            total[period.years] += period.count * amount
        return total

    def metrics(self, baseline: "Design | None") -> dict[str, float | None]:
        """The usual indices. Reliability is that of electricity, as a mean over the years.

        Payback and profitability set the extra investment against the yearly costs saved.
        """
        discount_factor = economics.discount_factor(self.planning)
        amounts = np.array([_energies(p) for p in self.schedules])
        served, wanted, lost, lole, supplied, renewable = (
            self._by_year(list(c)) for c in amounts.T
        )
        emitted = self._by_year([self._emitted(plan).sum() for plan in self.schedules])
        return {
            "lcoe_per_kwh": _ratio(self.present_cost, float(discount_factor @ served) * KILO),
            **self._returns(baseline),
            "renewable_share": _ratio(renewable.sum(), supplied.sum()),
            "emissions_kg_per_year": float(emitted.mean()),
            "lole_h_per_year": float(lole.mean()),
            "lolp": float(lole.mean()) / (YEAR_DAYS * 24),
            "loee_kwh_per_year": float(lost.mean()) * KILO,
            "lpsp": _ratio(lost.sum(), wanted.sum()),
        }

    def _later_costs(self) -> Floats:
        """Each year's cash after the first investment, with replacements and tax when due."""
        cash = self.planning.replace(capital="replacement")
        outlays = (
            economics.outlays(cash, cash.invest[n], q)[kind] * size
            for (n, q), size in self.sizes.items()
            for kind in ("replacement", "tax relief")
        )
        capital = ["investment", "replacement", "tax relief"]
        running = self.yearly_costs.drop(columns=capital, errors="ignore")
        return np.asarray(running.sum(axis=1).to_numpy() + sum(outlays))

    def _returns(self, baseline: "Design | None") -> dict[str, float | None]:
        payback = index = None
        if baseline and (extra := self.investment - baseline.investment) > 0:
            saved = np.append(
                0.0,
                np.cumsum(
                    (baseline._later_costs() - self._later_costs())
                    * economics.discount_factor(self.planning)
                ),
            )
            index, year = float(saved[-1] / extra), int(np.argmax(saved >= extra))
            if year:
                payback = year - float((saved[year] - extra) / (saved[year] - saved[year - 1]))
        return {"discounted_payback_years": payback, "profitability_index": index}


def _energies(plan: Schedule) -> Floats:
    """MWh served of all carriers; then of electricity: MWh wanted, MWh and hours lost, MWh
    supplied, and MWh supplied by the weather."""
    network, flows = plan.network, np.maximum(plan.arrays.units, 0.0)
    ports = np.array(
        [[u.ports.get(node.name, 0.0) for node in network.nodes] for u in network.units]
    )
    in_mw = np.array([node.unit == "MW" for node in network.nodes])
    electric = np.array([node.carrier == "electricity" for node in network.nodes])
    shed = np.array([unit.kind == SHED for unit in network.units])
    weather = np.array([unit.weather is not None for unit in network.units])
    made = flows.sum(axis=0) * np.maximum(ports @ electric, 0.0) * ~shed
    lost = flows @ (shed * (ports @ electric))
    served = network.node_demand @ in_mw - flows @ (shed * (ports @ in_mw))
    totals = served, network.node_demand @ electric, lost, lost > NOTHING, made, made * weather
    return np.array([each.sum() for each in totals]) * network.step_h


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 0 else None
