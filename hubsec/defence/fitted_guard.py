"""The guard of a plant whose equations were fitted to its history."""

import math

import numpy as np

from hubsec.defence import review
from hubsec.defence.belief import REACTION
from hubsec.defence.probing import ProbedDay
from hubsec.detectors.detector import Detector
from hubsec.detectors.physics import PhysicsModel, seconds_of
from hubsec.detectors.probes.model import ProbedModel
from hubsec.detectors.residuals import inputs_of
from hubsec.estimation.fitted.jumps import FULL_BLAME
from hubsec.estimation.fitted.restoration import Restorer
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.support import Bools, Floats, copied, rewind
from hubsec.system.stream import Stream, find_channels

_AS_SET = 1.5  # noise deviations within which a unit reads its set point
_ASTRAY = 0.15  # the share off the plan from which a demand is the first suspect in its equations


class FittedGuard:
    """Restores readings by those equations. It knows the readings and the set points alone."""

    notable = 0.1  # a smaller gap to the plan may be honest drift, and waits for the next step

    def __init__(
        self,
        detector: Detector,
        model: PhysicsModel,
        plant: ScheduledPlant,
        probing: ProbedDay | None,
    ) -> None:
        self._probing = probing
        self._plant, self._model, self._run = plant, model, detector.start()
        self._columns = find_channels(model.channels[: len(model.meters)], plant.meters.names)
        self._suspect = ~plant.meters.protected[self._columns]
        self._restorer = Restorer(model.equations, ~self._suspect)
        self.distrusted: Bools = np.zeros(len(plant.meters), dtype=bool)
        self._set_points = np.full(len(plant.meters), np.nan)
        self._demands = self._set_points.copy()  # as planned
        self._span = max(plant.clock.samples(review.SPAN_S), 1)
        self._every = max(plant.clock.samples(review.EVERY_S), REACTION)
        self._recent: Floats = np.zeros((0, len(self._columns) + 1))  # readings, then the time
        self._review_at = 0  # a sample

    def follow(self, step: int, point: OperatingPoint, levels: Floats) -> None:
        """Take note of the units' new set points, and of the demands that they are for."""
        wiring = self._plant.wiring
        meters = np.flatnonzero(wiring.metered < wiring.demands.stop)
        self._demands[meters] = point.planned[wiring.metered[meters]]
        for index, unit in enumerate(wiring.network.units, start=wiring.units.start):
            if not unit.weather:
                self._set_points[wiring.meters_at(index, unit.output)] = point.planned[index]

    def _stream(self, first: int, readings: Floats) -> Stream:
        if not self._probing:
            return self._plant.stream(first, readings).select(self._model.channels)
        logged = self._probing.logged(first, readings)
        return self._probing.plant.stream(first, logged).select(inputs_of(self._model))

    def _mimicked(self) -> Bools:
        """The demands that fail the probes, and the levels of the stores that supply them."""
        wiring, found = self._plant.wiring, np.zeros(len(self.distrusted), dtype=bool)
        if isinstance(self._model, ProbedModel):
            network, failed = wiring.network, self._model.failed(self._run.memory["model"])
            for meter in find_channels(failed, self._plant.meters.names):
                if (index := wiring.metered[meter]) < wiring.demands.stop:
                    area = network.areas[network.demands[index].node]
                    stores = np.flatnonzero([network.areas[s.node] == area for s in network.stores])
                    found |= np.isin(wiring.metered, [index, *(wiring.size + stores)])
        return found & ~self._plant.meters.protected

    def _astray(self, readings: Floats) -> Bools:
        """When set points move, all units jump at once, and only this tells who jumped falsely."""
        off = np.abs(readings[-1] - self._demands) - 3 * self._plant.meters.deviation(self._demands)
        return np.asarray(off > _ASTRAY * np.abs(self._demands))[self._columns]

    def _restore(self, stream: Stream, readings: Floats, alarm: bool) -> Floats:
        model, blame = self._model, self._run.memory["model"]["equations"]["blame"]
        own, seconds = model.readings(stream), seconds_of(stream)
        self._recent = np.vstack([self._recent, np.column_stack([own, seconds])])[-self._span :]
        estimates = readings.copy()
        blame = np.where(self._astray(readings), blame.max() + FULL_BLAME, blame)
        estimates[:, self._columns] = (
            self._restorer.restore(own, seconds, alarm, blame) / model.scales
        )
        # All meters tell of a mimic's false demand, so none can restore it, and the belief stays.
        self.distrusted[:] = mimicked = self._mimicked()
        estimates[:, mimicked] = np.nan
        self.distrusted[self._columns] |= self._restorer.distrusted
        return estimates

    def _review(self, readings: Floats) -> None:
        meters, restorer = self._plant.meters, self._restorer
        off = np.abs(readings[:, : len(meters)].mean(axis=0) - self._set_points)
        as_set = (off < _AS_SET * meters.deviation(self._set_points))[self._columns]
        innocence = as_set * review.AS_SET + self._astray(readings) * review.ASTRAY
        recent = self._recent[:, :-1], self._recent[:, -1]
        found = review.reviewed(
            self._model.equations, *recent, restorer.distrusted, self._suspect, innocence
        )
        if (found != restorer.distrusted).any():
            restorer.distrust(found)

    def skim(self, first: int, readings: Floats) -> tuple[Floats, Bools]:
        """Take the readings before the first reaction in which `observe` may change its trust.

        Returns their estimates and alarms. It is as if `observe` had had them, but far quicker.
        """
        if self.distrusted.any():
            until_review = max(math.ceil((self._review_at - first) / REACTION), 0)  # reactions
            readings = readings[: until_review * REACTION]
        if not len(readings):
            return readings, np.zeros(0, dtype=bool)
        stream, saved = self._stream(first, readings), copied(self._run.memory)
        alarms, own = self._run.feed(stream).alarm, self._model.readings(stream)
        count = self._restorer.undisputed(own, seconds_of(stream), alarms, REACTION)
        if self._probing and alarms.any():  # each reaction must ask what the probes have shown
            count = min(count, int(alarms.argmax()) // REACTION * REACTION)
        if count < len(readings):
            rewind(self._run.memory, saved)
            if not count:
                return readings[:0], alarms[:0]
            stream = stream[:count]
            self._run.feed(stream)
        return self._restore(stream, readings[:count], bool(self.distrusted.any())), alarms[:count]

    def observe(self, first: int, readings: Floats) -> tuple[Floats, Bools, Bools]:
        """Return the estimated readings, the alarms, and the meters that are newly distrusted."""
        stream, before = self._stream(first, readings), self.distrusted.copy()
        alarms = self._run.feed(stream).alarm
        if not before.any() or first >= self._review_at:
            self._review_at = first + self._every
            if before.any() and alarms.any():
                self._review(readings)
        estimates = self._restore(stream, readings, bool(alarms.any()))
        return estimates, alarms, self.distrusted & ~before
