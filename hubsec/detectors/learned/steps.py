"""Tells a step from drift, and holds it until the readings fit the earlier model again.

A step is a change of a channel's lasting error within a few rows, which the channel's own readings
share, and which is larger than its steps in the history. While it is held, the channel's drift
filter stands still and no other channel is predicted from it. Sizes are in its standard deviations.
"""

from typing import Any, NamedTuple

import numpy as np

from hubsec.estimation.fitted.kernels import inlined
from hubsec.formats.archive import shaped
from hubsec.support import Floats, Memory

SIDE = 6  # rows that are compared on either side of a step
CONFIRMED = 12  # rows after which a held step is an alarm by itself
_OWN_SHARE = 0.4  # of the step, which the channel's own readings must show
_LEAST_SIZE = 0.2  # a smaller step may be a quirk of a near-exact relation
_BEYOND_DRIFT = 2.5  # deviations of the history's drift that a step must pass
_ENDED, _MOST_EVIDENCE = 7.0, 4.0  # log-likelihood ratios: to end a step, and of one row
_FITS = 0.2  # the share of a step at which the readings fit again
_REPAIR = 0.6  # a fall by this share of it is a repair, whatever drift has added meanwhile
_IDLE_EVIDENCE = 0.05  # of a row in which the step could not show, as at night for PV
# A step may be real, so it is let go once drift could explain it: when the history's drift would
# have covered half of it, or after so many rows for each squared deviation of its size.
_LEAST_LIFE, _LIFE = 600.0, 25.0


class StepLimits(NamedTuple):
    """By channel."""

    scale: Floats  # the usual size of `abruptness`
    limit: Floats  # from which a step is held; infinite if none ever is
    jolt: Floats  # a residual in the first block that the history's sudden moves stay below
    drift: Floats  # the deviation of the lasting error over the history
    walk: Floats  # the variance that one row adds to that error

    @classmethod
    def restore(cls, stored: dict[str, Any], count: int) -> "StepLimits":
        found = cls(*(shaped(stored[name], count, finite=name == "walk") for name in cls._fields))
        if not (min(each.min() for each in found) >= 0 and found.scale.min() > 0):
            raise ValueError("the limits of steps must be positive")
        return found

    def least_size(self) -> Floats:
        return np.maximum(_BEYOND_DRIFT * self.drift, _LEAST_SIZE)


class Steps(NamedTuple):
    """By channel. The first five are rings of the last rows."""

    errors: Floats
    noises: Floats
    levels: Floats
    readings: Floats
    jolts: Floats  # the first block's residuals
    filled: Floats
    size: Floats  # of the step that is held, or 0
    level: Floats  # the expected value at that step, or 0 if it cannot be a factor
    age: Floats
    ending: Floats  # the case for its end
    as_offset: Floats  # its latest size, if it is an offset
    as_factor: Floats  # and if it is a factor, at `level`
    hidden: Floats  # how many of the last three rows no regression may use


def start(count: int) -> Memory:
    rings = {name: np.zeros((count, 2 * SIDE)) for name in Steps._fields[:5]}
    return rings | {name: np.zeros(count) for name in Steps._fields[5:]}


@inlined
def remember(
    steps: Steps, i: int, error: float, noise: float, level: float, own: float, jolt: float
) -> None:
    at = int(steps.filled[i]) % (2 * SIDE)
    steps.errors[i, at], steps.noises[i, at] = error, noise
    steps.levels[i, at], steps.readings[i, at] = level, own
    steps.jolts[i, at] = jolt
    steps.filled[i] += 1


@inlined
def _sides(ring: Floats, i: int, filled: int) -> tuple[float, float]:
    """A ring's mean over the last `SIDE` rows, and over those before them."""
    earlier, after, before = min(filled - SIDE, SIDE), 0.0, 0.0
    for back in range(SIDE):
        after += ring[i, (filled - 1 - back) % (2 * SIDE)]
    for back in range(SIDE, SIDE + earlier):
        before += ring[i, (filled - 1 - back) % (2 * SIDE)]
    return after / SIDE, before / earlier


@inlined
def abruptness(steps: Steps, i: int, doubt: float) -> float:
    """How far the last rows have stepped away from the model, in deviations and with a sign."""
    filled = int(steps.filled[i])
    if filled <= SIDE:
        return 0.0
    after, before = _sides(steps.errors, i, filled)
    own_after, own_before = _sides(steps.readings, i, filled)
    sign, least = np.sign(after - before), np.inf
    if sign * (own_after - own_before) <= _OWN_SHARE * abs(after - before):
        return 0.0
    for back in range(SIDE):
        least = min(least, sign * steps.errors[i, (filled - 1 - back) % (2 * SIDE)])
    # Every row must take part, which a spike does not.
    height = min((least + sign * after) / 2, 2 * least) - max(sign * before, 0.0)
    noise_after, noise_before = _sides(steps.noises, i, filled)
    variance = (noise_after + noise_before) / 2 + (doubt if filled < 2 * SIDE else 0.0)
    return float(sign * max(height, 0.0) / np.sqrt(variance))


@inlined
def conviction(limits: StepLimits, steps: Steps, i: int, abrupt: float) -> float:
    """A step counts twice if it began with a move that the channel never makes by itself."""
    first = steps.jolts[i, (int(steps.filled[i]) - SIDE) % (2 * SIDE)]
    return abs(abrupt) * (2.0 if first * np.sign(abrupt) > limits.jolt[i] else 1.0)


@inlined
def can_hold(limits: StepLimits, steps: Steps, i: int, followed: float) -> bool:
    """Whether a step is large, and no return to the history after the drift that was `followed`."""
    after, before = _sides(steps.errors, i, int(steps.filled[i]))
    large = abs(after - before) >= max(_BEYOND_DRIFT * limits.drift[i], _LEAST_SIZE)
    away, was_away = abs(followed + after), abs(followed + before)
    returned = was_away > max(2 * away, _BEYOND_DRIFT * limits.drift[i])
    if large and returned:  # nor is the rest of this move a step, a few rows on
        steps.filled[i] = 0
    return bool(large and not returned)


@inlined
def hold(steps: Steps, i: int) -> None:
    filled = int(steps.filled[i])
    after, before = _sides(steps.errors, i, filled)
    size = after - before if before * (after - before) > 0 else after
    level = _sides(steps.levels, i, filled)[0]
    steps.size[i], steps.level[i] = size, level if abs(level) > abs(size) / 2 else 0.0
    steps.age[i], steps.ending[i] = SIDE, 0.0
    steps.as_offset[i] = steps.as_factor[i] = abs(size)
    for other in range(len(steps.filled)):  # their errors came from this channel
        steps.filled[other] = 0


@inlined
def has_ended(steps: Steps, i: int, error: float, noise: float, level: float) -> bool:
    """Page's test for the end of a held step. It allows for an offset and for a factor."""
    size, left = abs(steps.size[i]), error * np.sign(steps.size[i])
    ratio = max(level / steps.level[i], 0.0) if steps.level[i] else 1.0
    showing = size * min(ratio, 1.0)
    latest = min(steps.as_factor[i] * ratio, steps.as_offset[i])
    border = max(_FITS * showing, latest - _REPAIR * size * max(ratio, 1.0))
    evidence = min(max((border - left) * showing / noise, -_MOST_EVIDENCE), _MOST_EVIDENCE)
    idle = showing**2 < 9 * noise
    steps.ending[i] = max(steps.ending[i] + evidence + _IDLE_EVIDENCE * idle, 0.0)
    if left > border and ratio > 0.5:
        steps.as_factor[i] += (left / ratio - steps.as_factor[i]) / 8
    if left > border or idle:
        steps.as_offset[i] += (left - steps.as_offset[i]) / 8
    return bool(steps.ending[i] > _ENDED)


@inlined
def drift_since(limits: StepLimits, steps: Steps, i: int) -> float:
    """The deviation of the drift since a held step began."""
    return float(np.sqrt(min(limits.walk[i] * steps.age[i], 2 * limits.drift[i] ** 2)))


@inlined
def has_lapsed(limits: StepLimits, steps: Steps, i: int, noise: float) -> bool:
    life = _LIFE * steps.size[i] ** 2 / (noise / SIDE + limits.drift[i] ** 2)
    explained = abs(steps.size[i]) < 2 * drift_since(limits, steps, i)
    return bool(explained or steps.age[i] > max(life, _LEAST_LIFE))
