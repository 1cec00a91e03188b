"""Follows each regression's drift and noise, row by row.

A regression's error is taken as `offset + gain * level + noise`. A Kalman filter follows the
offset and the gain, which walk slowly. A run starts with the uncertainty P that the whole history's
drift suggests, and errors are judged against noise and P together. That is why a threshold holds
from the first row on. All sizes are in the channel's standard deviations.
"""

from typing import Any, NamedTuple

import numpy as np

from hubsec.estimation.fitted.kernels import inlined
from hubsec.formats.archive import shaped
from hubsec.support import Floats, Memory

CUES = 5  # what the noise may grow with; see `predicting.cues`
_UNLEARNED = 8.0  # deviations; a larger error is no drift
_CLIP = 1.0  # deviations of noise that one row can move the filter by
_VOLATILITY_RATE = 1 / 300
_VOLATILITY_ROOM, _VOLATILITY_START = 2.0, 0.75  # as powers of the history's highest
_LEAST_ROOM = 2.0  # the variance may double, however steady the history was
# An excursion is a running mean of the residual this large, or one row this large.
_EXCURSION, _SPIKE = 2.5, 8.0
# Each excursion widens the residual's scale by a share, up to a limit, and that fades again.
_ALLOWANCE, _MOST_ALLOWANCE, _FADING = 0.25, 1.0, 1 / 2000
_DEPARTURE = 2.0  # deviations at which the filter's state is set aside, to return to
_RETURN_ROWS = 3
_SETTLING_ROWS = 50.0  # within which a further departure is the same one
ANCHOR_ROWS = 1000.0  # for how long it is kept
STEADY, DEPARTED, RETURNED = range(3)


class Tracking(NamedTuple):
    """What the history shows of each regression."""

    full_variance: Floats  # what is left when all its terms are known
    noise: Floats  # regressions by cues: the noise's deviation for each unit of a cue
    usual_noise: Floats
    persistence: Floats  # rows that the noise takes to give one independent value
    prior: Floats  # the variance of the offset, and of the gain, before any row
    walk: Floats  # what one row adds to those
    volatility: Floats  # the highest variance over a stretch of rows, relative to the usual
    allowance: Floats  # the usual allowance for excursions, which a run starts with

    @classmethod
    def restore(cls, stored: dict[str, Any], count: int) -> "Tracking":
        shapes = {"noise": (count, CUES)}
        found = cls(*(shaped(stored[name], *shapes.get(name, (count,))) for name in cls._fields))
        positive = found.noise[:, 0], found.persistence, found.volatility
        if min(each.min() for each in found) < 0 or not min(each.min() for each in positive) > 0:
            raise ValueError("the noise and drift must be positive")
        return found


class FilterStates(NamedTuple):
    """Where each regression's filter stands."""

    offset: Floats
    gain: Floats
    offset_variance: Floats
    covariance: Floats
    gain_variance: Floats
    volatility: Floats
    running: Floats  # the running mean of the residual
    excursion: Floats  # 1 during one
    allowance: Floats
    anchor_offset: Floats  # the state from before the last departure
    anchor_gain: Floats
    anchor_age: Floats
    returning: Floats  # rows that have fitted the anchor better


def start(tracking: Tracking) -> Memory:
    memory = {name: np.zeros(len(tracking.prior)) for name in FilterStates._fields}
    return memory | {
        "offset_variance": tracking.prior.copy(),
        "gain_variance": tracking.prior.copy(),
        "volatility": tracking.volatility**_VOLATILITY_START,
        "allowance": tracking.allowance.copy(),
        "anchor_age": np.full(len(tracking.prior), ANCHOR_ROWS),
    }


@inlined
def doubt_of(tracks: FilterStates, r: int, level: float) -> float:
    """The variance of `offset + gain * level`."""
    cross = 2 * tracks.covariance[r] + tracks.gain_variance[r] * level
    return float(max(tracks.offset_variance[r] + cross * level, 0.0))


@inlined
def let_time_pass(
    tracking: Tracking, tracks: FilterStates, r: int, steps: float, level: float
) -> None:
    """Grow P, but not beyond what a run starts with."""
    room = tracking.prior[r] - doubt_of(tracks, r, level) / (1 + level**2)
    grown = min(tracking.walk[r] * steps, max(room, 0.0))
    tracks.offset_variance[r] += grown
    tracks.gain_variance[r] += grown
    tracks.anchor_age[r] += steps


@inlined
def set_anchor(tracks: FilterStates, r: int, age: float) -> None:
    tracks.anchor_offset[r], tracks.anchor_gain[r] = tracks.offset[r], tracks.gain[r]
    tracks.anchor_age[r] = age


@inlined
def go_back(tracks: FilterStates, r: int) -> None:
    if tracks.anchor_age[r] < ANCHOR_ROWS:
        tracks.offset[r], tracks.gain[r] = tracks.anchor_offset[r], tracks.anchor_gain[r]
    tracks.running[r], tracks.returning[r], tracks.anchor_age[r] = 0.0, 0.0, ANCHOR_ROWS


@inlined
def follow(
    tracking: Tracking, tracks: FilterStates, r: int, error: float, level: float, noise: float
) -> tuple[float, int]:
    """Take one row's error, of variance `noise`; return its residual, and what has happened.

    A fault that the filter has followed would raise an alarm when it is repaired. So an error that
    fits the anchor far better than the present state is judged by the anchor.
    """
    doubt = doubt_of(tracks, r, level)
    deviation = np.sqrt(noise + doubt)
    followed = tracks.offset[r] + tracks.gain[r] * level
    if abs(error) >= _UNLEARNED * deviation and abs(error + followed) < _DEPARTURE * deviation:
        # The filter is lost, while the readings fit the model as it was trained: return to that.
        tracks.anchor_offset[r] = tracks.anchor_gain[r] = tracks.anchor_age[r] = 0.0
    moved = tracks.offset[r] - tracks.anchor_offset[r]
    moved += (tracks.gain[r] - tracks.anchor_gain[r]) * level
    residual, by_anchor = error / deviation, (error + moved) / deviation
    anchored = tracks.anchor_age[r] < ANCHOR_ROWS
    if anchored and abs(residual) > max(_DEPARTURE, 2 * abs(by_anchor)):
        tracks.returning[r] += 1
        return by_anchor, RETURNED if tracks.returning[r] >= _RETURN_ROWS else STEADY
    tracks.returning[r] = max(tracks.returning[r] - 1, 0.0)
    before, allowed = abs(tracks.running[r]), residual / (1 + tracks.allowance[r])
    _allow_for_excursions(tracking, tracks, r, residual)
    tracks.running[r] += (min(max(residual, -_SPIKE), _SPIKE) - tracks.running[r]) / 4
    needed = anchored and (abs(moved) >= deviation / 2 or tracks.anchor_age[r] < _SETTLING_ROWS)
    departed = before < _DEPARTURE <= abs(tracks.running[r]) and not needed
    if abs(residual) < _UNLEARNED:
        _learn(tracking, tracks, r, error, level, noise, doubt)
    if abs(residual) < _UNLEARNED and abs(tracks.running[r]) < _DEPARTURE:  # a bias is no noise
        variance = min(residual**2, 9.0) * max(tracks.volatility[r], 1.0)
        latest = tracks.volatility[r] + _VOLATILITY_RATE * (variance - tracks.volatility[r])
        most = max(
            tracking.volatility[r] ** _VOLATILITY_ROOM, _LEAST_ROOM if tracking.walk[r] else 1.0
        )
        tracks.volatility[r] = min(latest, most)
    return allowed, DEPARTED if departed else STEADY


@inlined
def _allow_for_excursions(
    tracking: Tracking, tracks: FilterStates, r: int, residual: float
) -> None:
    """Upsets come in clusters, so one that has passed makes the next less surprising."""
    running = abs(tracks.running[r])
    if abs(residual) > _SPIKE or running > _EXCURSION:
        tracks.excursion[r] = 1.0
    elif tracks.excursion[r] and running < 1 and abs(residual) < 2:
        tracks.excursion[r] = 0.0
        if tracking.walk[r]:
            tracks.allowance[r] = min(tracks.allowance[r] + _ALLOWANCE, _MOST_ALLOWANCE)
    tracks.allowance[r] *= 1 - _FADING


@inlined
def _learn(
    tracking: Tracking,
    tracks: FilterStates,
    r: int,
    error: float,
    level: float,
    noise: float,
    doubt: float,
) -> None:
    """The Kalman update, with the error clipped, and the noise counted for its memory."""
    bound = _CLIP * np.sqrt(noise + 9 * doubt)
    total = doubt + noise * tracking.persistence[r]
    on_offset = tracks.offset_variance[r] + tracks.covariance[r] * level  # P times H'
    on_gain = tracks.covariance[r] + tracks.gain_variance[r] * level
    clipped = min(max(error, -bound), bound)
    tracks.offset[r] += on_offset / total * clipped
    tracks.gain[r] += on_gain / total * clipped
    tracks.offset_variance[r] -= on_offset**2 / total
    tracks.covariance[r] -= on_offset * on_gain / total
    tracks.gain_variance[r] -= on_gain**2 / total
