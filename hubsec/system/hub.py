"""An energy hub and its devices (Eq. 6-20 of Alnowibet et al. 2021)."""

from collections.abc import Iterator
from typing import Self

from pydantic import model_validator

from hubsec.errors import located
from hubsec.system.definition import (
    Definition,
    Efficiency,
    Loss,
    Name,
    NonNegative,
    Positive,
    Range,
)
from hubsec.system.operation import Commitment, PartLoad, extra_input, switching
from hubsec.system.parts import Demand, Part, Store, Switching, Unit
from hubsec.system.series import Sampler, Series


class _Device(Definition):
    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        """Reduce the device, which is field `key` of `hub`, to general parts."""
        raise NotImplementedError


class Transformer(_Device):
    """The link to the grid (Eq. 8, 9). Capacity and tariff apply to what it delivers."""

    capacity_mw: NonNegative
    efficiency: Efficiency
    tariff_per_mwh: Series = 0.0

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        inside, outside = hub.at("electricity"), str(hub.bus)
        ways = (("import", "export", inside, outside), ("export", "import", outside, inside))
        for way, other, receiver, sender in ways:
            yield Unit(
                hub.at(way),
                way,
                {receiver: 1.0, sender: -1 / self.efficiency},
                self.capacity_mw,
                available=sample.constant(self.capacity_mw),
                cost=sample.constant(0.0),
                opposite=hub.at(other),
                tariff=sample.signed(self, "tariff_per_mwh"),
            )


class GasSupply(_Device):
    """The gas connection (Eq. 14)."""

    capacity_mw: NonNegative
    cost_per_mwh: Series

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        available, cost = sample.constant(self.capacity_mw), sample.signed(self, "cost_per_mwh")
        ports = {hub.at("gas"): 1.0}
        yield Unit(hub.at(key), key, ports, self.capacity_mw, available, cost)


class Boiler(_Device):
    """Gas to heat (Eq. 13, 16). Limits and `cost_per_mwh`, which excludes fuel, refer to heat."""

    heat_capacity_mw: NonNegative
    heat_efficiency: Efficiency
    min_heat_mw: NonNegative = 0.0
    cost_per_mwh: Series = 0.0
    ramp_mw_per_h: Positive | None = None
    part_load: PartLoad = ()
    commitment: Commitment | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("min_heat_mw", "heat_capacity_mw")
        return self

    def _ports(self, hub: "Hub") -> dict[str, float]:
        return {hub.at("heat"): 1.0, hub.at("gas"): -1 / self.heat_efficiency}

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        yield Unit(
            hub.at(key),
            key,
            self._ports(hub),
            self.heat_capacity_mw,
            available=sample.constant(self.heat_capacity_mw),
            cost=sample.signed(self, "cost_per_mwh"),
            minimum=self.min_heat_mw,
            part_load=extra_input(self.part_load, self.heat_capacity_mw, 1 / self.heat_efficiency),
            switching=switching(self.commitment),
            ramp_per_h=self.ramp_mw_per_h,
        )


class CHP(Boiler):
    """Gas to heat and electricity in a fixed ratio (Eq. 7, 13, 15).

    `ratio_range` is the share by which an active defence may move that ratio either way.
    """

    electric_efficiency: Efficiency
    ratio_range: Range = 0.0

    @model_validator(mode="after")
    def _conserves_energy(self) -> Self:
        if (total := self.heat_efficiency + self.electric_efficiency) > 1 + 1e-12:
            raise ValueError(f"heat_efficiency and electric_efficiency sum to {total:g}, above 1")
        return self

    def _ports(self, hub: "Hub") -> dict[str, float]:
        ratio = self.electric_efficiency / self.heat_efficiency
        return super()._ports(hub) | {hub.at("electricity"): ratio}


class Battery(_Device):
    """Eq. 10-12. It ends no emptier than `final_mwh`, or than it began."""

    capacity_mwh: NonNegative
    power_mw: NonNegative
    initial_mwh: NonNegative
    charge_efficiency: Efficiency
    discharge_efficiency: Efficiency
    min_mwh: NonNegative = 0.0
    final_mwh: NonNegative | None = None
    loss_per_h: Loss = 0.0
    cost_per_mwh: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("min_mwh", "initial_mwh", "capacity_mwh")
        self._require_order("final_mwh", "capacity_mwh")
        return self

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        yield Store(
            hub.at(key),
            key,
            hub.at("electricity"),
            self.capacity_mwh,
            self.min_mwh,
            self.initial_mwh,
            self.initial_mwh if self.final_mwh is None else self.final_mwh,
            self.power_mw,
            self.power_mw,
            self.charge_efficiency,
            self.discharge_efficiency,
            self.loss_per_h,
            self.cost_per_mwh,
        )


class Desalination(_Device):
    """Electricity to water: off, or between its minimum and its capacity (Eq. 19, 20)."""

    capacity_m3_h: NonNegative
    energy_kwh_m3: Positive
    min_m3_h: NonNegative = 0.0
    cost_per_m3: Series = 0.0
    commitment: Commitment | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("min_m3_h", "capacity_m3_h")
        return self

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        water = hub.at("desalinated" if hub.desalination_tank else "water")
        yield Unit(
            hub.at(key),
            key,
            {water: 1.0, hub.at("electricity"): -self.energy_kwh_m3 / 1000},
            self.capacity_m3_h,
            available=sample.constant(self.capacity_m3_h),
            cost=sample.signed(self, "cost_per_m3"),
            minimum=self.min_m3_h,
            switching=switching(self.commitment) or (Switching() if self.min_m3_h else None),
        )


class Tank(_Device):
    """The main water tank (Eq. 17). It ends no emptier than `final_m3`, or than it began."""

    capacity_m3: NonNegative
    initial_m3: NonNegative
    min_m3: NonNegative = 0.0
    final_m3: NonNegative | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("min_m3", "initial_m3", "capacity_m3")
        self._require_order("final_m3", "capacity_m3")
        return self

    def _store(self, name: str, node: str) -> Store:
        final = self.initial_m3 if self.final_m3 is None else self.final_m3
        return Store(name, "tank", node, self.capacity_m3, self.min_m3, self.initial_m3, final)

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        yield self._store(hub.at(key), hub.at("water"))


class DesalinationTank(Tank):
    """The tank behind the desalination unit, which feeds the main one (Eq. 18)."""

    outflow_m3_h: NonNegative

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        yield self._store(hub.at(key), hub.at("desalinated"))
        ports = {hub.at("water"): 1.0, hub.at("desalinated"): -1.0}
        available, cost = sample.constant(self.outflow_m3_h), sample.constant(0.0)
        yield Unit(hub.at("pump"), "pump", ports, self.outflow_m3_h, available, cost)


class GridWater(_Device):
    """Water bought from outside (Eq. 17)."""

    capacity_m3_h: NonNegative
    cost_per_m3: Series

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        available, cost = sample.constant(self.capacity_m3_h), sample.signed(self, "cost_per_m3")
        ports = {hub.at("water"): 1.0}
        yield Unit(hub.at(key), key, ports, self.capacity_m3_h, available, cost)


class Hub(Definition):
    """A site that serves electricity, heat and water, joined to `bus` by its transformer.

    Its own buses are `<name>.electricity`, `.gas`, `.heat`, `.water` and `.desalinated`.
    Any other device of the case can sit on them.
    """

    name: Name
    bus: Name | None = None
    electric_demand_mw: Series | None = None
    heat_demand_mw: Series | None = None
    water_demand_m3_h: Series | None = None
    transformer: Transformer | None = None
    gas_supply: GasSupply | None = None
    chp: CHP | None = None
    boiler: Boiler | None = None
    battery: Battery | None = None
    desalination: Desalination | None = None
    desalination_tank: DesalinationTank | None = None
    water_tank: Tank | None = None
    grid_water: GridWater | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.bus is None) != (self.transformer is None):
            raise ValueError("bus and transformer go together: give both or neither")
        if self.bus in self.buses():
            raise ValueError(f'bus is "{self.bus}", but must lie outside the hub')
        return self

    def at(self, name: str) -> str:
        """The full name of one of the hub's buses or devices."""
        return f"{self.name}.{name}"

    def buses(self) -> dict[str, str]:
        """The hub's own buses, each with its carrier."""
        plain = {self.at(carrier): carrier for carrier in ("electricity", "gas", "heat", "water")}
        return plain | {self.at("desalinated"): "water"}

    def parts(self, sample: Sampler) -> Iterator[Part]:
        for key, name, carrier in (
            ("electric_demand_mw", "electric_demand", "electricity"),
            ("heat_demand_mw", "heat_demand", "heat"),
            ("water_demand_m3_h", "water_demand", "water"),
        ):
            if getattr(self, key) is not None:
                yield Demand(self.at(name), self.at(carrier), sample(self, key))
        for key, device in self:
            if isinstance(device, _Device):
                with located(key):
                    yield from device.parts(self, key, sample)
