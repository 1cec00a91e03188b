"""Time continuity in slow rows, between which a unit can start or stop.

Any jump then counts as real, unless it breaks the equations or is a step in demand far beyond
those of the history. `blame` remembers which meters moved when an equation broke.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted.checking import Checked
from hubsec.estimation.fitted.curves import deviation_at
from hubsec.estimation.fitted.habits import LEVEL, Habits, credible, limited
from hubsec.estimation.fitted.kernels import kernel
from hubsec.support import Floats

FULL_BLAME = 20.0  # what a clear jump earns
_JUMP = 3.5  # deviations
_LONGEST_HOLD = 10  # rows; then the jump is taken up, and the rest is left to the equations


class JumpState(NamedTuple):
    """By meter: what a jump is measured from."""

    last: Floats  # the last reading that was believed
    residual: Floats  # the equations' residual at that reading
    held: Floats  # the rows since


@kernel
def find_jumps(
    readings: Floats, steps: Floats, checked: Checked, habits: Habits, state: JumpState
) -> tuple[Floats, Floats]:
    """Return each reading's change in deviations; and the same where it is suspicious, else 0."""
    changes, suspicious = np.zeros(readings.shape), np.zeros(readings.shape)
    last, residual, held = state
    for t in range(len(readings)):
        for i in range(len(last)):
            step, jumped = readings[t, i] - last[i], False
            if abs(step) < np.inf and steps[t] < 1.5 and habits.role[i] != LEVEL:
                jitter = deviation_at(habits.jitter, i, last[i] / habits.full_scale[i])
                changes[t, i] = limited(step / (2**0.5 * jitter), 1e6)
                # The residual must be large, and new: the end of an outlier is no jump.
                breach = checked.residuals[t, i] * np.sign(step)
                breach -= max(residual[i] * np.sign(step), 0.0)
                broken = breach > max(abs(step) * checked.sensitivity[t, i] / 2, 2.0)
                jumped = abs(changes[t, i]) > _JUMP and held[i] < _LONGEST_HOLD
                jumped &= broken or not credible(habits.largest_step[i], step, last[i])
            if jumped:
                suspicious[t, i] = changes[t, i]
                held[i] += 1
            else:
                last[i], residual[i], held[i] = readings[t, i], checked.residuals[t, i], 0.0
    return changes, suspicious


@kernel
def find_blame(changes: Floats, residuals: Floats, tension: Floats, blame: Floats) -> Floats:
    """A weight for each residual, so that of meters in one equation the one that moved ranks first.

    `blame` is how far a meter moved along with its residual, up to when `tension`, the recent
    mean of that residual, stayed high. Both carry on to the next call.
    """
    found = np.empty(changes.shape, np.float32)
    for t in range(len(changes)):
        for i in range(len(blame)):
            residual = limited(residuals[t, i], 3.0)
            kept = 1.0 if abs(residual) > 2 else 0.8
            moved = kept * blame[i] + limited(changes[t, i], 6.0) * residual
            blame[i] = moved if abs(tension[i]) < 1 else blame[i]
            tension[i] += (residual - tension[i]) / 8
            # The weight is slight until the breach is plain, or it would add false alarms.
            most = 0.03 + 0.4 * min(max(abs(tension[i]) - 1.5, 0.0), 1.0)
            found[t, i] = 1 + most * min(max(blame[i] / FULL_BLAME, 0.0), 1.0)
    return found
