"""Switching rules, as the range that each channel keeps while a switch is on or off.

A pump that starts below one tank level and stops above another is never on with the tank full.
No regression sees that, but the range of the level while the pump is on does.
"""

from typing import NamedTuple

import numpy as np

from hubsec.support import Floats, Ints

_LEAST_ROWS = 200
_TAIL = 0.01
_MOST_SWITCHES = 64


class Envelopes(NamedTuple):
    """Rule k applies while channel `switch[k]` is at `state[k]`; the rest is rules by channels."""

    switch: Ints
    state: Floats
    low: Floats
    high: Floats
    low_scale: Floats
    high_scale: Floats


def find_switches(now: Floats) -> list[tuple[int, float]]:
    """Return each on/off channel with each of its states that is seen often enough."""
    found = []
    for channel, column in enumerate(now.T):
        states, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        if len(states) == 2 and (np.diff(column) != 0).sum() >= 20:
            found += [(channel, float(s)) for s in states[counts >= 2 * _LEAST_ROWS]]
    return found[:_MOST_SWITCHES]


def fit_envelopes(now: Floats, switches: list[tuple[int, float]]) -> Envelopes:
    """An excess counts in units of the tail's own width, so a hard limit is a sharp test."""
    shape = (len(switches), now.shape[1])
    low, high, low_scale, high_scale = (np.full(shape, v) for v in (-np.inf, np.inf, 1.0, 1.0))
    for k, (channel, state) in enumerate(switches):
        rows = now[now[:, channel] == state]
        for i in np.flatnonzero(np.isfinite(rows).sum(axis=0) >= _LEAST_ROWS):
            values = rows[np.isfinite(rows[:, i]), i]
            low[k, i], near_low, near_high, high[k, i] = np.quantile(
                values, [0, _TAIL, 1 - _TAIL, 1]
            )
            low_scale[k, i] = max((near_low - low[k, i]) / 4, 0.01)
            high_scale[k, i] = max((high[k, i] - near_high) / 4, 0.01)
    switch = np.array([channel for channel, _ in switches], dtype=np.int64)
    return Envelopes(switch, np.array([s for _, s in switches]), low, high, low_scale, high_scale)
