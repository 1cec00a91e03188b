"""One Kalman filter for each meter, whose one state takes a random walk."""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted.habits import (
    DEMAND,
    LEVEL,
    LINE,
    ROLES,
    UNIT,
    WEATHER,
    Habits,
    limited,
)
from hubsec.estimation.fitted.kernels import helper
from hubsec.support import Floats, Ints

RECENT = 10  # rows on which a step in demand is judged
LONGEST_HOLD = 30  # rows; then a jump is taken up, and the rest is left to the equations
_JUMP = 4.0  # deviations beyond which a reading is left out of its filter
_YOUNG = 5  # rows for which a new filter starts over if it is contradicted
_TREND_ROWS = 8.0
_LAGGING = 3.0  # deviations of a trend
_CROWD = 4  # meters; a plain attack holds no more


class Walks(NamedTuple):
    """By meter. The last three are rings of `RECENT` rows, whose newest is at `row[0]`."""

    level: Floats  # NaN while unknown
    variance: Floats
    noise: Floats  # the variance of a reading around the level
    wander: Floats  # the variance of the level's step
    age: Floats  # rows that the filter has taken since it started
    held: Floats  # rows for which the meter has been left out
    trend: Floats  # the recent mean of reading - level, in that mean's deviations
    strain: Floats  # the same for the equations' residual
    pending: Floats  # rows for which a demand's step may still prove real
    convicted: Floats  # rows for which it counts as false
    row: Ints
    innovations: Floats  # readings less the reconciled predictions, in deviations
    moves: Floats  # reconciled readings less the levels, in deviations of the noise
    breaches: Floats  # the equations' residuals


@helper
def agility(role: Ints, trend: Floats, found: Floats) -> None:
    """Fill in, by role, a factor on the walks' variance that grows while many filters lag."""
    crowd = 0
    for i in range(len(role)):
        crowd += abs(trend[i]) > _LAGGING
    common = 1.0 + 8 * max(crowd - _CROWD, 0) ** 2
    for kind in range(ROLES):
        found[kind] = common
    for kind in range(WEATHER, ROLES):
        total, largest, count = 0.0, 0.0, 0
        for i in range(len(role)):
            if role[i] == kind:
                total, count = total + trend[i], count + 1
                largest = trend[i] if abs(trend[i]) > abs(largest) else largest
        # A front moves all units of its kind. The largest is left out, as it may be under attack.
        together = abs(total - largest) / np.sqrt(max(count - 1, 1))
        front = 30 * max(together - 2.0, 0.0) ** 2
        found[kind] += front
        found[UNIT] += front / 4
        found[LINE] += front / 4


@helper
def update(walks: Walks, habits: Habits, readings: Floats, sensitivity: Floats) -> None:
    """Take one row into the filters. One that starts afresh forgets its innovations."""
    level = walks.level
    variance = walks.variance
    noise = walks.noise
    held = walks.held
    age = walks.age
    trend, strain, innovations, now = walks.trend, walks.strain, walks.innovations, walks.row[0]
    breaches, memory, role = walks.breaches, habits.memory, habits.role
    judging = False
    for i in range(len(level)):
        judging |= walks.pending[i] > 1
    for i in range(len(level)):
        # While a step is judged, other demands and the weather keep their levels from before it.
        if not abs(readings[i]) < np.inf or (judging and role[i] >= DEMAND and age[i] >= _YOUNG):
            continue
        # Noise with memory averages out more slowly than its variance says.
        lasting = (1 + memory[i]) / (1 - memory[i])
        gap, spread = readings[i] - level[i], np.sqrt(noise[i] + variance[i])
        if np.isnan(gap) or held[i] >= LONGEST_HOLD or (age[i] < _YOUNG and abs(gap) > 2 * spread):
            level[i], variance[i] = readings[i], noise[i] * lasting
            trend[i] = strain[i] = held[i] = age[i] = walks.pending[i] = 0.0
            for row in range(RECENT):
                innovations[row, i] = 0.0
        elif abs(innovations[now, i]) > _JUMP and abs(gap) > _JUMP * spread:
            held[i] += 1
        else:
            gain = variance[i] / (variance[i] + noise[i] * lasting)
            size = limited(gap / spread, 2.5)
            level[i] += gain * size * spread
            variance[i] *= 1 - gain
            age[i], held[i] = age[i] + 1, max(held[i] - 1, 0.0)
            if role[i] == LEVEL:
                continue
            unit = np.sqrt((2 * _TREND_ROWS - 1) / (0.85 * lasting))
            trend[i] += (size * unit - trend[i]) / _TREND_ROWS
            strain[i] += (limited(breaches[now, i], 2.5) * unit - strain[i]) / _TREND_ROWS
            # A meter that slides while its equations hold is regulating more than it usually does.
            shown = sensitivity[i] * spread  # the share of a bias that they would show
            if abs(trend[i]) > _LAGGING and shown > 0.5 and strain[i] / trend[i] < 0.35 * shown:
                variance[i] += noise[i] * lasting / 16
