"""AC power flow by Newton's method, for many rows of injections at once.

    V * conj(Y V) = what the devices inject at each bus

The unknowns are the angles, the voltages that no device holds, and for each slack the power that
it picks up. Rows that lie close together share one factorised Jacobian.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hubsec.errors import InputError, SolveError, some
from hubsec.support import Bools, Floats, Ints
from hubsec.system.ac_grid import AcGrid
from hubsec.system.circuit import Complexes
from hubsec.system.grid import BASE_MW
from hubsec.system.grid_devices import GridDevice

_TOLERANCE = 1e-10  # the last step, in radians and per unit
_MOST_STEPS = 30
_LARGEST_STEP = 0.5  # keeps a poor start from running away


class Solved(NamedTuple):
    """Each has a row for each row of injections."""

    voltage: Complexes  # by bus
    readings: Floats  # by meter of the circuit
    picked_up: Floats  # by slack, in MW
    arriving: Complexes  # by line: the power that enters it at its end, in MW and Mvar


class PowerFlow:
    """The grid during one dispatch `step`.

    `pickup` is devices by `slacks`: how the readings change for each MW that a slack makes up;
    by default the slack's own does. Only `running` devices hold their voltages, and only
    `closed` lines carry power.
    """

    def __init__(
        self,
        grid: AcGrid,
        step: int,
        slacks: Ints | None = None,
        pickup: Floats | None = None,
        running: Bools | None = None,
        closed: Bools | None = None,
    ) -> None:
        grid.require_impedances()
        self.circuit = circuit = grid.circuit
        devices, buses = grid.devices, len(circuit.buses)
        slacks = grid.slacks if slacks is None else slacks
        self._closed = np.ones(len(circuit.lines), dtype=bool) if closed is None else closed
        _require_supply(grid, slacks, self._closed)
        if pickup is None:
            pickup = np.zeros((len(devices), len(slacks)))
            pickup[slacks, np.arange(len(slacks))] = [devices[k].sign for k in slacks]
        self._pickup, self._ratio, self._fixed = pickup, grid.ratio[step], grid.fixed_mvar[step]
        holds = np.array([bool(d.control and d.control.voltage_pu) for d in devices], dtype=bool)
        holds &= True if running is None else running
        holds[slacks] = True
        self._holders = np.flatnonzero(holds)
        holders = [devices[k] for k in self._holders]
        self._holder_bus = np.array([device.bus for device in holders])
        self._holder_sign = np.array([device.sign for device in holders])
        self._least_mvar, self._share = _reactive_shares(holders)

        self._magnitude, self._angle = np.ones(buses), circuit.no_load_angles.copy()
        for device in holders:
            if device.control and device.control.voltage_pu:
                self._magnitude[device.bus] = device.control.voltage_pu
        slack_buses = [devices[k].bus for k in slacks]
        for device in (devices[k] for k in slacks):
            self._angle[device.bus] = math.radians(
                device.control.angle_deg if device.control else 0
            )
        self._free_angles = np.setdiff1d(np.arange(buses), slack_buses)
        self._free_voltages = np.setdiff1d(np.arange(buses), self._holder_bus)

        terms, quantities = circuit.terms, circuit.quantities
        shape = quantities.passive.stop, len(circuit.meters)
        forward, backward = (
            sparse.csr_array((factors, (terms.quantity, terms.meter)), shape)
            for factors in (terms.forward, terms.backward)
        )
        self._forward = forward[quantities.bus_p, : len(devices)]
        self._backward = backward[quantities.bus_p, : len(devices)]
        reactive = slice(circuit.active, circuit.active + len(devices))
        self._reactive = forward[quantities.bus_q, reactive] @ sparse.diags_array(1.0 * ~holds)
        self._admittance = self._bus_admittance()
        self._near: Floats | None = None  # the unknowns from which `solve` sets out

    @cached_property
    def _near_jacobian(self) -> Any:
        assert self._near is not None
        return self._jacobian(self._near)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_near_jacobian"}

    def _bus_admittance(self) -> sparse.csr_array:
        circuit = self.circuit
        start = circuit.branches.start
        end = circuit.branches.end
        buses = np.arange(len(circuit.buses))
        values = [each * self._closed for each in circuit.branches.admittances()]
        values.append(circuit.shunt_conductance + 1j * circuit.shunt_susceptance)
        places = np.r_[start, start, end, end, buses], np.r_[start, end, start, end, buses]
        return sparse.csr_array((np.concatenate(values), places))

    def _unpacked(self, unknowns: Floats) -> tuple[Complexes, Floats]:
        """Buses by rows of voltages, and slacks by rows of the MW picked up."""
        angles, voltages = len(self._free_angles), len(self._free_voltages)
        angle, magnitude = (
            np.repeat(each[:, None], unknowns.shape[1], 1)
            for each in (self._angle, self._magnitude)
        )
        angle[self._free_angles] = unknowns[:angles]
        magnitude[self._free_voltages] = unknowns[angles : angles + voltages]
        return magnitude * (np.cos(angle) + 1j * np.sin(angle)), unknowns[
            angles + voltages :
        ] * BASE_MW

    def _mismatch(self, voltage: Complexes, active: Floats) -> tuple[Floats, Floats]:
        """What the grid takes from each bus beyond what its devices give, the holders' Q apart."""
        taken = voltage * (self._admittance @ voltage).conj()
        given = self._forward @ np.maximum(active, 0.0) + self._backward @ np.minimum(active, 0.0)
        reactive = self._ratio[:, None] * active + self._fixed[:, None]
        return taken.real - given, taken.imag - self._reactive @ reactive

    def _step(self, unknowns: Floats, active: Floats, jacobian: Any) -> Floats:
        voltage, picked_up = self._unpacked(unknowns)
        p, q = self._mismatch(voltage, active + self._pickup @ picked_up)
        return np.asarray(-jacobian.solve(np.vstack([p, q[self._free_voltages]])))

    def _jacobian(self, unknowns: Floats) -> Any:
        voltage, admittance = self._unpacked(unknowns)[0][:, 0], self._admittance
        diagonal, current = sparse.diags_array, admittance @ voltage
        unit = voltage / np.abs(voltage)
        by_angle = (
            1j * diagonal(voltage) @ (diagonal(current) - admittance @ diagonal(voltage)).conj()
        )
        by_voltage = diagonal(voltage) @ (admittance @ diagonal(unit)).conj()
        by_voltage += diagonal(current.conj() * unit)
        by_state = sparse.hstack(
            [by_angle[:, self._free_angles], by_voltage[:, self._free_voltages]], format="csr"
        )
        by_pickup = -BASE_MW * (
            self._forward @ self._pickup
            + 1j * (self._reactive @ (self._ratio[:, None] * self._pickup))
        )
        whole = sparse.hstack([by_state, sparse.csr_array(by_pickup)], format="csr")
        return splu(sparse.vstack([whole.real, whole.imag[self._free_voltages]], format="csc"))

    def _newton(self, active: Floats, unknowns: Floats) -> Floats:
        states = len(self._free_angles) + len(self._free_voltages)
        for _ in range(_MOST_STEPS):
            try:
                jacobian = self._jacobian(unknowns)
            except RuntimeError:  # it is singular
                break
            step = self._step(unknowns, active, jacobian)
            across = self.circuit.incidence[:, self._free_angles] @ step[: len(self._free_angles)]
            size = np.abs(np.vstack([across, step[len(self._free_angles) : states]])).max()
            if not np.isfinite(size):
                break
            unknowns = unknowns + step * _LARGEST_STEP / max(size, _LARGEST_STEP)
            if size < _TOLERANCE:
                return unknowns
        raise SolveError(
            "AC power flow does not converge: the grid may be unable to carry this load. Check the "
            "impedances, which are per unit on 100 MW, and that generators have a voltage_pu"
        )

    def settle(self, active_mw: Floats) -> None:
        """Solve at these readings of the devices, once; `solve` then sets out from there."""
        flat = self._angle[self._free_angles], np.ones(len(self._free_voltages))
        unknowns = np.concatenate([*flat, np.zeros(self._pickup.shape[1])])[:, None]
        self._near = self._newton(active_mw[:, None], unknowns)

    def solve(self, active_mw: Floats) -> Solved:
        """Solve for rows by devices of what their active power meters read, before any pickup."""
        if self._near is None:
            self.settle(active_mw[0])
        assert self._near is not None
        near, active = self._near, np.ascontiguousarray(active_mw.T)
        unknowns, rows = np.repeat(near, len(active_mw), axis=1), np.arange(len(active_mw))
        for _ in range(_MOST_STEPS):
            step = self._step(unknowns[:, rows], active[:, rows], self._near_jacobian)
            unknowns[:, rows] += step.clip(-10.0, 10.0)
            if not len(rows := rows[~(np.abs(step).max(axis=0) < _TOLERANCE)]):
                break
        for row in rows:  # too far away for the shared Jacobian
            unknowns[:, [row]] = self._newton(active[:, [row]], near)
        return self._read(*self._unpacked(unknowns), active)

    def _read(self, voltage: Complexes, picked_up: Floats, active: Floats) -> Solved:
        circuit, branches = self.circuit, self.circuit.branches
        active = active + self._pickup @ picked_up
        reactive = self._ratio[:, None] * active + self._fixed[:, None]
        needed = BASE_MW * self._mismatch(voltage, active)[1][self._holder_bus]
        given = self._least_mvar[:, None] + self._share[:, None] * needed
        reactive[self._holders] = self._holder_sign[:, None] * given
        ff, ft, tf, tt = (BASE_MW * (y * self._closed)[:, None] for y in branches.admittances())
        start, end = voltage[branches.start], voltage[branches.end]
        sent, magnitude = start * (ff * start + ft * end).conj(), np.abs(voltage)
        readings = np.vstack([active, sent.real, reactive, sent.imag, magnitude])
        passive = circuit.terms.meter[circuit.terms.quantity >= circuit.quantities.passive.start]
        sizes = BASE_MW * circuit.passive.size[:, None]
        readings[passive] = sizes * magnitude[circuit.passive.bus] ** 2
        return Solved(voltage.T, readings.T, picked_up.T, (end * (tf * start + tt * end).conj()).T)


def _require_supply(grid: AcGrid, slacks: Ints, closed: Bools) -> None:
    islands = grid.circuit.islands(closed)
    supplied = np.isin(islands, [islands[grid.devices[k].bus] for k in slacks]) & (islands >= 0)
    if not supplied.all():
        names = some(grid.circuit.buses[bus] for bus in np.flatnonzero(~supplied))
        raise InputError(
            f"AC power flow needs a slack in each island, and none reaches bus {names}"
        )


def _reactive_shares(holders: list[GridDevice]) -> tuple[Floats, Floats]:
    """(a, b) such that each gives `a + b * Q` of its bus's Q, all equally far into their ranges."""
    limits = [
        (d.control.min_mvar, d.control.max_mvar) if d.control else (None, None) for d in holders
    ]
    low, high = np.array(limits, dtype=float).T
    bus = np.array([device.bus for device in holders])
    ranged = np.bincount(bus, high - low)[bus] > 0  # false if any has no range
    low, span = np.where(ranged, low, 0.0), np.where(ranged, high - low, 1.0)
    share = span / np.bincount(bus, span)[bus]
    return low - share * np.bincount(bus, low)[bus], share
