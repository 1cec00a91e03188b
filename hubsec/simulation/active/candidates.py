"""The probes that one dispatch step allows, with what each would cost and show.

All is worked out on the case's own equations, and on the meters' nominal accuracy.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hubsec.dispatch.schedule import Schedule
from hubsec.optimize.sparse import dense, least_change
from hubsec.simulation.active.levers import Levers
from hubsec.simulation.active.settings import Active
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.support import Floats

MIMICKED = 10.0  # deviations; the step in a demand that probes are sized for
_SIZES = (0.125, 0.25, 0.5, 1.0)  # of a probe's largest
# The most that a probe may move any meter, in its noise deviations.
_LOUDEST_SHIFT, _LOUDEST_DEVICE = 3.0, 6.0
# A share's move is known from noisy readings, which adds this many deviations to the noise.
_ADDED_NOISE, _LARGEST_SHARE = 1.4, 0.3
_CORRELATED = 1.7  # what a real meter's mean over a few samples has, in variance, over white noise
_TOLERATED = 0.001  # of a line's rating, as in the settlement
_FILLED = 0.001  # what a probe may add to a store or take from it in a step, of its capacity
_MINOR = 0.02  # a regulating unit that tells less than this share of all is left out
_UNBALANCED = 0.01  # of what a probe moves in a balance


class Candidate(NamedTuple):
    """Its commands are `steady + secret * varying`, for a secret of 1 or -1."""

    lever: int
    steady: Floats
    varying: Floats
    cost: float  # an hour
    use: Floats  # how far it takes each flow down, and up
    replay: Floats  # by meter: what a replay fails to show of one secret, in deviations
    mimic: Floats  # by meter: the same for a mimicked step of that demand


def limits(plant: ScheduledPlant, point: OperatingPoint, plan: Schedule, row: int) -> Floats:
    """The lowest and the highest flows that a probe may cause, which allow no overload."""
    wiring, network = plant.wiring, plan.network
    lower, upper = point.lower.copy(), point.upper.copy()
    available = np.array([unit.available[row] for unit in network.units])
    upper[wiring.units] = np.minimum(upper[wiring.units], available)
    links = list(wiring.links)
    lower[links] = np.maximum(lower[links], -upper[links])
    ratings = np.array([line.rating for line in network.lines])
    lower[wiring.lines], upper[wiring.lines] = -ratings, ratings
    for k, store in enumerate(network.stores):
        level, margin = plan.arrays.levels[row, k], 5 * _FILLED * store.capacity
        index = wiring.stores.start + k
        lower[index], upper[index] = -store.charge_limit, store.discharge_limit
        if not store.lossless and level < store.minimum + margin:
            upper[index] = point.planned[index]
        if not store.lossless and level > store.capacity - margin:
            lower[index] = point.planned[index]
    return np.array([lower, upper])


def _beyond_rounding(use: Floats) -> Floats:
    return np.where(use > 1e-3 * use.max(), use, 0.0)


class Candidates:
    """For the plant at `point`, which is step `row` of `plan`.

    `room` is how far each flow may go down and up, besides its own drift, and `steady` holds the
    commands that stay all through the step.
    """

    def __init__(
        self,
        levers: Levers,
        active: Active,
        plant: ScheduledPlant,
        point: OperatingPoint,
        plan: Schedule,
        row: int,
    ) -> None:
        wiring, rule, drift = levers.wiring, point.participation, plant.disturbance
        assert wiring.meters.physics
        self._levers, self._point, self._readout = levers, point, wiring.meters.physics.readout
        self._balance = balance = wiring.at(point.planned)[0]
        correct = least_change(balance, rule.weight, rule.slack)
        # Flows by deviations: the plant's answer to each demand's and each unit's drift.
        pushes = np.eye(wiring.size, len(rule.push))
        answers = pushes + correct(dense(balance[:, : len(rule.push)]))
        pushed = answers * rule.push
        self._drift = np.hstack([pushed * drift.own, pushed @ drift.common])
        self._sigma = wiring.meters.deviation(self._readout @ point.planned)
        demands = np.flatnonzero(np.array(wiring.meters.kinds) == "demand")
        self._steps = np.zeros((wiring.size, len(wiring.meters)))
        self._steps[:, demands] = (
            answers[:, wiring.metered[demands]] * MIMICKED * self._sigma[demands]
        )
        self._of_mean = min(_CORRELATED / max(plant.clock.samples(active.hold_s), 1), 1.0)
        wander = (
            ((self._readout @ self._drift) ** 2).sum(axis=1)
            * 3
            * active.hold_s
            / plant.dynamics.memory_s
        )
        self._noise = np.sqrt(self._sigma**2 * self._of_mean + wander)  # of one secret's mean

        decision_s = active.hold_s * active.rounds_per_decision
        self._drifted = min(np.sqrt(2 * decision_s / plant.dynamics.memory_s), 1.0)

        self.limits = lower, upper = limits(plant, point, plan, row)
        self._reach = reach = drift.reach(pushed)
        reach[wiring.lines] /= 2  # a line bears a rare overload for minutes
        ends = np.sort([point.planned, point.centre], axis=0)
        self.room = np.maximum(np.array([ends[0] - lower, upper - ends[1]]) - reach, 0.0)
        self.room[:, wiring.lines] += _TOLERATED * upper[wiring.lines]
        self._price(plan, row)
        self._response = levers.response(balance, rule.weight)
        self._effects = levers.effects(wiring, self._response)
        # A probe's counter-move is made by units that have room either way.
        roomy = np.minimum(self.room.min(axis=0), wiring.scale) * (rule.weight > 0)
        self._countered = levers.response(balance, roomy, every=True)

        self.steady = self._no_commands()
        self._regulation = self._weigh_regulators(
            correct(np.eye(balance.shape[0])[:, levers.area_nodes])
        )
        probes = levers.probes
        found = [c for k in range(probes.shifts) for c in self._shift(k, active.watermark)]
        found += [c for k in range(probes.shifts, probes.shares.stop) for c in self._share(k)]
        found += [c for k in range(probes.shares.stop, len(levers.device)) for c in self._device(k)]
        self.found = [candidate for candidate in found if np.isfinite(candidate.cost)]

    def _no_commands(self) -> Floats:
        return np.zeros(len(self._levers.probes.commands))

    def _price(self, plan: Schedule, row: int) -> None:
        network, wiring = plan.network, self._levers.wiring
        self._costs = np.zeros(wiring.size)
        self._costs[wiring.units] = [unit.cost[row] for unit in network.units]
        prices = np.abs([plan.marginal[row, network.node_index[s.node]] for s in network.stores])
        losses = [1 - s.charge_efficiency * s.discharge_efficiency for s in network.stores]
        self._stock = prices
        self._cycling = prices * losses + [store.cost for store in network.stores]
        self._fillable = _FILLED * np.array([s.capacity for s in network.stores]) / network.step_h

    def _cost(self, mean: Floats, swing: Floats) -> float:
        """An hour's cost of a mean change in the flows, and of a swing either way about it."""
        stores = self._levers.wiring.stores
        if (np.abs(mean[stores]) > self._fillable).any():
            return np.inf
        spent = self._costs @ mean + np.maximum(mean[stores], 0.0) @ self._stock
        return float(max(spent, 0.0) + np.abs(swing[stores]) @ self._cycling / 2)

    def _balances(self, lever: int, flows: Floats) -> bool:
        """Whether the other flows can make up for the lever's move."""
        levers, left = self._levers, self._balance @ flows
        if lever >= levers.probes.shares.stop:
            left = left + levers.gaps(self._balance)[lever]
        involved = abs(self._balance) @ np.abs(flows)
        return bool((np.abs(left) < _UNBALANCED * involved + 1e-6 * involved.max()).all())

    def _weigh_regulators(self, answers: Floats) -> Floats:
        """Areas by flows: the weights that best tell a shortfall from the regulating units."""
        levers, probes = self._levers, self._levers.probes
        count, commands = len(probes.regulator_areas), probes.split(self.steady)
        flows, sigma = levers.sensed[:count], self._sigma[probes.sensors[:count]]
        taken = np.maximum(-answers[flows, probes.regulator_areas], 0.0)
        together = probes.members @ probes.members.T
        telling = (taken / sigma) ** 2
        telling *= telling > _MINOR * (telling @ together)
        # Of two units that regulate, one must be left to take a share.
        best = (telling[:, None] * probes.members).max(axis=0, initial=0.0)[probes.regulator_areas]
        telling *= probes.told | (telling == best)
        np.divide(taken / sigma**2, telling @ together, out=commands.weights, where=telling > 0)
        giving = taken * probes.told
        commands.portions[:] = (giving / np.maximum(giving @ together, 1e-12))[probes.told]
        regulation = np.zeros((probes.members.shape[1], levers.wiring.size))
        regulation[probes.regulator_areas, flows] = commands.weights
        self._regulation_noise = np.sqrt((commands.weights * sigma) ** 2 @ probes.members)
        return regulation

    def _ways(self, index: int, needed: float) -> tuple[bool, bool]:
        down, up = (self.room[:, index] >= needed).tolist()
        return down, up

    def _with_counter_move(self, lever: int, size: float) -> tuple[Floats, Floats, Floats]:
        """The commands that balance a move of this size, and what flows and meters then gain."""
        levers, flows, commands = self._levers, self._countered[lever] * size, self._no_commands()
        shifted = levers.device[: levers.probes.shifts]
        commands[: len(shifted)] = flows[shifted] * (
            np.abs(flows[shifted]) > 1e-3 * np.abs(flows).max()
        )
        return commands, flows, self._readout @ flows + levers.direct[lever] * size

    def _shift(self, lever: int, watermark: float) -> Iterator[Candidate]:
        """A watermark. A device at a limit goes one way only, and rests otherwise."""
        index, wiring = self._levers.device[lever], self._levers.wiring
        if not watermark or not self._balances(lever, self._countered[lever]):
            return
        loudness = np.abs(self._with_counter_move(lever, 1.0)[2]) / self._sigma
        own = loudness[wiring.metered == index].max(initial=0.0)
        largest = watermark / max(own, loudness.max() / _LOUDEST_SHIFT, 1 / wiring.scale[index])
        for size in np.multiply(_SIZES, largest):
            down, up = self._ways(index, 2 * size)
            if down or up:
                lean, (commands, flows, shown) = up - down, self._with_counter_move(lever, size)
                ends = np.array([(lean - 1) * flows, (lean + 1) * flows])
                use = _beyond_rounding(np.array([-ends.min(axis=0), ends.max(axis=0)]))
                cost, replay = self._cost(lean * flows, flows), np.abs(shown) / self._noise
                yield Candidate(lever, lean * commands, commands, cost, use, replay, 0 * replay)

    def _exposed(self, lever: int, missed: Floats, sensing: float) -> Floats:
        """What the readings show of a move that is `missed`, if it is known within `sensing`."""
        local = self._levers.probes.local[lever - self._levers.probes.shifts]
        known = ((self._effects[lever] / self._noise)[local] ** 2).sum()
        return np.asarray(np.abs(missed) / np.sqrt(1 / known + sensing**2 * self._of_mean))

    def _share(self, lever: int) -> Iterator[Candidate]:
        """A device takes a secret share of what an area's regulating units would do."""
        levers, probes = self._levers, self._levers.probes
        index, place, flows = levers.device[lever], lever - probes.shifts, self._response[lever]
        regulation = self._regulation[area := probes.share_areas[place]]
        if regulation[index] or not regulation.any() or not self._balances(lever, flows):
            return
        noise = self._regulation_noise[area]
        loudness = noise * (np.abs(self._effects[lever]) / self._sigma).max()
        # It has drifted since the last decision, and its reference is off by the meters' errors.
        usual = float(np.hypot(np.linalg.norm(regulation @ self._drift) * self._drifted, noise))
        # What the regulators give up comes back as regulation, so that loop's gain must be small.
        largest = _LARGEST_SHARE / abs(regulation @ flows or 1.0)
        for size in _SIZES:
            share = size * min(_ADDED_NOISE / loudness, largest)
            down, up = self._ways(index, 4 * share * usual)
            if not (down or up):
                continue
            time = 1.0 if down and up else 0.5  # in which it moves
            share = min(share / time, largest)
            bounds = np.minimum(self.room[:, index], 4 * share * usual) * [-1.0 * down, 1.0 * up]
            steady, varying = self._no_commands(), self._no_commands()
            columns = probes.split(steady)
            (columns.lowest[place], columns.highest[place]), varying[lever] = bounds, share
            # What regulating units give up is their ordinary work, and uses none of their room.
            ends = np.outer(bounds, flows * (levers.followers | (np.arange(len(flows)) == index)))
            use = _beyond_rounding(np.array([-ends.min(axis=0), ends.max(axis=0)]))
            moved = time * share * 0.8 * usual * flows
            missed = time * share * regulation @ self._steps
            mimic = self._exposed(lever, missed, share * noise * time**0.5)
            cost = self._cost((up - down) * moved, moved)
            yield Candidate(lever, steady, varying, cost, use, 0 * mimic, mimic)

    def _device(self, lever: int) -> Iterator[Candidate]:
        """A CHP's ratio or a line's reactance, moved either way."""
        levers, place = self._levers, lever - self._levers.probes.shares.stop
        index, sensor = levers.device[lever], levers.probes.sensors[place - len(levers.ranges)]
        flow, reach = self._point.planned[index], self._reach[index]
        if not reach + abs(flow) or not self._balances(lever, self._countered[lever]):
            return
        loudness = (np.abs(self._effects[lever]) / self._sigma).max() * (abs(flow) + reach / 4)
        largest = min(levers.ranges[place], _LOUDEST_DEVICE / loudness)
        for size in np.multiply(_SIZES, largest):
            varying, flows, shown = self._with_counter_move(lever, size * flow)
            varying[lever] = size
            swing = np.abs(flows) + np.abs(self._response[lever]) * size * reach * levers.followers
            mimic = self._exposed(lever, size * self._steps[index], size * self._sigma[sensor])
            cost, replay = self._cost(0 * flows, flows), np.abs(shown) / self._noise
            yield Candidate(
                lever,
                0 * varying,
                varying,
                cost,
                _beyond_rounding(np.array([swing, swing])),
                replay,
                mimic,
            )
