"""The equations that a case puts on a set of meters, with the unmetered flows eliminated.

There is one variable for each demand, line and store, and for each port of a unit.

    balance:     what enters a node - what leaves it = 0
    conversion:  output - efficiency * input = 0
    loop:        sum of reactance * flow + phase shift = 0
    store:       rate of the level = -flow / efficiency - standing loss * level

A `Bend` marks where a real plant departs from these straight lines.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from hubsec.errors import some
from hubsec.support import Floats
from hubsec.system.metering import MeterPoint
from hubsec.system.network import Network
from hubsec.system.parts import GRID, Branch, Device, Load, Storage, Unit

BendKind: TypeAlias = Literal["conversion", "link", "line", "draw", "store"]
_Variable: TypeAlias = tuple[Load | Device, str]  # the node is given for units only
_ZERO = 1e-9


@dataclass(frozen=True, eq=False)
class Bend:
    """A term `weight * f(flow)`, where the case gives f as `nominal` and the truth is unknown.

    `flow` holds the weights that give that flow from the readings.
    """

    kind: BendKind
    flow: Floats
    rating: float
    weight: float
    nominal: Callable[[Floats], Floats] = np.zeros_like


@dataclass(frozen=True, eq=False)
class Equation:
    """`coefficients @ readings + constant + bends` is 0, or for a store the rate of its level.

    It is a `balance` if no efficiency or reactance enters it. A store's equation has the position
    of its `level` meter. One unit's own conversion has the positions of its (input, output) meters.
    """

    name: str
    coefficients: Floats
    constant: float = 0.0
    bends: list[Bend] = field(default_factory=list)
    balance: bool = False
    level: int | None = None
    converts: tuple[int, int] | None = None


def rating_of(point: MeterPoint) -> float:
    """The largest reading that the case expects of a meter; infinite if it sets no limit."""
    match part := point.part:
        case Load():
            return float(np.abs(part.rate).max())
        case Unit():
            return max(abs(part.capacity), abs(part.minimum)) * abs(part.ports[point.node])
        case Storage() if point.kind == "level":
            return part.capacity
        case Storage():
            return max(part.charge_limit, part.discharge_limit)
    return part.rating


def _backwards(slope: float) -> Callable[[Floats], Floats]:
    return lambda flow: slope * np.minimum(flow, 0.0)


def _part_load(unit: Unit) -> Callable[[Floats], Floats]:
    """For an input: how much of it part load wastes."""
    if not unit.part_load:
        return np.zeros_like
    flows, extras = np.array(unit.part_load).T
    return lambda taken: np.interp(taken, extras - flows * unit.ports[str(unit.input)], extras)


class _Statement:
    """All of a network's equations, over its variables instead of over meters."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._units = network.metered_units
        variables: list[_Variable] = [(u, node) for u in self._units for node in u.ports]
        others: tuple[Load | Device, ...] = (*network.demands, *network.stores, *network.lines)
        variables += [(part, "") for part in others]
        self.index = {variable: k for k, variable in enumerate(variables)}
        self._nodes = {
            node.name: Equation(f"the balance of {node.name}", self.of({}), balance=True)
            for node in network.nodes
        }
        self.equations = list(self._nodes.values())
        for demand in network.demands:
            self._connect(demand.node, (demand, ""), -1.0)
        for store in network.stores:
            self._connect(store.node, (store, ""), 1.0)
        for unit in self._units:
            self._add_unit(unit)
        for line in network.lines:
            self._add_line(line)
        for loop in network.loops():
            self._add_loop([(network.lines[k], sign) for k, sign in loop.items()])

    def of(self, weights: dict[_Variable, float]) -> Floats:
        row = np.zeros(len(self.index))
        row[[self.index[variable] for variable in weights]] = list(weights.values())
        return row

    def _connect(self, node: str, variable: _Variable, weight: float) -> None:
        self._nodes[node].coefficients[self.index[variable]] += weight

    def _add_unit(self, unit: Unit) -> None:
        network, main = self._network, self.of({(unit, unit.output): 1.0})
        for node, ratio in unit.ports.items():
            self._connect(node, (unit, node), math.copysign(1.0, ratio))
        # Fans and pumps draw power at their site, though the case may not say so.
        if (party := network.node(unit.output).party) != GRID and not unit.opposite:
            for site in network.nodes:
                if (site.party, site.carrier) == (party, "electricity"):
                    self._nodes[site.name].bends.append(Bend("draw", main, unit.capacity, 1.0))
        if (source := unit.input) is None:
            return
        taken = -unit.ports[source]
        for node in (node for node in unit.ports if node != source):
            efficiency = unit.ports[node] / taken
            carrier = network.node(node).carrier
            if unit.opposite:
                bend = Bend("link", main, unit.capacity, 1.0, _backwards(efficiency**2 - 1))
            else:
                converts = carrier != network.node(source).carrier or bool(unit.part_load)
                bend = Bend(
                    "conversion" if converts else "link",
                    self.of({(unit, source): 1.0}),
                    unit.capacity * taken,
                    efficiency,
                    _part_load(unit),
                )
            self.equations.append(
                Equation(
                    f"the {carrier} output of {unit.name}",
                    self.of({(unit, node): 1.0, (unit, source): -efficiency}),
                    bends=[bend],
                    converts=(self.index[unit, source], self.index[unit, node]),
                )
            )

    def _line_bend(self, line: Branch, weight: float, loss: float = 0.0) -> Bend:
        return Bend("line", self.of({(line, ""): 1.0}), line.rating, weight, _backwards(loss))

    def _add_line(self, line: Branch) -> None:
        self._connect(line.start, (line, ""), -1.0)
        self._connect(line.end, (line, ""), 1.0 - line.loss)
        # The meter is at the start, so losses show at the end. The case's own `loss` is borne by
        # whichever end receives.
        for node in (line.end, line.start) if line.loss else (line.end,):
            self._nodes[node].bends.append(self._line_bend(line, 1.0, line.loss))

    def _add_loop(self, lines: list[tuple[Branch, float]]) -> None:
        if not (largest := max(abs(line.reactance) for line, _ in lines)):
            return  # nothing decides how ideal conductors share a flow
        weights = {line: sign * line.reactance / largest for line, sign in lines}
        self.equations.append(
            Equation(
                f"the loop of lines {some(line.name for line in weights)}",
                self.of({(line, ""): weight for line, weight in weights.items()}),
                sum(sign * line.shift for line, sign in lines) / largest,
                [self._line_bend(line, weight / 2) for line, weight in weights.items()],
            )
        )


def _eliminate(rows: Floats, unknown: list[int]) -> tuple[Floats, dict[int, int]]:
    """Gauss-Jordan elimination of the `unknown` columns, in place.

    Returns each row as a sum of the original ones, and the row that solves for each unknown. The
    shortest row goes first, which keeps the equations local.
    """
    sums, solved = np.eye(len(rows)), dict[int, int]()
    while True:
        usable = (rows[:, unknown] != 0).any(axis=1)
        usable[list(solved.values())] = False
        if not usable.any():
            return sums, solved
        row = int(np.where(usable, (rows != 0).sum(axis=1), np.inf).argmin())
        column = unknown[int(np.abs(rows[row, unknown]).argmax())]
        factors = rows[:, column] / rows[row, column]
        factors[row], solved[column] = 0.0, row
        others = np.flatnonzero(factors)
        for matrix in (rows, sums):
            before = matrix[others]
            after = before - np.outer(factors[others], matrix[row])
            matrix[others] = np.where(np.abs(after) > _ZERO * np.abs(before), after, 0.0)


def equations_of(network: Network, points: Sequence[MeterPoint]) -> list[Equation]:
    """The equations that tie the meters at `points` together; those of stores come last."""
    stated = _Statement(network)
    reads = np.zeros((len(stated.index), len(points)))  # variables by meters
    for k, point in enumerate(points):
        if point.kind != "level":
            reads[stated.index[point.part, point.node if point.kind == "unit" else ""], k] = 1.0
    metered = reads.any(axis=1)
    rows = np.array([equation.coefficients for equation in stated.equations])
    sums, solved = _eliminate(rows, np.flatnonzero(~metered).tolist())
    flows = reads.copy()  # each variable from the readings, or zeros if they do not settle it
    for column, row in solved.items():
        if np.count_nonzero(rows[row, ~metered]) == 1:
            flows[column] = -rows[row] @ reads / rows[row, column]

    found = []
    for row in (k for k in range(len(rows)) if k not in solved.values() and rows[k].any()):
        parts = [(sums[row, k], stated.equations[k]) for k in np.flatnonzero(sums[row])]
        bends = [
            replace(bend, flow=bend.flow @ flows, weight=bend.weight * weight)
            for weight, part in parts
            for bend in part.bends
        ]
        ends = parts[0][1].converts if len(parts) == 1 else None
        found.append(
            Equation(
                some((part.name for _, part in parts), 3),
                rows[row] @ reads,
                sum(weight * part.constant for weight, part in parts),
                [bend for bend in bends if bend.flow.any()],
                balance=all(part.balance for _, part in parts),
                converts=ends and (int(reads[ends[0]].argmax()), int(reads[ends[1]].argmax())),
            )
        )
    for k, point in enumerate(points):
        if isinstance(store := point.part, Storage) and point.kind == "level":
            flow = flows[stated.index[store, ""]]
            found += [_store_equation(store, flow, k)] if flow.any() else []
    return found


def _store_equation(store: Storage, flow: Floats, level: int) -> Equation:
    coefficients = -flow / store.discharge_efficiency
    coefficients[level] = math.log1p(-store.loss_per_h)
    charging = _backwards(1 / store.discharge_efficiency - store.charge_efficiency)
    bend = Bend("store", flow, max(store.charge_limit, store.discharge_limit), 1.0, charging)
    return Equation(f"the level of {store.name}", coefficients, bends=[bend], level=level)
