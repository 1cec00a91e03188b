"""How a residual model answers falsified readings, measured on attack-free ones."""

import numpy as np

from hubsec.detectors.residuals import Observer
from hubsec.detectors.training import WARM_UP, Training
from hubsec.support import Floats
from hubsec.system.stream import Stream


class Response:
    """Attack-free `readings` from a random time: `WARM_UP` rows to settle, and then `rows` more.

    `honest` holds the residuals of those later rows.
    """

    def __init__(self, training: Training, rows: int, rng: np.random.Generator) -> None:
        stream = training._excerpt(WARM_UP + rows, rng)
        self.readings, self._later = stream.values, stream[WARM_UP:]
        self._observer = Observer(training.model)
        self._observer.observe(stream[:WARM_UP])
        self.honest = self._observer.fork().observe(self._later).residuals

    def to(self, falsified: Floats) -> Floats:
        """Rows by residuals: their change if the later rows read as they do in `falsified`."""
        stream = Stream(self._later.time, self._later.channels, falsified[WARM_UP:])
        return np.asarray(self._observer.fork().observe(stream).residuals - self.honest)
