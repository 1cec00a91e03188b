"""What may be built at a site, and the terms on which it is judged.

Sizes and prices here are in kW and kWh, as site planners quote them.
"""

from collections import defaultdict
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hubsec.errors import InputError, choose, located
from hubsec.system.billing import DemandCharge, grid_units
from hubsec.system.definition import Count, Definition, Name, NonNegative, Positive, Share
from hubsec.system.network import Network
from hubsec.system.parts import Storage, Unit
from hubsec.system.timeline import Moment

Growth = Annotated[float, Field(strict=True, ge=-0.2, le=0.2)]
_FOR_STORES = (
    "cost_per_kwh",
    "replacement_per_kwh",
    "upkeep_per_kwh",
    "power_per_kwh",
    "min_kwh",
    "throughput",
)


class Investment(Definition):
    """Makes a device's size a decision, up to its capacity in the case.

    Parameters
    ----------
    life_years : int
        How long it lasts.
    cost_per_kw, cost_per_kwh : float, optional
        The capital cost of its power, and of a store's energy.
    replacement_per_kw, replacement_per_kwh : float, optional
        The same at each end of life; by default as at first.
    upkeep_per_kw, upkeep_per_kwh : float, optional
        The yearly upkeep.
    unit_kw : float, optional
        It is built in whole units of this size.
    min_kw, min_kwh : float, optional
        A size is 0, or at least this.
    power_per_kwh : float, optional
        Ties a store's power to its energy, in kW per kWh.
    throughput : float, optional
        What a store can cycle in its life, as a multiple of its size.
    availability : float, optional
        The share of its size that can be used.
    degradation_per_year : float, optional
        The share of its output that it loses each year.
    macrs_years : {3, 5, 7, 10, 15, 20}, optional
        Its cost is written off against tax by this MACRS table of the United States.
    depreciable : float, optional
        The share of its cost that is written off.
    """

    life_years: Count
    cost_per_kw: NonNegative = 0.0
    cost_per_kwh: NonNegative = 0.0
    replacement_per_kw: NonNegative | None = None
    replacement_per_kwh: NonNegative | None = None
    upkeep_per_kw: NonNegative = 0.0
    upkeep_per_kwh: NonNegative = 0.0
    unit_kw: Positive | None = None
    min_kw: NonNegative = 0.0
    min_kwh: NonNegative = 0.0
    power_per_kwh: Positive | None = None
    throughput: Positive | None = None
    availability: Annotated[Share, Field(gt=0)] = 1.0
    degradation_per_year: Annotated[Share, Field(le=0.2)] = 0.0
    macrs_years: Literal[3, 5, 7, 10, 15, 20] | None = None
    depreciable: Share = 1.0


class Day(Definition):
    """A day of the case's timeline that stands for others.

    Parameters
    ----------
    index : int
        Which day, from 0.
    weight : float
        The number of days that it stands for.
    season : str, optional
        The season that it belongs to.
    """

    index: Annotated[int, Field(strict=True, ge=0)]
    weight: Positive
    season: Name = "year"


class Tier(Definition):
    """A share of one carrier's demand that may be shed at a price.

    Parameters
    ----------
    name : str
        Its name.
    share : float
        Its share of the demand.
    cost_per_kwh : float
        The price of shedding it.
    carrier : str, optional
        Whose demand it is.
    """

    name: Name
    share: Share
    cost_per_kwh: NonNegative
    carrier: Name = "electricity"


class Outage(Definition):
    """A loss of the grid that the site must ride through.

    Parameters
    ----------
    start : datetime
        When it begins.
    hours : float
        How long it lasts.
    critical_share : float, optional
        The share of all demand that must be served; the rest is dropped. Without it, the tiers
        price what is shed.
    strategy : {"end-of-day", "multi-day"}, optional
        With "end-of-day" the stores must be back at their opening level when the last day ends.
        With "multi-day" they may begin full and end empty.
    sun_share : float, optional
        The share of the usual solar output meanwhile.
    cold_start : bool, optional
        Generators ramp up from nothing when it begins.
    per_year : float, optional
        How often it happens; by default once in the horizon.
    """

    start: Moment
    hours: Annotated[Positive, Field(le=2000)]
    critical_share: Share | None = None
    strategy: Literal["end-of-day", "multi-day"] = "end-of-day"
    sun_share: Share = 1.0
    cold_start: bool = True
    per_year: Positive | None = None


class Cyber(Definition):
    """The attacker who opens breakers, and the encryption that deters it.

    Parameters
    ----------
    attack_budget : float
        What the attacker can spend in a year.
    encryption_per_year : float
        The yearly cost of one unit's encryption, before it is doubled.
    attack_factor : float
        Opening a breaker for an hour costs this many times the unit's yearly encryption.
    """

    attack_budget: Positive
    encryption_per_year: Positive
    attack_factor: Positive


class Planning(Definition):
    """What may be built at a site, and the terms on which `size` and `harden` judge it.

    Sizes and prices here are in kW and kWh.

    Parameters
    ----------
    invest : dict of Investment
        By device: the costs that make its size a decision.
    discount_rate : float
        Per year. The first year is not discounted.
    years : int
        The horizon.
    years_per_period : int, optional
        How many years share one year's operation.
    capital : {"annuity", "replacement"}, optional
        With "replacement", capital is paid at the start and at each end of life, with no salvage.
    tax_rate : float, optional
        What depreciation saves, a year later. No other tax is counted.
    load_growth, price_growth : float, optional
        Yearly rates of the demand, and of the grid's prices.
    investment_cap : float, optional
        The most that is paid at the start.
    days : list of Day, optional
        Your own representative days, in place of the timeline.
    days_per_month : int, optional
        The representative days are each month's peak day, and this many clusters of the rest.
    whole_year : bool, optional
        Size on every step of the timeline, and not on representative days alone.
    grid : list of str, optional
        The units that an outage cuts, and that prices grow on; by default the connections.
    demand_charge : DemandCharge, optional
        A monthly price on the highest import.
    fixed_cost_per_year : float, optional
        Any other cost.
    emissions_kg_per_kwh : dict of float, optional
        By unit.
    carbon_price_per_kg : float, optional
        The price of those emissions.
    yearly_limit_kwh : dict of float, optional
        By unit: the most energy, such as for fuel. It must hold in the year of an outage.
    tiers : list of Tier, optional
        Load that may be shed at a price.
    loss_factor_limit : float, optional
        The most that the share of electricity shed may average over a year.
    outages : list of Outage, optional
        The losses of the grid to ride through.
    baseline : list of str, optional
        The devices that the business-as-usual design may build. It has no outage.
    cyber : Cyber, optional
        The attacker of `harden`.

    Examples
    --------
    >>> airport = hubsec.load_case("airport")
    >>> dearer_money = airport.replace(planning=airport.planning.replace(discount_rate=0.1))
    """

    invest: Annotated[dict[Name, Investment], Field(min_length=1)]
    discount_rate: Annotated[NonNegative, Field(le=1)]
    years: Annotated[Count, Field(le=100)]
    years_per_period: Count = 1
    capital: Literal["annuity", "replacement"] = "annuity"
    tax_rate: Share = 0.0
    load_growth: Growth = 0.0
    price_growth: Growth = 0.0
    investment_cap: NonNegative | None = None
    days: tuple[Day, ...] = ()
    days_per_month: Annotated[Count, Field(le=31)] = 3
    whole_year: bool = True
    grid: tuple[Name, ...] = ()
    demand_charge: DemandCharge | None = None
    fixed_cost_per_year: NonNegative = 0.0
    emissions_kg_per_kwh: dict[Name, NonNegative] = Field(default_factory=dict)
    carbon_price_per_kg: NonNegative = 0.0
    yearly_limit_kwh: dict[Name, NonNegative] = Field(default_factory=dict)
    tiers: tuple[Tier, ...] = ()
    loss_factor_limit: Share | None = None
    outages: tuple[Outage, ...] = ()
    baseline: tuple[Name, ...] = ()
    cyber: Cyber | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        shares: dict[str, float] = defaultdict(float)
        for tier in self.tiers:
            shares[tier.carrier] += tier.share
            if shares[tier.carrier] > 1 + 1e-9:
                raise ValueError(f"the tiers of {tier.carrier} add up to more than 1")
        if len({(tier.name, tier.carrier) for tier in self.tiers}) < len(self.tiers):
            raise ValueError("two tiers of one carrier have the same name")
        if self.days and not 364 <= (total := sum(day.weight for day in self.days)) <= 367:
            raise ValueError(f"the weights of the days add up to {total:g}, not to a year")
        if not self.tax_rate and any(each.macrs_years for each in self.invest.values()):
            raise ValueError("macrs_years needs a tax_rate")
        return self

    def check(self, network: Network) -> None:
        """Refuse names that the case does not have, and devices that cannot be sized."""
        if (self.outages or self.demand_charge) and not grid_units(self.grid, network):
            raise InputError(
                "outages and demand charges need a connection, or grid to name its units"
            )
        units = network.names("units")
        parts: dict[str, Unit | Storage] = {p.name: p for p in network.units}
        parts |= {store.name: store for store in network.stores}
        for key in ("grid", "emissions_kg_per_kwh", "yearly_limit_kwh", "baseline", "invest"):
            known = {"baseline": list(self.invest), "invest": list(parts)}.get(key, units)
            with located(key):
                for name in getattr(self, key):
                    choose("device", name, known)
        for tier in self.tiers:
            with located(f'tier "{tier.name}"'):
                choose(
                    "carrier of a demand",
                    tier.carrier,
                    {network.node(d.node).carrier: 0 for d in network.demands},
                )
        for name, investment in self.invest.items():
            with located(f"invest, {name}"):
                _check_sizable(parts[name], investment, network)


def _check_sizable(part: Unit | Storage, investment: Investment, network: Network) -> None:
    if network.node(part.output if isinstance(part, Unit) else part.node).unit != "MW":
        raise InputError("only devices that are rated in MW can be sized")
    if part.capacity <= 0:
        raise InputError(
            "its capacity in the case is the most that may be built, and must be above 0"
        )
    if isinstance(part, Unit):
        if (
            part.minimum
            or part.switching
            or part.part_load
            or part.cost_lines
            or part.hourly_cost
            or part.tariff is not None
            or part.kind == "connection"
        ):
            raise InputError(
                "a connection, a transformer, or a unit with a minimum, commitment or curve, "
                "cannot be sized"
            )
        if wrong := [key for key in _FOR_STORES if key in investment.model_fields_set]:
            raise InputError(f"{wrong[0]} applies to stores only")
