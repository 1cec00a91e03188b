"""Reconciles readings with the equations, and under alarm leaves out the meters that break them."""

import math

import numpy as np
import scipy  # it loads `signal`, which is slow, on first use

from hubsec.estimation.fitted.jumps import FULL_BLAME
from hubsec.estimation.fitted.model import FittedEquations
from hubsec.support import Bools, Floats, copied

_FADE = 1 - 1 / 32  # residuals count against a meter for about 32 rows
_CONVICTING = 4.0  # deviations
# Once an alarm is explained it may stand for hours, in which chance and the equations' own small
# errors would convict one meter after another. So a lasting residual of this size is allowed for.
_FURTHER = 0.6
_RIVAL = 0.4  # meters this close to the worst are distrusted first if they moved and it did not
_MOST_AT_ONCE = 8


def _soft(residuals: Floats) -> Floats:
    """Compress large residuals, so that one outlier convicts no meter."""
    return np.asarray(4 * np.arcsinh(residuals / 4))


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

    @property
    def _bar(self) -> float:
        """The size of a fading sum, in its own deviations, that convicts a meter."""
        steady = math.sqrt((1 + _FADE) / (1 - _FADE))  # for a residual of 1 in each row
        return _CONVICTING + _FURTHER * steady if self.distrusted.any() else _CONVICTING

    def distrust(self, meters: Bools) -> None:
        """Leave out these meters, and no others."""
        self.distrusted[:], self._total, self._variance = meters, 0 * self._total, 0.0

    def undisputed(self, readings: Floats, seconds: Floats, alarms: Bools, block: int) -> int:
        """The rows before the first `block` of them in which `restore` would change its trust."""
        trusted = np.where(self.distrusted, np.nan, readings)
        begins = np.arange(0, len(readings), block)
        alarmed, changes = np.logical_or.reduceat(alarms, begins), np.zeros(len(begins), bool)
        if alarmed.any():
            residuals = self._equations.check(trusted, seconds, copied(self._memory)).residuals
            lasts = np.minimum(begins + block, len(readings)) - 1
            totals = scipy.signal.lfilter(
                [1], [1, -_FADE], _soft(residuals), axis=0, zi=[_FADE * self._total]
            )
            variances = scipy.signal.lfilter(
                [1], [1, -(_FADE**2)], np.ones(len(readings)), zi=[_FADE**2 * self._variance]
            )
            sizes = np.abs(totals[0][lasts]) / np.sqrt(variances[0][lasts, None])
            changes = (sizes * (self._suspect & ~self.distrusted)).max(axis=1) >= self._bar
        changes = np.where(alarmed, changes, self.distrusted.any())
        return int(begins[changes.argmax()]) if changes.any() else len(readings)

    def restore(self, readings: Floats, seconds: Floats, alarm: bool, blame: Floats) -> Floats:
        """Return reconciled readings for further rows; under alarm, take few rows at a time.

        `blame` is the continuity check's record of which meters moved when the equations broke.
        """
        self.distrusted &= alarm
        fading = _FADE ** np.arange(len(readings), -1, -1)
        before, variance = self._memory, self._variance
        for _ in range(_MOST_AT_ONCE):
            self._memory = copied(before) if alarm else before
            trusted = np.where(self.distrusted, np.nan, readings)
            residuals, _, reconciled = self._equations.check(trusted, seconds, self._memory)
            total = fading[0] * self._total + fading[1:] @ _soft(residuals)
            self._variance = fading[0] ** 2 * variance + fading[1:] @ fading[1:]
            size = np.abs(total) / np.sqrt(self._variance) * (self._suspect & ~self.distrusted)
            if not alarm or size.max() < self._bar:
                break
            moved = (size > _RIVAL * size.max()) & (blame > FULL_BLAME / 2)
            self.distrusted[(blame * moved if moved.any() else size).argmax()] = True
            self._total, variance = np.zeros_like(total), 0.0
        self._total = total
        return reconciled
