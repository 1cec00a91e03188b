"""A common step, and how long each tag's value stands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hubsec.support import Ints
from hubsec.system.stream import channel_key

FOREVER = 2**60
MOST_GRACE = 0.25  # of a step

BAD = np.inf
"""Stands for a reading that came but is unusable. It ends a hold, whereas NaN is no news."""


@dataclass(frozen=True)
class CommonClock:
    """A row at time T has each tag's last reading up to T + `grace_us`.

    A historian stamps the tags of one scan a moment apart, and the grace keeps them in one row.
    With no step, the rows keep their own times and values are only held.
    """

    step_us: int | None
    origin_us: int = 0
    grace_us: int = 0
    hold_us: Mapping[str, int] = field(default_factory=dict)  # by channel key; otherwise none
    once: bool = False  # every tag reports once in a step, so a full row is a finished row

    def ticks(self, times_us: Ints) -> Ints:
        """The time of the row to which each stamp belongs."""
        assert self.step_us
        steps = -((self.origin_us + self.grace_us - times_us) // self.step_us)
        return self.origin_us + steps * self.step_us

    def holds(self, channels: Sequence[str]) -> Ints:
        return np.array([self.hold_us.get(channel_key(name), 0) for name in channels], dtype=int)

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> "CommonClock":
        step = None if stored["step_us"] is None else int(stored["step_us"])
        origin, grace = int(stored["origin_us"]), int(stored["grace_us"])
        holds = {str(name): int(hold) for name, hold in stored["hold_us"].items()}
        if step is not None and not max(abs(origin), abs(grace)) < step < FOREVER:
            raise ValueError("its clock is impossible")
        if not all(0 <= hold <= FOREVER for hold in holds.values()):
            raise ValueError("its clock is impossible")
        return cls(step, origin, grace, holds, bool(stored["once"]))
