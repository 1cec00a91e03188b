"""A case as general parts over one timeline."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hubsec.support import Floats, Ints
from hubsec.system.parts import Branch, Device, Load, Node, Part, Peaks, Storage, Unit

PartKind: TypeAlias = Literal["nodes", "units", "stores", "demands", "lines"]


@dataclass(frozen=True)
class ReserveRules:
    """How reserve is held. Without a `shortfall_cost` the requirement must be met."""

    response_h: float = 0.0
    down_ratio: float = 0.0
    stores: bool = False
    shortfall_cost: float | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """A case over one timeline, as general parts. All computation starts from this."""

    name: str
    time: pd.DatetimeIndex
    step_h: float
    nodes: tuple[Node, ...]
    units: tuple[Unit, ...]
    stores: tuple[Storage, ...]
    demands: tuple[Load, ...]
    lines: tuple[Branch, ...]
    reserve: Floats | None = None
    reserve_rules: ReserveRules = ReserveRules()
    peaks: Peaks | None = None
    allowances: dict[str, float] = field(default_factory=dict)  # the most that units give in all

    @property
    def steps(self) -> int:
        return len(self.time)

    @property
    def steps_are_tied(self) -> bool:
        """Whether what is best in one step can depend on another."""
        held = any(unit.switching or unit.ramp_per_h for unit in self.units)
        return bool(held or self.stores or self.peaks or self.allowances)

    def parts(self) -> Iterator[Part]:
        for group in (self.nodes, self.units, self.stores, self.demands, self.lines):
            yield from group

    def names(self, kind: PartKind) -> list[str]:
        return [part.name for part in getattr(self, kind)]

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node.name: index for index, node in enumerate(self.nodes)}

    @cached_property
    def areas(self) -> dict[str, str]:
        """Each node's balancing area, named by the first of the nodes that lines join it to."""
        at, count = self.node_index, len(self.nodes)
        ends = [at[line.start] for line in self.lines], [at[line.end] for line in self.lines]
        joined = sparse.coo_array((np.ones(len(self.lines)), ends), shape=(count, count))
        labels, first = connected_components(joined, directed=False)[1], dict[int, str]()
        return {
            n.name: first.setdefault(k, n.name) for n, k in zip(self.nodes, labels, strict=True)
        }

    @cached_property
    def devices(self) -> dict[str, Device]:
        everything: tuple[Device, ...] = (*self.units, *self.stores, *self.lines)
        return {part.name: part for part in everything}

    @cached_property
    def connections(self) -> list[tuple[int, int]]:
        """For each connection that can export, where its two directions stand among the units."""
        at = {unit.name: index for index, unit in enumerate(self.units)}
        return [(at[u.name], at[u.seller]) for u in self.units if u.seller and u.seller in at]

    @cached_property
    def generator_pairs(self) -> list[tuple[int, int]]:
        """The same for two generators at one bus that may stand for a connection."""
        plain = [(k, unit) for k, unit in enumerate(self.units) if unit.may_be_grid]
        sellers = [(k, unit) for k, unit in plain if unit.capacity <= 0 and unit.minimum < 0]
        buyers = [(k, unit) for k, unit in plain if unit.capacity > 0]
        return [(a, b) for a, one in buyers for b, other in sellers if one.output == other.output]

    @cached_property
    def metered_units(self) -> list[Unit]:
        """A two-way link or connection is one signed flow, under the name of its inward unit."""
        sellers = {unit.seller for unit in self.units}
        outward = {u.name for u in self.units if u.opposite and u.name < u.opposite}
        return [unit for unit in self.units if unit.name not in sellers | outward]

    @staticmethod
    def home(part: Device) -> str:
        """The node in whose carrier a device is rated."""
        if isinstance(part, Unit):
            return part.output
        return part.node if isinstance(part, Storage) else part.start

    def node(self, name: str) -> Node:
        return self.nodes[self.node_index[name]]

    @cached_property
    def demand(self) -> Floats:
        """Steps by demands."""
        return np.array([each.rate for each in self.demands]).reshape(-1, self.steps).T

    @cached_property
    def node_demand(self) -> Floats:
        """Steps by nodes."""
        total = np.zeros((self.steps, len(self.nodes)))
        for each in self.demands:
            total[:, self.node_index[each.node]] += each.rate
        return total

    def with_demand(self, demand: Floats) -> "Network":
        """Return the same network with other demands, given as steps by demands."""
        pairs = zip(self.demands, demand.T, strict=True)
        return replace(self, demands=tuple(Load(old.name, old.node, new) for old, new in pairs))

    def window(self, first: int, last: int) -> "Network":
        """Return steps `first` to `last - 1`. Initial states stay as they are."""
        return self.at(slice(first, last))

    def at(self, span: slice | Ints) -> "Network":
        """Return the network over some of its steps."""
        peaks = self.peaks
        return replace(
            self,
            time=self.time[span],
            units=tuple(unit.with_series(lambda values: values[span]) for unit in self.units),
            peaks=peaks and replace(peaks, groups=peaks.groups[span], prices=peaks.prices[span]),
            demands=tuple(Load(each.name, each.node, each.rate[span]) for each in self.demands),
            reserve=None if self.reserve is None else self.reserve[span],
        )

    def without_exchange(self) -> "Network":
        """Return the network with every link between two parties shut."""
        return replace(
            self,
            units=tuple(
                unit if unit.tariff is None else replace(unit, available=np.zeros(self.steps))
                for unit in self.units
            ),
        )

    def loops(self) -> list[dict[int, float]]:
        """Return independent loops of electric lines, each as index to direction (1 or -1)."""
        return list(self._tree_loops().values())

    def short_loops(self) -> list[dict[int, float]]:
        """Return as many loops, but with fewer lines, so that their equations are sparser.

        Each line outside the trees is closed by the shortest way back over the trees and over
        those lines that were closed before it.
        """
        tree_loops, loops = self._tree_loops(), []
        in_trees = (k for k, line in enumerate(self.lines) if line.electric and k not in tree_loops)
        neighbours = self._neighbours(in_trees)
        for index in sorted(tree_loops, key=lambda k: len(tree_loops[k])):
            line = self.lines[index]
            ways: dict[str, dict[int, float]] = {line.end: {index: 1.0}}
            queue = [line.end]
            for here in queue:
                for other, there, direction in neighbours[here]:
                    if there not in ways:
                        ways[there] = ways[here] | {other: direction}
                        queue.append(there)
                if line.start in ways:
                    break
            loops.append(ways[line.start])
            neighbours[line.start].append((index, line.end, 1.0))
            neighbours[line.end].append((index, line.start, -1.0))
        return loops

    def _neighbours(self, lines: Iterable[int]) -> dict[str, list[tuple[int, str, float]]]:
        """For each node, those of `lines` that meet it, with their far ends and directions."""
        neighbours: dict[str, list[tuple[int, str, float]]] = {node.name: [] for node in self.nodes}
        for index in lines:
            line = self.lines[index]
            neighbours[line.start].append((index, line.end, 1.0))
            neighbours[line.end].append((index, line.start, -1.0))
        return neighbours

    def _tree_loops(self) -> dict[int, dict[int, float]]:
        """The loop that each electric line outside the breadth-first trees closes."""
        wires = [index for index, line in enumerate(self.lines) if line.electric]
        neighbours = self._neighbours(wires)
        paths: dict[str, dict[int, float]] = {}
        for root in sorted(neighbours, key=lambda name: -len(neighbours[name])):
            if root in paths:
                continue
            paths[root], queue = {}, [root]
            for here in queue:
                for index, there, direction in neighbours[here]:
                    if there not in paths:
                        paths[there] = paths[here] | {index: direction}
                        queue.append(there)
        loops = {}
        for index in wires:
            out, back = paths[self.lines[index].start], paths[self.lines[index].end]
            if index not in out and index not in back:
                loop = {i: sign for i, sign in out.items() if i not in back} | {index: 1.0}
                loops[index] = loop | {i: -sign for i, sign in back.items() if i not in out}
        return loops
