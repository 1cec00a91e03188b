"""What pushes a plant off its schedule: correlated drift, and harmless events."""

import math

import numpy as np
from scipy.signal import lfilter

from hubsec.simulation.settings import Dynamics
from hubsec.support import DAY_S, Floats
from hubsec.system.network import Network

_CLOUD_S = (120.0, 300.0)  # how long a front takes to arrive


class Disturbance:
    """One relative deviation for each demand and unit, as an Ornstein-Uhlenbeck process.

    A load step hits one demand within a sample. A cloud front dims all PV units together.
    """

    def __init__(self, network: Network, dynamics: Dynamics, sample_s: float) -> None:
        self._sample_s = sample_s
        self.decay = math.exp(-sample_s / dynamics.memory_s)
        groups = [network.node(demand.node).carrier for demand in network.demands]
        groups += [f"weather {unit.weather}" if unit.weather else "" for unit in network.units]
        loads = len(network.demands)
        weather = np.array([group.startswith("weather ") for group in groups], dtype=bool)
        is_load = np.arange(len(groups)) < loads
        kinds = [is_load, weather]
        own = np.select(kinds, [dynamics.demand_own, dynamics.weather_own], dynamics.tracking)
        common = np.select(kinds, [dynamics.demand_common, dynamics.weather_common], 0.0)
        shared = [common * (np.array(groups) == name) for name in sorted(set(groups) - {""})]
        self._root = np.column_stack([np.diag(own), *shared])
        self.covariance = self._root @ self._root.T
        sun = (np.array(groups) == "weather sun") * 1.0
        steps = loads if dynamics.load_steps_per_day and dynamics.load_step else 0
        clouds = int(bool(sun.any() and dynamics.cloud_fronts_per_day and dynamics.cloud_front))
        self.events = np.vstack([np.eye(len(groups))[:steps], np.tile(sun, (clouds, 1))])
        self.event_sizes = np.array([dynamics.load_step] * steps + [dynamics.cloud_front] * clouds)
        per_day = [dynamics.load_steps_per_day / max(steps, 1)] * steps
        self._rates = np.array(per_day + [dynamics.cloud_fronts_per_day] * clouds) / DAY_S
        self._steps = steps

    def sample(self, count: int, rng: np.random.Generator, last: Floats | None = None) -> Floats:
        """Return samples by deviations, going on from the `last` or from the stationary spread."""
        shocks = rng.standard_normal((count, self._root.shape[1])) @ self._root.T
        shocks[int(last is None) :] *= math.sqrt(1 - self.decay**2)
        if last is not None:
            shocks[0] += self.decay * last
        for event in np.repeat(
            range(len(self._rates)), rng.poisson(self._rates * count * self._sample_s)
        ):
            size, first = self.event_sizes[event] * rng.uniform(0.5, 1.0), rng.integers(count)
            if event < self._steps:
                shocks[first] += self.events[event] * size * rng.choice((-1, 1))
            else:
                length = max(round(rng.uniform(*_CLOUD_S) / self._sample_s), 1)
                shocks[first : first + length] -= self.events[event] * size / length
        return np.asarray(np.maximum(lfilter([1.0], [1.0, -self.decay], shocks, axis=0), -1.0))
