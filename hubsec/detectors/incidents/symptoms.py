"""How a suspect's readings differed from the expected ones, and what kind of fault that makes."""

from typing import NamedTuple

import numpy as np

from hubsec.detectors.findings import OUT_OF_RANGE, SOUND, TRIPPED, UNANSWERED
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, Ints, Memory

# A fault's code is its place here; a step that is held is a bias.
KINDS = (
    *("unknown", "frozen", "replay", "quiet", "bias", "out of range", "silent"),
    *("drift", "jump", "noise", "switching", "line trip", "failed probe"),
)
_BIAS, _DRIFT, _JUMP, _NOISE, _SWITCHING = (
    KINDS.index(kind) for kind in ("bias", "drift", "jump", "noise", "switching")
)
_RECALL = 32  # rows in the running mean of a channel's error
_OPENING = 8  # rows whose mean is the size at the start


class Symptoms(NamedTuple):
    """By channel. An error is a reading less its expected value, in the channel's unit."""

    running: Floats  # the running mean of the error, in and out of incidents
    before: Floats  # that mean when the channel became a suspect; all below count from then
    rows: Floats
    error: Floats
    squared_error: Floats
    opening: Floats
    latest: Floats  # the running mean in the incident's last row
    extreme: Floats
    squared_expected: Floats
    cross: Floats  # the sum of error times expected
    fault: Ints
    switch: Ints


def start(channels: int) -> Memory:
    codes = {name: np.zeros(channels, dtype=np.int64) for name in ("fault", "switch")}
    return {name: np.zeros(channels) for name in Symptoms._fields} | codes


@compiled()
def follow(symptoms: Symptoms, errors: Floats) -> None:
    for i in range(len(errors)):
        if np.isfinite(errors[i]):
            symptoms.running[i] += (errors[i] - symptoms.running[i]) / _RECALL


@compiled()
def begin(s: Symptoms, i: int) -> None:
    """Start the record of a new suspect."""
    s.before[i], s.fault[i], s.switch[i] = s.running[i], SOUND, -1
    s.rows[i] = s.error[i] = s.squared_error[i] = s.opening[i] = s.extreme[i] = 0.0
    s.squared_expected[i] = s.cross[i] = 0.0


@compiled()
def record(s: Symptoms, i: int, error: float, expected: float) -> None:
    if not np.isfinite(error):
        return
    s.rows[i] += 1
    s.error[i] += error
    s.squared_error[i] += error**2
    s.squared_expected[i] += expected**2
    s.cross[i] += error * expected
    s.latest[i] = s.running[i]
    if s.rows[i] <= _OPENING:
        s.opening[i] = s.error[i] / s.rows[i]
    if abs(error) > abs(s.extreme[i]):
        s.extreme[i] = error


@compiled()
def diagnose(s: Symptoms, i: int) -> tuple[int, float, float]:
    """The kind, the size, and the size as a share of the expected value if it goes with that."""
    if not s.rows[i] or not s.squared_error[i] or s.fault[i] in (TRIPPED, UNANSWERED):
        return s.fault[i], np.nan, np.nan
    mean = s.error[i] / s.rows[i]
    # The sums of squares that an offset, and a factor, would explain.
    by_offset = s.rows[i] * mean**2
    share = s.cross[i] / s.squared_expected[i] if s.squared_expected[i] else 0.0
    by_factor = share * s.cross[i]
    share = share if by_factor > by_offset else np.nan
    if s.fault[i] not in (SOUND, OUT_OF_RANGE):
        return s.fault[i], mean, share if s.fault[i] == _BIAS else np.nan
    grew = s.rows[i] >= _RECALL and s.latest[i] * np.sign(mean) > 2.5 * abs(s.opening[i])
    crept = s.before[i] * np.sign(mean) > 0.4 * abs(s.opening[i])
    if s.fault[i] == OUT_OF_RANGE:
        return OUT_OF_RANGE, mean, share
    if s.switch[i] >= 0:
        return _SWITCHING, np.nan, np.nan
    if s.extreme[i] ** 2 > 0.45 * s.squared_error[i] and not crept:
        return _JUMP, s.extreme[i], np.nan
    if max(by_offset, by_factor) < 0.35 * s.squared_error[i]:
        return _NOISE, np.sqrt(s.squared_error[i] / s.rows[i]), np.nan
    return _DRIFT if grew or crept else _BIAS, mean, share
