"""Runs the checks over a stream."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hubsec.detectors.checks import replay
from hubsec.detectors.checks.limits import CALM_PENALTY, Limits, fit_limits
from hubsec.detectors.checks.stuck import GRAINS, STALE_AFTER
from hubsec.detectors.findings import FROZEN, OUT_OF_RANGE, QUIET, REPLAYED, SILENT, STILL_SILENT
from hubsec.detectors.learned.terms import decimals_of
from hubsec.formats.archive import shaped
from hubsec.optimize.compiling import compiled
from hubsec.support import Bools, Floats, Ints, Memory
from hubsec.system.stream import Stream, as_index, microseconds

_KEPT_CELLS = 2_000_000
_OUTSIDE_ROWS = 3  # a shorter excursion is left to the residuals, and so to the budget
_IDLE_SHARE = 0.5  # of a channel's usual magnitude
_CALM_SLACK = 6.0  # lets a quiet meter have a lively row, and clears it after three


class _Counts(NamedTuple):
    """Where each channel stands."""

    last: Floats
    earlier: Floats
    decimals: Floats  # the finest seen so far
    equal: Floats  # readings in the present run
    calm: Floats
    outside: Floats  # readings in a row beyond the range
    missing: Floats
    stale: Floats  # repeated rows; one value for all


@dataclass(frozen=True, eq=False)
class Checks:
    """The limits, and the newest rows of the history, which a replay may be taken from."""

    limits: Limits
    history: Stream

    @classmethod
    def fit(cls, history: Stream, screened: Stream) -> "Checks":
        kept = history[-(_KEPT_CELLS // len(history.channels)) :]
        return cls(fit_limits(history, screened), kept)

    def start(self) -> Memory:
        count = len(self.history.channels)
        counts = {name: np.zeros(count) for name in _Counts._fields}
        counts |= {name: np.full(count, np.nan) for name in ("last", "earlier")}
        counts |= {"decimals": np.full(count, -1.0), "stale": np.zeros(1)}
        return {"counts": counts, "replay": replay.start(count)}

    @cached_property
    def _record(self) -> replay.Record:
        return replay.record_of(self.history.values)

    def run(self, stream: Stream, memory: Memory) -> tuple[Ints, Stream]:
        """Return each reading's fault, and the stream without the readings that tell nothing."""
        values, ring = np.ascontiguousarray(stream.values, dtype=float), memory["replay"]
        end = microseconds(self.history.time[-1:])[0]
        after = int(np.searchsorted(microseconds(stream.time), end, side="right"))
        own = replay.Record(ring["values"], ring["places"], ring["taken"])
        repeated = replay.repeated(values, own, ring["following"], self._record, after)
        faults, useless = _check(values, repeated.copy(), self.limits, _Counts(**memory["counts"]))
        return faults, Stream(stream.time, stream.channels, np.where(useless, np.nan, values))

    def stored(self) -> dict[str, Any]:
        time = self.history.time
        return {
            "limits": self.limits._asdict(),
            "time": microseconds(time),
            "zone": time.tz and str(time.tz),
            "values": self.history.values,
        }

    @classmethod
    def restore(cls, stored: dict[str, Any], channels: tuple[str, ...]) -> "Checks":
        time = as_index(np.asarray(stored["time"], dtype=np.int64), stored["zone"], name=None)
        values = shaped(stored["values"], len(time), len(channels), finite=False)
        return cls(Limits.restore(stored["limits"], len(channels)), Stream(time, channels, values))


@compiled()
def _check(values: Floats, repeated: Ints, limits: Limits, counts: _Counts) -> tuple[Ints, Bools]:
    """Return each reading's fault, and whether it is useless for predicting the others."""
    faults, useless = np.zeros(values.shape, np.int8), np.zeros(values.shape, np.bool_)
    count = values.shape[1]
    resting, longest, grain = np.zeros(count, np.bool_), np.empty(count), np.full(count, -1.0)
    for t in range(len(values)):
        row, changed, moving, shortest = values[t], False, 0, np.inf
        for i in range(count):
            if np.isnan(row[i]):
                continue
            if grain[i]:
                grain[i] = _coarser_grain(row[i], i, limits, counts)
            resting[i] = False
            for k in range(limits.rests.shape[1]):
                resting[i] |= abs(row[i] - limits.rests[i, k]) <= grain[i] / 2
            places = int(min(max(counts.decimals[i], 0.0), GRAINS - 1))
            longest[i] = limits.rest[i] if resting[i] else limits.run[i, places]
            changed |= row[i] != counts.last[i]
            if not resting[i] and longest[i] < np.inf:
                moving, shortest = moving + 1, min(shortest, longest[i])
        stale = not changed and moving >= 2
        counts.stale[0] = counts.stale[0] + 1 if stale else 0
        stalled = counts.stale[0] + 1 >= max(limits.stale[0], shortest)
        for i in range(count):
            value = row[i]
            if np.isnan(value):
                counts.missing[i] += 1
                overdue = counts.missing[i] - np.ceil(limits.silence[i])
                if overdue >= 0 and not np.isnan(counts.last[i]):
                    faults[t, i] = STILL_SILENT if overdue else SILENT
                continue
            within = limits.low[i] <= value <= limits.high[i]
            counts.missing[i], counts.outside[i] = 0, 0 if within else counts.outside[i] + 1
            coarse = grain[i] > limits.bend[i] / 2  # rounding hides the channel's movement
            if not stale:  # a stalled feed is no fault of one meter
                _count_stillness(value, i, resting[i] or coarse, limits, counts)
            should_move = not resting[i] and longest[i] < np.inf
            if counts.equal[i] >= longest[i] or (stalled and should_move):
                faults[t, i] = FROZEN
            elif repeated[t, i] >= limits.replay[i] and not coarse:
                faults[t, i] = REPLAYED
            elif counts.calm[i] >= limits.calm[i] and counts.equal[i] < counts.calm[i] / 2:
                faults[t, i] = QUIET
            elif counts.outside[i] >= _OUTSIDE_ROWS:
                faults[t, i] = OUT_OF_RANGE
            useless[t, i] = FROZEN <= faults[t, i] <= QUIET or counts.stale[0] >= STALE_AFTER
    return faults, useless


@compiled(inline="always")
def _coarser_grain(value: float, i: int, limits: Limits, counts: _Counts) -> float:
    """What the channel is rounded to, or 0 once that is as fine as in the history."""
    if counts.decimals[i] < limits.decimals[i]:
        counts.decimals[i] = decimals_of(value, counts.decimals[i])
    if counts.decimals[i] >= limits.decimals[i]:
        return 0.0
    return float(10.0 ** -max(counts.decimals[i], 0.0))


@compiled(inline="always")
def _count_stillness(value: float, i: int, exempt: bool, limits: Limits, counts: _Counts) -> None:
    """Count equal readings, and calm ones. A unit is calm by nature when idle or at full load."""
    last, earlier = counts.last[i], counts.earlier[i]
    share, bend = min(abs(value) / limits.size[i], 1.0), abs(value - 2 * last + earlier)
    thawed = last == earlier and bend > limits.bend[i]
    if exempt or thawed or share < _IDLE_SHARE or abs(value) > limits.full[i]:
        counts.calm[i] = 0.0
    elif bend <= limits.bend[i] * share:
        counts.calm[i] = min(counts.calm[i] + 1, limits.calm[i] + _CALM_SLACK)
    else:
        counts.calm[i] = max(counts.calm[i] - CALM_PENALTY, 0.0)
    counts.equal[i] = counts.equal[i] + 1 if value == last else 1
    counts.earlier[i], counts.last[i] = last, value
