"""A model file that may be replaced while it is in use."""

import math
import time
from pathlib import Path

from hubsec.detectors.detector import Detector
from hubsec.detectors.loading import load_detector
from hubsec.detectors.residuals import inputs_of
from hubsec.errors import InputError
from hubsec.formats.files import PathLike

_EVERY_S = 1.0


class ModelFile:
    """`false_alarms` takes the place of the budget that each version of the file has."""

    def __init__(self, path: PathLike, false_alarms: str | float | None) -> None:
        self.path, self._false_alarms = Path(path), false_alarms
        self._version, self._looked_at = self._look(), time.monotonic()

    def _look(self) -> tuple[int, ...] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size

    def has_changed(self) -> bool:
        """Whether the file is another than when this was last said. A missing one is not."""
        if time.monotonic() - self._looked_at < _EVERY_S:
            return False
        before, self._looked_at = self._version, time.monotonic()
        self._version = self._look() or before
        return self._version != before

    def successor(self, earlier: Detector) -> Detector:
        """Load a model that can take the same rows."""
        detector = self.load()
        same_step = abs(math.log(detector.model.step_s / earlier.model.step_s)) < 0.1
        if inputs_of(detector.model) != inputs_of(earlier.model) or not same_step:
            raise InputError(f"{self.path}: has other channels or another step, so restart watch")
        return detector

    def load(self) -> Detector:
        detector = load_detector(self.path)
        if self._false_alarms is not None:
            detector.set_false_alarms(self._false_alarms)
        return detector
