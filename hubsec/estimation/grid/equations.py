"""The measurement function h(x) of a grid, and its Jacobian H, for many states at once.

The state x is each bus's angle and, under AC, then its voltage. The power into one end of a line,
whose other end has the voltage U and lies the angle d behind, is

    P = V^2 G_own + V U (G cos d + B sin d)
    Q = -V^2 B_own + V U (G sin d - B cos d)

with the admittances of `Branches.admittances`. Under DC it is `P = (d - shift) / reactance`. A bus
injects what its lines and shunts take. Arrays have a column for each state.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy import sparse

from hubsec.optimize.compiling import compiled
from hubsec.support import Bools, Floats, Ints
from hubsec.system.circuit import Circuit


def _pattern(rows: Ints, columns: Ints, shape: tuple[int, int]) -> tuple[sparse.csr_array, Ints]:
    """The pattern with these entries, and where each of them stands in it."""
    keys, places = np.unique(rows * shape[1] + columns, return_inverse=True)
    return sparse.csr_array((np.ones(len(keys)), np.divmod(keys, shape[1])), shape), places


class MeasurementEquations(ABC):
    """`pattern` is quantities by states. `modelled` marks the quantities that the physics has."""

    ac: bool
    pattern: sparse.csr_array
    modelled: Bools
    flat: Floats  # the state from which an estimate sets out

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit

    @abstractmethod
    def evaluate(self, state: Floats, closed: Floats) -> tuple[Floats, Floats]:
        """h and the entries of H. `closed` is 1 for each line in service, and otherwise 0."""

    def generic(self) -> "MeasurementEquations":
        """The same layout with lossless lines of like reactance, in which rank is plain to see."""
        circuit = self.circuit
        lines, buses = np.zeros(len(circuit.lines)), np.zeros(len(circuit.buses))
        reactance = 1 + np.sqrt(np.arange(len(lines)) + 1.5) * np.pi % 1  # no two are in ratio
        gone = ("resistance", "charging", "conductance", "shift", "dc_shift", "dc_loss")
        changes = dict.fromkeys(gone, lines) | {"reactance": reactance, "dc_reactance": reactance}
        return type(self)(
            replace(
                circuit,
                branches=circuit.branches._replace(**changes, tap=lines + 1),  # type: ignore[arg-type]
                shunt_conductance=buses,
                shunt_susceptance=buses,
                passive=circuit.passive._replace(size=0 * circuit.passive.size),
                reference_angle=0 * circuit.reference_angle,
            )
        )


class DcEquations(MeasurementEquations):
    """Active flows as linear functions of the angles."""

    ac = False

    def __init__(self, circuit: Circuit) -> None:
        super().__init__(circuit)
        at, start, end = circuit.quantities, circuit.branches.start, circuit.branches.end
        lines = np.arange(len(start))
        rows = np.concatenate([lines, at.bus_p.start + start, at.bus_p.start + end])
        shape = at.passive.stop, len(circuit.buses)
        self.pattern, places = _pattern(
            np.tile(rows, 2), np.r_[np.tile(start, 3), np.tile(end, 3)], shape
        )
        # Both sum three blocks of lines: the meter, the start and the end.
        terms, signs = np.arange(len(rows)), np.repeat([1.0, -1.0], len(rows))
        self._to_quantities = sparse.csr_array(
            (np.ones(len(rows)), (rows, terms)), (shape[0], len(rows))
        )
        self._to_entries = sparse.csr_array((signs, (places, np.tile(terms, 2))))
        self._constant = np.zeros((shape[0], 1))
        self._constant[at.bus_p, 0] = circuit.shunt_conductance
        self._constant[at.passive, 0] = circuit.passive.size
        self.modelled = np.ones(shape[0], dtype=bool)
        self.modelled[np.r_[at.line_q, at.bus_q, at.voltage]] = False
        self.flat = np.zeros(shape[1])
        self.flat[circuit.reference] = circuit.reference_angle

    def evaluate(self, state: Floats, closed: Floats) -> tuple[Floats, Floats]:
        branches = self.circuit.branches
        susceptance = closed / branches.dc_reactance[:, None]
        flow = susceptance * (self.circuit.incidence @ state - branches.dc_shift[:, None])
        lost = branches.dc_loss[:, None]  # by whichever end receives
        shares = np.vstack([np.ones_like(flow), 1 - lost * (flow < 0), lost * (flow > 0) - 1])
        values = self._to_quantities @ (shares * np.tile(flow, (3, 1))) + self._constant
        return values, self._to_entries @ (shares * np.tile(susceptance, (3, 1)))


class AcEquations(MeasurementEquations):
    """Active and reactive flows of the pi sections, from voltages and angles."""

    ac = True

    def __init__(self, circuit: Circuit) -> None:
        super().__init__(circuit)
        at, branches, buses = circuit.quantities, circuit.branches, np.arange(len(circuit.buses))
        count, lines = len(buses), np.arange(len(circuit.lines))
        # Each line counts three times: at its meter, at its start and at its end.
        near = np.concatenate([branches.start, branches.start, branches.end])
        far = np.concatenate([branches.end, branches.end, branches.start])
        self._rows = np.column_stack(
            [
                np.r_[at.line_p.start + lines, at.bus_p.start + near[len(lines) :]],
                np.r_[at.line_q.start + lines, at.bus_q.start + near[len(lines) :]],
            ]
        )
        self._ends = np.column_stack([near, far, np.tile(lines, 3)])
        ff, ft, tf, tt = branches.admittances()
        own, mutual = np.concatenate([ff, ff, tt]), np.concatenate([ft, ft, tf])
        self._admittances = np.column_stack([own.real, own.imag, mutual.real, mutual.imag])
        by_lines = np.broadcast_arrays(
            self._rows[:, :, None], np.column_stack([near, far, count + near, count + far])[:, None]
        )
        # Shunts and passive meters go with the square of a voltage.
        self._square_rows = np.r_[at.bus_p, at.bus_q, at.passive]
        self._square_states = count + np.concatenate([buses, buses, circuit.passive.bus])
        sizes = circuit.shunt_conductance, -circuit.shunt_susceptance, circuit.passive.size
        self._square_sizes = np.concatenate(sizes)[:, None]
        self.pattern, places = _pattern(
            np.r_[by_lines[0].ravel(), self._square_rows, at.voltage],
            np.r_[by_lines[1].ravel(), self._square_states, count + buses],
            (at.passive.stop, 2 * count),
        )
        line_places, self._square_places, self._voltage_places = np.split(
            places, [by_lines[0].size, len(places) - count]
        )
        some = self._square_sizes[:, 0] != 0
        self._square_rows, self._square_states = self._square_rows[some], self._square_states[some]
        self._square_sizes = self._square_sizes[some]
        self._square_places = self._square_places[some]
        self._places = line_places.reshape(-1, 8)
        self.modelled = np.ones(at.passive.stop, dtype=bool)
        self.flat = np.append(circuit.no_load_angles, np.ones(count))

    def evaluate(self, state: Floats, closed: Floats) -> tuple[Floats, Floats]:
        angle, voltage = np.split(state, 2)
        values = np.zeros((len(self.modelled), state.shape[1]))
        entries = np.zeros((self.pattern.nnz, state.shape[1]))
        values[self.circuit.quantities.voltage], entries[self._voltage_places] = voltage, 1.0
        slopes = self._square_sizes * state[self._square_states]
        values[self._square_rows] = slopes * state[self._square_states]
        entries[self._square_places] = 2 * slopes
        phasors = np.cos(angle), np.sin(angle), np.ascontiguousarray(voltage)
        layout, closed = (self._ends, self._rows, self._places), np.ascontiguousarray(closed)
        _add_lines(phasors, closed, self._admittances, layout, values, entries)
        return values, entries


@compiled(fastmath=True)
def _add_lines(
    phasors: tuple[Floats, Floats, Floats],
    closed: Floats,
    admittances: Floats,
    layout: tuple[Ints, Ints, Ints],
    values: Floats,
    entries: Floats,
) -> None:
    """Add each line end's P and Q, and their derivatives by the two angles and the two voltages."""
    (cos, sin, voltage), (ends, rows, places) = phasors, layout
    count = values.shape[1]
    in_phase, in_quadrature = np.empty(count), np.empty(count)
    for k in range(len(ends)):
        near, far, line = ends[k, 0], ends[k, 1], ends[k, 2]
        g, b = admittances[k, 2], admittances[k, 3]
        for r in range(count):
            cos_d = cos[near, r] * cos[far, r] + sin[near, r] * sin[far, r]
            sin_d = sin[near, r] * cos[far, r] - cos[near, r] * sin[far, r]
            in_phase[r] = closed[line, r] * (g * cos_d + b * sin_d)
            in_quadrature[r] = closed[line, r] * (g * sin_d - b * cos_d)
        for kind in range(2):  # P, then Q, which has the same form
            own = admittances[k, kind] * (1 - 2 * kind)
            mutual = in_quadrature if kind else in_phase
            turned, sign = (in_phase, 1.0) if kind else (in_quadrature, -1.0)  # its slope in d
            row, at = rows[k, kind], places[k, 4 * kind :]
            v, u, live = voltage[near], voltage[far], closed[line]
            total, by_near, by_far = values[row], entries[at[0]], entries[at[1]]
            by_v, by_u = entries[at[2]], entries[at[3]]
            for r in range(count):
                total[r] += v[r] * (v[r] * own * live[r] + u[r] * mutual[r])
            for r in range(count):
                by_near[r] += sign * v[r] * u[r] * turned[r]
                by_far[r] -= sign * v[r] * u[r] * turned[r]
            for r in range(count):
                by_v[r] += 2 * v[r] * own * live[r] + u[r] * mutual[r]
                by_u[r] += v[r] * mutual[r]
