"""How a true plant differs from its case, and one draw of those differences."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
import scipy  # it loads `signal`, which is slow, on first use
from pydantic import Field, model_validator

from hubsec.system.definition import Definition, NonNegative, Positive
from hubsec.system.network import Network
from hubsec.system.parts import Storage, Unit

Small = Annotated[float, Field(strict=True, ge=0, le=0.5)]


class Differences(Definition):
    """How the true plant differs from the case. Sizes are shares, and 0 means as the case says.

    Each line, unit, store, demand and meter draws its own value, uniformly within the size.

    Parameters
    ----------
    reactance : float, optional
        Each line's is off by up to this share.
    efficiency : float, optional
        So is each converter's, transformer's and battery's.
    part_load : float, optional
        A converter's efficiency falls by up to this share towards no load, as a parabola.
    line_loss : float, optional
        A line loses up to this share at its rating, growing with the square of the flow.
    distribution_loss : float, optional
        Up to this share of each demand but electricity is lost before its meter.
    gain, offset : float, optional
        Each meter's are off by up to this share of the reading, and of full scale.
    noise_degrees : float, optional
        The degrees of freedom of Student-t noise. Its deviation stays the nominal one.
    noise_correlation : float, optional
        The lag-one correlation of the noise.
    gaps : float, optional
        The share of readings that are missing.
    gap_s : float, optional
        The mean length of a gap, in seconds.
    ramp_s : (float, float), optional
        The least and the most seconds that the flows take to move to each step's set points.
    daily_demand, daily_weather, daily_cost : float, optional
        How far each day's demands, weather and units' costs are off. Each day is dispatched anew.
    forecast_error : float, optional
        The deviation of the operator's demand forecast in the closed loop.
    forecast_memory_h : float, optional
        How long that error lasts, in hours.
    history_days : float, optional
        The clean history that detectors get.
    seed : int, optional
        Fixes the plant. Without it, each run's seed draws another.
    """

    reactance: Small = 0.0
    efficiency: Small = 0.0
    part_load: Small = 0.0
    line_loss: Small = 0.0
    distribution_loss: Small = 0.0
    gain: Small = 0.0
    offset: Small = 0.0
    noise_degrees: Annotated[float, Field(strict=True, gt=2, le=1e6)] | None = None
    noise_correlation: Annotated[float, Field(strict=True, ge=0, le=0.99)] = 0.0
    gaps: Small = 0.0
    gap_s: Positive = 60.0
    ramp_s: tuple[NonNegative, NonNegative] = (0.0, 0.0)
    daily_demand: Small = 0.0
    daily_weather: Small = 0.0
    daily_cost: Small = 0.0
    forecast_error: Small = 0.0
    forecast_memory_h: Positive = 6.0
    history_days: Annotated[Positive, Field(ge=0.01, le=10_000)] = 7.0
    seed: Annotated[int, Field(strict=True, ge=0)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ramp_s[0] > self.ramp_s[1]:
            raise ValueError("ramp_s must list its lower end first")
        return self

    @property
    def days_differ(self) -> bool:
        return bool(
            self.daily_demand or self.daily_weather or self.daily_cost or self.forecast_error
        )


def within(size: float, rng: np.random.Generator) -> float:
    """A factor between 1 - size and 1 + size."""
    return float(1 + size * rng.uniform(-1, 1))


def forecast_of(network: Network, differences: Differences, rng: np.random.Generator) -> Network:
    """The network with its demands as the operator expected them.

    The logarithm of each forecast is off by a first-order autoregression. Half of its variance is
    shared by all demands of a carrier, as they feel the same weather and the same kind of day.
    """
    if not differences.forecast_error or not network.demands:
        return network
    carriers = [network.node(demand.node).carrier for demand in network.demands]
    group = np.unique(carriers, return_inverse=True)[1]
    own, shared = rng.standard_normal((2, *network.demand.shape))
    shocks = (own + shared[:, group]) * differences.forecast_error / np.sqrt(2)
    memory = np.exp(-network.step_h / differences.forecast_memory_h)
    shocks[1:] *= np.sqrt(1 - memory**2)
    return network.with_demand(
        network.demand * np.exp(scipy.signal.lfilter([1], [1, -memory], shocks, axis=0))
    )


def true_network(network: Network, differences: Differences, rng: np.random.Generator) -> Network:
    """The network with the reactances and efficiencies that the plant really has."""
    size = differences.efficiency
    links = {u.name: within(size, rng) for u in network.units if u.opposite}

    def true_unit(unit: Unit) -> Unit:
        main, *others = unit.ports
        if unit.opposite:  # one transformer serves both ways, and cannot gain energy
            factor = links[max(unit.name, unit.opposite)]
            taken = min(unit.ports[others[0]] / factor, -1.0)
            return replace(unit, ports={main: 1.0, others[0]: taken})
        if len({network.node(node).carrier for node in unit.ports}) == 1:
            return unit  # a source or a pump converts nothing
        factor = within(size, rng)
        ratios = {
            node: ratio / factor * (within(size, rng) if ratio > 0 else 1.0)
            for node, ratio in unit.ports.items()
        }
        return replace(unit, ports=ratios | {main: 1.0})

    def true_store(store: Storage) -> Storage:
        if store.lossless:
            return store
        return replace(
            store,
            charge_efficiency=min(store.charge_efficiency * within(size, rng), 1.0),
            discharge_efficiency=min(store.discharge_efficiency * within(size, rng), 1.0),
        )

    return replace(
        network,
        units=tuple(map(true_unit, network.units)),
        stores=tuple(map(true_store, network.stores)),
        lines=tuple(
            replace(line, reactance=line.reactance * within(differences.reactance, rng))
            for line in network.lines
        ),
    )
