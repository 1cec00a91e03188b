"""Devices for any carrier. Their numbers are in the unit of the bus that they sit on."""

import math
from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hubsec.errors import InputError
from hubsec.support import Floats
from hubsec.system import parts
from hubsec.system.definition import (
    Definition,
    Efficiency,
    Flag,
    Loss,
    Name,
    NonNegative,
    Number,
    Positive,
)
from hubsec.system.operation import Commitment, PartLoad, extra_input, switching
from hubsec.system.parts import Part
from hubsec.system.series import Sampler, Series

_LEAST_OUTPUT = 1e-12


class Carrier(Definition):
    """What flows, and the price of getting it wrong. Prices are per `unit` for an hour.

    Parameters
    ----------
    unit : str, optional
        That of its flows. Electricity, gas and heat are in MW, and water in m3/h.
    unserved_cost : float, optional
        The price of demand that is not met. Without it, all demand must be met.
    spill_cost : float, optional
        The price of dumping a surplus. Without it, nothing can be dumped.
    imbalance_cost : float, optional
        Paid in settlement on the gap between planned and true demand.

    Examples
    --------
    >>> hydrogen = hubsec.Carrier(unit="kg/h", unserved_cost=12)
    """

    unit: Name = "MW"
    unserved_cost: NonNegative | None = None
    spill_cost: NonNegative | None = None
    imbalance_cost: NonNegative = 0.0


class Demand(Definition):
    """A withdrawal that the operator does not choose.

    Parameters
    ----------
    name : str
        Its name, which is also its meter's.
    bus : str
        Where it is drawn.
    rate : series
        The flow, in the unit of the bus. A negative one is an injection.
    reactive_mvar : series, optional
        AC only: what it also draws, in Mvar.
    constant_impedance : bool, optional
        AC only: both go with the square of the voltage, as a shunt's do.

    Examples
    --------
    >>> laundry = hubsec.Demand(name="laundry", bus="hub.heat", rate=0.4)
    >>> case = hubsec.load_case("single-hub").replace(demands=[laundry])
    """

    name: Name
    bus: Name
    rate: Series
    reactive_mvar: Series | None = None
    constant_impedance: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        numbers = all(isinstance(each, float) for each in (self.rate, self.reactive_mvar or 0.0))
        if self.constant_impedance and not numbers:
            raise ValueError("constant_impedance needs numbers, and no series")
        return self

    def parts(self, sample: Sampler) -> Iterator[Part]:
        yield parts.Load(self.name, self.bus, sample.signed(self, "rate"))


def _check_capacity(capacity: float, minimum: float) -> None:
    if capacity < 0 <= minimum:  # below 0 is a flow that can only run backwards
        raise ValueError(f"capacity is {capacity:g}, but must be at least 0")
    if minimum > capacity:
        raise ValueError(f"minimum is {minimum:g}, above capacity {capacity:g}")


def _intake(minimum: float, availability: Floats) -> Floats | None:
    return availability if minimum < 0 and availability.min() < 1 else None


class Source(Definition):
    """A supply of any carrier that can be bought. Flows are in the unit of its bus.

    Parameters
    ----------
    name : str
        Its name, which is also its meter's.
    bus : str
        Where it feeds in.
    capacity : float
        Its highest flow.
    cost : series
        The price of one unit of flow for an hour.
    availability : series, optional
        The share of its capacity that can be used.
    minimum : float, optional
        Its lowest flow. If that is negative, it also takes its carrier, and pays `cost` for it.

    Examples
    --------
    >>> waste_heat = hubsec.Source(name="waste heat", bus="hub.heat", capacity=2, cost=5)
    >>> case = hubsec.load_case("single-hub").replace(sources=[waste_heat])
    """

    name: Name
    bus: Name
    capacity: Number
    cost: Series
    availability: Series = 1.0
    minimum: Number = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_capacity(self.capacity, self.minimum)
        return self

    def parts(self, sample: Sampler) -> Iterator[Part]:
        availability = sample(self, "availability", within=(0, 1))
        yield parts.Unit(
            self.name,
            "source",
            {self.bus: 1.0},
            self.capacity,
            available=self.capacity * availability,
            cost=sample.signed(self, "cost"),
            minimum=self.minimum,
            intake=_intake(self.minimum, availability),
        )


class Converter(Definition):
    """Turns one carrier into others, such as a heat pump or an electrolyser.

    Capacity, minimum, ramp and cost refer to the first output, in the unit of its bus.

    Parameters
    ----------
    name : str
        Its name. It has a meter for each carrier that it touches.
    input : str
        The bus that it draws from.
    outputs : dict of series
        By bus: the output per unit of input. A series suits a heat pump's coefficient of
        performance.
    capacity : float
        The highest output.
    minimum : float, optional
        The lowest output. If that is negative, it also runs backwards in the same ratios.
    cost : series, optional
        The price of one unit of output for an hour, without that of the input.
    availability : series, optional
        The share of its capacity that can be used.
    ramp_per_h : float, optional
        The most that the output changes in an hour.
    part_load : list of (float, float), optional
        Points of (share of capacity, multiple of the nominal efficiency), ending at share 1.
    commitment : Commitment, optional
        Lets it switch off.
    reserve_cost : float, optional
        The price at which it offers spinning reserve, per MW for an hour.
    inputs : dict of series, optional
        By bus: what else it takes per unit of input.

    Examples
    --------
    >>> pump = hubsec.Converter(
    ...     name="heat pump", input="hub.electricity", outputs={"hub.heat": 3.2}, capacity=2
    ... )
    >>> case = hubsec.load_case("single-hub").replace(converters=[pump])
    """

    name: Name
    input: Name
    outputs: Annotated[dict[Name, Series], Field(min_length=1)]
    capacity: Number
    minimum: Number = 0.0
    cost: Series = 0.0
    availability: Series = 1.0
    ramp_per_h: Positive | None = None
    part_load: PartLoad = ()
    commitment: Commitment | None = None
    reserve_cost: NonNegative | None = None
    inputs: dict[Name, Series] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_capacity(self.capacity, self.minimum)
        if self.minimum < 0 and (self.commitment or self.part_load):
            raise ValueError("minimum must be at least 0 with a commitment or part_load")
        if self.input in self.outputs:
            raise ValueError(f'"{self.input}" is both the input and an output')
        for bus in self.inputs.keys() & {self.input, *self.outputs}:
            raise ValueError(f'inputs: "{bus}" is the input or an output already')
        if self.part_load and not all(isinstance(each, float) for each in self.outputs.values()):
            raise ValueError("part_load needs outputs that are numbers, and no series")
        return self

    def parts(self, sample: Sampler) -> Iterator[Part]:
        outputs = {
            bus: sample.series(given, f"outputs, {bus}", within=(_LEAST_OUTPUT, math.inf))
            for bus, given in self.outputs.items()
        }
        main = next(iter(outputs.values()))
        ratios = {bus: each / main for bus, each in outputs.items()} | {self.input: -1 / main}
        for bus, given in self.inputs.items():
            taken = sample.series(given, f"inputs, {bus}", within=(_LEAST_OUTPUT, math.inf))
            ratios[bus] = -taken / main
        availability = sample(self, "availability", within=(0, 1))
        varying = [bus for bus, each in ratios.items() if np.ptp(each)]
        ports = {
            bus: float(each.mean() if bus in varying else each[0]) for bus, each in ratios.items()
        }
        yield parts.Unit(
            self.name,
            "converter",
            ports,
            self.capacity,
            available=self.capacity * availability,
            cost=sample.signed(self, "cost"),
            minimum=self.minimum,
            part_load=extra_input(self.part_load, self.capacity, -ports[self.input]),
            switching=switching(self.commitment),
            ramp_per_h=self.ramp_per_h,
            reserve_cost=self.reserve_cost,
            intake=_intake(self.minimum, availability),
            factors={bus: ratios[bus] / ports[bus] for bus in varying},
        )


class Store(Definition):
    """Holds any carrier. Levels are in MWh on a bus in MW, and in m3 on one in m3/h.

    Parameters
    ----------
    name : str
        Its name. It has a meter for its flow and one for its level.
    bus : str
        Where it charges and discharges.
    capacity : float
        The highest level.
    initial : float
        The level at the start.
    charge_efficiency : float
        The share of what it draws that is stored.
    discharge_efficiency : float
        The share of what leaves it that is delivered.
    minimum : float, optional
        The lowest level.
    final : float, optional
        The lowest level at the end; by default `initial`.
    charge_limit, discharge_limit : float, optional
        The highest flow each way, in the unit of the bus.
    loss_per_h : float, optional
        The share of its level that it loses in an hour.
    cost : float, optional
        The price of each MWh or m3 that it discharges.
    cyclic : bool, optional
        An exact dispatch of the whole horizon chooses the level at which it both begins and ends.
        All other plans begin at `initial`.

    Examples
    --------
    >>> ways = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    >>> tank = hubsec.Store(name="hot tank", bus="hub.heat", capacity=8, initial=4, **ways)
    >>> case = hubsec.load_case("single-hub").replace(stores=[tank])
    """

    name: Name
    bus: Name
    capacity: NonNegative
    initial: NonNegative
    charge_efficiency: Efficiency
    discharge_efficiency: Efficiency
    minimum: NonNegative = 0.0
    final: NonNegative | None = None
    charge_limit: NonNegative | None = None
    discharge_limit: NonNegative | None = None
    loss_per_h: Loss = 0.0
    cost: NonNegative = 0.0
    cyclic: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("minimum", "initial")
        self._require_order("minimum", "capacity")
        self._require_order("final", "capacity")
        if self.cyclic and self.final is not None:
            raise ValueError("a cyclic store ends as it began, so it takes no final")
        return self

    def parts(self, sample: Sampler) -> Iterator[Part]:
        # With a `final` of its own, it may begin overfull by what it loses in the first step.
        kept = 1.0 if self.final is None else (1 - self.loss_per_h) ** sample.timeline.step_h
        if self.initial * kept > self.capacity * (1 + 1e-12 * (kept < 1)):
            raise InputError(f"initial is {self.initial:g}, above capacity {self.capacity:g}")
        yield parts.Storage(
            self.name,
            "store",
            self.bus,
            self.capacity,
            self.minimum,
            self.initial,
            self.initial if self.final is None else self.final,
            math.inf if self.charge_limit is None else self.charge_limit,
            math.inf if self.discharge_limit is None else self.discharge_limit,
            self.charge_efficiency,
            self.discharge_efficiency,
            self.loss_per_h,
            self.cost,
            periodic=self.cyclic,
        )
