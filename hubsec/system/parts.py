"""The five general parts to which every device reduces, with series sampled per step.

Flows are in their carrier's unit (MW, or m3/h for water), amounts in that unit times an hour,
and costs in money per amount.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from hubsec.support import Bools, Floats, Ints

GRID = "grid"  # the party that owns whatever is outside the hubs
_OWN_PLANT = re.compile(
    r"gen|engine|diesel|chp|turbine|motor|cell|hydro|plant|peaker", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Node:
    """A place where one carrier balances. A cost of None forbids that slack."""

    name: str
    carrier: str
    party: str
    unit: str
    unserved_cost: float | None
    spill_cost: float | None
    imbalance_cost: float
    pressure: tuple[float, float] | None = None  # the lowest and highest, in bar


@dataclass(frozen=True)
class Switching:
    """The on/off rules of a unit, and its state before the first step."""

    startup_cost: float = 0.0
    min_up_h: float = 0.0
    min_down_h: float = 0.0
    initially_on: bool = False
    initial_hours: float = math.inf
    shutdown_cost: float = 0.0


@dataclass(frozen=True, eq=False)
class Unit:
    """A source or converter: one flow, which each port injects in a fixed ratio.

    The first port is the main output, with ratio 1; inputs have negative ratios.
    """

    name: str
    kind: str
    ports: dict[str, float]
    capacity: float
    available: Floats
    cost: Floats
    minimum: float = 0.0  # while on
    hourly_cost: float = 0.0  # while on
    square_cost: float = 0.0
    cost_lines: tuple[tuple[float, float], ...] = ()  # (slope, intercept); the highest applies
    part_load: tuple[tuple[float, float], ...] = ()  # (flow, input above the nominal ratio)
    switching: Switching | None = None
    ramp_per_h: float | None = None
    initial_flow: float | None = None
    reserve_cost: float | None = None  # None: offers no reserve
    weather: str | None = None
    opposite: str | None = None  # a unit that must not run at the same time
    cut: Bools | None = None  # the steps in which it is disconnected, and cannot take either
    held: Floats | None = None  # a flow that has been decided already
    tariff: Floats | None = None  # paid for the flow by the receiving party to the sending one
    intake: Floats | None = None  # the share of a negative minimum that is available
    factors: dict[str, Floats] = field(default_factory=dict)  # on ports' ratios, step by step
    seller: str | None = None  # the unit, of negative flow, by which this connection exports

    @property
    def output(self) -> str:
        return next(iter(self.ports))

    @property
    def input(self) -> str | None:
        return next((node for node, ratio in self.ports.items() if ratio < 0), None)

    @property
    def lowest(self) -> float | Floats:
        """The least flow of a unit that is always on: an outage overrides its minimum."""
        least = np.minimum(self.minimum, self.available) if self.minimum > 0 else self.minimum
        least = least if self.intake is None else least * self.intake
        return least if self.cut is None else least * ~self.cut

    @property
    def may_be_grid(self) -> bool:
        """Only its name and its lack of a machine's traits tell a supply from a generator."""
        traits = (
            self.switching,
            self.ramp_per_h,
            self.cost_lines,
            self.square_cost,
            self.hourly_cost,
        )
        plain = self.kind in ("generator", "source") and self.minimum <= 0 and not any(traits)
        return plain and not _OWN_PLANT.search(self.name)

    def ratio(self, node: str) -> float | Floats:
        """What a unit of flow injects at a port, at each step if that varies."""
        return self.ports[node] * self.factors.get(node, 1.0)

    def with_series(self, change: Callable[[Any], Any]) -> "Unit":
        """The unit with each of its series changed, such as cut to a window."""
        series = {key: getattr(self, key) for key in ("available", "cost", "tariff", "intake")}
        changed = {key: change(values) for key, values in series.items() if values is not None}
        factors = {node: change(values) for node, values in self.factors.items()}
        return replace(self, **changed, factors=factors)

    def extra_input(self, flow: Floats) -> Floats:
        """What part load adds to the input at the nominal ratio."""
        if not self.part_load:
            return np.zeros_like(flow)
        flows, extras = zip(*self.part_load, strict=True)
        return np.asarray(np.interp(flow, flows, extras))


@dataclass(frozen=True, eq=False)
class Storage:
    """Anything that holds a carrier over time."""

    name: str
    kind: str
    node: str
    capacity: float
    minimum: float
    initial: float
    final: float  # the least level after the last step
    charge_limit: float = math.inf
    discharge_limit: float = math.inf
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    loss_per_h: float = 0.0
    cost: float = 0.0  # per amount discharged
    shortfall_cost: float | None = None  # makes `final` a priced wish instead of a limit
    # Unless given, the opening level is a variable: reached again at least, exactly, or not at all.
    opening: Literal["given", "cyclic", "closed", "free"] = "given"
    held: Floats | None = None  # a net discharge that has been decided already
    periodic: bool = False  # whether a dispatch of the whole horizon may choose its opening level

    @property
    def lossless(self) -> bool:
        """Whether charging and discharging at once would simply cancel."""
        return self.charge_efficiency == self.discharge_efficiency == 1.0

    def limits(self, hours: float) -> tuple[float, float]:
        """The charge and discharge limits, at most what fills or empties it within `hours`."""
        _, gain, drain = self.dynamics(hours)
        return (
            min(self.charge_limit, self.capacity / gain),
            min(self.discharge_limit, self.capacity / drain),
        )

    def dynamics(self, hours: float) -> tuple[float, float, float]:
        """Return (a, b, c) in `next level = a * level + b * charge - c * discharge`.

        The standing loss is integrated exactly, so that levels do not depend on the step length.
        """
        rate = -math.log1p(-self.loss_per_h)
        held = -math.expm1(-rate * hours) / rate if rate else hours
        return (
            math.exp(-rate * hours),
            held * self.charge_efficiency,
            held / self.discharge_efficiency,
        )


@dataclass(frozen=True, eq=False)
class Load:
    """A withdrawal that the operator does not choose."""

    name: str
    node: str
    rate: Floats


@dataclass(frozen=True, eq=False)
class Peaks:
    """Demand charges on the summed flow of some `units`.

    The steps with one number in `groups`, a month's tariff period, share a peak; 0 is none. Each
    adds its entry of `prices` to what a MW of that peak costs. `reached` has earlier peaks.
    """

    units: tuple[str, ...]
    groups: Ints
    prices: Floats
    reached: dict[int, float] = field(default_factory=dict)

    @cached_property
    def steps(self) -> dict[int, Ints]:
        """Each group's steps, in the order of their first."""
        numbers = dict.fromkeys(self.groups.tolist())
        return {number: np.flatnonzero(self.groups == number) for number in numbers if number}

    def heights(self, drawn: Floats) -> dict[int, float]:
        """Each group's peak, if `drawn` is the units' flow."""
        return {
            number: max(float(drawn[steps].max()), self.reached.get(number, 0.0))
            for number, steps in self.steps.items()
        }


@dataclass(frozen=True)
class Friction:
    """A gas pipe's Weymouth equation, and what can raise or lower the pressure along it."""

    constant: float
    segments: int
    ratio: float
    regulator: bool

    def points(self, capacity: float, *, one_way: bool) -> tuple[Floats, Floats]:
        """The flows between which the equation is taken as straight, and their drops in bar^2.

        Widths of 1, 2, 3, ... give each of n chords the same error in flow, which is at most
        `capacity / (2 n (n + 1))`: 2.5% for four chords each way, and 0.7% for eight one way.
        """
        count = self.segments if one_way else self.segments // 2
        k = np.arange(0 if one_way else -count, count + 1)
        flows = capacity * k * (np.abs(k) + 1) / (count * (count + 1))
        return flows, flows * np.abs(flows) / self.constant**2


@dataclass(frozen=True, eq=False)
class Branch:
    """A line or a pipe. Its flow is what is sent, and is negative if sent from the end.

    If electric, `reactance * flow = angle at start - angle at end - shift`, in radians.
    """

    name: str
    start: str
    end: str
    reactance: float
    shift: float = 0.0
    rating: float = math.inf
    angles: tuple[float, float] = (-math.inf, math.inf)
    loss: float = 0.0  # as a share of what is sent
    electric: bool = True
    one_way: bool = False
    friction: Friction | None = None
    switchable: bool = False

    @property
    def split(self) -> bool:
        """Whether each direction needs a variable of its own."""
        return self.loss > 0 and not self.one_way

    def injections(self, flow: Floats) -> tuple[Floats, Floats]:
        """What the flow adds to the balances at the start and at the end."""
        ahead, back = np.maximum(flow, 0.0), np.maximum(-flow, 0.0)
        return back * (1 - self.loss) - ahead, ahead * (1 - self.loss) - back

    @cached_property
    def limits(self) -> tuple[tuple[float, float], tuple[str, str]]:
        """The lowest and highest flow, and which kind of limit sets each."""
        if self.one_way:
            return (0.0, self.rating), ("direction", "rating")
        low, high = -math.inf, math.inf
        if self.reactance:
            low, high = sorted((angle - self.shift) / self.reactance for angle in self.angles)
        return (max(low, -self.rating), min(high, self.rating)), (
            "angle limit" if low > -self.rating else "rating",
            "angle limit" if high < self.rating else "rating",
        )


Part: TypeAlias = Node | Unit | Storage | Load | Branch
Device: TypeAlias = Unit | Storage | Branch


def rating(part: Device) -> float:
    """The capacity in the case: MW, or MWh for a store."""
    return part.rating if isinstance(part, Branch) else part.capacity
