"""A case's AC grid: its circuit, its devices and its slacks."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from hubsec.errors import InputError, located
from hubsec.support import Floats, Ints
from hubsec.system import parts
from hubsec.system.case import Case
from hubsec.system.circuit import Branches, Circuit, Passive, Terms
from hubsec.system.grid import BASE_MW, Generator, Line
from hubsec.system.grid_devices import GridDevice, devices_of, reactive_power
from hubsec.system.metering import meter_points
from hubsec.system.network import Network

# Against the largest demand: the highest rating that is a real one, and the full scale of a meter
# whose line or unit has none.
_HIGHEST_RATING, _UNRATED = 5.0, 0.2


@dataclass(frozen=True, eq=False)
class AcGrid:
    """`devices` are in the circuit's order. A device's reactive power is `ratio` times its active
    power plus `fixed_mvar`, both steps by devices, unless it holds a voltage.

    `slacks` are the devices that balance the islands in a power flow.
    """

    circuit: Circuit
    devices: tuple[GridDevice, ...]
    ratio: Floats
    fixed_mvar: Floats
    slacks: Ints

    @classmethod
    def of(cls, case: Case, network: Network) -> "AcGrid":
        if not case.lines:
            raise InputError(f"{case.name}: has no lines, and so no power flow or grid state")
        joined = {bus for line in case.lines for bus in (line.from_bus, line.to_bus)}
        buses = [node.name for node in network.nodes if node.name in joined]
        at = {name: index for index, name in enumerate(buses)}
        with located(case.name):
            devices = devices_of(case, network, at)
            ratio, fixed_mvar = reactive_power(case, devices, network.steps)
        circuit = _circuit(case, at, devices)
        slacks, island = _slacks(circuit, devices)
        return cls(
            _with_references(circuit, devices, slacks, island), devices, ratio, fixed_mvar, slacks
        )

    def meter_names(self, network: Network) -> list[str]:
        """The network's meters, then those that AC adds."""
        return list(dict.fromkeys([*(p.name for p in meter_points(network)), *self.circuit.meters]))

    def beyond(self, network: Network) -> Network:
        """The network without the grid, whose buses then give or take whatever is asked."""
        buses = set(self.circuit.buses)
        units = tuple(unit for unit in network.units if set(unit.ports) - buses)
        stores = tuple(store for store in network.stores if store.node not in buses)
        touched = {node for unit in units for node in unit.ports} & buses
        demands = [demand for demand in network.demands if demand.node not in buses]
        demands += [parts.Load(f"|{bus}", bus, np.zeros(network.steps)) for bus in sorted(touched)]
        return replace(
            network,
            nodes=tuple(node for node in network.nodes if node.name not in buses - touched),
            units=units,
            stores=stores,
            demands=tuple(demands),
            lines=tuple(line for line in network.lines if not line.electric),
        )

    def require_impedances(self, *, ac: bool = True) -> None:
        branches = self.circuit.branches
        size = np.hypot(branches.resistance, branches.reactance) if ac else branches.dc_reactance
        for line in np.flatnonzero(size == 0):
            raise InputError(
                f'line "{self.circuit.lines[line]}" has no impedance, which dispatch allows but '
                "power flow and state estimation do not; give it a reactance, or merge its buses"
            )


def _branch(line: Line, at: dict[str, int]) -> tuple[float, ...]:
    return (
        *(at[line.from_bus], at[line.to_bus], line.resistance_pu),
        line.reactance_pu if line.ac_reactance_pu is None else line.ac_reactance_pu,
        *(line.charging_pu, line.conductance_pu, line.tap),
        math.radians(line.shift_deg if line.ac_shift_deg is None else line.ac_shift_deg),
        *(line.reactance_pu, math.radians(line.shift_deg), line.loss),
    )


def _circuit(case: Case, at: dict[str, int], devices: tuple[GridDevice, ...]) -> Circuit:
    """The circuit, as yet without references."""
    start, end, *numbers = np.array([_branch(line, at) for line in case.lines]).T.copy()
    lines, buses, active = len(start), len(at), len(devices) + len(start)
    bus_p, bus_q, voltage, first_passive = (2 * lines + k * buses for k in range(4))
    conductance, susceptance = np.zeros((2, buses))
    for bus in (bus for bus in case.buses if bus.name in at):
        susceptance[at[bus.name]] = bus.shunt_mvar / BASE_MW
    terms: list[tuple[int, int, float, float]] = []
    passive: list[tuple[int, float]] = []

    def add_passive(meter: int, bus: int, size: float) -> None:
        terms.append((first_passive + len(passive), meter, 1.0, 1.0))
        passive.append((bus, size / BASE_MW))

    for k, device in enumerate(devices):
        if device.shunt and isinstance(device.part, parts.Load):
            mw = device.part.rate[0]
            mvar = 0.0 if device.reactive_mvar is None else device.reactive_mvar[0]
            conductance[device.bus] += mw / BASE_MW
            susceptance[device.bus] -= mvar / BASE_MW
            add_passive(k, device.bus, mw)
            add_passive(active + k, device.bus, mvar)
            continue
        if device.idle:
            add_passive(k, device.bus, 0.0)
        else:
            terms += [(bus_p + bus, k, *factors) for bus, factors in device.feeds.items()]
        terms.append((bus_q + device.bus, active + k, device.sign, device.sign))
    for k in range(lines):
        terms += [(k, len(devices) + k, 1.0, 1.0), (lines + k, active + len(devices) + k, 1.0, 1.0)]
    terms += [(voltage + bus, 2 * active + bus, BASE_MW, BASE_MW) for bus in range(buses)]
    quantity, meter, forward, backward = np.array(terms).T
    passive_bus, size = np.array(passive).reshape(-1, 2).T.copy()
    return Circuit(
        tuple(at),
        tuple(line.name for line in case.lines),
        tuple(device.name for device in devices),
        Branches(start.astype(np.int64), end.astype(np.int64), *numbers),
        conductance,
        susceptance,
        Terms(
            quantity.astype(np.int64), meter.astype(np.int64), forward / BASE_MW, backward / BASE_MW
        ),
        Passive(passive_bus.astype(np.int64), size),
        np.zeros(0, dtype=np.int64),
        np.zeros(0),
        _full_scales(case, devices, buses),
    )


def _full_scales(case: Case, devices: tuple[GridDevice, ...], buses: int) -> Floats:
    """From the case alone, so that an estimate needs no dispatch."""
    ratings = np.array([d.rating for d in devices] + [n.rating_mw or 0.0 for n in case.lines])
    mvar = [0.0 if d.reactive_mvar is None else np.abs(d.reactive_mvar).max() for d in devices]
    ratings[: len(devices)] = np.maximum(ratings[: len(devices)], 1.25 * np.array(mvar))
    demands = [device.rating for device in devices if isinstance(device.part, parts.Load)]
    largest = max(demands, default=0.0) / 1.25 or min(ratings[ratings > 0], default=BASE_MW)
    real = (ratings > 0) & (ratings <= _HIGHEST_RATING * largest)
    scales = np.where(real, ratings, _UNRATED * largest)
    return np.concatenate([scales, scales, np.ones(buses)])


def _slacks(circuit: Circuit, devices: tuple[GridDevice, ...]) -> tuple[Ints, Ints]:
    """One device at each bus that the case marks; for an island without any, its largest supply."""
    island = connected_components(circuit.adjacency(), directed=False)[1]
    marked = [k for k, device in enumerate(devices) if device.control and device.control.slack]
    slacks = sorted({devices[k].bus: k for k in reversed(marked)}.values())

    def fitness(device: GridDevice) -> tuple[bool, bool, bool, float]:
        outside = device.control is not None and not isinstance(device.control, Generator)
        holds = bool(device.control and device.control.voltage_pu and not device.idle)
        return outside, holds, device.control is not None, device.rating

    supplies = [k for k, d in enumerate(devices) if isinstance(d.part, parts.Unit | parts.Storage)]
    served = {island[devices[k].bus] for k in slacks}
    for k in sorted(supplies, key=lambda k: fitness(devices[k]), reverse=True):
        if island[devices[k].bus] not in served:
            served.add(island[devices[k].bus])
            slacks.append(k)
    return np.array(slacks, dtype=np.int64), island


def _with_references(
    circuit: Circuit, devices: tuple[GridDevice, ...], slacks: Ints, island: Ints
) -> Circuit:
    """An island's reference is its first slack's bus or, if it has no supply, its first bus."""
    reference = np.unique(island, return_index=True)[1].astype(np.int64)
    angle = np.zeros(len(reference))
    for device in (devices[k] for k in slacks[::-1]):
        reference[island[device.bus]] = device.bus
        angle[island[device.bus]] = math.radians(device.control.angle_deg) if device.control else 0
    return replace(circuit, reference=reference, reference_angle=angle)
