"""What may be added to a system over the years, its rules, and the futures that it must serve.

Equations are those of Moshkelgosha et al. 2026. In lists of devices, * stands for any text.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hubsec.support import Floats
from hubsec.system.definition import (
    Count,
    Definition,
    Flag,
    Loss,
    Name,
    NonNegative,
    Positive,
    Share,
)
from hubsec.system.planning import Growth


def _by_year(value: Any) -> Any:
    return {str(year): v for year, v in value.items()} if isinstance(value, dict) else {"1": value}


def _years(table: dict[str, float]) -> dict[str, float]:
    if not all(year.isdecimal() and len(year) < 4 and int(year) > 0 for year in table):
        raise ValueError("must be a number, or a table by year from 1, such as { 5 = 0.35 }")
    return table


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("must give the lower end first")
    return pair


AmountByYear = Annotated[dict[str, NonNegative], BeforeValidator(_by_year), AfterValidator(_years)]
ShareByYear = Annotated[dict[str, Share], BeforeValidator(_by_year), AfterValidator(_years)]
Range = Annotated[tuple[NonNegative, NonNegative], AfterValidator(_rising)]
ShareRange = Annotated[tuple[Share, Share], AfterValidator(_rising)]
Names: TypeAlias = Annotated[tuple[Name, ...], Field(min_length=1)]
Probability = Annotated[Share, Field(gt=0)]
Hours = Annotated[Positive, Field(le=2000)]


def yearly(table: Mapping[str, float], years: int, before: float = 0.0) -> Floats:
    """A value for each year: every entry holds from its year until the next entry's."""
    values = np.full(years, before)
    for year in sorted(table, key=int):
        values[int(year) - 1 :] = table[year]
    return values


class Build(Definition):
    """Lets devices grow (Eq. 1g-1l).

    Parameters
    ----------
    devices : list of str
        Their names, in which * stands for any text.
    life_years : int
        How long an addition lasts.
    cost_per_kw, cost_per_kwh : float, optional
        The capital cost of power, and of a store's energy.
    upkeep_per_kw : float, optional
        The yearly upkeep.
    max_added, max_added_per_year : float, optional
        The most that is added in all and in a year, as multiples of the device's capacity in the
        case.
    min_added : float, optional
        A year's addition is 0, or at least this multiple.
    whole : bool, optional
        It grows by whole copies, as a device with a commitment always does.
    new : bool, optional
        It does not exist until it is built, for any command.
    """

    devices: Names
    life_years: Count
    cost_per_kw: NonNegative = 0.0
    cost_per_kwh: NonNegative = 0.0
    upkeep_per_kw: NonNegative = 0.0
    max_added: Annotated[Positive, Field(le=1e4)] = 1.0
    max_added_per_year: Positive | None = None
    min_added: NonNegative = 0.0
    whole: Flag = False
    new: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("min_added", "max_added")
        self._require_order("min_added", "max_added_per_year")
        return self


class Harden(Definition):
    """Lets devices be hardened against disruptions (Eq. 3v).

    Parameters
    ----------
    devices : list of str
        Their names, in which * stands for any text.
    life_years : int
        How long the hardening lasts.
    cost_per_kw : float
        Its capital cost.
    effectiveness : float
        The share that it saves of what the existing capacity would lose.
    failures_per_year : float, optional
        The device's exposure, for `ranking`.
    """

    devices: Names
    life_years: Count
    cost_per_kw: NonNegative
    effectiveness: Share
    failures_per_year: NonNegative = 0.0


class Pairing(Definition):
    """Additions that must keep up with others (Eq. 1w).

    Parameters
    ----------
    devices : list of str
        Those that must keep up.
    of : list of str
        Those that they follow.
    share : float
        What is added to the first is at least this share of what is added to the second.
    """

    devices: Names
    of: Names
    share: Positive


class Zone(Definition):
    """Electric buses that count together in the resilience index.

    Parameters
    ----------
    name : str
        Its name.
    buses : list of str
        Its buses.
    weight : float
        Its weight in the index.
    critical_share : float, optional
        The share of its demand that is critical.
    local_supply : float or dict, optional
        Its least firm generation, as a share of its peak (Eq. 1s).
    hardened_lines : float or dict, optional
        The least share of its lines that are hardened (Eq. 1x).
    """

    name: Name
    buses: Names
    weight: Positive
    critical_share: Share = 0.0
    local_supply: AmountByYear = Field(default_factory=dict)
    hardened_lines: ShareByYear = Field(default_factory=dict)


class Season(Definition):
    """One stretch of the case's timeline.

    Parameters
    ----------
    name : str
        Its name.
    days : float
        The number of days that it stands for.
    """

    name: Name
    days: Positive


class Scenario(Definition):
    """An operating year (Table 7).

    Parameters
    ----------
    name : str
        Its name.
    probability : float
        Its weight among the scenarios.
    demand : float, optional
        A factor on all demands.
    wind_capacity_factor, sun_capacity_factor : float, optional
        The mean output of those plants, as a share of capacity; by default the case's.
    forced_outage_rate : float, optional
        The share by which units are derated.
    availability : dict of float, optional
        By unit: the share of its capacity that can be used.
    """

    name: Name
    probability: Probability
    demand: NonNegative = 1.0
    wind_capacity_factor: Share | None = None
    sun_capacity_factor: Share | None = None
    forced_outage_rate: Loss = 0.0
    availability: dict[Name, Share] = Field(default_factory=dict)


class Sampling(Definition):
    """Makes scenarios by k-means from a Latin hypercube over these ranges.

    Parameters
    ----------
    count : int
        The number of scenarios.
    draws : int, optional
        The number of points drawn.
    demand : (float, float), optional
        The range of the factor on all demands.
    wind_capacity_factor, sun_capacity_factor : (float, float), optional
        The ranges of those plants' mean output, as a share of capacity.
    forced_outage_rate : (float, float), optional
        The range of the share by which units are derated.
    """

    count: Annotated[Count, Field(le=1000)]
    draws: Annotated[Count, Field(le=100_000)] = 1000
    demand: Range = (1.0, 1.0)
    wind_capacity_factor: ShareRange | None = None
    sun_capacity_factor: ShareRange | None = None
    forced_outage_rate: ShareRange = (0.0, 0.0)


class Gusts(Definition):
    """Autoregressive noise on wind output, drawn from the run's seed (Eq. 7e).

    Parameters
    ----------
    deviation : float
        Its size, as a share of capacity.
    persistence_per_h : float, optional
        Its correlation after an hour.
    """

    deviation: Share
    persistence_per_h: Loss = 0.9


class Disruption(Definition):
    """An event that takes devices out (Table 8).

    Parameters
    ----------
    name : str
        Its name.
    probability : float
        Its chance, given that a disruption happens.
    devices : list of str
        What it strikes. In a name, * stands for any text.
    hours : float
        How long it lasts.
    start_h : float, optional
        The hour of a season's day at which it begins.
    severity : float, optional
        The share of the devices' capacity that is lost.
    """

    name: Name
    probability: Probability
    devices: Names
    hours: Hours
    start_h: NonNegative = 17.0
    severity: Share = 1.0


class Ranking(Definition):
    """Makes a disruption of each of the most vulnerable devices (Eq. 7f).

    Parameters
    ----------
    count : int
        How many devices.
    hours : float
        How long each is lost.
    start_h : float, optional
        The hour of the day at which that begins.
    devices : list of str, optional
        Those to choose from.
    weights : (float, float, float), optional
        On a device's zone weight, its failure rate, and the cost of losing it.
    """

    count: Count
    hours: Hours
    start_h: NonNegative = 17.0
    devices: Names = ("*",)
    weights: tuple[NonNegative, NonNegative, NonNegative] = (1.0, 1.0, 1.0)


class Sabotage(Definition):
    """An attacker who takes out devices within a budget (Eq. 7b, 7c).

    Parameters
    ----------
    budget : float
        What the attacker can spend.
    costs : dict of float
        By device: what taking it out costs.
    hours : float
        How long the devices are lost.
    start_h : float, optional
        The hour of the day at which that begins.
    """

    budget: Positive
    costs: Annotated[dict[Name, Positive], Field(min_length=1)]
    hours: Hours
    start_h: NonNegative = 17.0


class Recovery(Definition):
    """How the system recovers from a disruption: level 3. Costs are for one event.

    Parameters
    ----------
    events_per_year : float, optional
        How often a disruption happens.
    index_cost : float, optional
        The price of the resilience index falling from 1 to 0.
    target : float or dict, optional
        The index that every event must reach.
    shortfall_cost : float, optional
        An event pays this times what its index misses the target by, however unlikely it is.
    critical_cost_factor : float, optional
        Critical demand that is not served costs this many times the usual.
    switches : list of str, optional
        The lines and pipes that can be opened, beside those that are damaged.
    switching_cost : float, optional
        The cost of opening one.
    black_start_cost : float, optional
        The cost of each bus that goes dark.
    grid_forming : list of str, optional
        The devices that can energise an island; by default any store, or unit that does not depend
        on the weather.
    min_island_mw : float, optional
        The least rating of such a device, in MW.
    cap_output : bool, optional
        Units stay below their output before the event, in place of their ramp limits.
    """

    events_per_year: Positive = 1.0
    index_cost: NonNegative = 0.0
    target: ShareByYear = Field(default_factory=dict)
    shortfall_cost: Positive = 1e8
    critical_cost_factor: Annotated[Positive, Field(ge=1)] = 5.0
    switches: tuple[Name, ...] = ()
    switching_cost: NonNegative = 0.0
    black_start_cost: NonNegative = 0.0
    grid_forming: tuple[Name, ...] = ()
    min_island_mw: NonNegative = 0.0
    cap_output: Flag = False


class Expansion(Definition):
    """What may be built and hardened in a network over the years, for `expand`.

    The case's timeline holds one stretch of equal length for each season. A key that takes a float
    or a dict can be a table of values that each hold from a year on, such as `{ 5 = 0.35 }`.

    Parameters
    ----------
    years : int
        The horizon.
    discount_rate : float
        Per year. The first year is not discounted.
    load_growth : dict of float, optional
        By carrier: the yearly rate.
    seasons : list of Season, optional
        By default one.
    coupled_stores : list of str, optional
        Stores that open at one level in all seasons and scenarios of a year.
    build : list of Build, optional
        What may grow.
    harden : list of Harden, optional
        What may be hardened.
    retire : dict of int, optional
        By unit or store: the first year without it.
    budget_per_year : float or dict, optional
        The most that is invested in a year.
    reserve_margin : dict of float, optional
        By carrier: firm supply above the peak, as a share of it.
    capacity_credit : dict of float, optional
        By "wind", "sun" or "tide": the share of that capacity that counts as firm; by default none.
    converter_load : dict of float, optional
        By carrier: the share of converters' input that counts in the peak.
    stock_h : dict of float, optional
        By carrier: the hours of peak demand that its stores can hold.
    renewable_target : float or dict, optional
        Renewable capacity, as a share of conventional capacity.
    hardening_share : float, optional
        The least share of all investment so far that goes to hardening.
    pairings : list of Pairing, optional
        Additions that must keep up with others.
    zones : list of str, optional
        The zones of the resilience index.
    scenarios : list of Scenario, optional
        The operating years; by default the case as it is.
    sampling : Sampling, optional
        Draws the scenarios instead.
    gusts : Gusts, optional
        Noise on wind output.
    disruptions : list of Disruption, optional
        The events to recover from.
    ranking : Ranking, optional
        Finds the disruptions instead.
    recovery : Recovery, optional
        The terms of a recovery.
    sabotage : Sabotage, optional
        An attacker to try on the finished plan.

    Examples
    --------
    >>> hubsec.load_case("metro").expansion.years
    10
    """

    years: Annotated[Count, Field(le=100)]
    discount_rate: Annotated[NonNegative, Field(le=1)]
    load_growth: dict[Name, Growth] = Field(default_factory=dict)
    seasons: Annotated[tuple[Season, ...], Field(min_length=1)] = Field(
        default_factory=lambda: (Season(name="year", days=365.0),)
    )
    coupled_stores: tuple[Name, ...] = ()

    build: tuple[Build, ...] = ()
    harden: tuple[Harden, ...] = ()
    retire: dict[Name, Count] = Field(default_factory=dict)
    budget_per_year: AmountByYear = Field(default_factory=dict)
    reserve_margin: dict[Name, NonNegative] = Field(default_factory=dict)
    capacity_credit: dict[Name, Share] = Field(default_factory=dict)
    converter_load: dict[Name, Share] = Field(default_factory=dict)
    stock_h: dict[Name, NonNegative] = Field(default_factory=dict)
    renewable_target: AmountByYear = Field(default_factory=dict)
    hardening_share: Loss = 0.0
    pairings: tuple[Pairing, ...] = ()
    zones: tuple[Zone, ...] = ()

    scenarios: tuple[Scenario, ...] = ()
    sampling: Sampling | None = None
    gusts: Gusts | None = None
    disruptions: tuple[Disruption, ...] = ()
    ranking: Ranking | None = None
    recovery: Recovery = Field(default_factory=Recovery)
    sabotage: Sabotage | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, maker in (("scenarios", "sampling"), ("disruptions", "ranking")):
            listed: Sequence[Scenario | Disruption] = getattr(self, key)
            if listed and getattr(self, maker):
                raise ValueError(f"give {key} or {maker}, not both")
            total = sum(each.probability for each in listed)
            if listed and not math.isclose(total, 1, abs_tol=1e-6):
                raise ValueError(f"the probabilities of the {key} add up to {total:g}, not to 1")
        for key in ("seasons", "zones", "scenarios", "disruptions"):
            names = Counter(each.name for each in getattr(self, key))
            if twice := [name for name, count in names.items() if count > 1]:
                raise ValueError(f'two {key} are named "{twice[0]}"')
        if not 364 <= (days := sum(season.days for season in self.seasons)) <= 367:
            raise ValueError(f"the days of the seasons add up to {days:g}, not to a year")
        return self
