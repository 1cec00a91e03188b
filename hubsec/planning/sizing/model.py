"""The sizing problem: the dispatch equations for each period, around shared sizes."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, ConcreteModel, NonNegativeIntegers

from hubsec.dispatch import formulation
from hubsec.dispatch.components import sizing
from hubsec.dispatch.diagnosis import diagnose
from hubsec.dispatch.equations import Equations, Key, Numbers
from hubsec.dispatch.formulation import SolutionReader
from hubsec.dispatch.model import engine
from hubsec.dispatch.settings import Solver
from hubsec.errors import InfeasibleError
from hubsec.optimize.long_programs import LongSolver
from hubsec.optimize.program import Program, Solution, collector_paused
from hubsec.planning import economics
from hubsec.planning.sizing.days import YEAR_DAYS
from hubsec.planning.sizing.periods import SHED, Period, middle_of
from hubsec.support import Floats
from hubsec.system.billing import KILO
from hubsec.system.network import Network
from hubsec.system.parts import Storage
from hubsec.system.planning import Planning

SITE = "the site"
_STRETCH_STEPS = 24


def largest_sizes(planning: Planning, network: Network) -> dict[Key, float]:
    """The most that may be built, in MW or MWh, by device and "kw" or "kwh"."""
    sizes = {(unit.name, "kw"): unit.capacity for unit in network.units}
    for store in network.stores:
        sizes |= {
            (store.name, "kw"): max(store.limits(network.step_h)),
            (store.name, "kwh"): store.capacity,
        }
    return {
        (n, q): sizes[n, q]
        for n in planning.invest
        for q in economics.QUANTITIES
        if (n, q) in sizes
    }


def peak_key(period: Period, step: int) -> Key:
    when = f"{period.seasons[step]} of year {period.years[0] + 1}"
    return when, f"peak in period {period.tariff[step]}"


def peak_prices(planning: Planning, periods: Sequence[Period]) -> dict[Key, tuple[range, float]]:
    """Each billed peak's years and yearly price per MW. A season pays its share of 12 months."""
    if not planning.demand_charge:
        return {}
    months: dict[range, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    first: dict[Key, tuple[Period, int]] = {}
    for period in periods:
        for step, (season, share) in enumerate(zip(period.seasons, period.months, strict=True)):
            months[period.years][season] += share
            if period.tariff[step]:
                first.setdefault(peak_key(period, step), (period, step))
    prices = {}
    for key, (period, step) in first.items():
        rate = planning.demand_charge.per_kw_month[period.tariff[step] - 1]
        year = months[period.years]
        prices[key] = (
            period.years,
            rate * KILO * 12 * year[period.seasons[step]] / sum(year.values()),
        )
    return prices


class SizingModel:
    """Minimises the present cost. `base` is the case's own network, with the largest sizes.

    Without `yearly`, the limits that span a year are left out, and without `choosing` those on
    the investment. `exclusive` adds the one-way rules.
    """

    def __init__(
        self,
        planning: Planning,
        base: Network,
        periods: Sequence[Period],
        *,
        yearly: bool = True,
        choosing: bool = True,
        exclusive: bool = False,
    ) -> None:
        self.exclusive = exclusive
        self._long: LongSolver | None = None
        self.planning, self.periods, self.largest = planning, periods, largest_sizes(planning, base)
        self._stores = {store.name: store for store in base.stores if store.name in planning.invest}
        self.peaks = peak_prices(planning, periods)
        with collector_paused():
            model = ConcreteModel(base.name)
            model.shared, model.period = Block(), Block(range(len(periods)))
            shared = self._shared = Equations(model.shared, 1, base.step_h)
            self._size = {
                key: shared.variable(key[0], f"size in {key[1]}")[0] for key in self.largest
            }
            self._peak = {key: shared.variable(*key)[0] for key in self.peaks}
            self._stated = [
                self._declare(b, p) for b, p in zip(model.period.values(), periods, strict=True)
            ]
            if choosing:
                self._declare_investment()
            if yearly:
                for years in dict.fromkeys(period.years for period in periods):
                    self._declare_year(years)
            self.program = Program(model)
        self.shared = Numbers(shared, self.program)
        pairs = zip(self._stated, periods, strict=True)
        self.numbers = [
            Numbers(stated, self.program, p.count * p.discount_factor) for stated, p in pairs
        ]
        self._load()
        self.readers = [
            SolutionReader(n, p.network) for n, p in zip(self.numbers, periods, strict=True)
        ]

    def _declare(self, block: Any, period: Period) -> Equations:
        network, invest = period.network, self.planning.invest
        model = formulation.declare(block, network, exclusive=self.exclusive)
        for unit in (unit for unit in network.units if unit.name in invest):
            sizing.declare_unit(model, unit, self._size[unit.name, "kw"])
        for name, store in self._stores.items():
            shares = store.minimum / store.capacity, invest[name].availability
            sizing.declare_store(
                model, store, self._size[name, "kwh"], self._size[name, "kw"], shares
            )
            if self.exclusive:
                sizing.declare_one_converter(model, store, self._size[name, "kw"])
        if billed := np.flatnonzero(period.tariff).tolist():
            flows = [model.variables[name, "flow"] for name in self.planning.grid]
            peaks = (self._peak[peak_key(period, t)] for t in billed)
            steps = zip(billed, peaks, strict=True)
            model.require(SITE, "peak", (sum(f[t] for f in flows) - peak <= 0 for t, peak in steps))
        return model

    def _declare_investment(self) -> None:
        planning, shared, size = self.planning, self._shared, self._size
        for name, investment in planning.invest.items():
            if investment.unit_kw:
                (count,) = shared.variable(name, "number")
                count.domain = NonNegativeIntegers
                shared.require(
                    name, "unit size", [size[name, "kw"] - investment.unit_kw / KILO * count == 0]
                )
            if investment.power_per_kwh:
                within = size[name, "kw"] - investment.power_per_kwh * size[name, "kwh"] <= 0
                shared.require(name, "power_per_kwh", [within])
            if investment.min_kw or investment.min_kwh:
                (built,) = shared.variable(name, "choice", binary=True)
                for key in (key for key in size if key[0] == name):
                    least = getattr(investment, f"min_{key[1]}") / KILO
                    ends = [
                        least * built - size[key] <= 0,
                        size[key] - self.largest[key] * built <= 0,
                    ]
                    shared.require(name, f"range in {key[1]}", ends)
        prices = {key: getattr(planning.invest[key[0]], f"cost_per_{key[1]}") for key in size}
        if planning.investment_cap is not None and any(prices.values()):
            spent = sum(price * size[key] for key, price in prices.items())
            shared.require(SITE, "investment_cap", [spent <= planning.investment_cap / KILO])

    def _declare_year(self, years: range) -> None:
        planning, when = self.planning, f"in year {years[0] + 1}"
        pairs = [
            (p, model)
            for p, model in zip(self.periods, self._stated, strict=True)
            if p.years == years
        ]

        def total(name: str, quantity: str, *, whole_outage: bool = False) -> Any:
            counts = (max(p.count, 1.0) if whole_outage and p.outage else p.count for p, _ in pairs)
            return sum(
                c * m.step_h * sum(m.variables[name, quantity])
                for c, (_, m) in zip(counts, pairs, strict=True)
            )

        for name, limit in planning.yearly_limit_kwh.items():
            # Fuel must suffice in the year that an outage comes, however rare that is.
            used = total(name, "flow", whole_outage=True)
            self._shared.require(name, f"yearly_limit_kwh {when}", [used <= limit / KILO])
        for name, store in self._stores.items():
            if life := planning.invest[name].throughput:  # Eq. 25, 26 of Azimian et al. 2022
                cycled = _cycled(store, *(total(name, q) for q in ("charge", "discharge", "level")))
                allowed = life / planning.invest[name].life_years * self._size[name, "kwh"]
                self._shared.require(name, f"throughput {when}", [cycled - allowed <= 0])
        shed = [
            share * flow
            for period, model in pairs
            for name, shares in loss_shares(period).items()
            for share, flow in zip(shares.tolist(), model.variables[name, "flow"], strict=True)
        ]
        if planning.loss_factor_limit is not None and shed:  # Eq. 32, 33, in hours
            hours = planning.loss_factor_limit * YEAR_DAYS * 24
            self._shared.require(SITE, f"loss_factor_limit {when}", [sum(shed) <= hours])

    def _load(self) -> None:
        planning, discount_factor = self.planning, economics.discount_factor(self.planning)
        for numbers, period in zip(self.numbers, self.periods, strict=True):
            formulation.load(numbers, period.network)
            self.program.offset += numbers.weight * formulation.fixed_cost(period.network)
        self.program.offset += planning.fixed_cost_per_year * discount_factor.sum()
        for (name, quantity), largest in self.largest.items():
            outlays = economics.outlays(planning, planning.invest[name], quantity)
            cost = float(sum(discount_factor @ yearly for yearly in outlays.values()))
            self.shared.variable(name, f"size in {quantity}", 0.0, largest, cost=cost)
        for key, (years, price) in self.peaks.items():
            self.shared.variable(*key, 0.0, math.inf, cost=price * discount_factor[years].sum())

    def column(self, key: Key) -> int:
        """Where a size, or a peak, stands in the program."""
        name = key[1] if key in self.peaks else f"size in {key[1]}"
        return int(self.shared.columns[key[0], name][0])

    def hold(self, sizes: Mapping[Key, float]) -> None:
        for key, size in sizes.items():
            self.program.lower[self.column(key)] = self.program.upper[self.column(key)] = size

    def age(self, periods: Sequence[Period], sizes: Mapping[Key, float]) -> None:
        """Load the same periods in other years, with these sizes. The model has one group of years.

        Ageing and growth stand in the matrix, so the sizes and the loss limit are scaled instead.
        """
        planning = self.planning
        later = middle_of(periods[0].years) - middle_of(self.periods[0].years)
        for numbers, period in zip(self.numbers, periods, strict=True):
            formulation.load(numbers, period.network)
        kept = {
            name: 1.0 if name in self._stores else (1 - each.degradation_per_year) ** later
            for name, each in planning.invest.items()
        }
        self.hold({key: size * kept[key[0]] for key, size in sizes.items()})
        for key in (key for key in self.shared.rows if key[1].startswith("loss_factor_limit")):
            hours = (planning.loss_factor_limit or 0.0) * YEAR_DAYS * 24
            self.shared.bound(*key, upper=hours * (1 + planning.load_growth) ** later)

    def _long_solver(self, guess: Mapping[Key, float]) -> LongSolver:
        program, first = self.program, 0
        for numbers in self.numbers:
            for (_, name), columns in numbers.columns.items():
                steps = np.arange(numbers.steps - len(columns), numbers.steps) * (name != "opening")
                program.stages[columns] = first + steps // _STRETCH_STEPS
            first += -(-numbers.steps // _STRETCH_STEPS)
        shared, start = np.zeros(len(program.cost), dtype=bool), np.full(len(program.cost), np.nan)
        shared[np.concatenate(list(self.shared.columns.values()))] = True
        for key, value in guess.items():
            start[self.column(key)] = value
        return LongSolver(program, shared, start)

    def solve(self, solver: Solver, guess: Mapping[Key, float] | None = None) -> Solution:
        """With a `guess` at the sizes, a long timeline is solved from there."""
        try:
            if guess is not None and solver.name == "highs":
                self._long = self._long or self._long_solver(guess)
                return self._long.solve(solver.gap, solver.time_limit_s)
            return engine(self.program, solver).solve(
                gap=solver.gap, time_limit_s=solver.time_limit_s
            )
        except InfeasibleError:
            scenarios = [(n, p.network) for n, p in zip(self.numbers, self.periods, strict=True)]
            raise InfeasibleError(diagnose(scenarios[::-1], self.shared)) from None


def _cycled(store: Storage, charged: Any, discharged: Any, held: Any) -> Any:
    return charged + discharged / store.discharge_efficiency + store.loss_per_h * held


def loss_shares(period: Period) -> dict[str, Floats]:
    """For each way to shed electricity: the yearly hours of full loss that 1 MW at a step is."""
    network = period.network
    electric = np.array([node.carrier == "electricity" for node in network.nodes])
    demand = network.node_demand @ electric
    shares = period.count * network.step_h / np.where(demand > 0, demand, np.inf)
    shed = (unit for unit in network.units if unit.kind == SHED)
    return {unit.name: shares for unit in shed if electric[network.node_index[unit.output]]}
