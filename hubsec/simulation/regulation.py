"""How the plant keeps its balance between dispatches.

Units that are running share each disturbance in proportion to their room to move, and tanks
take all that reaches them. The rule is linear, so the operator's estimator can follow it, until
a unit meets its limit. Where they have too little room for ordinary disturbances, idle units back
them up, each in the direction that it can. What is then left over is unserved or spilled.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hubsec.dispatch.flows import Flows
from hubsec.simulation.disturbance import Disturbance
from hubsec.simulation.settings import Dynamics
from hubsec.simulation.wiring import Wiring
from hubsec.support import Bools, Floats
from hubsec.system.parts import Unit

_DEVIATIONS = 4.0  # the drift that a unit's share must leave room for, on top of one event
_STIFF = 1e3  # the weight of a tank, against its full scale
_IDLE = 1e-3
_SLACK = 1e-8
_UNNOTICED = 1e-4  # an imbalance, as a share of the largest flow in its balance
_LOPSIDED = 3.0  # how much more room a unit has one way than the other, to count as idle
_MOVED = 0.01
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Backup:
    """Units that have room in one direction only, such as an idle one.

    `moves` is flows by flows: for each such unit, the most that it may change them by.
    """

    sharing: "_Sharing"
    weight: Floats
    moves: Floats

    def balanced(self, flows: Floats, gaps: Floats) -> Floats:
        return self.sharing.handed_on(flows, gaps, self.weight, _ROUNDS)


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """One dispatch step: flows are `centre + response @ deviations`, clipped to their limits.

    `balancing` is the change in flows that removes one unit of surplus in each balance row.
    Of each `joined` pair of generators, the first has the signed flow of both.
    """

    planned: Floats
    centre: Floats
    response: Floats
    lower: Floats
    upper: Floats
    balance: Floats
    ratios: Floats
    on: Floats
    reserve: Floats
    balancing: Floats
    backup: Backup | None
    joined: list[tuple[int, int]]


def operating_point(
    wiring: Wiring,
    disturbance: Disturbance,
    dynamics: Dynamics,
    step: int,
    plan: Flows,
    believed: Floats,
    imbalance: Callable[[Floats], Floats] | None = None,
) -> OperatingPoint:
    """Set the plant to the first step of `plan`, which was made for the `believed` demands.

    `imbalance` gives the balances of a plant whose physics are not those that the plan assumed.
    """
    network = wiring.network
    planned = wiring.vector(believed[None], plan[:1])[0]
    lower, upper = _limits(wiring, dynamics, step, planned, plan.on[0])
    if imbalance:  # over many days, regulating would run a battery empty
        held = wiring.stores.start + np.flatnonzero([not s.lossless for s in network.stores])
        lower[held] = upper[held] = planned[held]
    joined = [] if imbalance else _join_pairs(wiring, dynamics, step, planned, (lower, upper))
    weather = np.zeros(wiring.size, dtype=bool)
    weather[wiring.units] = [unit.weather is not None for unit in network.units]
    lower[weather], upper[weather] = 0.0, np.inf
    passive = weather | (np.arange(wiring.size) < wiring.units.start)
    balance, ratios = wiring.at(planned, step)
    sharing = _Sharing(wiring, balance, (lower, upper), passive)

    centre = planned.copy()
    centre[wiring.demands] = network.demand[step]
    if imbalance:
        for _ in range(2):  # the second pass takes up the losses that the first one adds
            centre = sharing.absorb(centre, centre, imbalance(centre[None])[0])
    elif not np.array_equal(centre, planned):
        centre = sharing.absorb(planned, centre)

    # What a deviation of 1 adds to its own flow. Near a limit, a unit barely feels any.
    push = np.sign(centre) * np.minimum(np.abs(centre), 10 * sharing.room(centre))
    push[weather] = np.minimum(centre, 5 * np.maximum(wiring.scale - centre, 0.0))[weather]
    response = sharing.response(centre, np.diag(push)[:, : wiring.stores.start], disturbance)
    on, reserve, balancing = plan.on[0], plan.reserve[0], sharing.balancing(centre)
    # A plan so wrong that it pins a running unit to a limit calls for a new plan, not for backup.
    pinned = ((sharing.room(centre) < 1e-9) & (sharing.room(planned) > 1e-6)).any()
    backup = None if imbalance or pinned else sharing.backup(centre, response, disturbance)
    return OperatingPoint(
        planned,
        centre,
        response,
        lower,
        upper,
        balance,
        ratios,
        on,
        reserve,
        balancing,
        backup,
        joined,
    )


def _reach(response: Floats, disturbance: Disturbance) -> Floats:
    """How far ordinary disturbances move each row."""
    variance = ((response @ disturbance.covariance) * response).sum(axis=1)
    events = np.abs(response @ disturbance.events.T) * disturbance.event_sizes
    return np.asarray(_DEVIATIONS * np.sqrt(np.abs(variance)) + events.max(axis=1, initial=0.0))


def _least(unit: Unit, step: int) -> float:
    lowest = unit.lowest
    return float(lowest[step] if isinstance(lowest, np.ndarray) else lowest)


def _limits(
    wiring: Wiring, dynamics: Dynamics, step: int, planned: Floats, on: Floats
) -> tuple[Floats, Floats]:
    network = wiring.network
    lower, upper = np.full(wiring.size, -np.inf), np.full(wiring.size, np.inf)
    band, overload = dynamics.regulation * wiring.scale, 1 + dynamics.overload
    for pair in (np.array(each) + wiring.units.start for each in network.generator_pairs):
        band[pair] = band[pair].max()  # as for one connection
    for i, (unit, running) in enumerate(zip(network.units, on, strict=True), wiring.units.start):
        most = unit.available[step]
        least = _least(unit, step) if unit.minimum < 0 else unit.minimum
        lower[i] = max(min(least * running, planned[i]), planned[i] - band[i])
        upper[i] = min(max(most * overload, most) * running, planned[i] + band[i])
    for inward, (outward, _) in wiring.links.items():
        unit, other = (network.units[k - wiring.units.start] for k in (inward, outward))
        most = unit.available[step] * overload
        lower[inward], upper[inward] = _least(other, step) if unit.seller else -most, most
        lower[outward] = upper[outward] = 0.0
    for i, store in enumerate(network.stores, wiring.stores.start):
        most_in, most_out = store.charge_limit * overload, store.discharge_limit * overload
        if store.lossless and np.isinf(most_in) and np.isinf(most_out):
            continue
        # A store with losses keeps its direction, and so its efficiency.
        lower[i] = max(-most_in if store.lossless or planned[i] < 0 else 0.0, planned[i] - band[i])
        upper[i] = min(most_out if store.lossless or planned[i] > 0 else 0.0, planned[i] + band[i])
    return np.minimum(lower, planned), np.maximum(upper, planned)


def _join_pairs(
    wiring: Wiring, dynamics: Dynamics, step: int, planned: Floats, limits: tuple[Floats, Floats]
) -> list[tuple[int, int]]:
    """Near zero, let a connection of two generators turn round as one. It works in place."""
    (lower, upper), joined = limits, list[tuple[int, int]]()
    for pair in (np.array(each) + wiring.units.start for each in wiring.network.generator_pairs):
        near_zero = (np.abs(planned[pair]) < dynamics.regulation * wiring.scale[pair].max()).all()
        if near_zero and not planned[pair].all() and not np.isin(pair, joined).any():
            buyer, seller = (wiring.network.units[k - wiring.units.start] for k in pair.tolist())
            planned[pair] = planned[pair].sum(), 0.0
            lower[pair] = min(_least(seller, step), planned[pair[0]]), 0.0
            upper[pair] = max(buyer.available[step], upper[pair[0]]), 0.0
            joined.append((int(pair[0]), int(pair[1])))
    return joined


class _Sharing:
    """Restores the balance with the least change in flows, each weighted by its room to move."""

    def __init__(
        self, wiring: Wiring, balance: Floats, limits: tuple[Floats, Floats], passive: Bools
    ) -> None:
        self._wiring, self._balance, self._limits, self._passive = wiring, balance, limits, passive
        nodes = len(wiring.network.nodes)
        slack = np.full(len(balance), 1e-12)
        slack[:nodes] += _SLACK * (np.abs(balance[:nodes]) * wiring.scale).max(axis=1)
        self._slack = np.diag(slack)
        self._unnoticed = _UNNOTICED * (np.abs(balance) * wiring.scale).max(axis=1)

    def room(self, flows: Floats) -> Floats:
        """How far each flow can move either way."""
        room = np.maximum(np.minimum(flows - self._limits[0], self._limits[1] - flows), 0.0)
        return np.where(self._passive, np.inf, room)

    def _weights(self, flows: Floats) -> Floats:
        wiring, room = self._wiring, self.room(flows)
        # Units with capacity to spare go first, so that an overload stays small.
        spare = np.maximum(wiring.scale - np.abs(flows), 0.0)
        weight = np.where(
            np.isinf(room), _STIFF * wiring.scale, np.minimum(room, spare + room / 10)
        )
        weight[wiring.lines] = _STIFF * wiring.scale[wiring.lines].max(initial=0.0)
        return np.where(self._passive, 0.0, weight)

    def _correction(self, weight: Floats, gap: Floats) -> Floats:
        weighted = weight[:, None] * self._balance.T
        return np.asarray(-weighted @ np.linalg.solve(self._balance @ weighted + self._slack, gap))

    def _with_idle(self, flows: Floats) -> Floats:
        reach = np.minimum(self._limits[1] - self._limits[0], self._wiring.scale)
        return np.asarray(self._weights(flows) + _IDLE * reach * ~self._passive)

    def balancing(self, flows: Floats) -> Floats:
        """Flows by balance rows. Only units that are running take part."""
        running = (flows != 0) | (self.room(flows) > 0)
        return self._correction(self._with_idle(flows) * running, np.eye(len(self._balance)))

    def absorb(self, planned: Floats, flows: Floats, surplus: Floats | float = 0.0) -> Floats:
        """Balance `flows` within the limits. The `planned` ones leave `surplus` in the balances.

        Idle units join in as a last resort, and a unit that meets its limit stays there.
        """
        (lower, upper), weight = self._limits, self._with_idle(planned)
        while True:
            change = self._correction(weight, self._balance @ (flows - planned) + surplus)
            slack = np.where(change > 0, upper, lower) - flows
            moving = (weight > 0) & (np.abs(change) > 1e-12)
            shares = np.where(moving, slack / np.where(moving, change, 1.0), np.inf)
            if shares[first := shares.argmin()] >= 1:
                return flows + change
            flows, weight[first] = flows + max(shares[first], 0.0) * change, 0.0

    def backup(self, flows: Floats, response: Floats, disturbance: Disturbance) -> Backup | None:
        """The units that take up what `response` leaves, if it leaves anything and any can."""
        wiring, (lower, upper) = self._wiring, self._limits
        left = _reach(self._balance @ response, disturbance)
        if not (left := np.where(left > self._unnoticed, left, 0.0)).any():
            return None
        reach = np.minimum(np.maximum(upper - flows, flows - lower), wiring.scale)
        idle, carrying = reach > _LOPSIDED * self.room(flows), np.zeros(wiring.size)
        carrying[wiring.lines] = self._weights(flows)[wiring.lines]
        weight = carrying.copy()
        weight[wiring.units] = (reach * np.where(idle, 1.0, _IDLE**2) * ~self._passive)[
            wiring.units
        ]
        taken = np.abs(self._correction(weight, np.diag(left))).sum(axis=1)
        moved = np.zeros(wiring.size, dtype=bool)
        moved[wiring.units] = (taken > _MOVED * np.minimum(left.max(), wiring.scale))[wiring.units]
        if not (moved & idle).any():
            return None
        # By itself, a unit may take all that those at its bus take together.
        most = np.maximum(taken, np.abs(self._balance.T) @ left)
        alone = np.eye(wiring.size) + self._correction(carrying, self._balance)
        return Backup(self, weight * (moved | (carrying > 0)), alone * most * moved)

    def handed_on(self, flows: Floats, gaps: Floats, weight: Floats, rounds: int) -> Floats:
        """Samples by flows, with the samples' `gaps` in the balances closed within the limits."""
        wanted = flows + self._correction(weight, gaps.T).T
        moved = np.clip(wanted, *self._limits)
        gaps, stopped = gaps + (moved - flows) @ self._balance.T, moved != wanted
        # Samples in which the same units have met their limits go on together, without those.
        rows = np.flatnonzero(stopped.any(axis=1)) if rounds else np.zeros(0, dtype=int)
        patterns, numbers = np.unique(stopped[rows], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            own = rows[numbers == number]
            moved[own] = self.handed_on(moved[own], gaps[own], weight * ~pattern, rounds - 1)
        return np.asarray(moved)

    def response(self, flows: Floats, pushes: Floats, disturbance: Disturbance) -> Floats:
        """The change in all flows for each push. Ordinary disturbances must fit in the room."""
        weight, room = self._weights(flows), self.room(flows)
        for _ in range(100):
            response = pushes + self._correction(weight, self._balance @ pushes)
            reach = _reach(response, disturbance)
            if not (tight := (reach > room) & (weight > 0)).any():
                break
            weight[tight] *= (0.9 * room[tight] / reach[tight]) ** 2
        return response
