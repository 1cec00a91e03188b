"""What is connected to a case's AC grid, and how each treats reactive power and voltage."""

import math
from typing import NamedTuple

import numpy as np

from hubsec.errors import located
from hubsec.support import Floats, matching
from hubsec.system import parts
from hubsec.system.case import Case
from hubsec.system.grid import Generator, VoltageControl
from hubsec.system.metering import MeterPoint, meter_points
from hubsec.system.network import Network
from hubsec.system.series import Sampler


class GridDevice(NamedTuple):
    """Something with a meter on the grid. A demand for reactive power alone has no `part`.

    `feeds` gives, for each bus, what it injects per MW of a positive and of a negative reading.
    Its reactive power is at the first of those buses, and has the sign of its active power.
    """

    name: str
    part: parts.Load | parts.Device | None
    feeds: dict[int, tuple[float, float]]
    reading: float = 1.0  # of its meter, per unit of its flow
    reactive_mvar: Floats | None = None  # by step
    control: VoltageControl | None = None
    shunt: bool = False

    @property
    def bus(self) -> int:
        return next(iter(self.feeds))

    @property
    def sign(self) -> float:
        return math.copysign(1.0, self.feeds[self.bus][0])

    @property
    def rating(self) -> float:
        match self.part:
            case parts.Unit():
                return max(abs(self.part.capacity), abs(self.part.minimum)) * self.reading
            case parts.Storage():
                return max(self.part.limits(1.0))
            case parts.Load():
                return 1.25 * float(np.abs(self.part.rate).max())
        return 0.0

    @property
    def idle(self) -> bool:
        """Whether it can have no active power, as a synchronous condenser."""
        if isinstance(self.part, parts.Unit):
            outward = self.part.seller or self.part.opposite
            told = isinstance(self.control, Generator) and self.control.setpoint_mw
            return not (self.rating or outward or told or (self.control and self.control.slack))
        return self.part is None


def devices_of(case: Case, network: Network, at: dict[str, int]) -> tuple[GridDevice, ...]:
    """The devices at the buses `at`, which maps their names to their positions."""
    sample = Sampler(case.profiles, case.time)
    controls: dict[str, VoltageControl] = {each.name: each for each in case.generators}
    controls |= {each.name: each for each in case.connections}
    if not any(each.voltage_pu for each in controls.values()):  # a case written for DC
        controls = {name: each.replace(voltage_pu=1.0) for name, each in controls.items()}
    reactive = {
        f"{bus.name}.demand": sample.signed(bus, "demand_mvar")
        for bus in case.buses
        if bus.demand_mvar is not None
    }
    reactive |= {
        demand.name: sample.signed(demand, "reactive_mvar")
        for demand in case.demands
        if demand.reactive_mvar is not None
    }
    shunts = {demand.name for demand in case.demands if demand.constant_impedance}
    meters: dict[parts.Load | parts.Device, MeterPoint] = {}
    for point in meter_points(network):
        electric = network.node(point.node).carrier == "electricity"
        if electric and point.kind in ("demand", "unit", "store"):
            meters[point.part] = point
    found = []
    for part, point in meters.items():
        if isinstance(part, parts.Unit):
            reading = abs(part.ports[point.node])
            feeds = {at[n]: (r / reading, r / reading) for n, r in part.ports.items() if n in at}
            if part.opposite and part.input in at:  # backwards, the grid bears none of the loss
                outward = network.devices[part.opposite]
                assert isinstance(outward, parts.Unit)
                supply = at[part.input]
                feeds[supply] = feeds[supply][0], 1 / outward.ports[str(outward.input)]
            device = GridDevice(point.name, part, feeds, reading, None, controls.get(part.name))
        elif point.node in at:
            sign = -1.0 if point.kind == "demand" else 1.0
            device = GridDevice(point.name, part, {at[point.node]: (sign, sign)})
            device = device._replace(
                reactive_mvar=reactive.get(part.name), shunt=part.name in shunts
            )
        else:
            continue
        found += [device] if device.feeds else []
    for bus in case.buses:
        if bus.name in at and bus.demand_mw is None and bus.demand_mvar is not None:
            name = f"{bus.name}.demand"
            found.append(GridDevice(name, None, {at[bus.name]: (-1.0, -1.0)}, 1.0, reactive[name]))
    return tuple(found)


def reactive_power(
    case: Case, devices: tuple[GridDevice, ...], steps: int
) -> tuple[Floats, Floats]:
    """Steps by devices: reactive per active power, and the Mvar on top of that."""
    ratio, fixed = np.zeros((2, steps, len(devices)))
    names = [device.name for device in devices]
    for pattern, factor in case.power_factors.items():
        with located("power_factors"):
            chosen = matching([pattern], names, "meter on the grid")
        ratio[:, chosen] = math.copysign(math.sqrt(1 / factor**2 - 1), factor)
    for k, device in enumerate(devices):
        if device.reactive_mvar is not None:
            # A demand keeps its power factor as it drifts, unless it is mostly reactive.
            rate = device.part.rate if isinstance(device.part, parts.Load) else np.zeros(steps)
            follows = np.abs(rate) > np.abs(device.reactive_mvar) / 10
            ratio[:, k] = np.divide(device.reactive_mvar, rate, np.zeros(steps), where=follows)
            fixed[:, k] = device.reactive_mvar * ~follows
        elif isinstance(device.control, Generator):
            fixed[:, k] = device.control.setpoint_mvar
    return ratio, fixed
