"""What the most suspicious meters say, each by itself: the observation of `Detection-v1`.

`Evidence.features` keeps the largest shift in each window, whichever meter and residual it comes
from. Here each leading meter keeps its own shifts in all windows, and three kinds of evidence are
ranked apart, so that a noisy kind cannot crowd out a quiet one:

- "first": each meter's first residual. With fitted equations, that is against its own past.
- "other": the strongest of its further residuals, such as that against the equations.
- "scatter": the rise in the variance of its first residual.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hubsec.detectors.evidence import FEATURE_RANGE, WINDOWS, Evidence
from hubsec.detectors.residuals import ResidualModel, norms_of
from hubsec.detectors.windows import ENDED
from hubsec.errors import InputError
from hubsec.formats.archive import shaped
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, Memory

LEADERS = 3  # meters of each kind
LIMIT = FEATURE_RANGE[1]  # deviations, either way
_WINDOWS = np.array([1, 2, 4, 6, 8, 11, 16, 32, 64, 128, 256])
_SHORT = 5  # the first windows are too short to show a variance
_ENERGY_WINDOWS = np.array([1, 4, 16, 64, 256])
INPUTS = (
    *(
        f"{kind}{rank + 1}-{window}"
        for kind, skipped in (("first", 0), ("other", 0), ("scatter", _SHORT))
        for rank in range(LEADERS)
        for window in _WINDOWS[skipped:]
    ),
    *(f"energy-{window}" for window in _ENERGY_WINDOWS),
)

_RING = 257  # rows of running totals, one more than the longest window
_NOTABLE = 5.0  # deviations from which a shift is watched for its end
# A squared residual counts for at most this, so that one outlier is no rise in scatter. For a
# standard normal residual, what is left has this mean and deviation.
_SQUARE_CAP, _SQUARE_MEAN, _SQUARE_DEVIATION = 6.25, 0.978, 1.28
_SCATTER_DRIFT = 0.05  # deviations a sample, as no meter's noise is known exactly
_SCATTER_WEIGHTS = 1 / np.hypot(np.sqrt(_WINDOWS), _SCATTER_DRIFT * _WINDOWS)
_SCATTER_WEIGHTS[:_SHORT] = 0.0


@dataclass(frozen=True, eq=False)
class Leaders:
    """Turns a residual model's evidence into rows of `INPUTS`, in standard deviations.

    `scales` is windows by residuals: the usual size of each window's sum. Residual `k` belongs to
    meter `k % meters`.
    """

    scales: Floats
    meters: int

    @classmethod
    def of(cls, model: ResidualModel) -> "Leaders":
        scales = norms_of(model).scales[np.searchsorted(WINDOWS, _WINDOWS), :-1]
        return cls(scales, len(model.channels))

    def stored(self) -> dict[str, Any]:
        return {"scales": self.scales, "meters": self.meters}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Leaders":
        scales = shaped(stored["scales"], len(_WINDOWS), -1, finite=False)
        meters = int(stored["meters"])
        if not 0 < meters <= scales.shape[1] or scales.shape[1] % meters or not scales.min() > 0:
            raise ValueError("the scales do not fit the meters")
        return cls(scales, meters)

    def start(self) -> Memory:
        """The memory of a run that has seen nothing. Its columns are residuals, then scatters."""
        columns = self.scales.shape[1] + self.meters
        return {
            "totals": np.zeros((_RING, columns)),
            "watch": np.zeros((2, columns)),
            "count": np.zeros(1, dtype=np.int64),
        }

    def inputs(self, evidence: Evidence, memory: Memory) -> Floats:
        """Continue a run over further rows."""
        residuals, width = np.ascontiguousarray(evidence.residuals, float), self.scales.shape[1]
        totals, watch, columns = memory["totals"], memory["watch"], width + self.meters
        # The compiled loop checks no index.
        shapes = residuals.shape[1], totals.shape, watch.shape
        if shapes != (width, (_RING, columns), (2, columns)):
            raise InputError("the evidence or the memory comes from another residual model")
        weights = np.hstack([1 / self.scales, np.tile(_SCATTER_WEIGHTS[:, None], self.meters)])
        found = np.zeros((len(residuals), len(INPUTS)), dtype=np.float32)
        _follow(residuals, weights, (totals, watch, int(memory["count"][0])), found)
        memory["count"] += len(residuals)
        energy = evidence.energy[:, np.searchsorted(WINDOWS, _ENERGY_WINDOWS)]
        found[:, -len(_ENERGY_WINDOWS) :] = energy
        return np.clip(found, -LIMIT, LIMIT, out=found)


@compiled(fastmath=True)
def _forget_ended(row: Floats, units: Floats, watch: Floats, totals: Floats, last: int) -> None:
    """Empty the windows of each watched column whose shift has clearly ended.

    `watch[0]` is the shift's mean, and `watch[1]` a CUSUM of the case for its end.
    """
    for i in range(len(row)):
        level, ending = watch[0, i], 0.0
        if level != 0:
            ending = max(watch[1, i] + level * (level / 2 - row[i]) * units[i] ** 2, 0.0)
        if ending > ENDED:
            totals[:, i] = totals[last, i]
            ending = 0.0
        watch[0, i], watch[1, i] = 0.0, ending


@compiled(fastmath=True)
def _measure(totals: Floats, now: int, weights: Floats, high: Floats, low: Floats) -> None:
    """Find each column's highest and lowest shift in any window."""
    high[:], low[:] = 0.0, 0.0
    latest = totals[now]
    for w in range(len(_WINDOWS)):
        earlier, weight = totals[(now - _WINDOWS[w]) % _RING], weights[w]
        for i in range(len(latest)):
            shift = (latest[i] - earlier[i]) * weight[i]
            high[i], low[i] = max(high[i], shift), min(low[i], shift)


@compiled(fastmath=True)
def _shift(totals: Floats, now: int, weights: Floats, w: int, column: int) -> float:
    earlier = totals[(now - _WINDOWS[w]) % _RING, column]
    return (totals[now, column] - earlier) * weights[w, column]


@compiled(fastmath=True)
def _watch(totals: Floats, now: int, weights: Floats, sizes: Floats, watch: Floats) -> None:
    """Note the mean of each notable shift, over the window in which it is largest."""
    for i in range(len(sizes)):
        if sizes[i] > _NOTABLE:
            largest = 0.0
            for w in range(len(_WINDOWS)):
                shift = _shift(totals, now, weights, w, i)
                if abs(shift) > largest:
                    largest, watch[0, i] = abs(shift), shift / (weights[w, i] * _WINDOWS[w])


@compiled(fastmath=True)
def _take_leader(sizes: Floats, begin: int, end: int, meters: int) -> int:
    """Return the largest of these columns, or -1, and strike its meter off among them."""
    leader, largest = -1, 0.0
    for i in range(begin, end):
        if sizes[i] > largest:
            leader, largest = i, sizes[i]
    if leader >= 0:
        for i in range(begin + leader % meters, end, meters):
            sizes[i] = 0.0
    return leader


@compiled(fastmath=True)
def _follow(
    residuals: Floats, weights: Floats, state: tuple[Floats, Floats, int], out: Floats
) -> None:
    """Keep running totals of the residuals and their squares, and report the largest sums."""
    totals, watch, seen = state
    width, columns = residuals.shape[1], weights.shape[1]
    meters = columns - width
    row, high, low, sizes = np.zeros((4, columns))
    units = np.ones(columns)
    units[:width] = weights[0, :width]
    for t in range(len(residuals)):
        last, now = (seen + t) % _RING, (seen + t + 1) % _RING
        for i in range(width):
            row[i] = residuals[t, i]
        for i in range(meters):
            # A residual of exactly 0 is a missing reading, which says nothing of the scatter.
            square = min((row[i] * units[i]) ** 2, _SQUARE_CAP) if row[i] else _SQUARE_MEAN
            row[width + i] = (square - _SQUARE_MEAN) / _SQUARE_DEVIATION
        _forget_ended(row, units, watch, totals, last)
        for i in range(columns):
            totals[now, i] = totals[last, i] + row[i]
        _measure(totals, now, weights, high, low)
        low[width:] = 0.0  # less scatter than usual is no reason to lead
        for i in range(columns):
            sizes[i] = max(high[i], -low[i])
        _watch(totals, now, weights, sizes, watch)

        place = 0
        for begin, end, skipped in ((0, meters, 0), (meters, width, 0), (width, columns, _SHORT)):
            for _ in range(LEADERS):
                i = _take_leader(sizes, begin, end, meters)
                sign = 0.0 if i < 0 else 1.0 if high[i] >= -low[i] else -1.0
                for w in range(skipped, len(_WINDOWS)):
                    out[t, place] = sign * _shift(totals, now, weights, w, i)
                    place += 1
