"""Where a network's meters sit, what they are called, and how accurate they are meant to be."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from hubsec.system.definition import Definition, Name, Share
from hubsec.system.network import Network
from hubsec.system.parts import Device, Load


class Metering(Definition):
    """The meters of a simulated plant.

    Parameters
    ----------
    sample_s : float, optional
        The time between readings, in seconds.
    noise : float, optional
        The deviation of a meter's noise, as a share of its reading.
    noise_floor : float, optional
        The least deviation, as a share of full scale.
    include, exclude : list of str, optional
        Which meters there are. In a name, * stands for any text.
    voltage_noise : float, optional
        That of voltage meters; by default `noise`.
    """

    sample_s: Annotated[float, Field(strict=True, ge=0.01, le=86400)] = 1.0
    noise: Share = 0.01
    noise_floor: Annotated[float, Field(strict=True, ge=1e-6, le=1)] = 0.002
    include: tuple[Name, ...] = ("*",)
    exclude: tuple[Name, ...] = ()
    voltage_noise: Annotated[float, Field(strict=True, ge=1e-6, le=1)] | None = None


@dataclass(frozen=True)
class MeterPoint:
    """A place for a meter: what `part` exchanges with `node`, or a store's level.

    The kind is "demand", "unit", "store", "level" or "line".
    """

    name: str
    kind: str
    part: Load | Device
    node: str
    unit: str


def meter_points(network: Network) -> Iterator[MeterPoint]:
    """Every meter that a network can have. A line is metered at its start."""

    def point(name: str, kind: str, part: Load | Device, node: str) -> MeterPoint:
        unit = network.node(node).unit
        return MeterPoint(name, kind, part, node, amount_unit(unit) if kind == "level" else unit)

    for demand in network.demands:
        yield point(demand.name, "demand", demand, demand.node)
    for unit in network.metered_units:
        # One meter for each carrier that the unit touches.
        ports = {network.node(node).carrier: node for node in reversed(unit.ports)}
        for carrier, node in reversed(ports.items()):
            name = unit.name if len(ports) == 1 else f"{unit.name}.{carrier}"
            yield point(name, "unit", unit, node)
    for store in network.stores:
        yield point(f"{store.name}.flow", "store", store, store.node)
        yield point(f"{store.name}.level", "level", store, store.node)
    for line in network.lines:
        yield point(f"{'line' if line.electric else 'pipe'}.{line.name}", "line", line, line.start)


def amount_unit(rate_unit: str) -> str:
    """The unit of what a flow amounts to in an hour."""
    return rate_unit.removesuffix("/h") if rate_unit.endswith("/h") else f"{rate_unit}h"
