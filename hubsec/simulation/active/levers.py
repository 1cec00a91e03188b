"""What a case lets an active defence move, and how the other flows follow."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from hubsec.errors import InputError
from hubsec.estimation.probes import Probes
from hubsec.optimize.sparse import Matrix, dense, least_change
from hubsec.simulation.active.settings import Active
from hubsec.simulation.wiring import Wiring
from hubsec.support import Floats
from hubsec.system.parts import Branch, Storage, Unit

_PARTNERS = 10  # for each area: the smallest devices, whose meters show the least move
_STIFF = 1e4  # the weight of a flow that follows by itself, against the largest full scale
_SLACK = 1e-8


class Levers:
    """The levers of `Probes` on the case's `wiring`. Each belongs to the flow in `device`.

    `followers` are the flows that no one sets: lines, links, tanks, and an area's only supply.
    """

    def __init__(self, wiring: Wiring, movable: Mapping[str, float], active: Active) -> None:
        self.wiring, network = wiring, wiring.network
        self._parts = dict(enumerate(network.devices.values(), start=wiring.units.start))
        second_ways = {outward for outward, _ in wiring.links.values()}
        area = {
            index: network.areas[network.home(part)]
            for index, part in self._parts.items()
            if not isinstance(part, Branch) and not getattr(part, "weather", None)
            if wiring.scale[index] and index not in second_ways
        }
        suppliers = Counter(area.values())
        self.followers = np.zeros(wiring.size, dtype=bool)
        self.followers[wiring.lines] = True
        for index, home in area.items():
            tank = getattr(self._parts[index], "lossless", False)
            self.followers[index] = tank or index in wiring.links or suppliers[home] == 1

        shifted = [index for index in area if not self.followers[index]]
        # Where several units could make up for a move, each is told its portion.
        crowded = {home for home, count in Counter(area[i] for i in shifted).items() if count > 2}
        shares = (
            self._shares(area, shifted, crowded) if "participation" in active.moving_target else []
        )
        areas = list(dict.fromkeys(home for _, home in shares))
        regulators = [i for i in area if area[i] in areas and self._regulates(i)]
        moved = [
            index
            for index, part in self._parts.items()
            if part.name in movable and self._meter(index) >= 0
        ]
        if not (shifted and active.watermark) and not shares and not moved:
            raise InputError("active: the case has no device that these probes could move")
        self.device = np.array([*shifted, *(index for index, _ in shares), *moved], dtype=int)
        self.sensed = np.array([*regulators, *moved], dtype=int)
        self.ranges = np.array([movable[self._parts[i].name] for i in moved])
        self.area_nodes = np.array([network.node_index[home] for home in areas], dtype=int)
        self._first_moved = len(shifted) + len(shares)
        # The other levers come with shifts that balance them.
        self._alone = (
            [False] * len(shifted) + [a not in crowded for _, a in shares] + [True] * len(moved)
        )
        told = [shifted.index(i) if i in shifted and area[i] in crowded else -1 for i in regulators]
        local = wiring.metered == self.device[len(shifted) :, None]
        local[len(shares) :] = True
        fixed = np.isin(wiring.metered, shifted) & (wiring.metered != self.device[:, None])
        fixed[self._alone] = False

        balance = wiring.at(np.zeros(wiring.size))[0]
        self.injected, self.direct = self._conversions(balance.shape[0])
        weights = np.zeros(wiring.size)
        weights[shifted] = wiring.scale[shifted] * (np.array(shifted) < wiring.stores.start)
        self.probes = Probes(
            self._names(shifted, shares, moved, dict(zip(regulators, told, strict=True)), areas),
            self.effects(wiring, self.response(balance, weights)),
            len(shifted),
            np.array([areas.index(home) for _, home in shares], dtype=int),
            np.array([areas.index(area[index]) for index in regulators], dtype=int),
            np.array(told, dtype=int),
            np.array([self._meter(index) for index in self.sensed.tolist()], dtype=int),
            local,
            fixed,
        )

    def _meter(self, index: int) -> int:
        """The meter that reads a flow itself, or -1."""
        home = self.wiring.network.home(self._parts[index])
        return next(iter(self.wiring.meters_at(index, home)), -1)

    def _verb(self, index: int) -> str:
        return "reactance" if isinstance(self._parts[index], Branch) else "ratio"

    def _flexible_load(self, index: int, area: dict[int, str]) -> str | None:
        """The area that a unit draws from, if a tank takes up what it makes."""
        unit, network = self._parts[index], self.wiring.network
        tanks = {area[i] for i in area if self.followers[i] and isinstance(self._parts[i], Storage)}
        if isinstance(unit, Unit) and unit.input and area[index] in tanks:
            return network.areas[unit.input]
        return None

    def _regulates(self, index: int) -> bool:
        held = isinstance(part := self._parts[index], Storage) and not part.lossless
        return not held and self._meter(index) >= 0

    def _shares(
        self, area: dict[int, str], shifted: list[int], crowded: set[str]
    ) -> list[tuple[int, str]]:
        """The devices that may take a share of an area's regulation, each with that area."""
        network, found = self.wiring.network, []
        # A hub's device can also serve the grid that its link draws from.
        behind = {
            (area[index], network.areas[str(part.input)])
            for index, part in self._parts.items()
            if index in area and isinstance(part, Unit) and part.opposite
        }
        for home in dict.fromkeys(network.areas[demand.node] for demand in network.demands):
            regulators = {i for i in area if area[i] == home and self._regulates(i)}
            able = [
                index
                for index in shifted
                if area[index] == home
                or (area[index], home) in behind
                or (home == self._flexible_load(index, area) and home not in crowded)
                if self._meter(index) >= 0 and regulators - {index}
            ]
            found += [
                (i, home) for i in sorted(able, key=self.wiring.scale.__getitem__)[:_PARTNERS]
            ]
        return found

    def _names(
        self,
        shifted: list[int],
        shares: list[tuple[int, str]],
        moved: list[int],
        regulators: dict[int, int],
        areas: list[str],
    ) -> tuple[str, ...]:
        name = {index: part.name for index, part in self._parts.items()}
        pairs = [f"{name[index]}@{home}" for index, home in shares]
        return (
            *(f"probe.shift.{name[index]}" for index in shifted),
            *(f"probe.share.{pair}" for pair in pairs),
            *(f"probe.{self._verb(index)}.{name[index]}" for index in moved),
            *(f"probe.{end}.{pair}" for end in ("lowest", "highest") for pair in pairs),
            *(f"probe.weight.{name[index]}" for index in regulators),
            *(f"probe.portion.{name[index]}" for index, shift in regulators.items() if shift >= 0),
            *(f"probe.reference.{home}" for home in areas),
            "probe.tick",
        )

    def _conversions(self, rows: int) -> tuple[Floats, Floats]:
        """What a CHP's changed ratio adds to the balances, and to its own meters, for each lever.

        Its heat and its total efficiency stay as they are.
        """
        wiring = self.wiring
        injected = np.zeros((len(self.device), rows))
        direct = np.zeros((len(self.device), len(wiring.meters)))
        for lever, index in list(enumerate(self.device.tolist()))[self._first_moved :]:
            if isinstance(unit := self._parts[index], Unit):
                _, fuel, power = unit.ports
                burned = unit.ports[fuel] / (1 + unit.ports[power])
                for node, ratio in ((power, 1.0), (fuel, burned)):
                    injected[lever, wiring.network.node_index[node]] = ratio * unit.ports[power]
                    direct[lever, wiring.meters_at(index, node)] = abs(ratio) * unit.ports[power]
        return injected, direct

    def gaps(self, balance: Matrix) -> Floats:
        """Levers by balance rows: what a move of 1 adds to each, before any other flow follows."""
        gaps = dense(balance[:, self.device]).T.copy()
        # A line's reactance is in its loops alone, and a ratio in no column at all.
        gaps[self._first_moved :, : len(self.wiring.network.nodes)] = 0.0
        return np.asarray(gaps + self.injected)

    def response(self, balance: Matrix, weights: Floats, *, every: bool = False) -> Floats:
        """Levers by flows, where the units that regulate have these `weights`.

        A device takes no part in making up for its own move, unless shifts balance that move. With
        `every`, it never does.
        """
        largest = self.wiring.scale.max()
        weights = np.where(self.followers, _STIFF * largest, weights)
        slack, gaps = np.full(balance.shape[0], _SLACK), self.gaps(balance)
        response = least_change(balance, weights, slack)(gaps.T).T.copy()
        for lever in np.flatnonzero(np.logical_or(self._alone, every)):
            if weights[index := self.device[lever]] and not self.followers[index]:
                others = np.where(np.arange(len(weights)) == index, 0.0, weights)
                response[lever] = least_change(balance, others, slack)(gaps[lever])
        response[range(self._first_moved), self.device[: self._first_moved]] += 1.0
        return np.asarray(response)

    def effects(self, wiring: Wiring, response: Floats) -> Floats:
        """Levers by meters, on the case's wiring or the true one."""
        assert wiring.meters.physics
        return np.asarray((wiring.meters.physics.readout @ response.T).T + self.direct)
