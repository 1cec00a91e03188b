"""How the plant moved in its history."""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted.kernels import helper
from hubsec.support import HOUR_S, Floats, Ints

# What a meter reads. Each kind of weather has a role of its own, from WEATHER up.
UNIT, LINE, LEVEL, DEMAND, WEATHER = range(5)
ROLES = WEATHER + 3
QUICK_S = 15.0  # in rows this far apart, a unit can start or stop between two
SLOTS = 720  # of the hour
_USUAL_STEP = 0.25  # a step of this share of a demand is always credible


class Habits(NamedTuple):
    """By meter, unless it says otherwise. LEVEL is for levels that a store's equation follows."""

    role: Ints
    carrier: Ints
    full_scale: Floats
    jitter: Floats  # meters by knots: the deviation around the meter's walk
    wander: Floats  # meters by knots: the deviation of that walk's step
    memory: Floats  # the noise's correlation from row to row
    largest_step: Floats  # that is credible
    busy: Floats  # by slot of the hour: 1 where set points move


def slots_of(seconds: Floats) -> Ints:
    """Each time's slot of the hour."""
    return (seconds % HOUR_S * (SLOTS / HOUR_S)).astype(np.int64) % SLOTS


@helper
def credible(largest_step: float, step: float, level: float) -> bool:
    return abs(step) < max(largest_step, _USUAL_STEP * abs(level))


@helper
def limited(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
