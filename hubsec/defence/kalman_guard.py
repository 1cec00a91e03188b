"""The guard of an ideal plant."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hubsec.defence.belief import REACTION
from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import Evidence
from hubsec.detectors.residuals import Observer
from hubsec.detectors.run import SUSPICIOUS
from hubsec.estimation.estimator import Estimator
from hubsec.estimation.kalman import AGE
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.support import Bools, Floats, Ints, copied, rewind

_PROBATION = 60  # samples for which a meter must look honest
_HONEST_MEAN = 3.0 / _PROBATION**0.5
_HONEST_SQUARE = 1.6
_RIVAL = 0.7  # suspects this close to the likeliest are distrusted with it


def _honest(residuals: Floats) -> Bools:
    """Whether a meter's residuals, along the last axis, are as small as noise."""
    unbiased = np.abs(residuals.mean(axis=-1)) < _HONEST_MEAN
    return np.asarray(unbiased & ((residuals**2).mean(axis=-1) < _HONEST_SQUARE))


class KalmanGuard:
    """Runs any detector beside the operator's estimator, on reported readings only.

    The estimator leaves distrusted meters out, so their restored readings come from the other
    meters and the forecast, and their residuals show when they are clean again.
    """

    def __init__(self, detector: Detector, plant: ScheduledPlant) -> None:
        self._plant, self._estimator = plant, plant.estimator()
        self._observer, self._run = Observer(self._estimator), detector.start()
        # A detector trained on this plant must follow each new plan, so it shares the estimator.
        self._shared = isinstance(detector.model, Estimator)
        self._recent = np.zeros((0, len(plant.meters)))  # the residuals of a probation

    @property
    def distrusted(self) -> Bools:
        return np.asarray(self._observer.memory["model"]["distrusted"])

    def follow(self, step: int, point: OperatingPoint, levels: Floats) -> None:
        """Take note of a new plan for `step`."""
        self._estimator.replace_regime(step, self._plant.regime(point, levels))
        self._observer.memory["model"]["position"][AGE] = 0  # its gains start anew

    def _take(self, first: int, readings: Floats) -> tuple[Evidence, Floats, Bools]:
        memory = self._observer.memory["model"]
        residuals, estimates = self._estimator.filter(first, readings, memory)
        evidence = self._observer.weigh(residuals)
        if self._shared:
            return evidence, estimates, self._run.decide(evidence)[1]
        return evidence, estimates, self._run.feed(self._plant.stream(first, readings)).alarm

    def _accused(self, evidence: Evidence, rows: Ints) -> Bools:
        """For each of these rows, which of its suspects an alarm would have distrusted."""
        exempt = self.distrusted | self._plant.meters.protected
        suspicion = evidence.suspicion[rows] * ~exempt[evidence.suspects[rows]]
        # An alarm that the distrusted meters may explain needs more to convict another.
        least = SUSPICIOUS + 1 if self.distrusted.any() else SUSPICIOUS
        rivals = _RIVAL * suspicion.max(axis=1, keepdims=True)
        return np.asarray(suspicion >= np.maximum(least, rivals))

    def skim(self, first: int, readings: Floats) -> tuple[Floats, Bools]:
        """Take the readings before the first reaction in which `observe` would change its trust.

        Returns their estimates and alarms. It is as if `observe` had had them, but far quicker.
        """
        memories = self._observer.memory, self._run.memory
        saved = [copied(memory) for memory in memories]
        evidence, estimates, alarms = self._take(first, readings)
        begins = np.arange(0, len(readings), REACTION)
        lasts = np.minimum(begins + REACTION, len(readings)) - 1
        alarmed = np.logical_or.reduceat(alarms, begins)
        changes = alarmed & self._accused(evidence, lasts).any(axis=1)  # of trust, by reaction
        if self.distrusted.any():
            unknown = np.full((_PROBATION - len(self._recent), self.distrusted.sum()), np.inf)
            own = (each[:, self.distrusted] for each in (self._recent, evidence.residuals))
            probations = sliding_window_view(np.vstack([unknown, *own]), _PROBATION, axis=0)
            changes |= _honest(probations[lasts + 1]).any(axis=1)
        if changes.any():
            for memory, before in zip(memories, saved, strict=True):
                rewind(memory, before)
            if not (count := begins[changes.argmax()]):
                return estimates[:0], alarms[:0]
            evidence, estimates, alarms = self._take(first, readings[:count])
        if self.distrusted.any():
            self._recent = np.vstack([self._recent, evidence.residuals[-_PROBATION:]])[-_PROBATION:]
        return estimates, alarms

    def observe(self, first: int, readings: Floats) -> tuple[Floats, Bools, Bools]:
        """Return the estimated readings, the alarms, and the meters that are newly distrusted."""
        evidence, estimates, alarms = self._take(first, readings)
        named = np.zeros_like(self.distrusted)
        if alarms.any():
            named[evidence.suspects[-1, self._accused(evidence, np.array([-1]))[0]]] = True
        if named.any() or self.distrusted.any():
            self._recent = np.vstack([self._recent, evidence.residuals])[-_PROBATION:]
            self._recent[-1, named] = np.inf  # starts the probation
            self.distrusted[:] = (self.distrusted & ~_honest(self._recent.T)) | named
        return estimates, alarms, named
