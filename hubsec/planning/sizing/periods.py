"""What a design is judged on: the year or its typical days, and the outages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hubsec.errors import InputError, located
from hubsec.planning import economics
from hubsec.planning.sizing.days import YEAR_DAYS, steps_per_day, typical_days
from hubsec.support import Bools, Floats, Ints
from hubsec.system.billing import KILO, month_shares
from hubsec.system.case import Case, required
from hubsec.system.network import Network
from hubsec.system.parts import Unit
from hubsec.system.planning import Outage, Planning
from hubsec.system.series import Sampler

SHED = "shed"


@dataclass(frozen=True, eq=False)
class Period:
    """`network` happens `count` times in each of `years`. `discount_factor` is their sum.

    `tariff` is each step's demand-charge period, or 0 for none. `seasons` names what the peak is
    taken over, and `months` is how much of the year's bills the step stands for, in any unit.
    `island` marks an outage's steps.
    """

    network: Network
    count: float
    years: range
    discount_factor: float
    seasons: list[str]
    months: Floats
    tariff: Ints
    island: Bools
    outage: Outage | None = None


def terms_of(case: Case) -> Planning:
    """The case's planning terms, with `grid` naming both directions of its connections."""
    terms = required(case, case.planning, "planning", "airport")
    named = [each for each in case.connections if each.name in terms.grid or not terms.grid]
    grid = tuple(dict.fromkeys([*terms.grid, *(name for each in named for name in each.units)]))
    return terms if grid == terms.grid else terms.model_copy(update={"grid": grid})


def _in_year(network: Network, planning: Planning, year: float) -> Network:
    """Apply growth, ageing and the carbon price, and free the stores' opening levels."""
    units = []
    for unit in network.units:
        cost, available = unit.cost, unit.available
        if unit.name in planning.grid:
            cost = cost * (1 + planning.price_growth) ** year
        if investment := planning.invest.get(unit.name):
            available = (
                available * investment.availability * (1 - investment.degradation_per_year) ** year
            )
        carbon = planning.emissions_kg_per_kwh.get(unit.name, 0.0) * planning.carbon_price_per_kg
        units.append(replace(unit, cost=cost + carbon * KILO, available=available))
    # A sized store's minimum is a share of its size, which `sizing` states.
    stores = tuple(
        replace(s, opening="cyclic", minimum=0.0 if s.name in planning.invest else s.minimum)
        for s in network.stores
    )
    grown = network.with_demand(network.demand * (1 + planning.load_growth) ** year)
    nodes = tuple(replace(node, unserved_cost=None) for node in network.nodes)
    return replace(grown, nodes=nodes, units=tuple(units), stores=stores)


def _with_tiers(network: Network, planning: Planning, allowed: Bools) -> Network:
    """Add a source for each tier at each demand, which stands for shedding it."""
    shed = [
        Unit(
            f"{demand.name} shed ({tier.name})",
            SHED,
            {demand.node: 1.0},
            float(np.abs(demand.rate).max()),
            available=tier.share * np.maximum(demand.rate, 0.0) * allowed,
            cost=np.full(network.steps, tier.cost_per_kwh * KILO),
        )
        for demand in network.demands
        for tier in planning.tiers
        if network.node(demand.node).carrier == tier.carrier
    ]
    return replace(network, units=(*network.units, *shed))


def _outage_days(case: Case, network: Network, outage: Outage) -> tuple[Network, Bools]:
    """The whole days that the outage touches, and which of their steps it covers."""
    begin, per_day = -case.time.hours_since(outage.start) / network.step_h, steps_per_day(network)
    first, last = math.floor(begin + 1e-6), math.ceil(begin + outage.hours / network.step_h - 1e-6)
    if first < 0 or last > network.steps:
        span = f"{network.time[0]:%Y-%m-%d} to {network.time[-1]:%Y-%m-%d}"
        raise InputError(f"the outage from {outage.start} does not lie within the case, {span}")
    steps = np.arange(first // per_day * per_day, -(-last // per_day) * per_day)
    return network.window(steps[0], steps[-1] + 1), (steps >= first) & (steps < last)


def _islanded(network: Network, planning: Planning, outage: Outage, island: Bools) -> Network:
    """The network with the grid lost in the steps that `island` marks."""
    units = []
    for unit in network.units:
        if unit.name in planning.grid:
            unit = replace(unit, available=unit.available * ~island, cut=island)
        elif unit.weather == "sun":
            unit = replace(unit, available=unit.available * outage.sun_share)
        elif outage.cold_start and unit.ramp_per_h and not unit.input:
            reach = np.where(island, np.cumsum(island) * unit.ramp_per_h * network.step_h, np.inf)
            unit = replace(unit, available=np.minimum(unit.available, reach))
        units.append(unit)
    if outage.strategy == "multi-day":
        network = replace(network, stores=tuple(replace(s, opening="free") for s in network.stores))
    priced = outage.critical_share is None
    if outage.critical_share is not None:
        network = network.with_demand(
            network.demand * np.where(island, outage.critical_share, 1.0)[:, None]
        )
    return _with_tiers(replace(network, units=tuple(units)), planning, ~island | priced)


def middle_of(years: range) -> float:
    """The year, from 0, whose operation stands for them all."""
    return (years[0] + years[-1]) / 2


class Periods:
    """Makes a case's periods for any years. Outages take their days from the ordinary ones."""

    def __init__(self, case: Case) -> None:
        self.planning, self.network = planning, network = terms_of(case), case.network()
        with located(f"{case.name}: planning"):
            self._per_day, charge = steps_per_day(network), planning.demand_charge
            sample = Sampler(case.profiles, case.time)
            self._tariff = charge.numbers(sample) if charge else np.zeros(network.steps, dtype=int)
            self._days = typical_days(network, planning)
            self._outages = [
                (each, each.per_year or 1 / planning.years, *_outage_days(case, network, each))
                for each in planning.outages
            ]
            lost = sum(count * len(island) for _, count, _, island in self._outages) / self._per_day
            if lost >= YEAR_DAYS:
                raise InputError("the outages fill the whole year")
        self._ordinary = 1 - lost / YEAR_DAYS

    def typical(self, groups: Sequence[range]) -> list[Period]:
        """For each group of years, the representative days and the outages."""
        days = []
        for day in self._days:
            network, numbers = day.of(self.network), self._tariff.reshape(-1, self._per_day)
            length = 1 if self.planning.days else network.time[self._per_day // 2].days_in_month
            months = np.full(self._per_day, day.weight / length)
            tariff = np.median(numbers[day.members], axis=0).astype(int)
            days.append((network, day.weight, [day.season] * self._per_day, months, tariff))
        return [period for years in groups for period in self._in(years, days)]

    def whole(self, groups: Sequence[range]) -> list[Period]:
        """For each group of years, the whole timeline in its order, and the outages."""
        network = self.network
        count = YEAR_DAYS * self._per_day / network.steps
        seasons = list(network.time.strftime("%Y-%m"))
        year = network, count, seasons, month_shares(network.time, network.step_h), self._tariff
        return [period for years in groups for period in self._in(years, [year])]

    def _in(
        self, years: range, ordinary: list[tuple[Network, float, list[str], Floats, Ints]]
    ) -> list[Period]:
        planning, middle, periods = self.planning, middle_of(years), []
        discount_factor = float(economics.discount_factor(planning)[years].sum())
        for network, weight, seasons, months, tariff in ordinary:
            always = np.ones(network.steps, dtype=bool)
            operated = _with_tiers(_in_year(network, planning, middle), planning, always)
            count = weight * self._ordinary
            periods.append(
                Period(operated, count, years, discount_factor, seasons, months, tariff, ~always)
            )
        for outage, count, window, island in self._outages:
            operated = _islanded(_in_year(window, planning, middle), planning, outage, island)
            unbilled = [""] * len(island), 0.0 * island, 0 * island
            periods.append(
                Period(operated, count, years, discount_factor, *unbilled, island, outage)
            )
        return periods
