"""Holds back a leap into the future, as one wrong clock would make all else look late."""

import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from hubsec.formats.tables.clock.sampler import NEVER
from hubsec.monitoring.live.readings import Samples
from hubsec.support import DAY_S, Bools
from hubsec.system.stream import Stream, microseconds

Arrivals: TypeAlias = Stream | Samples
_RISES, _RISES_IN_FUTURE = 1, 20  # later times that confirm a leap; and one to beyond tomorrow
_MOST_HELD = 100_000


def _leading(marks: Bools) -> int:
    return len(marks) if marks.all() else int(marks.argmin())


class Leaps:
    """A leap of over `leap_us` passes once the feed goes on from there, and not from before it.

    `front_us` is the latest time that has passed. `reject` is told of what never does.
    """

    def __init__(self, step_us: int, leap_us: int, reject: Callable[[Arrivals], None]) -> None:
        self.front_us = NEVER
        self._step_us, self._leap_us, self._reject = step_us, leap_us, reject
        self._held: list[Arrivals] = []
        self._held_us, self._rises = NEVER, 0

    def passed(self, readings: Arrivals) -> Iterator[Arrivals]:
        tomorrow_us = (time.time() + DAY_S) * 1e6
        while len(readings):
            times = microseconds(readings.time)
            if not self._held:
                count = self._unremarkable(readings, tomorrow_us)
                if count:
                    self.front_us = max(self.front_us, int(times[:count].max()))
                    yield readings[:count]
                else:
                    self._held, self._held_us, self._rises = [readings[:1]], int(times[0]), 0
                    count = 1
            elif count := _leading(times <= self.front_us):  # these tell nothing either way
                yield readings[:count]
            elif times[0] < max(self.front_us + self._leap_us, self._held_us - self._leap_us):
                self._drop()
            elif count := _leading(np.abs(times - self._held_us) < self._step_us / 2):
                self._hold(readings[:count])
            elif times[0] < self._held_us:  # another sender is a little behind the first
                count = 1
                self._hold(readings[:1])
            elif self._held_us < tomorrow_us < times[0] - self._leap_us:  # wilder still
                count = 1
                self._reject(readings[:1])
            else:
                self._rises += 1
                self._held_us, count = int(times[0]), 1
                self._hold(readings[:1])
                if self._rises >= (_RISES if self._held_us < tomorrow_us else _RISES_IN_FUTURE):
                    yield from self._confirmed()
            readings = readings[count:]

    def _unremarkable(self, readings: Arrivals, tomorrow_us: float) -> int:
        """How many of the first readings are no leap."""
        times, front = microseconds(readings.time), self.front_us
        if front == NEVER:
            # A stray message with no time must not start the clock of a feed that has its own.
            if times[0] > tomorrow_us or (isinstance(readings, Samples) and readings.unstamped):
                return 0
            front = int(times[0])
        return _leading(
            times <= np.maximum.accumulate(np.append(front, times))[:-1] + self._leap_us
        )

    def _hold(self, readings: Arrivals) -> None:
        self._held.append(readings)
        if len(self._held) > _MOST_HELD:
            self._drop()

    def _drop(self) -> None:
        for readings in self._held:
            self._reject(readings)
        self._held = []

    def _confirmed(self) -> Iterator[Arrivals]:
        held, self._held = self._held, []
        if held:
            self.front_us = max(self.front_us, self._held_us)
        yield from held

    def rest(self) -> Iterator[Arrivals]:
        """What is held when the feed ends."""
        if self._held_us > (time.time() + DAY_S) * 1e6 and self.front_us != NEVER:
            self._drop()
        return self._confirmed()
