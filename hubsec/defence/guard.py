"""On an alarm: name the falsified meters, restore their readings, and trust them again later."""

import numpy as np

from hubsec.defence.grid_guard import GridGuard
from hubsec.detectors.detector import Detector
from hubsec.detectors.grid import GridModel
from hubsec.detectors.physics import PhysicsModel, seconds_of
from hubsec.detectors.residuals import Observer
from hubsec.detectors.run import SUSPICIOUS
from hubsec.errors import InputError, located
from hubsec.estimation.estimator import Estimator
from hubsec.estimation.fitted.restoration import Restorer
from hubsec.simulation.imperfect import ImperfectDay
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.support import Bools, Floats
from hubsec.system.stream import find_channels

_PROBATION = 60  # samples for which a meter must look honest
_HONEST_MEAN = 3.0 / _PROBATION**0.5
_HONEST_SQUARE = 1.6
_RIVAL = 0.7  # suspects this close to the likeliest are distrusted with it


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
        self.distrusted: Bools = self._observer.memory["model"]["distrusted"]
        self._recent = np.zeros((0, len(plant.meters)))

    def follow(self, step: int, point: OperatingPoint, levels: Floats) -> None:
        """Take note of a new plan for `step`."""
        self._estimator.regimes[step] = self._plant.regime(point, levels)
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


class FittedGuard:
    """Restores readings by the equations that the detector fitted to the plant's history."""

    def __init__(self, detector: Detector, model: PhysicsModel, plant: ScheduledPlant) -> None:
        self._plant, self._model, self._run = plant, model, detector.start()
        self._columns = find_channels(model.channels[: len(model.meters)], plant.meters.names)
        self._restorer = Restorer(model.equations, plant.meters.protected[self._columns])
        self.distrusted: Bools = np.zeros(len(plant.meters), dtype=bool)

    def follow(self, step: int, point: OperatingPoint, levels: Floats) -> None:
        """These equations hold whatever the plan is."""

    def observe(self, first: int, readings: Floats) -> tuple[Floats, Bools, Bools]:
        """Return the estimated readings, the alarms, and the meters that are newly distrusted."""
        model, stream = (
            self._model,
            self._plant.stream(first, readings).select(self._model.channels),
        )
        alarms, before = self._run.feed(stream).alarm, self.distrusted.copy()
        blame = self._run.memory["model"]["equations"]["blame"]
        reconciled = self._restorer.restore(
            model.readings(stream), seconds_of(stream), bool(alarms.any()), blame
        )
        estimates = readings.copy()
        estimates[:, self._columns] = reconciled / model.scales
        self.distrusted[self._columns] = self._restorer.distrusted
        return estimates, alarms, self.distrusted & ~before


def make_guard(detector: Detector, plant: ScheduledPlant) -> KalmanGuard | FittedGuard | GridGuard:
    """The guard that suits the detector's residual model."""
    model = detector.model
    with located("the model does not fit this plant"):
        find_channels(model.channels, plant.meters.names)
        if isinstance(model, Estimator) and model.channels != plant.meters.names:
            raise InputError("it was trained with other meters; pass its environment as the case")
        if abs(model.step_s / plant.clock.sample_s - 1) > 0.01:
            raise InputError(f"it was trained on one sample every {model.step_s:g} s")
        if isinstance(model, GridModel):
            return GridGuard(detector, plant)
        if isinstance(model, PhysicsModel):
            return FittedGuard(detector, model, plant)
        if isinstance(plant, ImperfectDay):
            raise InputError(
                "the plant differs from its case, so only equations fitted to its history can "
                "restore readings; train the model in this environment"
            )
    return KalmanGuard(detector, plant)
