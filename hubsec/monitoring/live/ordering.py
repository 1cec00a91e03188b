"""Puts the readings of separate sensors in time order, by waiting a moment for the slower ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hubsec.formats.archive import shaped
from hubsec.formats.tables.clock.clock import CommonClock
from hubsec.formats.tables.clock.sampler import NEVER
from hubsec.support import Bools, Floats, Ints

WAIT_S = 2.0  # for a sensor that says nothing
_LONGEST_WAIT_S = 30.0  # for one that keeps reporting, but is behind the others
_MOST_WAITING = 50_000
_READING = np.dtype(
    [("stamp", np.int64), ("code", np.int64), ("value", float), ("counts", bool), ("came", float)]
)


class Ordering:
    """A reading goes on once every channel has reached its row, or has had its time to.

    Times that are called `now` are monotonic, in seconds.
    """

    def __init__(self, channels: int) -> None:
        self._waiting = np.zeros(0, _READING)
        self._newest = np.full(channels, NEVER)
        self._advanced = np.full(channels, -np.inf)  # when each channel's newest time last rose

    def __len__(self) -> int:
        return len(self._waiting)

    def add(
        self, stamps: Ints, codes: Ints, values: Floats, counts: Bools, now: float, done_us: int
    ) -> None:
        """`counts` marks one reading of each message. Rows up to `done_us` are finished."""
        added = np.zeros(len(stamps), _READING)
        added["stamp"], added["code"], added["value"] = stamps, codes, values
        added["counts"], added["came"] = counts, now
        self._waiting = np.concatenate([self._waiting, added])
        self._advanced[codes[stamps > np.maximum(self._newest[codes], done_us)]] = now
        np.maximum.at(self._newest, codes, stamps)

    def postpone(self, now: float) -> None:
        """Start every wait anew, as nothing could come meanwhile."""
        self._waiting["came"] = now

    def release(self, clock: CommonClock, now: float) -> tuple[Ints, Ints, Floats, Bools]:
        """What `add` was given, in time order, as far as it need wait no longer."""
        stamps, waited = self._waiting["stamp"], now - self._waiting["came"]
        reporting = self._newest[now - self._advanced < WAIT_S]
        patient = int(stamps[waited >= WAIT_S].max(initial=NEVER))
        overdue = waited >= _LONGEST_WAIT_S
        overdue[:-_MOST_WAITING] = True
        until = max(
            self._newest.min(), reporting.min(initial=patient), stamps[overdue].max(initial=NEVER)
        )
        due = clock.ticks(stamps) <= clock.ticks(np.array([until]))
        gone, self._waiting = self._waiting[due], self._waiting[~due]
        gone = gone[np.argsort(gone["stamp"], kind="stable")]
        return (
            gone["stamp"].copy(),
            gone["code"].copy(),
            gone["value"].copy(),
            gone["counts"].copy(),
        )

    def stored(self) -> dict[str, Any]:
        return {name: self._waiting[name].copy() for name in ("stamp", "code", "value", "counts")}

    def resume(self, stored: Mapping[str, Any], now: float) -> None:
        stamps, codes = (np.asarray(stored[name], dtype=np.int64) for name in ("stamp", "code"))
        values = shaped(stored["value"], len(stamps), finite=False)
        if not np.isin(codes, range(len(self._newest))).all():
            raise ValueError("a waiting reading has no channel")
        self.add(stamps, codes, values, stored["counts"], now, NEVER)
