"""A plant that follows a schedule."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from scipy.linalg import block_diag

from hubsec.dispatch.flows import Flows
from hubsec.dispatch.schedule import Schedule
from hubsec.estimation.regime import Regime
from hubsec.simulation.disturbance import Disturbance
from hubsec.simulation.plant import Plant
from hubsec.simulation.regulation import OperatingPoint, operating_point
from hubsec.simulation.settings import Dynamics
from hubsec.simulation.wiring import Wiring
from hubsec.support import HOUR_S, Floats
from hubsec.system.clock import Clock
from hubsec.system.metering import Metering

_LEVEL_SPREAD = 0.05  # how far from plan an unseen level may be, as a share of capacity
_LEVEL_NOISE = 1e-5  # per sample; lets the estimate follow a store that overflows


@dataclass(frozen=True, eq=False)
class Outcome:
    """What happened, sample by sample. `overflow` is what a store lost, or below 0 lacked."""

    flows: Floats
    levels: Floats
    overflow: Floats
    truth: Floats


@njit(cache=True)
def _fill(level: Floats, keep: Floats, gain: Floats, capacity: Floats) -> tuple[Floats, Floats]:
    levels, overflow = np.empty_like(gain), np.empty_like(gain)
    for t in range(len(gain)):
        for k in range(len(level)):
            wanted = keep[k] * (levels[t - 1, k] if t else level[k]) + gain[t, k]
            levels[t, k] = min(max(wanted, 0.0), capacity[k])
            overflow[t, k] = wanted - levels[t, k]
    return levels, overflow


class ScheduledPlant(Plant):
    """True flows drift around `schedule`, which repeats after its last step."""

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
    def regimes(self) -> list[Regime]:
        return [self.regime(self.point(k), self._levels[k]) for k in range(self.clock.steps)]

    def operate(self, step: int, plan: Flows, believed: Floats) -> OperatingPoint:
        """Set the plant, during `step`, to a plan that was made for the `believed` demands."""
        return operating_point(self.wiring, self.disturbance, self.dynamics, step, plan, believed)

    def regime(self, point: OperatingPoint, levels: Floats) -> Regime:
        """The operator's model of the readings at an operating point."""
        wiring, disturbance, stores = self.wiring, self.disturbance, len(levels)
        drifts = len(disturbance.covariance)
        per_flow = np.where(point.planned[wiring.stores] < 0, -self._gain, -self._drain)
        expected, allowed = self._as_linear(point)
        response = block_diag(allowed, np.eye(stores)).reshape(-1, drifts + stores)
        centre = np.append(expected, np.zeros(stores))

        def beside(covariance: Floats, share: float) -> Floats:
            joined = np.diag(np.append(np.zeros(drifts), (share * self._capacity) ** 2))
            joined[:drifts, :drifts] = covariance
            return joined

        return Regime(
            offset=centre[wiring.metered] * point.ratios,
            observe=response[wiring.metered] * point.ratios[:, None],
            decay=np.append(np.full(drifts, disturbance.decay), self._keep),
            noise=beside(disturbance.covariance * (1 - disturbance.decay**2), _LEVEL_NOISE),
            inflow=per_flow[:, None] * response[wiring.stores],
            drive=per_flow * point.centre[wiring.stores],
            capacity=self._capacity,
            mean=np.append(np.zeros(drifts), levels),
            spread=beside(disturbance.covariance, _LEVEL_SPREAD),
            events=np.pad(disturbance.events, ((0, 0), (0, stores))),
        )

    def _as_linear(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        """The flows' centre and response as the operator models them.

        No linear model follows a unit that moves one way only. Its moves are taken for a drift of
        its own, so quick that it can make any of them in one sample. Of a joined pair, that
        leaves the sum to be predicted.
        """
        centre, response, disturbance = point.centre.copy(), point.response.copy(), self.disturbance
        variance = np.diag(disturbance.covariance) * (1 - disturbance.decay**2)
        per_sample = np.maximum(np.sqrt(variance), 1e-12)
        if point.backup:
            response += point.backup.moves[:, : len(per_sample)] / per_sample
        for buyer, seller in point.joined:
            pair, half = [buyer, seller], np.ptp([point.lower[buyer], point.upper[buyer]]) / 2
            centre[pair], response[pair] = centre[buyer] / 2, response[buyer] / 2
            response[pair, seller] += np.array([half, -half]) / per_sample[seller]
        return centre, response

    def advance(self, point: OperatingPoint, deviations: Floats, levels: Floats) -> Outcome:
        """Run at one operating point through the given deviations, from the given levels."""
        return self.outcome(point, self.flows(point, deviations), levels)

    def flows(self, point: OperatingPoint, deviations: Floats) -> Floats:
        """Samples by flows, for samples by deviations."""
        flows: Floats = point.centre + deviations @ point.response.T
        flows = np.clip(flows, point.lower, point.upper)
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
        truth = np.hstack([flows, held])[:, self.wiring.metered] * point.ratios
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
        deviations, levels = self.disturbance.sample(count, rng), self.levels_at(first)
        truth = np.empty((count, len(self.meters)))
        for step, rows in self.clock.spans(first, count):
            outcome = self.advance(self.point(step), deviations[rows], levels)
            truth[rows], levels = outcome.truth, outcome.levels[-1]
        return truth
