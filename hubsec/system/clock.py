"""The clock on which meters are sampled."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hubsec.errors import InputError
from hubsec.support import DAY_S, HOUR_S


@dataclass(frozen=True)
class Clock:
    """Samples of `sample_s` from `origin`, `per_step` to each of `steps` steps, which repeat."""

    origin: pd.Timestamp
    sample_s: float
    per_step: int
    steps: int

    @classmethod
    def of(cls, time: pd.DatetimeIndex, step_h: float, sample_s: float) -> "Clock":
        per_step = step_h * HOUR_S / sample_s
        if abs(per_step - round(per_step)) > 1e-4 * per_step or per_step < 0.5:
            raise InputError(f"a step of {step_h:g} h is no whole number of {sample_s:g} s samples")
        return cls(time[0], sample_s, round(per_step), len(time))

    @cached_property
    def period(self) -> int:
        return self.per_step * self.steps

    @property
    def has_days_of_short_steps(self) -> bool:
        """Whether the steps are shorter than an hour, and go on for more than a day."""
        return self.per_step < self.samples(HOUR_S) and self.period > self.samples(DAY_S)

    def samples(self, seconds: float) -> int:
        return round(seconds / self.sample_s)

    def times(self, first: int, count: int) -> pd.DatetimeIndex:
        micro = (np.arange(first, first + count) * self.sample_s * 1e6).round().astype("m8[us]")
        index = pd.DatetimeIndex(self.origin.to_datetime64() + micro, name="time")
        return index.tz_localize("UTC").tz_convert(self.origin.tz) if self.origin.tz else index

    def spans(self, first: int, count: int) -> Iterator[tuple[int, slice]]:
        """Cut a run of samples at the steps' edges; yield each step with its rows."""
        done = 0
        while done < count:
            step, into = divmod(first + done, self.per_step)
            length = min(self.per_step - into, count - done)
            yield step % self.steps, slice(done, done + length)
            done += length
