"""Reconciles readings with the equations, and under alarm leaves out the meters that break them."""

import numpy as np

from hubsec.estimation.fitted.jumps import FULL_BLAME
from hubsec.estimation.fitted.model import FittedEquations
from hubsec.support import Bools, Floats, copied

_RECALL = 32  # rows over which residuals count against a meter
_CONVICTING = 4.0  # deviations
_RIVAL = 0.4  # meters this close to the worst are distrusted first if they moved and it did not
_MOST_AT_ONCE = 8


class Restorer:
    """The largest-normalised-residual test, repeated until the other meters agree.

    A distrusted meter's reading is replaced by what the others imply, until the alarm clears.
    """

    def __init__(self, equations: FittedEquations, protected: Bools | None = None) -> None:
        self._equations, self._memory = equations, equations.start()
        self.distrusted = np.zeros(equations.meters, dtype=bool)
        self._suspect = ~self.distrusted if protected is None else ~protected
        # The fading sum of each meter's residuals, and that sum's variance.
        self._total, self._variance = np.zeros(equations.meters), 0.0

    def restore(self, readings: Floats, seconds: Floats, alarm: bool, blame: Floats) -> Floats:
        """Return reconciled readings for further rows; under alarm, take few rows at a time.

        `blame` is the continuity check's record of which meters moved when the equations broke.
        """
        self.distrusted &= alarm
        fading = (1 - 1 / _RECALL) ** np.arange(len(readings), -1, -1)
        before, variance = self._memory, self._variance
        for _ in range(_MOST_AT_ONCE):
            self._memory = copied(before) if alarm else before
            trusted = np.where(self.distrusted, np.nan, readings)
            residuals, _, reconciled = self._equations.check(trusted, seconds, self._memory)
            total = fading[0] * self._total + fading[1:] @ (4 * np.arcsinh(residuals / 4))
            self._variance = fading[0] ** 2 * variance + fading[1:] @ fading[1:]
            size = np.abs(total) / np.sqrt(self._variance) * (self._suspect & ~self.distrusted)
            if not alarm or size.max() < _CONVICTING:
                break
            moved = (size > _RIVAL * size.max()) & (blame > FULL_BLAME / 2)
            self.distrusted[(blame * moved if moved.any() else size).argmax()] = True
            self._total, variance = np.zeros_like(total), 0.0
        self._total = total
        return reconciled
