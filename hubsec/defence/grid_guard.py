"""The guard of a plant under AC power flow."""

import numpy as np

from hubsec.detectors.detector import Detector
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.support import Bools, Floats
from hubsec.system.stream import find_channels

_PROBATION = 20  # samples without suspicion, after which a meter is trusted again


class GridGuard:
    """Distrusts the detector's suspects, and restores them to what the other meters imply."""

    def __init__(self, detector: Detector, plant: ScheduledPlant) -> None:
        self._plant, self._run = plant, detector.start()
        self._columns = np.array(find_channels(detector.model.channels, plant.meters.names))
        self._probation = np.zeros(len(plant.meters), dtype=int)
        self.distrusted: Bools = np.zeros(len(plant.meters), dtype=bool)

    def follow(self, step: int, point: OperatingPoint, levels: Floats) -> None:
        """Power flow holds whatever the plan is."""

    def observe(self, first: int, readings: Floats) -> tuple[Floats, Bools, Bools]:
        """Return the estimated readings, the alarms, and the meters that are newly distrusted."""
        found, before = self._run.feed(self._plant.stream(first, readings)), self.distrusted.copy()
        self._probation -= len(readings)
        if len(ranked := found.ranked[found.alarm]):
            # Besides the likeliest, only those that are named throughout: chance names others.
            always = (ranked[:, :, None] == ranked[-1]).any(axis=1).all(axis=0)
            suspects = np.append(ranked[:, 0], ranked[-1, always])
            self._probation[self._columns[suspects[suspects >= 0]]] = _PROBATION
        self.distrusted[:] = (self._probation > 0) & ~self._plant.meters.protected
        estimates = readings.copy()
        estimates[:, self._columns] = found.expected
        return estimates, found.alarm, self.distrusted & ~before
