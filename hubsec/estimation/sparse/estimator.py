"""The Kalman state estimator of a large plant."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from hubsec.estimation.causes import FRESH, GATE, HISTORY, TRIGGER
from hubsec.estimation.estimator import Estimator
from hubsec.estimation.kalman import AGE, PATIENCE, SEEN, STEP_BEFORE
from hubsec.estimation.sparse import kalman
from hubsec.estimation.sparse.gains import AGES, Covariance, Gain, PackedModel, ladder
from hubsec.estimation.sparse.state_space import SparseStateSpace
from hubsec.estimation.sparse.update import SparseWorkspace, measure_events
from hubsec.estimation.state_space import StateSpace
from hubsec.optimize.sparse import least_change
from hubsec.support import Floats, Memory

_KEPT_STATES = 300_000  # summed over the cached ladders of gains, at about 1 kB each
_FEW_EVENTS, _FEW_METERS = 20, 100  # the numbers for which the dense filter's limits were set


def _among(limit: float, few: int, many: int) -> float:
    """The limit that `many` standard normal numbers pass as seldom as `few` pass `limit`."""
    return math.sqrt(limit**2 + 2 * math.log(max(many / few, 1.0)))


class SparseEstimator(Estimator):
    """Estimates the flows themselves, with the balances as constraints. Its regimes are sparse.

    Each residual is standard normal without attack. Unlike the dense filter's, those of
    neighbouring meters are slightly correlated.
    """

    @cached_property
    def _ladders(
        self,
    ) -> dict[tuple[StateSpace, StateSpace | None], tuple[PackedModel, list[Gain]]]:
        return {}

    @cached_property
    def _ends(self) -> dict[StateSpace, Covariance]:
        """The covariance at which each regime settles."""
        return {}

    def _regime(self, step: int) -> SparseStateSpace:
        regime = self.regimes[step]
        assert isinstance(regime, SparseStateSpace)
        return regime

    def start(self) -> Memory:
        meters, (events, states) = len(self.channels), self.regimes[0].events.shape
        return {
            "state": np.zeros(states),
            "events": np.zeros((events, FRESH + 1)),
            "sums": np.zeros((HISTORY, meters + events)),
            "distrusted": np.zeros(meters, dtype=bool),
            "position": np.array([0, 0, -1, 0]),
            "stuck": np.array([0, PATIENCE]),
            # Of the regime that the state departs from.
            "offset": np.zeros(meters),
            "push": np.zeros(states),
            # The gains' age, and the step whose estimate they began with.
            "gains": np.array([0, -1]),
        }

    def _run(
        self, step: int, readings: Floats, memory: Memory, residuals: Floats, estimates: Floats
    ) -> int:
        regime, position = self._regime(step), memory["position"]
        if position[AGE] == 0:
            self._enter(regime, step, memory)
        age, before = memory["gains"].tolist()
        model, gains = self._ladder(regime, self._regime(before) if before >= 0 else None)
        rung = int(np.searchsorted(AGES, age, side="right")) - 1
        count = AGES[rung + 1] - age if rung + 1 < len(AGES) else len(readings)
        taken: int = kalman.run(
            readings[:count],
            model,
            gains[rung],
            self._noise,
            kalman.LoopState(*(memory[name] for name in kalman.LoopState._fields)),
            SparseWorkspace.of(model, gains[rung]),
            int(position[SEEN]),
            _among(TRIGGER, _FEW_EVENTS, len(memory["events"])),
            (residuals, estimates),
        )
        position[[AGE, SEEN]] += taken
        memory["gains"][0] += taken
        return taken

    def _enter(self, regime: SparseStateSpace, step: int, memory: Memory) -> None:
        """Begin a dispatch step. Demands and renewables keep their relative deviations."""
        state, (before, seen) = memory["state"], memory["position"][[STEP_BEFORE, SEEN]]
        if not seen:
            memory["gains"][:] = 0, -1
        elif not np.array_equal(memory["offset"], regime.offset):
            known = memory["push"] != 0
            pushes = regime.push * known * state / np.where(known, memory["push"], 1.0)
            shared = least_change(regime.balance, regime.weight, regime.slack)
            flows = len(state) - len(regime.drive)
            state[:flows] = (pushes + shared(regime.balance @ pushes))[:flows]
            # A young estimate is still too rough to be taken for a settled one.
            settled = step if before < 0 else before
            memory["gains"][:] = 0, -1 if seen < PATIENCE else settled
        memory["offset"][:], memory["push"][:] = regime.offset, regime.push

    def _recover(self, sample: int, reading: Floats, residuals: Floats, memory: Memory) -> None:
        # Among many meters, a few are always far off by chance.
        chance = np.abs(residuals) < _among(GATE - 1, _FEW_METERS, len(residuals))
        super()._recover(sample, reading, np.where(chance, 0.0, residuals), memory)

    def _ladder(
        self, regime: SparseStateSpace, before: SparseStateSpace | None
    ) -> tuple[PackedModel, list[Gain]]:
        """The gains after a start, or after the regime `before`."""
        if (key := (regime, before)) not in self._ladders:
            model = PackedModel.of(regime, self._deviation(regime))
            gains = ladder(regime, model, self._first_covariance(regime, before))[0]
            for gain in gains:
                measure_events(model, gain, SparseWorkspace.of(model, gain))
            if len(self._ladders) * len(regime.mean) > _KEPT_STATES:
                del self._ladders[next(iter(self._ladders))]
            self._ladders[key] = model, gains
        return self._ladders[key]

    def _first_covariance(
        self, regime: SparseStateSpace, before: SparseStateSpace | None
    ) -> Covariance:
        own = regime.initial_covariance.copy()
        if before is None:
            return Covariance(own, np.eye(regime.modes.shape[1]))
        if before not in self._ends:
            model = PackedModel.of(before, self._deviation(before))
            self._ends[before] = ladder(before, model, self._first_covariance(before, None))[1]
        settled, kept = self._ends[before], before.push * regime.push != 0
        own[kept] = settled.own[kept] * (regime.push[kept] / before.push[kept]) ** 2
        levels = slice(len(own) - len(regime.drive), None)
        own[levels] = settled.own[levels]
        return Covariance(own, settled.modes)

    @cached_property
    def focus(self) -> Floats | None:
        """None, as these residuals are those left after the update already."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_ladders": {}, "_ends": {}}

    def _stored_regimes(self) -> dict[str, Any]:
        return {"sparse_regimes": [self._regime(k).stored() for k in range(len(self.regimes))]}

    @staticmethod
    def _restored_regimes(stored: dict[str, Any], meters: int) -> list[StateSpace]:
        regimes = [SparseStateSpace.restore(each, meters) for each in stored["sparse_regimes"]]
        if len({(r.events.shape, r.modes.shape, r.drive.shape) for r in regimes}) != 1:
            raise ValueError("the estimator's regimes differ in size")
        return list(regimes)
