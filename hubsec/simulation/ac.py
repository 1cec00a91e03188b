"""A plant whose grid follows AC power flow.

Dispatch and regulation stay DC, and decide each device's active power. Voltages, reactive power
and the lines' flows then come from an AC power flow, in which the regulating units make up the
losses in the shares in which they take up any disturbance.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from itertools import compress

import numpy as np

from hubsec.dispatch.flows import Flows
from hubsec.dispatch.schedule import Schedule
from hubsec.errors import InputError, SolveError, located, suggest
from hubsec.estimation.estimator import Estimator
from hubsec.estimation.grid.accuracy import Accuracy
from hubsec.simulation.newton import PowerFlow
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.scheduled import Outcome, ScheduledPlant
from hubsec.simulation.settings import Dynamics
from hubsec.simulation.wiring import Wiring
from hubsec.support import Bools, Floats, matching
from hubsec.system.ac_grid import AcGrid
from hubsec.system.ac_meters import AcMeters
from hubsec.system.case import Case
from hubsec.system.circuit import REACTIVE
from hubsec.system.metering import Metering
from hubsec.system.parts import Load, Unit

_VALUES_AT_ONCE = 2**16  # rows times buses


@dataclass(frozen=True, eq=False, kw_only=True)
class AcPoint(OperatingPoint):
    """`pickup` is flows by islands: how they change for each MW of losses."""

    step: int
    pickup: Floats
    solvers: dict[bytes, PowerFlow]  # by the lines that are in service


class AcPhysics:
    """The true `grid`, and the meters on it."""

    def __init__(self, grid: AcGrid, meters: AcMeters) -> None:
        self.grid, self.meters = grid, meters
        self.closed = np.ones(len(grid.circuit.lines), dtype=bool)

    @contextmanager
    def without(self, line: str) -> Iterator[None]:
        """Take a line out of service inside the block."""
        circuit = self.grid.circuit
        name = line if line in circuit.lines else line.removeprefix("line.")
        if name not in circuit.lines:
            raise InputError(f'there is no line "{line}"; {suggest(line, circuit.lines)}')
        before = self.closed
        closed = before & (np.array(circuit.lines) != name)
        if (circuit.islands(closed) < 0).any():
            raise InputError(
                f'a trip of line "{name}" would split the grid, which is not simulated'
            )
        self.closed = closed
        try:
            yield
        finally:
            self.closed = before


class AcPlant(ScheduledPlant):
    """Puts `ac` on top of a scheduled plant. Whatever else it derives from is set up first."""

    ac: AcPhysics

    def _attach(self, ac: AcPhysics) -> None:
        self.ac, self.meters = ac, ac.meters
        network, devices = self.wiring.network, ac.grid.devices
        names = [*network.names("demands"), *network.devices]  # in the order of the flows
        place = {name: index for index, name in enumerate(names)}
        self._flow_of = np.array([place[d.part.name] if d.part else 0 for d in devices])
        self._reading = np.array([d.reading if d.part else 0.0 for d in devices])
        self._line_flows = np.array([place[name] for name in ac.grid.circuit.lines])
        self._grid_nodes = np.array([network.node_index[bus] for bus in ac.grid.circuit.buses])
        # Each island has one slack, whose bus is its reference.
        at_reference = {devices[k].bus: k for k in ac.grid.slacks}
        self._slacks = np.array(
            [at_reference[b] for b in ac.grid.circuit.reference if b in at_reference], int
        )

    def operate(self, step: int, plan: Flows, believed: Floats) -> AcPoint:
        point, devices = super().operate(step, plan, believed), self.ac.grid.devices
        surplus = np.zeros((point.balance.shape[0], len(self._slacks)))
        surplus[
            self._grid_nodes[[devices[k].bus for k in self._slacks]], range(len(self._slacks))
        ] = 1.0
        pickup = -np.asarray(point.balancing @ surplus)
        given = np.array([sum(f[0] for f in d.feeds.values()) for d in devices]) * self._reading
        for island in np.flatnonzero(
            given @ pickup[self._flow_of] < 0.5
        ):  # nothing regulates there
            slack = self._slacks[island]
            pickup[:, island] = 0.0
            pickup[self._flow_of[slack], island] = devices[slack].sign
        known = {each.name: getattr(point, each.name) for each in fields(point) if each.init}
        return AcPoint(**known, step=step, pickup=pickup, solvers={})

    def _solver(self, point: AcPoint) -> PowerFlow:
        grid, closed, wiring = self.ac.grid, self.ac.closed, self.wiring
        if (key := closed.tobytes()) not in point.solvers:
            running = np.ones(wiring.size, dtype=bool)
            pairs = zip(wiring.network.units, point.on, strict=True)
            running[wiring.units] = [
                on and (u.available[point.step] or u.capacity <= 0) for u, on in pairs
            ]
            pickup = point.pickup[self._flow_of] * self._reading[:, None]
            solver = PowerFlow(
                grid, point.step, self._slacks, pickup, running[self._flow_of], closed
            )
            solver.settle(point.centre[self._flow_of] * self._reading)
            point.solvers[key] = solver
        return point.solvers[key]

    def outcome(self, point: OperatingPoint, flows: Floats, levels: Floats) -> Outcome:
        assert isinstance(point, AcPoint)
        circuit, places = self.ac.grid.circuit, self.ac.meters.places
        flows, truth = flows.copy(), np.empty((len(flows), len(places)))
        length = max(_VALUES_AT_ONCE // len(circuit.buses), 1)
        for rows in (slice(first, first + length) for first in range(0, len(flows), length)):
            try:
                solved = self._solver(point).solve(flows[rows, self._flow_of] * self._reading)
            except SolveError as error:
                network = self.wiring.network
                when = f"{network.name} at {network.time[point.step]:%Y-%m-%d %H:%M}"
                raise SolveError(f"{when}: {error}") from None
            flows[rows] += solved.picked_up @ point.pickup.T
            flows[rows, self._line_flows] = solved.readings[
                :, len(circuit.devices) : circuit.active
            ]
            truth[rows] = solved.readings[:, places]
        outcome, off_grid = super().outcome(point, flows, levels), np.flatnonzero(places < 0)
        truth[:, off_grid] = outcome.truth[:, off_grid]
        return replace(outcome, truth=truth)

    def surplus(self, point: OperatingPoint, flows: Floats) -> Floats:
        surplus = super().surplus(point, flows)
        surplus[:, self._grid_nodes] = 0.0  # the power flow has balanced these
        return surplus

    def estimator(self) -> Estimator:
        raise InputError(
            f"{self.wiring.network.name}: the Kalman filter knows DC power flow only; train the "
            "model in this AC environment"
        )


class IdealAcPlant(AcPlant):
    """A plant that is exactly as its case says."""

    def __init__(
        self, case: Case, schedule: Schedule, metering: Metering, dynamics: Dynamics
    ) -> None:
        network, grid = schedule.network, AcGrid.of(case, schedule.network)
        grid.require_impedances()
        wiring = Wiring(network, schedule.arrays, metering.replace(include=("*",), exclude=()))
        idle = {device.name for device in grid.devices if device.idle}
        names = list(
            dict.fromkeys(
                [*wiring.meters.names, *(m for m in grid.circuit.meters if m not in idle)]
            )
        )
        with located("meters"):
            kept = _named(metering.include, names) & ~_named(metering.exclude, names)
            if not kept[: len(wiring.meters)].any():
                raise InputError("include and exclude leave no meter of a flow")
        with located("protected_meters"):
            protected = _named(case.protected_meters, names)
        dropped, shielded = (tuple(compress(wiring.meters.names, m)) for m in (~kept, protected))
        if dropped or shielded:
            metering_dc = metering.replace(include=("*",), exclude=dropped)
            wiring = Wiring(network, schedule.arrays, metering_dc, shielded)
        super().__init__(schedule, metering, dynamics, shielded, wiring)
        meters = _ac_meters(grid, wiring, metering, tuple(compress(names, kept)), protected[kept])
        self._attach(AcPhysics(grid, meters))


def _named(patterns: tuple[str, ...], names: list[str]) -> Bools:
    """The meters that fit a pattern, and the reactive twins of those."""
    found = dict(zip(names, matching(patterns, names), strict=True))
    return np.array(
        [found[name] or found.get(name.removesuffix(REACTIVE), False) for name in names]
    )


def _ac_meters(
    grid: AcGrid, wiring: Wiring, metering: Metering, names: tuple[str, ...], protected: Bools
) -> AcMeters:
    """The plant's meters, followed by the reactive and voltage meters that AC adds."""
    circuit, linear = grid.circuit, wiring.meters
    position = {name: k for k, name in enumerate(circuit.meters)}
    places = np.array([position.get(name, -1) for name in names])
    on_grid, added = places >= 0, places[len(linear) :]
    accuracy = Accuracy.nominal(circuit, places[on_grid], metering)
    floor = np.append(linear.floor, np.zeros(len(added)))
    shares = np.full(len(names), metering.noise)
    floor[on_grid], shares[on_grid] = accuracy.floor, accuracy.share
    alone = np.ones(len(circuit.meters), dtype=bool)
    for k, part in enumerate(device.part for device in grid.devices):
        alone[k] = isinstance(part, Load) or (isinstance(part, Unit) and len(part.ports) == 1)
    kinds = (added // circuit.active).clip(max=2).tolist()
    return AcMeters(
        names,
        linear.carriers + ("electricity",) * len(added),
        linear.units + tuple(("MW", "Mvar", "pu")[kind] for kind in kinds),
        linear.kinds + tuple(("unit", "reactive", "voltage")[kind] for kind in kinds),
        floor,
        metering.noise,
        protected,
        linear=linear,
        circuit=circuit,
        places=places,
        standalone=on_grid & alone[places],
        shares=shares,
    )
