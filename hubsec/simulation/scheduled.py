"""A plant that follows a schedule."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hubsec.dispatch.flows import Flows
from hubsec.dispatch.schedule import Schedule
from hubsec.estimation.state_space import StateSpace
from hubsec.optimize.compiling import compiled
from hubsec.optimize.sparse import block_length
from hubsec.simulation.disturbance import Disturbance
from hubsec.simulation.linearised import LevelDynamics, dense_regime, sparse_regime
from hubsec.simulation.plant import Plant
from hubsec.simulation.regulation import OperatingPoint, operating_point
from hubsec.simulation.settings import Dynamics
from hubsec.simulation.wiring import Wiring
from hubsec.support import HOUR_S, Floats
from hubsec.system.clock import Clock
from hubsec.system.metering import Metering


@dataclass(frozen=True, eq=False)
class Outcome:
    """What happened, sample by sample. `overflow` is what a store lost, or below 0 lacked.

    `converted` is what probed CHPs gave each node beyond their usual ratios.
    """

    flows: Floats
    levels: Floats
    overflow: Floats
    truth: Floats
    converted: Floats | None = None


@compiled()
def _fill(level: Floats, keep: Floats, gain: Floats, capacity: Floats) -> tuple[Floats, Floats]:
    levels, overflow = np.empty_like(gain), np.empty_like(gain)
    for t in range(len(gain)):
        for k in range(len(level)):
            wanted = keep[k] * (levels[t - 1, k] if t else level[k]) + gain[t, k]
            levels[t, k] = min(max(wanted, 0.0), capacity[k])
            overflow[t, k] = wanted - levels[t, k]
    return levels, overflow


class ScheduledPlant(Plant):
    """True flows drift around `schedule`, which repeats after its last step.

    `forecast` is what an operator who plans again has to go on, besides the meters.
    """

    def __init__(
        self,
        schedule: Schedule,
        metering: Metering | None = None,
        dynamics: Dynamics | None = None,
        protected: tuple[str, ...] = (),
        wiring: Wiring | None = None,
    ) -> None:
        network, plan = schedule.network, schedule.arrays
        metering, self.dynamics = metering or Metering(), dynamics or Dynamics()
        self.schedule, self.metering, self.protected = schedule, metering, protected
        self.forecast = network
        self.clock = Clock.of(network.time, network.step_h, metering.sample_s)
        self.wiring = wiring or Wiring(network, plan, metering, protected)
        self.meters = self.wiring.meters
        self.disturbance = Disturbance(network, self.dynamics, metering.sample_s)
        stores = self.wiring.network.stores
        self._capacity = np.array([store.capacity for store in stores])
        per_sample = [store.dynamics(metering.sample_s / HOUR_S) for store in stores]
        self._keep, self._gain, self._drain = np.array(per_sample).reshape(-1, 3).T.copy()
        self._levels = np.vstack([[store.initial for store in network.stores], plan.levels])
        self._points: dict[int, OperatingPoint] = {}

    def point(self, step: int) -> OperatingPoint:
        """Where the schedule sets the plant during `step`."""
        if step not in self._points:
            plan, demand = self.schedule.arrays[step : step + 1], self.schedule.network.demand[step]
            self._points[step] = self.operate(step, plan, demand)
        return self._points[step]

    @cached_property
    def regimes(self) -> list[StateSpace]:
        return [self.regime(self.point(k), self._levels[k]) for k in range(self.clock.steps)]

    def operate(self, step: int, plan: Flows, believed: Floats) -> OperatingPoint:
        """Set the plant, during `step`, to a plan that was made for the `believed` demands."""
        return operating_point(self.wiring, self.disturbance, self.dynamics, step, plan, believed)

    def regime(self, point: OperatingPoint, levels: Floats) -> StateSpace:
        """The operator's model of the readings at an operating point."""
        per_flow = np.where(point.planned[self.wiring.stores] < 0, -self._gain, -self._drain)
        storage = LevelDynamics(levels, self._keep, per_flow, self._capacity)
        linearise = sparse_regime if self.wiring.large else dense_regime
        return linearise(self.wiring, self.disturbance, point, storage)

    def advance(self, point: OperatingPoint, deviations: Floats, levels: Floats) -> Outcome:
        """Run at one operating point through the given deviations, from the given levels."""
        return self.outcome(point, self.flows(point, deviations), levels)

    def flows(self, point: OperatingPoint, deviations: Floats) -> Floats:
        """Samples by flows, for samples by deviations."""
        flows: Floats = deviations @ point.response.T
        flows += point.centre
        np.clip(flows, point.lower, point.upper, out=flows)
        if point.backup:
            flows = point.backup.balanced(flows, (flows - point.centre) @ point.balance.T)
        for buyer, seller in point.joined:
            flows[:, seller] = np.minimum(flows[:, buyer], 0.0)
            flows[:, buyer] -= flows[:, seller]
        return flows

    def filled(self, flows: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """The stores' levels and overflows, as `flows` run from the given levels."""
        net = flows[:, self.wiring.stores]
        gain = -net * np.where(net < 0, self._gain, self._drain)
        return _fill(levels, self._keep, np.ascontiguousarray(gain), self._capacity)

    def outcome(self, point: OperatingPoint, flows: Floats, levels: Floats) -> Outcome:
        held, overflow = self.filled(flows, levels)
        truth = (np.hstack([flows, held]) if held.size else flows)[:, self.wiring.metered]
        truth *= point.ratios
        return Outcome(flows, held, overflow, truth)

    def surplus(self, point: OperatingPoint, flows: Floats) -> Floats:
        """Samples by nodes: what is spilled, or below 0 unserved."""
        return np.asarray(flows @ point.balance[: len(self.wiring.network.nodes)].T)

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """The meters' noise in deviations, to be drawn before the flows are known."""
        return rng.standard_normal((count, len(self.meters)))

    def report(self, truth: Floats, noise: Floats) -> Floats:
        return truth + self.meters.deviation(truth) * noise

    def levels_at(self, sample: int) -> Floats:
        """The scheduled levels as a sample begins."""
        step, into = divmod(sample % self.clock.period, self.clock.per_step)
        before, after = self._levels[step : step + 2]
        return np.asarray(before + (after - before) * into / self.clock.per_step)

    def truth(self, first: int, count: int, rng: np.random.Generator) -> Floats:
        return self._joined(self._truth_pieces(first, count, rng), count)

    def readings(self, first: int, count: int, rng: np.random.Generator) -> Floats:
        return self._joined(self.reading_pieces(first, count, rng), count)

    def reading_pieces(self, first: int, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        for truth in self._truth_pieces(first, count, rng):
            yield self.meters.read(truth, rng)

    def _truth_pieces(self, first: int, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        """A small plant's run is one piece, which fixes the order of its random draws."""
        if self.wiring.large:
            pieces = self.disturbance.pieces(count, block_length(self.wiring.size), rng)
        else:
            pieces = iter([self.disturbance.sample(count, rng)])
        levels = self.levels_at(first)
        for deviations in pieces:
            truth, levels = self._follow(first, deviations, levels)
            first += len(deviations)
            yield truth

    def _follow(self, first: int, deviations: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """The truth from sample `first` on, and the levels after it."""
        truth = np.empty((len(deviations), len(self.meters)))
        for step, rows in self.clock.spans(first, len(deviations)):
            outcome = self.advance(self.point(step), deviations[rows], levels)
            truth[rows], levels = outcome.truth, outcome.levels[-1]
        return truth, levels

    def answer(self, first: int, shares: Floats) -> Floats:
        return self.difference(lambda *run: self._follow(first, *run)[0], shares)

    def difference(self, truth: Callable[[Floats, Floats], Floats], shares: Floats) -> Floats:
        """What `truth`, a function of deviations and levels, gains by those `shares` of demands."""
        meters = np.flatnonzero(self.wiring.metered < self.wiring.demands.stop)
        deviations = np.zeros((len(shares), len(self.disturbance.own)))
        deviations[:, self.wiring.metered[meters]] = shares[:, meters]
        half_full = self._capacity / 2
        return np.asarray(truth(deviations, half_full) - truth(0 * deviations, half_full))

    def _joined(self, pieces: Iterator[Floats], count: int) -> Floats:
        joined, done = np.empty((count, len(self.meters))), 0
        for piece in pieces:
            if len(piece) == count:
                return piece
            joined[done : done + len(piece)] = piece
            done += len(piece)
        return joined
