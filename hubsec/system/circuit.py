"""A case's electric grid as AC power flow and state estimation see it, and its possible meters.

Quantities are per unit on 100 MW. Readings are in MW, Mvar and per unit of voltage.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from hubsec.support import Bools, Floats, Ints

Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]

REACTIVE, VOLTAGE = ".reactive", ".voltage"  # how the names of AC meters end


class Branches(NamedTuple):
    """By line: a pi section behind an ideal transformer at its start. Angles are in radians."""

    start: Ints
    end: Ints
    resistance: Floats
    reactance: Floats
    charging: Floats
    conductance: Floats
    tap: Floats
    shift: Floats
    dc_reactance: Floats
    dc_shift: Floats
    dc_loss: Floats

    def admittances(self) -> tuple[Complexes, Complexes, Complexes, Complexes]:
        """Y_ff, Y_ft, Y_tf and Y_tt, which give the currents into the two ends."""
        series = np.asarray(1 / (self.resistance + 1j * self.reactance), dtype=complex)
        own = series + (self.conductance + 1j * self.charging) / 2
        ratio = self.tap * np.exp(1j * self.shift)
        return own / self.tap**2, -series / ratio.conj(), -series / ratio, own

    def off_by(self, share: float, rng: np.random.Generator) -> "Branches":
        """With each resistance, reactance and charging changed at random, by up to this share."""
        r, x, b = 1 + share * rng.uniform(-1, 1, (3, len(self.start)))
        return self._replace(
            resistance=self.resistance * r,
            reactance=self.reactance * x,
            dc_reactance=self.dc_reactance * x,
            charging=self.charging * b,
        )


class Terms(NamedTuple):
    """Each quantity is a sum of terms, `factor * reading`.

    The factor is `forward` or, for a negative reading, `backward`. They differ where a hub's
    meter is behind its transformer.
    """

    quantity: Ints
    meter: Ints
    forward: Floats
    backward: Floats


class Passive(NamedTuple):
    """Meters that read `size * V^2` at a `bus`: a shunt's, or that of a unit with no capacity."""

    bus: Ints
    size: Floats


class Quantities(NamedTuple):
    """Where each kind stands among the quantities that follow from the state."""

    line_p: slice
    line_q: slice
    bus_p: slice
    bus_q: slice
    voltage: slice
    passive: slice


@dataclass(frozen=True, eq=False)
class Circuit:
    """The buses that lines join, with all that is connected to them.

    A device is a demand, unit or store, and goes by the name of its meter. `reference` holds one
    bus of each island, whose angle is given. `full_scale` is by meter.
    """

    buses: tuple[str, ...]
    lines: tuple[str, ...]
    devices: tuple[str, ...]
    branches: Branches
    shunt_conductance: Floats
    shunt_susceptance: Floats
    terms: Terms
    passive: Passive
    reference: Ints
    reference_angle: Floats
    full_scale: Floats

    @cached_property
    def meters(self) -> tuple[str, ...]:
        """Active power at the devices and lines, reactive power at the same, then voltages."""
        active = (*self.devices, *(f"line.{name}" for name in self.lines))
        return (*active, *(n + REACTIVE for n in active), *(bus + VOLTAGE for bus in self.buses))

    @property
    def active(self) -> int:
        """The number of active power meters, and so how far on each one's reactive twin stands."""
        return len(self.devices) + len(self.lines)

    @cached_property
    def quantities(self) -> Quantities:
        sizes = [len(self.lines)] * 2 + [len(self.buses)] * 3 + [len(self.passive.bus)]
        ends = np.cumsum([0, *sizes]).tolist()
        return Quantities(*map(slice, ends, ends[1:]))

    @cached_property
    def quantity_bus(self) -> Ints:
        """The bus at which each quantity is measured."""
        start, buses = self.branches.start, np.arange(len(self.buses))
        return np.concatenate([start, start, buses, buses, buses, self.passive.bus])

    @cached_property
    def meter_bus(self) -> Ints:
        buses = np.zeros(len(self.meters), dtype=np.int64)
        buses[self.terms.meter[::-1]] = self.quantity_bus[self.terms.quantity[::-1]]
        return buses

    def adjacency(self, closed: Bools | slice = slice(None)) -> sparse.csr_array:
        """Buses by buses: 1 or more where one of the `closed` lines joins them."""
        ends, count = (self.branches.start[closed], self.branches.end[closed]), len(self.buses)
        one_way = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
        return one_way + one_way.T

    def islands(self, closed: Bools | slice = slice(None)) -> Ints:
        """For each bus, the position of its island's bus in `reference`; -1 if it is cut off."""
        count, labels = connected_components(self.adjacency(closed), directed=False)
        position = np.full(count, -1)
        position[labels[self.reference]] = np.arange(len(self.reference))
        return np.asarray(position[labels])

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Lines by buses: 1 at the start, and -1 at the end."""
        buses = sparse.eye_array(len(self.buses), format="csr")
        return buses[self.branches.start] - buses[self.branches.end]

    @cached_property
    def no_load_angles(self) -> Floats:
        """The angles that phase shifts alone cause, from which Newton's method sets out."""
        branches, angles = self.branches, np.zeros(len(self.buses))
        angles[self.reference] = self.reference_angle
        ends = list(zip(branches.start.tolist(), branches.end.tolist(), strict=True))
        drop = dict(zip(ends, branches.shift, strict=True))
        drop |= {(end, start): -shift for (start, end), shift in drop.items()}
        adjacency = self.adjacency()
        for root in self.reference:
            order, parents = breadth_first_order(adjacency, root)
            for bus in order[1:].tolist():
                angles[bus] = angles[parents[bus]] - drop[parents[bus], bus]
        # A phase shifter in a loop leaves a gap, which the loop's lines share.
        gaps = np.angle(np.exp(1j * (branches.shift - self.incidence @ angles)))
        weights = 1 / np.maximum(np.hypot(branches.resistance, branches.reactance), 1e-6)
        return np.asarray(angles + self.dc_angles(self.incidence.T @ (weights * gaps), weights))

    def dc_angles(self, injections: Floats, susceptances: Floats) -> Floats:
        """DC power flow: the angles from the references that these injections cause."""
        free = np.setdiff1d(np.arange(len(self.buses)), self.reference)
        ends = self.incidence[:, free]
        laplacian = (ends.T @ sparse.diags_array(susceptances) @ ends).tocsc()
        angles = np.zeros(len(self.buses))
        angles[free] = splu(laplacian).solve(injections[free])
        return angles

    def stored(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {k: v._asdict() if hasattr(v, "_asdict") else v for k, v in values.items()}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Circuit":
        names = {key: tuple(map(str, stored[key])) for key in ("buses", "lines", "devices")}
        tables = {"branches": Branches, "terms": Terms, "passive": Passive}
        values: dict[str, Any] = stored | names | {k: t(**stored[k]) for k, t in tables.items()}
        circuit = cls(**values)
        circuit._check()
        return circuit

    def _check(self) -> None:
        """Compiled code does not check its indices, so those from a file are checked here."""
        buses, branches, terms = len(self.buses), self.branches, self.terms
        lengths = (
            (branches, len(self.lines)),
            (terms, len(terms.meter)),
            (self.passive, len(self.passive.bus)),
            ((self.shunt_conductance, self.shunt_susceptance), buses),
            ((self.reference, self.reference_angle), len(self.reference)),
            ((self.full_scale,), len(self.meters)),
        )
        indices = (
            *((each, buses) for each in (branches.start, branches.end, self.passive.bus)),
            (self.reference, buses),
            (terms.quantity, self.quantities.passive.stop),
            (terms.meter, len(self.meters)),
        )
        whole = all(a.shape == (n,) and np.isfinite(a).all() for group, n in lengths for a in group)
        inside = all(a.dtype == np.int64 and ((a >= 0) & (a < n)).all() for a, n in indices)
        if not (whole and inside) or (self.islands() < 0).any():
            raise ValueError("the grid's arrays do not fit")
