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
from hubsec.system.parts import Load, Part, Storage, Switching, Unit
from hubsec.system.series import Sampler, Series


class _Device(Definition):
    """What a hub can hold."""

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        """Reduce the device, which is field `key` of `hub`, to general parts."""
        raise NotImplementedError


class Transformer(_Device):
    """A hub's link to the grid, both ways (Eq. 8, 9).

    Parameters
    ----------
    capacity_mw : float
        The most that it delivers, in MW.
    efficiency : float
        The share that it delivers of what it takes.
    tariff_per_mwh : series, optional
        Paid between hub and grid on what it delivers.

    Examples
    --------
    >>> link = hubsec.Transformer(capacity_mw=20, efficiency=0.98)
    """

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
    """A hub's gas connection (Eq. 14).

    Parameters
    ----------
    capacity_mw : float
        The highest flow, in MW of fuel.
    cost_per_mwh : series
        The price of the fuel.

    Examples
    --------
    >>> gas = hubsec.GasSupply(capacity_mw=30, cost_per_mwh=27)
    """

    capacity_mw: NonNegative
    cost_per_mwh: Series

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        available, cost = sample.constant(self.capacity_mw), sample.signed(self, "cost_per_mwh")
        ports = {hub.at("gas"): 1.0}
        yield Unit(hub.at(key), key, ports, self.capacity_mw, available, cost)


class Boiler(_Device):
    """A hub's gas boiler (Eq. 13, 16).

    Parameters
    ----------
    heat_capacity_mw : float
        The highest heat output, in MW.
    heat_efficiency : float
        Heat per unit of gas.
    min_heat_mw : float, optional
        The lowest heat output while on, in MW.
    cost_per_mwh : series, optional
        The cost of a MWh of heat, without the fuel.
    ramp_mw_per_h : float, optional
        The most that the heat output changes in an hour, in MW.
    part_load : list of (float, float), optional
        Points of (share of capacity, multiple of the nominal efficiency), ending at share 1. Fuel
        use is straight between them.
    commitment : Commitment, optional
        Lets it switch off.

    Examples
    --------
    >>> boiler = hubsec.Boiler(heat_capacity_mw=10, heat_efficiency=0.9)
    """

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
    """A hub's combined heat and power unit: gas to both in a fixed ratio (Eq. 7, 13, 15).

    Parameters
    ----------
    heat_capacity_mw : float
        The highest heat output, in MW.
    heat_efficiency : float
        Heat per unit of gas.
    min_heat_mw : float, optional
        The lowest heat output while on, in MW.
    cost_per_mwh : series, optional
        The cost of a MWh of heat, without the fuel.
    ramp_mw_per_h : float, optional
        The most that the heat output changes in an hour, in MW.
    part_load : list of (float, float), optional
        Points of (share of capacity, multiple of the nominal efficiency), ending at share 1. Fuel
        use is straight between them.
    commitment : Commitment, optional
        Lets it switch off.
    electric_efficiency : float
        Electricity per unit of gas.
    ratio_range : float, optional
        The share by which an active defence may move the heat-to-power ratio either way.

    Examples
    --------
    >>> chp = hubsec.CHP(heat_capacity_mw=4.5, heat_efficiency=0.45, electric_efficiency=0.35)
    >>> round(chp.heat_capacity_mw / chp.heat_efficiency * chp.electric_efficiency, 1)  # MW
    3.5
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
    """A hub's battery (Eq. 10-12).

    Parameters
    ----------
    capacity_mwh : float
        The highest level, in MWh.
    power_mw : float
        The highest flow either way, in MW.
    initial_mwh : float
        The level at the start, in MWh.
    charge_efficiency : float
        The share of what it draws that is stored.
    discharge_efficiency : float
        The share of what leaves it that is delivered.
    min_mwh : float, optional
        The lowest level, in MWh.
    final_mwh : float, optional
        The lowest level at the end, in MWh; by default `initial_mwh`.
    loss_per_h : float, optional
        The share of its level that it loses in an hour.
    cost_per_mwh : float, optional
        The wear of each MWh that it discharges.

    Examples
    --------
    >>> ways = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    >>> battery = hubsec.Battery(capacity_mwh=10, power_mw=3, initial_mwh=1, **ways)
    """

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
        yield Storage(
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
    """A hub's desalination unit: off, or between its minimum and its capacity (Eq. 19, 20).

    Parameters
    ----------
    capacity_m3_h : float
        The highest output, in m3/h.
    energy_kwh_m3 : float
        The electricity that it takes, in kWh per m3.
    min_m3_h : float, optional
        The lowest output while on, in m3/h.
    cost_per_m3 : series, optional
        The cost of its water, without the electricity.
    commitment : Commitment, optional
        Costs and times of switching. With a minimum it can switch off in any case.

    Examples
    --------
    >>> osmosis = hubsec.Desalination(capacity_m3_h=450, energy_kwh_m3=4)
    """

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
    """A hub's main water tank (Eq. 17).

    Parameters
    ----------
    capacity_m3 : float
        The highest level, in m3.
    initial_m3 : float
        The level at the start, in m3.
    min_m3 : float, optional
        The lowest level, in m3.
    final_m3 : float, optional
        The lowest level at the end, in m3; by default `initial_m3`.

    Examples
    --------
    >>> tank = hubsec.Tank(capacity_m3=1000, initial_m3=200)
    """

    capacity_m3: NonNegative
    initial_m3: NonNegative
    min_m3: NonNegative = 0.0
    final_m3: NonNegative | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("min_m3", "initial_m3", "capacity_m3")
        self._require_order("final_m3", "capacity_m3")
        return self

    def _store(self, name: str, node: str) -> Storage:
        final = self.initial_m3 if self.final_m3 is None else self.final_m3
        return Storage(name, "tank", node, self.capacity_m3, self.min_m3, self.initial_m3, final)

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        yield self._store(hub.at(key), hub.at("water"))


class DesalinationTank(Tank):
    """The tank behind a hub's desalination unit, which feeds the main one (Eq. 18).

    Parameters
    ----------
    capacity_m3 : float
        The highest level, in m3.
    initial_m3 : float
        The level at the start, in m3.
    min_m3 : float, optional
        The lowest level, in m3.
    final_m3 : float, optional
        The lowest level at the end, in m3; by default `initial_m3`.
    outflow_m3_h : float
        The highest flow of its pump, in m3/h.

    Examples
    --------
    >>> tank = hubsec.DesalinationTank(capacity_m3=600, initial_m3=0, outflow_m3_h=400)
    """

    outflow_m3_h: NonNegative

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        yield self._store(hub.at(key), hub.at("desalinated"))
        ports = {hub.at("water"): 1.0, hub.at("desalinated"): -1.0}
        available, cost = sample.constant(self.outflow_m3_h), sample.constant(0.0)
        yield Unit(hub.at("pump"), "pump", ports, self.outflow_m3_h, available, cost)


class GridWater(_Device):
    """Water that a hub buys from outside (Eq. 17).

    Parameters
    ----------
    capacity_m3_h : float
        The highest flow, in m3/h.
    cost_per_m3 : series
        Its price.

    Examples
    --------
    >>> mains = hubsec.GridWater(capacity_m3_h=100, cost_per_m3=1.2)
    """

    capacity_m3_h: NonNegative
    cost_per_m3: Series

    def parts(self, hub: "Hub", key: str, sample: Sampler) -> Iterator[Part]:
        available, cost = sample.constant(self.capacity_m3_h), sample.signed(self, "cost_per_m3")
        ports = {hub.at("water"): 1.0}
        yield Unit(hub.at(key), key, ports, self.capacity_m3_h, available, cost)


class Hub(Definition):
    """An energy hub: a site that serves electricity, heat and water with devices of its own.

    Its own buses are `NAME.electricity`, `.gas`, `.heat`, `.water` and `.desalinated`. Any other
    device of the case can sit on them.

    Parameters
    ----------
    name : str
        Its name, with which those of its devices and meters begin.
    bus : str, optional
        The grid's bus that its transformer is connected to.
    electric_demand_mw, heat_demand_mw : series, optional
        Its demands, in MW.
    water_demand_m3_h : series, optional
        Its demand for water, in m3/h.
    transformer : Transformer, optional
        Its link to the grid.
    gas_supply : GasSupply, optional
        Its gas connection.
    chp : CHP, optional
        Its combined heat and power unit.
    boiler : Boiler, optional
        Its gas boiler.
    battery : Battery, optional
        Its battery.
    desalination : Desalination, optional
        Its desalination unit.
    desalination_tank : DesalinationTank, optional
        The tank behind that unit.
    water_tank : Tank, optional
        The main water tank.
    grid_water : GridWater, optional
        Water bought from outside.

    Examples
    --------
    >>> school = hubsec.Hub(
    ...     name="school",
    ...     heat_demand_mw=0.9,
    ...     gas_supply=hubsec.GasSupply(capacity_mw=2, cost_per_mwh=30),
    ...     boiler=hubsec.Boiler(heat_capacity_mw=1, heat_efficiency=0.9),
    ... )
    >>> round(hubsec.solve_dispatch(hubsec.Case(hubs=[school])).total_cost)  # 24 MWh of gas
    720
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
                yield Load(self.at(name), self.at(carrier), sample(self, key))
        for key, device in self:
            if isinstance(device, _Device):
                with located(key):
                    yield from device.parts(self, key, sample)
