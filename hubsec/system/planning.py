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
from hubsec.system.parts import Store, Unit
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
    """Makes a device's size a decision, up to its capacity in the case. Upkeep is per year.

    A size is 0 or at least its minimum, and a multiple of `unit_kw` if that is set. `throughput`
    is what a store can cycle in its life, as a multiple of its size. With `macrs_years`, the share
    `depreciable` of its cost is written off against tax by the United States' MACRS tables.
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
    """Day `index` of the case's timeline, from 0, standing for `weight` days of a season."""

    index: Annotated[int, Field(strict=True, ge=0)]
    weight: Positive
    season: Name = "year"


class Tier(Definition):
    """A share of one carrier's demand that may be shed at a price."""

    name: Name
    share: Share
    cost_per_kwh: NonNegative
    carrier: Name = "electricity"


class Outage(Definition):
    """The grid is lost for `hours`, `per_year` times a year: by default once in the horizon.

    `critical_share` of all demand must be served, and the rest is dropped; without it, the tiers
    price what is shed. With the "end-of-day" strategy the stores must be back at their opening
    level when the last day ends. With "multi-day" they may begin full and end empty.
    With `cold_start`, generators ramp up from nothing when it begins.
    """

    start: Moment
    hours: Annotated[Positive, Field(le=2000)]
    critical_share: Share | None = None
    strategy: Literal["end-of-day", "multi-day"] = "end-of-day"
    sun_share: Share = 1.0
    cold_start: bool = True
    per_year: Positive | None = None


class Cyber(Definition):
    """Opening a breaker for an hour costs `attack_factor` times the unit's yearly encryption."""

    attack_budget: Positive
    encryption_per_year: Positive
    attack_factor: Positive


class Planning(Definition):
    """The planning terms of a case. `grid` names what an outage cuts; by default, connections."""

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
        parts: dict[str, Unit | Store] = {p.name: p for p in network.units}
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


def _check_sizable(part: Unit | Store, investment: Investment, network: Network) -> None:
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
