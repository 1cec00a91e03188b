"""How a plant keeps its balance between dispatches.

Units that are running share each disturbance in proportion to their room to move, and tanks
take all that reaches them. The rule is linear, so the operator's estimator can follow it, until
a unit meets its limit. Where they have too little room for ordinary disturbances, idle units back
them up, each in the direction that it can. What is then left over is unserved or spilled.

With balance rows B, and weights W that stand for each flow's room, gaps g are closed by

    change = -W B' (B W B' + diag(slack))^-1 g
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hubsec.optimize.sparse import (
    LinearMap,
    Matrix,
    dense,
    diagonal_blocks,
    least_change,
    linear_map,
)
from hubsec.simulation.disturbance import Disturbance
from hubsec.simulation.wiring import Wiring
from hubsec.support import Bools, Floats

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

    `most` is how far each may move, and `carrying` the weights of the lines alone.
    """

    sharing: "LeastChange"
    weight: Floats
    most: Floats
    carrying: Floats

    def balanced(self, flows: Floats, gaps: Floats) -> Floats:
        return self.sharing.handed_on(flows, gaps, self.weight, _ROUNDS)

    def moves(self) -> Floats:
        """Flows by flows: for each such unit, the most that it may change them by."""
        carried = self.sharing.correction(self.carrying)(dense(self.sharing.balance))
        return (np.eye(len(self.most)) + carried) * self.most


@dataclass(frozen=True, eq=False)
class Participation:
    """The linear rule. A deviation of 1 adds `push` to its own flow, which leaves a gap in the
    balances. That is closed with these `weight`s and this `slack`, and all of it is `response`.
    `imbalance` is what that leaves unserved or spilled in each balance row.
    """

    push: Floats
    weight: Floats
    slack: Floats
    response: LinearMap
    imbalance: LinearMap


class LeastChange:
    """Restores the balance with the least change in flows, each weighted by its room to move."""

    def __init__(
        self, wiring: Wiring, balance: Matrix, limits: tuple[Floats, Floats], passive: Bools
    ) -> None:
        self._wiring, self.balance, self._limits, self.passive = wiring, balance, limits, passive
        nodes, largest = len(wiring.network.nodes), dense((abs(balance) * wiring.scale).max(axis=1))
        self._slack = np.full(len(largest), 1e-12)
        self._slack[:nodes] += _SLACK * largest[:nodes]
        self._unnoticed = _UNNOTICED * largest

    def room(self, flows: Floats) -> Floats:
        """How far each flow can move either way."""
        room = np.maximum(np.minimum(flows - self._limits[0], self._limits[1] - flows), 0.0)
        return np.where(self.passive, np.inf, room)

    def _weights(self, flows: Floats) -> Floats:
        wiring, room = self._wiring, self.room(flows)
        # Units with capacity to spare go first, so that an overload stays small.
        spare = np.maximum(wiring.scale - np.abs(flows), 0.0)
        weight = np.where(
            np.isinf(room), _STIFF * wiring.scale, np.minimum(room, spare + room / 10)
        )
        weight[wiring.lines] = _STIFF * wiring.scale[wiring.lines].max(initial=0.0)
        return np.where(self.passive, 0.0, weight)

    def correction(self, weight: Floats) -> Callable[[Floats], Floats]:
        """The function from gaps in the balances to the change in flows that closes them."""
        return least_change(self.balance, weight, self._slack)

    def _with_idle(self, flows: Floats) -> Floats:
        reach = np.minimum(self._limits[1] - self._limits[0], self._wiring.scale)
        return np.asarray(self._weights(flows) + _IDLE * reach * ~self.passive)

    def balancing(self, flows: Floats) -> LinearMap:
        """Flows by balance rows. Only units that are running take part."""
        running = (flows != 0) | (self.room(flows) > 0)
        correct = self.correction(self._with_idle(flows) * running)
        return linear_map(correct, self.balance.T.shape, self._wiring.large)

    def absorb(self, planned: Floats, flows: Floats, surplus: Floats | float = 0.0) -> Floats:
        """Balance `flows` within the limits. The `planned` ones leave `surplus` in the balances.

        Idle units join in as a last resort, and a unit that meets its limit stays there.
        """
        (lower, upper), weight = self._limits, self._with_idle(planned)
        while True:
            change = self.correction(weight)(self.balance @ (flows - planned) + surplus)
            slack = np.where(change > 0, upper, lower) - flows
            moving = (weight > 0) & (np.abs(change) > 1e-12)
            shares = np.where(moving, slack / np.where(moving, change, 1.0), np.inf)
            if shares[first := shares.argmin()] >= 1:
                return flows + change
            flows, weight[first] = flows + max(shares[first], 0.0) * change, 0.0

    def backup(self, flows: Floats, rule: Participation, disturbance: Disturbance) -> Backup | None:
        """The units that take up what the `rule` leaves, if it leaves anything and any can."""
        wiring, (lower, upper) = self._wiring, self._limits
        left = disturbance.reach(rule.imbalance)
        if not (left := np.where(left > self._unnoticed, left, 0.0)).any():
            return None
        reach = np.minimum(np.maximum(upper - flows, flows - lower), wiring.scale)
        idle, carrying = reach > _LOPSIDED * self.room(flows), np.zeros(wiring.size)
        carrying[wiring.lines] = self._weights(flows)[wiring.lines]
        weight = carrying.copy()
        weight[wiring.units] = (reach * np.where(idle, 1.0, _IDLE**2) * ~self.passive)[wiring.units]
        correct, taken = self.correction(weight), np.zeros(wiring.size)
        for gaps in diagonal_blocks(left, wiring.size):
            taken += np.abs(correct(gaps)).sum(axis=1)
        moved = np.zeros(wiring.size, dtype=bool)
        moved[wiring.units] = (taken > _MOVED * np.minimum(left.max(), wiring.scale))[wiring.units]
        if not (moved & idle).any():
            return None
        # By itself, a unit may take all that those at its bus take together.
        most = np.maximum(taken, abs(self.balance.T) @ left)
        return Backup(self, weight * (moved | (carrying > 0)), most * moved, carrying)

    def handed_on(self, flows: Floats, gaps: Floats, weight: Floats, rounds: int) -> Floats:
        """Samples by flows, with the samples' `gaps` in the balances closed within the limits."""
        wanted = flows + self.correction(weight)(gaps.T).T
        moved = np.clip(wanted, *self._limits)
        gaps, stopped = gaps + (moved - flows) @ self.balance.T, moved != wanted
        # Samples in which the same units have met their limits go on together, without those.
        alike: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(stopped.any(axis=1)).tolist() if rounds else ():
            alike.setdefault(stopped[row].tobytes(), []).append(row)
        for own in alike.values():
            others = weight * ~stopped[own[0]]
            moved[own] = self.handed_on(moved[own], gaps[own], others, rounds - 1)
        return np.asarray(moved)

    def participation(self, flows: Floats, push: Floats, disturbance: Disturbance) -> Participation:
        """The rule for pushes on the first flows. Ordinary disturbances must fit in the room."""
        weight, room = self._weights(flows), self.room(flows)
        for _ in range(100):
            found = self._rule(push, weight.copy())
            reach = disturbance.reach(found.response)
            if not (tight := (reach > room) & (weight > 0)).any():
                break
            weight[tight] *= (0.9 * room[tight] / reach[tight]) ** 2
        return found

    def _rule(self, push: Floats, weight: Floats) -> Participation:
        correct, gaps = self.correction(weight), self.balance[:, : len(push)] * push
        gaps = sparse.csr_array(gaps) if self._wiring.large else gaps

        def respond(deviations: Floats) -> Floats:
            change = correct(gaps @ deviations)
            change[: len(push)] += push[:, None] * deviations
            return change

        (rows, flows), large = self.balance.shape, self._wiring.large
        response = linear_map(respond, (flows, len(push)), large)
        left = linear_map(lambda x: self.balance @ (response @ x), (rows, len(push)), large)
        return Participation(push, weight, self._slack, response, left)
