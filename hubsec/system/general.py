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
    """What flows, and the price of getting it wrong, per `unit` for an hour.

    Without `unserved_cost` all demand must be met; without `spill_cost` nothing can be dumped.
    `imbalance_cost` is paid in settlement on the gap between planned and true demand.
    """

    unit: Name = "MW"
    unserved_cost: NonNegative | None = None
    spill_cost: NonNegative | None = None
    imbalance_cost: NonNegative = 0.0


class Demand(Definition):
    """A withdrawal that the operator does not choose. A negative `rate` is an injection.

    Under AC power flow it also draws `reactive_mvar`. With `constant_impedance`, both go with the
    square of the voltage, as a shunt's do.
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
        yield parts.Demand(self.name, self.bus, sample.signed(self, "rate"))


def _check_capacity(capacity: float, minimum: float) -> None:
    if capacity < 0 <= minimum:  # below 0 is a flow that can only run backwards
        raise ValueError(f"capacity is {capacity:g}, but must be at least 0")
    if minimum > capacity:
        raise ValueError(f"minimum is {minimum:g}, above capacity {capacity:g}")


def _intake(minimum: float, availability: Floats) -> Floats | None:
    return availability if minimum < 0 and availability.min() < 1 else None


class Source(Definition):
    """A supply that can be bought, from `minimum` up to `capacity` times `availability`.

    With a negative `minimum` it also takes its carrier, and pays `cost` for it.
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
    """Turns one input into `outputs`, given as bus to output per unit of input.

    An output may be a series, such as a heat pump's coefficient of performance. Capacity, minimum,
    ramp and cost refer to the first output. With a `reserve_cost` it offers spinning reserve.
    `inputs` are what else it takes per unit of input. With a negative `minimum` it also runs
    backwards, in the same ratios.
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
    """Holds a carrier. It ends no emptier than `final`, or than it began.

    If it is `cyclic`, an exact dispatch of the whole horizon chooses the level at which it both
    begins and ends. All other plans begin at `initial`.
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
        yield parts.Store(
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
