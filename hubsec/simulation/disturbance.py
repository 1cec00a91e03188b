"""What pushes a plant off its schedule: correlated drift, and harmless events."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # it loads `signal`, which is slow, on first use
from scipy import sparse

from hubsec.optimize.sparse import LinearMap, diagonal_blocks
from hubsec.simulation.settings import Dynamics
from hubsec.support import DAY_S, Floats, Ints
from hubsec.system.network import Network

_CLOUD_S = (120.0, 300.0)  # how long a front takes to arrive
_DEVIATIONS = 4.0  # the drift that counts as ordinary, on top of one event


class _Event(NamedTuple):
    """A load step or a cloud front."""

    first: int  # sample
    length: int
    moved: Ints  # the deviations that it changes
    per_sample: float


class Disturbance:
    """One relative deviation for each demand and unit, as an Ornstein-Uhlenbeck process.

    Their covariance is `diag(own^2) + common @ common.T`, where `common` has a column for each
    carrier and each kind of weather. Each row of `events` is the direction of a harmless event:
    a load step hits one demand within a sample, and a cloud front dims all PV units together.
    """

    def __init__(self, network: Network, dynamics: Dynamics, sample_s: float) -> None:
        self._sample_s, self._dynamics = sample_s, dynamics
        self.decay = math.exp(-sample_s / dynamics.memory_s)
        names = [network.node(demand.node).carrier for demand in network.demands]
        names += [f"weather {unit.weather}" if unit.weather else "" for unit in network.units]
        loads, groups = len(network.demands), np.array(names, dtype=str)
        kinds = [np.arange(len(names)) < loads, np.char.startswith(groups, "weather ")]
        self.own = np.select(kinds, [dynamics.demand_own, dynamics.weather_own], dynamics.tracking)
        common = np.select(kinds, [dynamics.demand_common, dynamics.weather_common], 0.0)
        self.groups = groups[:, None] == np.array(sorted(set(names) - {""}), dtype=str)
        self.common = common[:, None] * self.groups
        sun = (groups == "weather sun").astype(float)
        steps = loads if dynamics.load_steps_per_day and dynamics.load_step else 0
        clouds = int(bool(sun.any() and dynamics.cloud_fronts_per_day and dynamics.cloud_front))
        self._steps, self._clouds = steps, np.tile(sun, (clouds, 1))
        self.events = sparse.vstack(
            [sparse.eye_array(steps, len(names)), sparse.csr_array(self._clouds)], format="csr"
        )
        per_day = [dynamics.load_steps_per_day / max(steps, 1)] * steps
        self._rates = np.array(per_day + [dynamics.cloud_fronts_per_day] * clouds) / DAY_S

    @property
    def covariance(self) -> Floats:
        return np.diag(self.own**2) + self.common @ self.common.T

    def own_effects(self, response: LinearMap) -> tuple[Floats, Floats]:
        """For each row of `response`: its variance from own drifts, and its largest event."""
        rows = response.shape[0]
        variance, done = np.zeros(rows), 0
        fronts = np.abs(response @ self._clouds.T).sum(axis=1) if len(self._clouds) else variance
        largest = self._dynamics.cloud_front * fronts
        for block in diagonal_blocks(np.ones(len(self.own)), max(response.shape)):
            moved = response @ block
            variance += moved**2 @ self.own[done : done + block.shape[1]] ** 2
            stepped = np.abs(moved[:, : max(self._steps - done, 0)]).max(axis=1, initial=0.0)
            largest = np.maximum(largest, self._dynamics.load_step * stepped)
            done += block.shape[1]
        return variance, largest

    def reach(self, response: LinearMap) -> Floats:
        """How far ordinary disturbances move each row of `response`."""
        variance, largest = self.own_effects(response)
        if self.common.size:
            variance += ((response @ self.common) ** 2).sum(axis=1)
        return _DEVIATIONS * np.sqrt(variance) + largest

    def sample(self, count: int, rng: np.random.Generator, last: Floats | None = None) -> Floats:
        """Return samples by deviations, going on from the `last` or from the stationary spread."""
        shocks = self._shocks(count, rng, last)
        return self._drifted(shocks, self._draw_events(count, rng), 0)

    def pieces(self, count: int, length: int, rng: np.random.Generator) -> Iterator[Floats]:
        """The same for one run in pieces of `length` samples, across which events go on."""
        events, last = self._draw_events(count, rng), None
        for first in range(0, count, length):
            piece = self._drifted(
                self._shocks(min(length, count - first), rng, last), events, first
            )
            last = piece[-1]
            yield piece

    def _shocks(self, count: int, rng: np.random.Generator, last: Floats | None) -> Floats:
        size = len(self.own)
        draws = rng.standard_normal((count, size + self.common.shape[1]))
        shocks = np.dot(draws[:, size:], self.common.T)
        shocks += draws[:, :size] * self.own
        shocks[int(last is None) :] *= math.sqrt(1 - self.decay**2)
        if last is not None:
            shocks[0] += self.decay * last
        return shocks

    def _draw_events(self, count: int, rng: np.random.Generator) -> list[_Event]:
        events, dynamics = [], self._dynamics
        times = rng.poisson(self._rates * count * self._sample_s)
        for event in np.repeat(np.arange(len(times)), times):
            share, first = rng.uniform(0.5, 1.0), int(rng.integers(count))
            if event < self._steps:
                size = dynamics.load_step * share * rng.choice((-1, 1))
                events.append(_Event(first, 1, np.array([event]), size))
            else:
                length = max(round(rng.uniform(*_CLOUD_S) / self._sample_s), 1)
                size = -dynamics.cloud_front * share
                events.append(_Event(first, length, np.flatnonzero(self._clouds), size / length))
        return events

    def _drifted(self, shocks: Floats, events: list[_Event], first: int) -> Floats:
        """The deviations that follow from `events`, and from shocks that begin at `first`."""
        for event in events:
            begin, end = event.first - first, event.first + event.length - first
            if end > 0 and begin < len(shocks):
                shocks[max(begin, 0) : end, event.moved] += event.per_sample
        return np.asarray(
            np.maximum(scipy.signal.lfilter([1.0], [1.0, -self.decay], shocks, axis=0), -1.0)
        )
