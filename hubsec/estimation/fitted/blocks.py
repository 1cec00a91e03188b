"""A history as means over blocks of rows, in which most of the meters' noise has averaged out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hubsec.support import HOUR_S, Floats

_BLOCKS = 1500
_MOST_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Blocks:
    """The history in blocks of consecutive rows, each `length` rows read at every `stride`-th."""

    readings: Floats
    hours: Floats  # the mean time of each block
    length: int
    stride: int

    @classmethod
    def of(cls, values: Floats, seconds: Floats) -> "Blocks":
        stride = -(-len(values) // _MOST_ROWS)
        length = max(len(values) // stride // _BLOCKS, 1)
        rows = slice(0, len(values) // stride // length * length * stride, stride)
        readings = np.array(values[rows], dtype=float)
        if length > 1 and np.isnan(readings).any():  # a lone gap should not cost a whole block
            filled = pd.DataFrame(readings).interpolate(limit=2, limit_area="inside")
            readings = np.ascontiguousarray(filled.to_numpy())
        return cls(
            readings, seconds[rows].reshape(-1, length).mean(axis=1) / HOUR_S, length, stride
        )

    def means(self, rows: Floats | None = None) -> Floats:
        rows = self.readings if rows is None else rows
        return np.asarray(rows.reshape(len(self.hours), self.length, -1).mean(axis=1))

    @property
    def step_h(self) -> float:
        return float(np.median(np.diff(self.hours)))

    @property
    def span(self) -> int:
        """The blocks over which a level's change is measured: about an hour."""
        return int(np.clip(round(1 / self.step_h), 1, len(self.hours) // 20 + 1))

    def change(self, means: Floats) -> Floats:
        """The rate per hour from each block to the one a span later; NaN across a gap in time."""
        span, rate = self.span, np.full(means.shape, np.nan)
        elapsed = self.hours[span:] - self.hours[:-span]
        regular = np.abs(elapsed / self.step_h - span) < 0.1 * span**0.5
        rate[:-span] = ((means[span:] - means[:-span]).T / np.where(regular, elapsed, np.nan)).T
        return rate

    def over_span(self, means: Floats) -> Floats:
        """The mean over the same spans, by the trapezoid rule."""
        halves = (means[1:] + means[:-1]) / 2
        found = np.full(means.shape, np.nan)
        windows = np.lib.stride_tricks.sliding_window_view(halves, self.span, axis=0)
        found[: len(windows)] = windows.mean(axis=-1)
        return found
