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
    """A place where one carrier balances. A negative `demand_mw` is a fixed injection.

    Under AC power flow it also draws `demand_mvar`, and its capacitors give `shunt_mvar` at
    1 p.u.; a reactor's is negative.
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
            yield parts.Demand(f"{self.name}.demand", self.name, sample.signed(self, "demand_mw"))


class Line(Definition):
    """A line or transformer, with its impedances per unit on 100 MW.

    Dispatch takes `reactance_pu` and `shift_deg` under DC power flow, and a loss of the share
    `loss` of what is sent. AC power flow takes a pi section, with half of `charging_pu` and
    `conductance_pu` at each end, behind an ideal transformer of ratio `tap` at the from end.
    `ac_reactance_pu` and `ac_shift_deg` are for where the DC model's values are not the true ones.
    `reactance_range` is the share by which an active defence may move the reactance either way.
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
        yield parts.Line(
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
    """What a supply does under AC power flow.

    With `voltage_pu` it holds its bus at that voltage. The `slack` also balances its island, and
    its bus has the angle `angle_deg`. Supplies at one bus share reactive power in proportion to
    their ranges, `min_mvar` to `max_mvar`, which are not enforced.
    """

    voltage_pu: Annotated[Positive, Field(ge=0.5, le=1.5)] | None = None
    slack: Flag = False
    angle_deg: Number = 0.0
    min_mvar: Number | None = None
    max_mvar: Number | None = None


class Generator(VoltageControl):
    """A conventional generator; with a negative `min_mw`, also a load that can be dispatched.

    An hour at output p costs `cost_per_h + cost_per_mwh p + cost_per_mw2h p^2`, plus the convex
    `cost_curve` of (MW, cost per hour) points. Without a `commitment` it is always on.
    `power_flow` runs it at `setpoint_mw`. Unless it holds a voltage, it gives `setpoint_mvar`.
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

    `availability` scales both limits. In results the import goes by `name`, and the export, as a
    negative flow, by `export_name`. One meter reads both, with the import positive.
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
    """Spare capacity that running generators must be able to add within `response_h`.

    The requirement is `up_mw` plus `demand_share` of the electric demand, and `down_ratio` times
    that downwards. With `stores`, electric stores hold reserve too.
    """

    up_mw: Series = 0.0
    demand_share: Share = 0.0
    response_h: Positive = 0.25
    down_ratio: NonNegative = 0.0
    stores: Flag = False
