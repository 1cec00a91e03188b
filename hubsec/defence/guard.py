"""On an alarm: name the falsified meters, restore their readings, and trust them again later."""

import numpy as np

from hubsec.detectors.detector import Detector
from hubsec.detectors.residuals import Observer
from hubsec.detectors.run import SUSPICIOUS
from hubsec.errors import InputError, located
from hubsec.estimation.estimator import Estimator
from hubsec.estimation.regime import Regime
from hubsec.simulation.plant import Plant
from hubsec.support import Bools, Floats
from hubsec.system.stream import find_channels

_PROBATION = 60  # samples for which a meter must look honest
_HONEST_MEAN = 3.0 / _PROBATION**0.5
_HONEST_SQUARE = 1.6
_RIVAL = 0.7  # suspects this close to the likeliest are distrusted with it


class Guard:
    """Runs any detector beside the operator's estimator, on reported readings only.

    The estimator leaves distrusted meters out, so their restored readings come from the other
    meters and the forecast, and their residuals show when they are clean again.
    """

    def __init__(self, detector: Detector, plant: Plant) -> None:
        self._plant, self._estimator = plant, plant.estimator()
        self._observer, self._run = Observer(self._estimator), detector.start()
        # A detector trained on this plant must follow each new plan, so it shares the estimator.
        self._shared = isinstance(detector.model, Estimator)
        with located("the model does not fit this plant"):
            find_channels(detector.model.channels, plant.meters.names)
            if self._shared and detector.model.channels != plant.meters.names:
                raise InputError(
                    "it was trained with other meters; pass its environment as the case"
                )
            if abs(detector.model.step_s / plant.clock.sample_s - 1) > 0.01:
                raise InputError(f"it was trained on one sample every {detector.model.step_s:g} s")
        self.distrusted: Bools = self._observer.memory["model"]["distrusted"]
        self._recent = np.zeros((0, len(plant.meters)))

    def follow(self, step: int, regime: Regime) -> None:
        """Take note of a new plan for `step`."""
        self._estimator.regimes[step] = regime
        self._observer.memory["model"]["position"][1] = 0  # its gains start from their first age

    def observe(self, first: int, readings: Floats) -> tuple[Floats, Bools, Bools]:
        """Return the estimated readings, the alarms, and the meters that are newly distrusted."""
        residuals, estimates = self._estimator.filter(
            first, readings, self._observer.memory["model"]
        )
        evidence = self._observer.weigh(residuals)
        if self._shared:
            alarms = self._run.decide(evidence)[1]
        else:
            alarms = self._run.feed(self._plant.stream(first, readings)).alarm
        named = np.zeros_like(self.distrusted)
        if alarms.any():
            suspects, suspicion = evidence.suspects[-1], evidence.suspicion[-1]
            suspicion = suspicion * ~(self.distrusted | self._plant.meters.protected)[suspects]
            least = SUSPICIOUS + self.distrusted.any()  # an alarm that is explained needs more
            named[suspects[suspicion >= max(least, _RIVAL * suspicion.max())]] = True
        if named.any() or self.distrusted.any():
            self._recent = np.vstack([self._recent, residuals])[-_PROBATION:]
            self._recent[-1, named] = np.inf  # starts the probation
            honest = np.abs(self._recent.mean(axis=0)) < _HONEST_MEAN
            honest &= (self._recent**2).mean(axis=0) < _HONEST_SQUARE
            self.distrusted[:] = (self.distrusted & ~honest) | named
        return estimates, alarms, named
