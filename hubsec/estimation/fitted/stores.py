"""Follows each store's level from its flow, by a Kalman filter with one state."""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted.kernels import helper
from hubsec.support import Floats, Ints

_JUMP = 4.5  # deviations beyond which a level has jumped, and is left out
_RETURNED = 2.5
_LONGEST_HOLD_H = 12.0
_PERSISTENCE = 8.0  # rows for which an error of the rate counts, on top of its weight
_NEAR_LIMIT = 0.03
_LAG_SHARE = 0.5  # the lag builds up slowly, so a flow's bias is expected to show half of it


class Stores(NamedTuple):
    """Where each store's level is read, and when."""

    level: Ints  # each store's level meter
    lead: Floats  # the part of a row's flow that its level already has, less a half
    step_h: float


class StoreState(NamedTuple):
    """By store: the filter's estimate of its level."""

    level: Floats  # NaN while unknown
    variance: Floats
    rate: Floats  # per hour, in the last row
    lag: Floats  # the recent mean of reading - level
    held_h: Floats  # how long the reading has been left out


@helper
def follow_level(
    stores: Stores,
    state: StoreState,
    k: int,
    elapsed_h: float,
    flow: tuple[float, float, float],
    meter: tuple[float, float, float],
) -> tuple[float, float, float, float]:
    """Take one row of store `k`.

    `flow` is the level's rate by the flows, with the variances of its noise and its model error.
    `meter` is the reading, its variance and the capacity. Returns the reading's residual, that
    residual's variance, the hours by which the filter lags, and the estimated level.
    """
    (rate, noise, model_error), (reading, meter_variance, capacity) = flow, meter
    before, state.rate[k] = state.rate[k], rate
    ahead = stores.lead[k] * stores.step_h * rate
    if np.isnan(state.level[k]) or not elapsed_h < 8.5 * stores.step_h:
        state.level[k], state.variance[k] = reading - ahead, meter_variance
        state.lag[k] = state.held_h[k] = 0.0
        return 0.0, np.inf, 0.0, reading
    # When between two rows the flow changed is unknown, and so is what it did in a gap.
    growth = noise + _PERSISTENCE * model_error + (rate - before) ** 2 / 12
    growth += (elapsed_h > 1.5 * stores.step_h) * (rate**2 + before**2)
    room = capacity - state.level[k] if rate + before > 0 else state.level[k]
    if room < _NEAR_LIMIT * capacity + abs(rate + before) * elapsed_h / 2:
        growth += 64 * max(rate**2, before**2)  # it may overflow, or run dry
    growth *= elapsed_h**2
    state.level[k] += (rate + before) / 2 * elapsed_h
    state.variance[k] += growth + model_error * state.held_h[k] * elapsed_h / 2
    if np.isnan(reading):
        state.held_h[k] += elapsed_h
        return 0.0, np.inf, 0.0, state.level[k] + ahead
    gap, spread = reading - ahead - state.level[k], state.variance[k] + meter_variance
    gain = state.variance[k] / spread
    # A level that creeps away is followed. One that jumps is left out, until it returns or the
    # flows can no longer vouch for the prediction.
    if state.held_h[k] > 0:
        jumped = abs(gap - state.lag[k]) > _RETURNED * np.sqrt(spread)
    else:  # a flow that has just changed may have done more than two rows can show
        unseen = abs(rate - before) * elapsed_h + abs(rate) * max(elapsed_h - stores.step_h, 0.0)
        jumped = abs(gap - state.lag[k]) > _JUMP * np.sqrt(spread) + unseen
    if not jumped:
        state.level[k] += gain * gap
        state.variance[k] *= 1 - gain
        state.lag[k] += (gap - state.lag[k]) / 8
        state.held_h[k] = 0.0
    elif state.held_h[k] < _LONGEST_HOLD_H:
        state.held_h[k] += elapsed_h
    else:
        state.level[k] = np.nan
        return gap, spread, 0.0, reading
    lag_h = 0.0 if jumped else _LAG_SHARE * elapsed_h / max(gain, 1 / 64)
    return gap, spread, lag_h, state.level[k] + ahead
