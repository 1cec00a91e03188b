"""Lines and transformers as pi sections, and the islands that they form."""

import cmath
import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

from hubsec.formats.networks.rows import UNLIMITED, Entry
from hubsec.system.grid import BASE_MW

K = TypeVar("K", bound=Hashable)


@dataclass(frozen=True)
class PiSection:
    """A pi section, per unit on 100 MW, behind an ideal transformer at its start.

    Half of the `shunt` admittance is at each end. `dc_reactance` is by default x times the tap.
    """

    name: str
    start: str
    end: str
    impedance: complex
    shunt: complex = 0j
    tap: float = 1.0
    shift_deg: float = 0.0
    rating_mw: float = math.inf
    dc_reactance: float | None = None

    def from_t_model(self) -> "PiSection":
        """The same two-port, if `shunt` really sits between two halves of the impedance."""
        factor = 1 + self.impedance * self.shunt / 4  # the star-delta transform
        return replace(self, impedance=self.impedance * factor, shunt=self.shunt / factor)

    def drawn_if_shorted(self) -> complex:
        """What it draws at 1 p.u., in MW and Mvar, if both ends are at one bus."""
        mismatch = abs(1 / cmath.rect(self.tap, math.radians(self.shift_deg)) - 1) ** 2
        circulating = mismatch / self.impedance if mismatch else 0j
        return (circulating + self.shunt / 2 * (1 + self.tap**-2)).conjugate() * BASE_MW

    def entry(self) -> Entry:
        reactance = self.impedance.imag
        for_dc = reactance * self.tap if self.dc_reactance is None else self.dc_reactance
        line: Entry = {"name": self.name, "from_bus": self.start, "to_bus": self.end}
        line["reactance_pu"] = for_dc
        with_defaults = {
            "resistance_pu": (self.impedance.real, 0.0),
            "charging_pu": (self.shunt.imag, 0.0),
            "conductance_pu": (self.shunt.real, 0.0),
            "tap": (self.tap, 1.0),
            "shift_deg": (self.shift_deg, 0.0),
            "ac_reactance_pu": (reactance, for_dc),
            "rating_mw": (min(self.rating_mw, UNLIMITED), UNLIMITED),
        }
        return line | {
            key: value for key, (value, usual) in with_defaults.items() if value != usual
        }


def magnetising(loss: float, current: float) -> complex:
    """A transformer's shunt admittance, from its no-load loss and current in per unit."""
    return complex(loss, -math.sqrt(max(current**2 - loss**2, 0.0)))


def islands(nodes: Iterable[K], edges: Iterable[tuple[K, K]]) -> dict[K, K]:
    """For each node, the first of the `nodes` that the edges join it to."""
    neighbours: dict[K, list[K]] = {node: [] for node in nodes}
    for one, other in edges:
        neighbours[one].append(other)
        neighbours[other].append(one)
    first: dict[K, K] = {}
    for root in neighbours:
        queue = [root]
        for node in queue:
            if node not in first:
                first[node] = root
                queue += neighbours[node]
    return first
