"""On an alarm: name the falsified meters, restore their readings, and trust them again later."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hubsec.defence.grid_guard import GridGuard
from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import Evidence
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
from hubsec.support import Bools, Floats, Ints, Memory, copied
from hubsec.system.stream import find_channels

REACTION = 10  # samples between a guard's decisions
_PROBATION = 60  # samples for which a meter must look honest
_HONEST_MEAN = 3.0 / _PROBATION**0.5
_HONEST_SQUARE = 1.6
_RIVAL = 0.7  # suspects this close to the likeliest are distrusted with it


def _honest(residuals: Floats) -> Bools:
    """Whether a meter's residuals, along the last axis, are as small as noise."""
    unbiased = np.abs(residuals.mean(axis=-1)) < _HONEST_MEAN
    return np.asarray(unbiased & ((residuals**2).mean(axis=-1) < _HONEST_SQUARE))


def _rewind(memory: Memory, saved: Memory) -> None:
    """Put a copy's arrays back. The dicts stay the same objects, as several may share them."""
    for key in memory.keys() - saved.keys():
        del memory[key]
    for key, value in saved.items():
        if isinstance(value, dict):
            _rewind(memory[key], value)
        else:
            memory[key] = value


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
        self._observer.memory["model"]["position"][1] = 0  # its gains start from their first age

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
        least = SUSPICIOUS + self.distrusted.any()  # an alarm that is explained needs more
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
        changes = np.logical_or.reduceat(alarms, begins) & self._accused(evidence, lasts).any(
            axis=1
        )
        if self.distrusted.any():
            unknown = np.full((_PROBATION - len(self._recent), self.distrusted.sum()), np.inf)
            own = (each[:, self.distrusted] for each in (self._recent, evidence.residuals))
            probations = sliding_window_view(np.vstack([unknown, *own]), _PROBATION, axis=0)
            changes |= _honest(probations[lasts + 1]).any(axis=1)
        if changes.any():
            for memory, before in zip(memories, saved, strict=True):
                _rewind(memory, before)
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
