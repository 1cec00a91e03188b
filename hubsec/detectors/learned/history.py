"""Prepares a stream for the learned model: what is usable, how it is scaled, and its clock."""

import warnings

import numpy as np
import pandas as pd

from hubsec.detectors.learned import terms
from hubsec.detectors.learned.terms import Scaling
from hubsec.errors import HubsecWarning, InputError, some
from hubsec.support import DAY_S, Bools, Floats, Ints, Memory
from hubsec.system.stream import Stream, is_counter

LEAST_ROWS = 50
LONG_HISTORY = 2016  # rows from which drift can be told from noise
MOST_CHANNELS = 2000
_IN_STEP = 0.9  # the share of a channel's variance that one other explains
_EPOCH = pd.Timestamp("1970-01-05")  # a Monday


def clocked(
    stream: Stream, step_s: float, cycle_s: float, slots: int, before_s: float
) -> tuple[Floats, Floats, Ints]:
    """The values, each row's distance from the one before in steps, and its slot of the cycle."""
    local = stream.seconds_since(_EPOCH)
    elapsed = stream.seconds_since(_EPOCH.tz_localize("UTC")) if stream.time.tz else local
    steps = np.diff(elapsed, prepend=before_s) / step_s
    slot = np.floor(local % cycle_s / cycle_s * slots + 1e-6).astype(np.int64) % slots
    return np.ascontiguousarray(stream.values, dtype=float), steps, slot


def usable(stream: Stream, most_channels: int = MOST_CHANNELS) -> Stream:
    """The rows and channels that a model can learn from."""
    stream = stream.advancing()
    if (infinite := np.isinf(stream.values)).any():
        stream = Stream(stream.time, stream.channels, np.where(infinite, np.nan, stream.values))
    if len(stream) < LEAST_ROWS:
        raise InputError(f"has {len(stream)} usable rows, but training needs at least {LEAST_ROWS}")
    if len(stream.channels) > most_channels:
        raise InputError(
            f"has {len(stream.channels):,} channels; one model takes {most_channels:,}"
        )
    enough = np.isfinite(stream.values).sum(axis=0) >= LEAST_ROWS / 2
    if not enough.any():
        raise InputError(f"has no channel with {LEAST_ROWS // 2} or more values")
    names = np.array(stream.channels, dtype=object)
    if not enough.all():
        warnings.warn(
            f"too few values to learn, so not watched: {some(names[~enough])}", HubsecWarning, 3
        )
    return stream.select(names[enough].tolist())


def _wanders(column: pd.Series) -> bool:
    """Whether a channel drifts so slowly that its history does not show where it will go."""
    values = column.dropna().to_numpy()
    parts = np.array_split(values, 8)
    return (
        bool(np.var([part.mean() for part in parts]) > 0.5 * values.var() > 0)
        and len(set(values[:5000])) > 2
    )


def _wandering_alone(frame: pd.DataFrame) -> Bools:
    """Channels that wander, unless in step with another: then their levels keep a relation."""
    found = np.array([_wanders(frame[c]) for c in frame])
    standard = (frame - frame.mean()) / frame.std().where(frame.std() > 0)
    filled = standard.fillna(0.0).to_numpy()
    for c in np.flatnonzero(found):
        shared = filled[:, c] @ filled / len(frame) * (np.arange(len(found)) != c)
        partner = int(np.abs(shared).argmax())
        if shared[partner] ** 2 > _IN_STEP:
            found[c] = _wanders(standard[c] - shared[partner] * standard[partner])
    return found


def fit_scaling(stream: Stream) -> tuple[float, Scaling]:
    """The length of the cycle that the usual values follow, and how readings become terms."""
    frame, step_s = pd.DataFrame(stream.values), stream.step_s
    counter = np.array([is_counter(column) for column in stream.values.T])
    differenced = counter | (_wandering_alone(frame) if len(stream) < LONG_HISTORY else False)
    span_s = len(stream) * step_s
    cycle_s = 7 * DAY_S if span_s >= 56 * DAY_S else DAY_S
    slots = max(round(cycle_s / max(step_s, 900.0)), 1) if span_s >= 7 * DAY_S else 1
    _, steps, slot = clocked(stream, step_s, cycle_s, slots, np.nan)
    for c in np.flatnonzero(differenced):
        restarts = counter[c] & (frame[c] < 0.1 * frame[c].shift())
        frame[c] = (frame[c].diff() / steps).where((steps < terms.LINKED) & ~restarts)
    mean, deviation = frame.mean().fillna(0.0).to_numpy(), frame.std().fillna(0.0).to_numpy()
    # Any change of a channel that never moved is notable, down to a thousandth of its size.
    deviation = np.where(deviation > 1e-9 * np.abs(mean), deviation, np.maximum(np.abs(mean), 1.0))
    usual = ((frame - mean) / deviation).groupby(slot).mean().reindex(range(slots)).fillna(0.0)
    decimals = terms.finest(np.ascontiguousarray(stream.values, dtype=float))
    # With few readings in a slot, their mean would be the readings themselves.
    informed = (slots > 1) & (frame.count().to_numpy() >= 4 * slots)
    usual_values = np.array(usual.to_numpy() * informed, order="C")
    return cycle_s, Scaling(
        differenced, counter, mean.copy(), deviation, usual_values, decimals, 0.0
    )


def continued(
    stream: Stream, step_s: float, cycle_s: float, slots: int, memory: Memory
) -> tuple[Floats, Floats, Ints]:
    """As `clocked`, for rows that go on from the time in `memory`."""
    rows = clocked(stream, step_s, cycle_s, slots, memory["time"][0])
    memory["time"][:] = stream[-1:].seconds_since(_EPOCH.tz_localize(stream.time.tz and "UTC"))
    return rows
