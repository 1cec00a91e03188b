"""A network as matrices over one vector of flows, and the meters placed on it."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from hubsec.dispatch.flows import Flows
from hubsec.errors import InputError, located
from hubsec.optimize.sparse import Matrix, dense
from hubsec.support import HOUR_S, Floats, matching
from hubsec.system.metering import Metering, meter_points
from hubsec.system.meters import Meters, Physics
from hubsec.system.network import Network
from hubsec.system.parts import Storage, Unit

LARGE = 250  # flows; with more, a plant is simulated and estimated with sparse matrices

_Entries: TypeAlias = dict[tuple[int, int], float]  # of a matrix, by row and column


@dataclass(frozen=True)
class _Point:
    """Where a meter sits: it reads `ratio` times entry `index` of the flows, then the levels."""

    name: str
    kind: str
    node: str
    unit: str
    index: int
    ratio: float
    full_scale: float


class Wiring:
    """Lays out the flows as demands, units, stores (net discharge) and lines, in that order.

    A two-way link or connection is passive, so its two units become one signed flow; the other
    stays at 0. The matrices are numpy arrays, or sparse ones if the network is `large`.
    """

    def __init__(
        self,
        network: Network,
        plan: Flows,
        metering: Metering,
        protected: tuple[str, ...] = (),
        scale: Floats | None = None,
    ) -> None:
        self.network, self._given = network, (plan, metering, protected)
        sizes = [len(network.demands), len(network.units), len(network.stores), len(network.lines)]
        ends = np.cumsum([0, *sizes]).tolist()
        self.demands, self.units, self.stores, self.lines = map(slice, ends, ends[1:])
        self.size = ends[-1]
        self.large = self.size > LARGE
        place = {unit.name: i for i, unit in enumerate(network.units, start=self.units.start)}
        self.links = {
            place[unit.name]: (place[unit.opposite], -unit.ports[str(unit.input)])
            for unit in network.units
            if unit.opposite and unit.name > unit.opposite
        }  # the inward flow's index, to the outward one's and the input per unit of output
        first = self.units.start  # a connection's export is negative already
        self.links |= {first + a: (first + b, -1.0) for a, b in network.connections}
        self._entries, self.phase_shifts = self._balance_rows()
        self._nominal = self._matrix(self._entries, len(self.phase_shifts), self.size)
        peak = np.abs(self.vector(network.demand, plan)).max(axis=0)
        self.scale = self._scales(peak) if scale is None else scale
        points = [point for point in self._places() if point.full_scale > 0]
        names = [point.name for point in points]
        if len(set(names)) < len(names):
            raise InputError(f'two meters would be named "{max(names, key=names.count)}"')
        with located("meters"):
            kept = matching(metering.include, names) & ~matching(metering.exclude, names)
            if not kept.any():
                raise InputError("include and exclude leave no meter")
        with located("protected_meters"):
            shielded = matching(protected, names)[kept]
        self._points = [point for point, keep in zip(points, kept, strict=True) if keep]
        self._meter_at: dict[tuple[int, str], list[int]] = {}
        for meter, point in enumerate(self._points):
            self._meter_at.setdefault((point.index, point.node), []).append(meter)
        self.metered = np.array([point.index for point in self._points])
        self.ratios = np.array([point.ratio for point in self._points])
        self.meters = self._meters(metering, shielded)

    def rebuilt(self, network: Network) -> "Wiring":
        """The same meters and full scales on a network with the same parts, but other numbers."""
        return Wiring(network, *self._given, self.scale)

    def meters_at(self, index: int, node: str) -> list[int]:
        """The meter, if there is one, on what flow `index` exchanges with `node`."""
        return self._meter_at.get((index, node), [])

    def vector(self, demand: Floats, flows: Flows) -> Floats:
        """Steps by flows."""
        joined = np.hstack([demand, flows.units, flows.discharge - flows.charge, flows.lines])
        for inward, (outward, ratio) in self.links.items():
            joined[:, inward] -= joined[:, outward] * ratio
            joined[:, outward] = 0.0
        return joined

    def unit_flows(self, flows: Floats) -> Floats:
        """Undo `vector` for the units: samples by units, with each link's ways apart again."""
        flows = flows.copy()
        for inward, (outward, ratio) in self.links.items():
            flows[:, outward] = np.maximum(-flows[:, inward], 0.0) / ratio
            flows[:, inward] = np.maximum(flows[:, inward], 0.0)
        return flows[:, self.units]

    def at(self, flows: Floats, step: int | None = None) -> tuple[Matrix, Floats]:
        """Return the balance rows and each meter's ratio at an operating point.

        The rows are one per node, then one per loop of lines. Part load changes input ratios,
        and a line's direction decides which end bears its loss.
        Ratios that vary are those of `step`.
        """
        balance, ratios, at = self._entries.copy(), self.ratios.copy(), self.network.node_index
        for index, unit in enumerate(self.network.units, start=self.units.start):
            for node, factors in unit.factors.items() if step is not None else ():
                balance[at[node], index] *= float(factors[step])
                ratios[self.meters_at(index, node)] *= factors[step]
            if unit.opposite and index in self.links and flows[index] < 0:
                balance[at[str(unit.input)], index] = -1 / self.links[index][1]
            if unit.part_load and unit.input and flows[index] > 0:
                extra = float(unit.extra_input(flows[index])) / flows[index]
                balance[at[unit.input], index] -= extra
                ratios[self.meters_at(index, unit.input)] += extra
        for index, line in enumerate(self.network.lines, start=self.lines.start):
            if flows[index] < 0:
                balance[at[line.start], index], balance[at[line.end], index] = line.loss - 1.0, 1.0
        return self._matrix(balance, *self._nominal.shape), ratios

    def _matrix(self, entries: _Entries, rows: int, columns: int) -> Matrix:
        places = tuple(np.array(list(entries), dtype=int).reshape(-1, 2).T)
        values = np.array(list(entries.values()), dtype=float)
        if self.large:
            return sparse.csr_array((values, places), shape=(rows, columns))
        matrix = np.zeros((rows, columns))
        matrix[places] = values
        return matrix

    def _balance_rows(self) -> tuple[_Entries, Floats]:
        """The rows, and the constant that phase shifters add to each."""
        network, at = self.network, self.network.node_index
        loops = network.short_loops() if self.large else network.loops()
        outward = {outward for outward, _ in self.links.values()}
        rows: _Entries = {}
        for index, demand in enumerate(network.demands):
            rows[at[demand.node], index] = -1.0
        for index, unit in enumerate(network.units, start=self.units.start):
            for node, ratio in unit.ports.items():
                rows[at[node], index] = 0.0 if index in outward else ratio
        for index, store in enumerate(network.stores, start=self.stores.start):
            rows[at[store.node], index] = 1.0
        for index, line in enumerate(network.lines, start=self.lines.start):
            rows[at[line.start], index], rows[at[line.end], index] = -1.0, 1.0 - line.loss
        shifts = np.zeros(len(network.nodes) + len(loops))
        for k, loop in enumerate(loops, start=len(network.nodes)):
            largest = max(abs(network.lines[index].reactance) for index in loop) or 1.0
            for index, sign in loop.items():
                rows[k, self.lines.start + index] = sign * network.lines[index].reactance / largest
                shifts[k] += sign * network.lines[index].shift / largest
        return rows, shifts

    def _scales(self, peak: Floats) -> Floats:
        """Each flow's full scale: its rating, or where it has no real one, what it can meet."""
        network = self.network
        scale = 1.25 * peak
        capacity = np.array([max(abs(u.capacity), abs(u.minimum)) for u in network.units])
        scale[self.units] = np.minimum(capacity, 100 * max(peak.max(), 1e-6))
        for inward, (outward, _) in self.links.items():
            scale[inward], scale[outward] = max(scale[inward], scale[outward]), 0.0
        # The largest demand or unit at each node.
        others = np.where(np.arange(self.size) < self.stores.start, scale, 0.0)
        at_node = dense((abs(self._nominal) * others).max(axis=1))
        for index, store in enumerate(network.stores, start=self.stores.start):
            beside = max(at_node[network.node_index[store.node]], scale[index])
            limit = max(store.limits(network.step_h))
            rated = np.isfinite(store.charge_limit + store.discharge_limit)
            scale[index] = limit if rated else min(limit, beside)
        largest = max(peak[self.lines].max(initial=0.0), 1.0)
        for index, line in enumerate(network.lines, start=self.lines.start):
            unrated = max(scale[index], largest / 10)
            scale[index] = line.rating if line.rating < 20 * largest else unrated
        return scale

    def _places(self) -> list[_Point]:
        network, points = self.network, []
        parts = (*network.demands, *network.units, *network.stores, *network.lines)
        place = {part: index for index, part in enumerate(parts)}
        for point in meter_points(network):
            part, index = point.part, place[point.part]
            ratio = abs(part.ports[point.node]) if isinstance(part, Unit) else 1.0
            full_scale = self.scale[index] * ratio
            if isinstance(part, Storage) and point.kind == "level":
                index, full_scale = self.size + index - self.stores.start, part.capacity
            points.append(
                _Point(point.name, point.kind, point.node, point.unit, index, ratio, full_scale)
            )
        return points

    def _meters(self, metering: Metering, protected: np.ndarray) -> Meters:
        network, points = self.network, self._points
        readout: _Entries = {}
        accrual: _Entries = {}
        for row, point in enumerate(points):
            if point.index < self.size:
                readout[row, point.index] = point.ratio
            else:
                flow = point.index - self.size + self.stores.start
                for meter in self.meters_at(flow, point.node):
                    accrual[row, meter] = -1 / HOUR_S
        carriers = [node.carrier for node in network.nodes]
        carriers += ["electricity"] * (len(self.phase_shifts) - len(carriers))
        nodes = [network.node(point.node) for point in points]
        return Meters(
            tuple(point.name for point in points),
            tuple(node.carrier for node in nodes),
            tuple(point.unit for point in points),
            tuple(point.kind for point in points),
            metering.noise_floor * np.array([point.full_scale for point in points]),
            metering.noise,
            protected,
            Physics(
                self._matrix(readout, len(points), self.size),
                self._nominal,
                tuple(carriers),
                self._matrix(accrual, len(points), len(points)),
            ),
        )
