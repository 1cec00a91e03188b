"""Switching rules, as the range that each channel keeps while a switch is on or off.

A pump that starts below one tank level and stops above another is never on with the tank full.
No regression sees that, but the range of the level while the pump is on does.
"""

from typing import Any, NamedTuple

import numpy as np

from hubsec.formats.archive import shaped
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, Ints

_LEAST_ROWS = 200
_TAIL = 0.01
_MOST_SWITCHES = 64
_MOST_GIVE, _RECOVERY = 3.0, 0.02


class Envelopes(NamedTuple):
    """Rule k applies while channel `switch[k]` is at `state[k]`; the rest is rules by channels."""

    switch: Ints
    state: Floats
    low: Floats
    high: Floats
    low_scale: Floats
    high_scale: Floats

    @classmethod
    def restore(cls, stored: dict[str, Any], count: int) -> "Envelopes":
        switch = shaped(stored["switch"], -1).astype(np.int64)
        if not np.isin(switch, range(count)).all():
            raise ValueError("a switch is no channel")
        ranges = (shaped(stored[n], len(switch), count, finite=False) for n in cls._fields[2:])
        return cls(switch, shaped(stored["state"], len(switch)), *ranges)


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


@compiled()
def excess(
    now: Floats,
    blur: Floats,
    envelopes: Envelopes,
    creep: float,
    stretch: Floats,
    out: Floats,
    which: Ints,
) -> None:
    """Fill `out` with how far each channel is beyond the ranges that apply now, and `which` with
    the switch that says so.

    The ranges give way to drift by `creep` a row, and then recover. `stretch` remembers how far.
    """
    out[:] = 0.0
    for k, switch in enumerate(envelopes.switch):
        if abs(now[switch] - envelopes.state[k]) < 1e-6:
            for i, value in enumerate(now):
                over, under = value - envelopes.high[k, i], envelopes.low[k, i] - value
                if over > 0 or under > 0:
                    scale = envelopes.high_scale[k, i] if over > 0 else -envelopes.low_scale[k, i]
                    size = max(max(over, under) - np.sqrt(blur[i]), 0.0) / scale
                    if abs(size) > abs(out[i]):
                        out[i], which[i] = size, switch
    for i in range(len(now)):
        beyond = max(abs(out[i]) - stretch[i], 0.0)
        out[i] = np.sign(out[i]) * beyond
        stretch[i] += creep * (min(beyond, _MOST_GIVE) - _RECOVERY * stretch[i])
