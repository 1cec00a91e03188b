"""The electricity grid: buses, lines, conventional generators and reserve."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from hubsec.system import parts
from hubsec.system.definition import (
    Definition,
    Flag,
    Loss,
    Name,
    NonNegative,
    Number,
    Positive,
    Range,
    Share,
)
from hubsec.system.operation import Commitment, switching
from hubsec.system.parts import Part
from hubsec.system.series import Sampler, Series

BASE_MW = 100.0


class Bus(Definition):
    """A place where one carrier balances.

    Parameters
    ----------
    name : str
        Its name.
    carrier : str, optional
        What flows there.
    demand_mw : series, optional
        Its demand, in MW. A negative one is a fixed injection.
    min_pressure_bar, max_pressure_bar : float, optional
        The limits of a gas bus, in bar. Pipes that obey the Weymouth equation need the upper one.
    demand_mvar : series, optional
        AC only: what it also draws, in Mvar.
    shunt_mvar : float, optional
        AC only: what its capacitors give at 1 p.u., in Mvar. A reactor's is negative.

    Examples
    --------
    >>> town = hubsec.Bus(name="town", demand_mw=[20, 35, 40, 30])
    """

    name: Name
    carrier: Name = "electricity"
    demand_mw: Series | None = None
    min_pressure_bar: NonNegative = 0.0
    max_pressure_bar: Positive | None = None
    demand_mvar: Series | None = None
    shunt_mvar: Number = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("min_pressure_bar", "max_pressure_bar")
        if self.min_pressure_bar and self.max_pressure_bar is None:
            raise ValueError("min_pressure_bar needs max_pressure_bar")
        if self.carrier != "electricity" and (self.demand_mvar or self.shunt_mvar):
            raise ValueError(f"it carries {self.carrier}, so it has no reactive power")
        return self

    def parts(self, sample: Sampler) -> Iterator[Part]:
        if self.demand_mw is not None:
            yield parts.Load(f"{self.name}.demand", self.name, sample.signed(self, "demand_mw"))


class Line(Definition):
    """A line or transformer, with its impedances per unit on 100 MW.

    Dispatch takes it under DC power flow. AC power flow takes a pi section behind an ideal
    transformer at the from end.

    Parameters
    ----------
    name : str
        Its name. Its meter is at the from end.
    from_bus, to_bus : str
        Its ends. A positive flow runs from the first to the second.
    reactance_pu : float
        The series reactance.
    rating_mw : float, optional
        The highest flow either way, in MW; by default there is none.
    shift_deg : float, optional
        The phase shift, in degrees.
    min_angle_deg, max_angle_deg : float, optional
        The limits on the angle across it, in degrees.
    loss : float, optional
        In dispatch, the share that it loses of what is sent.
    resistance_pu : float, optional
        AC only: the series resistance.
    charging_pu, conductance_pu : float, optional
        AC only: the shunt susceptance and conductance, half at each end.
    tap : float, optional
        AC only: the transformer's ratio.
    ac_reactance_pu, ac_shift_deg : float, optional
        AC only: the true values, where those of the DC model differ.
    reactance_range : float, optional
        The share by which an active defence may move the reactance either way.

    Examples
    --------
    >>> feeder = hubsec.Line(name="a-b", from_bus="a", to_bus="b", reactance_pu=0.1, rating_mw=45)
    """

    name: Name
    from_bus: Name
    to_bus: Name
    reactance_pu: Number
    rating_mw: Positive | None = None
    shift_deg: Number = 0.0
    min_angle_deg: Number | None = None
    max_angle_deg: Number | None = None
    loss: Loss = 0.0
    resistance_pu: Number = 0.0
    charging_pu: Number = 0.0
    conductance_pu: Number = 0.0
    tap: Positive = 1.0
    ac_reactance_pu: Number | None = None
    ac_shift_deg: Number | None = None
    reactance_range: Range = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f'both ends are at bus "{self.to_bus}"')
        self._require_order("min_angle_deg", "max_angle_deg")
        if self.loss and self.rating_mw is None:
            raise ValueError("loss needs rating_mw")
        return self

    def parts(self, sample: Sampler) -> Iterator[Part]:
        yield parts.Branch(
            self.name,
            self.from_bus,
            self.to_bus,
            self.reactance_pu / BASE_MW,
            math.radians(self.shift_deg),
            self.rating_mw or math.inf,
            (
                -math.inf if self.min_angle_deg is None else math.radians(self.min_angle_deg),
                math.inf if self.max_angle_deg is None else math.radians(self.max_angle_deg),
            ),
            self.loss,
        )


class VoltageControl(Definition):
    """What a generator or a connection does under AC power flow."""

    voltage_pu: Annotated[Positive, Field(ge=0.5, le=1.5)] | None = None
    slack: Flag = False
    angle_deg: Number = 0.0
    min_mvar: Number | None = None
    max_mvar: Number | None = None


class Generator(VoltageControl):
    """A conventional generator.

    An hour at output p costs `cost_per_h + cost_per_mwh p + cost_per_mw2h p^2`, plus `cost_curve`.

    Parameters
    ----------
    name : str
        Its name, which is also its meter's.
    bus : str
        Where it feeds in.
    capacity_mw : float
        Its highest output, in MW.
    cost_per_mwh : series
        The price of its energy.
    min_mw : float, optional
        Its lowest output while on, in MW. If that is negative, it is also a load that can be
        dispatched.
    cost_per_h : float, optional
        The cost of an hour on.
    cost_per_mw2h : float, optional
        The quadratic cost.
    cost_curve : list of (float, float), optional
        Convex points of (MW, cost per hour).
    availability : series, optional
        The share of its capacity that can be used. A fall overrides its minimum and its ramp.
    ramp_mw_per_h : float, optional
        The most that its output changes in an hour, in MW.
    initial_mw : float, optional
        Its output before the first step, in MW, for the ramp.
    reserve_cost_per_mwh : float, optional
        The price of holding a MW of spinning reserve for an hour.
    commitment : Commitment, optional
        Lets it switch off. Without it, the generator is always on.
    setpoint_mw : float, optional
        Its output in `power_flow`, in MW.
    setpoint_mvar : float, optional
        AC only: its reactive output in Mvar, unless it holds a voltage.
    voltage_pu : float, optional
        AC only: it holds its bus at this voltage, per unit.
    slack : bool, optional
        AC only: it balances its island.
    angle_deg : float, optional
        AC only: the angle of the slack's bus, in degrees.
    min_mvar, max_mvar : float, optional
        AC only: supplies at one bus share reactive power in proportion to these ranges, which are
        not enforced.

    Examples
    --------
    >>> diesel = hubsec.Generator(name="diesel", bus="site", capacity_mw=5, cost_per_mwh=250)
    """

    name: Name
    bus: Name
    capacity_mw: Number
    cost_per_mwh: Series
    min_mw: Number = 0.0
    cost_per_h: Number = 0.0
    cost_per_mw2h: NonNegative = 0.0
    cost_curve: tuple[tuple[Number, Number], ...] = ()
    availability: Series = 1.0
    ramp_mw_per_h: Positive | None = None
    initial_mw: Number | None = None
    reserve_cost_per_mwh: NonNegative = 0.0
    commitment: Commitment | None = None
    setpoint_mw: Number | None = None
    setpoint_mvar: Number = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.capacity_mw < 0 <= self.min_mw:  # below 0 is a load that can be dispatched
            raise ValueError(f"capacity_mw is {self.capacity_mw:g}, but must be at least 0")
        self._require_order("min_mw", "capacity_mw")
        self._require_order("initial_mw", "capacity_mw")
        if self.commitment and self.min_mw < 0:
            raise ValueError(f"min_mw is {self.min_mw:g}, but must be at least 0 with a commitment")
        if self.commitment and self.initial_mw and not self.commitment.initially_on:
            raise ValueError(f"initial_mw is {self.initial_mw:g}, but initially_on is false")
        outputs = [output for output, _ in self.cost_curve]
        if len(outputs) == 1 or outputs != sorted(set(outputs)):
            raise ValueError("cost_curve needs two or more points with rising output")
        # Published curves are rounded, so a straight one can dip by a hair.
        if any(b < a - 1e-4 * abs(a) for (a, _), (b, _) in pairwise(self._cost_lines())):
            raise ValueError("cost_curve is not convex: its slope must not fall")
        return self

    def _cost_lines(self) -> Iterator[tuple[float, float]]:
        for (x0, y0), (x1, y1) in pairwise(self.cost_curve):
            slope = (y1 - y0) / (x1 - x0)
            yield slope, y0 - slope * x0

    def parts(self, sample: Sampler) -> Iterator[Part]:
        availability = sample(self, "availability", within=(0, 1))
        yield parts.Unit(
            self.name,
            "generator",
            {self.bus: 1.0},
            self.capacity_mw,
            available=self.capacity_mw * availability,
            cost=sample.signed(self, "cost_per_mwh"),
            minimum=self.min_mw,
            hourly_cost=self.cost_per_h,
            square_cost=self.cost_per_mw2h,
            cost_lines=tuple(self._cost_lines()),
            switching=switching(self.commitment),
            ramp_per_h=self.ramp_mw_per_h,
            initial_flow=self.initial_mw,
            reserve_cost=self.reserve_cost_per_mwh,
            intake=availability if self.min_mw < 0 and availability.min() < 1 else None,
        )


class Connection(VoltageControl):
    """A connection to an outside grid, which never imports and exports at once.

    One meter reads both ways, with the import positive. It holds no reserve.

    Parameters
    ----------
    name : str
        Its name, and that of the import in results.
    bus : str
        Where it is connected.
    import_mw : float
        The highest import, in MW.
    import_price_per_mwh : series
        What the import costs.
    export_mw : float, optional
        The highest export, in MW.
    export_price_per_mwh : series, optional
        What the export earns.
    availability : series, optional
        The share of both limits that can be used.
    export_name : str, optional
        What results call the export, a negative flow; by default `NAME.export`.
    voltage_pu : float, optional
        AC only: it holds its bus at this voltage, per unit.
    slack : bool, optional
        AC only: it balances its island.
    angle_deg : float, optional
        AC only: the angle of the slack's bus, in degrees.
    min_mvar, max_mvar : float, optional
        AC only: supplies at one bus share reactive power in proportion to these ranges, which are
        not enforced.

    Examples
    --------
    >>> grid = hubsec.Connection(name="grid", bus="site", import_mw=3, import_price_per_mwh=90)
    """

    name: Name
    bus: Name
    import_mw: NonNegative
    import_price_per_mwh: Series
    export_mw: NonNegative = 0.0
    export_price_per_mwh: Series = 0.0
    availability: Series = 1.0
    export_name: Name | None = None

    @property
    def units(self) -> tuple[str, ...]:
        """The names of its import and, if it has one, its export."""
        export = self.export_name or f"{self.name}.export"
        return (self.name, export) if self.export_mw else (self.name,)

    def parts(self, sample: Sampler) -> Iterator[Part]:
        availability = sample(self, "availability", within=(0, 1))
        seller = self.units[1] if self.export_mw else None
        yield parts.Unit(
            self.name,
            "connection",
            {self.bus: 1.0},
            self.import_mw,
            available=self.import_mw * availability,
            cost=sample.signed(self, "import_price_per_mwh"),
            seller=seller,
        )
        if seller:
            yield parts.Unit(
                seller,
                "connection",
                {self.bus: 1.0},
                0.0,
                available=sample.constant(0.0),
                cost=sample.signed(self, "export_price_per_mwh"),
                minimum=-self.export_mw,
                intake=availability if availability.min() < 1 else None,
            )


class Reserve(Definition):
    """Spinning reserve: spare capacity that running generators must be able to add.

    Parameters
    ----------
    up_mw : series, optional
        A fixed requirement, in MW.
    demand_share : float, optional
        A further requirement, as a share of the electric demand.
    response_h : float, optional
        The time in which it must be reached, in hours.
    down_ratio : float, optional
        The reserve held downwards, as a multiple of that held upwards.
    stores : bool, optional
        Electric stores hold reserve too.

    Examples
    --------
    >>> case = hubsec.load_case("ieee14").replace(reserve=hubsec.Reserve(demand_share=0.1))
    """

    up_mw: Series = 0.0
    demand_share: Share = 0.0
    response_h: Positive = 0.25
    down_ratio: NonNegative = 0.0
    stores: Flag = False
