"""Puts readings on a clock, piece by piece. Files and live feeds both go through it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hubsec.errors import InputError
from hubsec.formats.tables.clock.clock import FOREVER, CommonClock
from hubsec.support import Bools, Floats, Ints
from hubsec.system.stream import channel_key

NEVER = -(2**61)
MOST_CELLS = 500_000_000
_LONGEST_SILENCE = 10_000  # steps for which rows go on, if no tag ever goes stale


class SampledRows(NamedTuple):
    """Rows on the common clock, with a column for each tag."""

    times_us: Ints
    values: Floats
    held: Bools  # which of the values stand from an earlier row


def check_size(rows: int, channels: int, most: int) -> None:
    if rows * channels > most:
        raise InputError(
            f"its {channels:,} tags would fill {rows:,} rows, mostly with nothing new; set "
            "--step-s to a longer step, or export fewer tags"
        )


class SampleAndHold:
    """Sample and hold. `memory` has all that it carries from one call to the next."""

    def __init__(
        self, clock: CommonClock, channels: Sequence[str], most_cells: int = MOST_CELLS
    ) -> None:
        self.channels, self._most_cells = tuple(channels), most_cells
        self.clock = clock
        self.memory: dict[str, Any] = {
            "standing": np.full(len(channels), np.nan),  # the last value in a finished row,
            "since": np.full(len(channels), NEVER),  # and the time of that row
            "stamp": np.full(len(channels), NEVER),  # of the last reading
            "open": np.full(len(channels), np.nan),  # the readings of the unfinished row
            "open_us": np.full(1, NEVER),
            "finished_us": np.full(1, NEVER),
        }

    @property
    def clock(self) -> CommonClock:
        return self._clock

    @clock.setter
    def clock(self, clock: CommonClock) -> None:
        self._clock, self._holds = clock, clock.holds(self.channels)

    def stored(self) -> dict[str, Any]:
        return {"channels": self.channels, "memory": self.memory}

    def resume(self, stored: Mapping[str, Any]) -> None:
        """Go on from what `stored` gave, for the channels that both have."""
        earlier = {channel_key(name): k for k, name in enumerate(stored["channels"])}
        keys = list(map(channel_key, self.channels))
        here = [k for k, key in enumerate(keys) if key in earlier]
        there = [earlier[keys[k]] for k in here]
        for key in ("standing", "since", "stamp", "open"):
            self.memory[key][here] = stored["memory"][key][there]
        for key in ("open_us", "finished_us"):
            self.memory[key][:] = stored["memory"][key]

    def hold(self, times_us: Ints, values: Floats) -> SampledRows:
        """Fill the gaps of finished rows, in place, with the values that are not yet stale."""
        standing, since = self.memory["standing"], self.memory["since"]
        held, numbers = np.zeros(values.shape, dtype=bool), np.arange(1, len(values) + 1)
        for k in np.flatnonzero(self._holds) if len(values) else ():
            absent = np.isnan(values[:, k])
            last = np.maximum.accumulate(np.where(absent, 0, numbers))
            value, born = np.append(standing[k], values[:, k]), np.append(since[k], times_us)
            value, born = value[last], born[last]
            held[:, k] = absent & (times_us - born <= self._holds[k]) & np.isfinite(value)
            values[held[:, k], k] = value[held[:, k]]
            standing[k], since[k] = value[-1], born[-1]
        values[np.isinf(values)] = np.nan
        return SampledRows(times_us, values, held)

    def take_all(self, stamps_us: Ints, codes: Ints, values: Floats) -> SampledRows:
        """Finish the rows of a file's readings. Those of each channel are in time order."""
        new = stamps_us > self.memory["stamp"][codes]
        stamps_us, codes, values = stamps_us[new], codes[new], values[new]
        np.maximum.at(self.memory["stamp"], codes, stamps_us)
        ticks, first = self.clock.ticks(stamps_us), self._first_unfinished()
        usable = (ticks >= first) | (self._holds[codes] > 0)
        return self._rows(np.maximum(ticks, first)[usable], codes[usable], values[usable], True)

    def take_arrivals(
        self, stamps_us: Ints, codes: Ints, values: Floats
    ) -> tuple[SampledRows, Ints]:
        """Take readings as they came, and return the rows that are finished by now.

        A row is finished by the first reading of a later one. Also returned is each reading's
        fate: 1 if taken, 0 if it repeats a stamp, and -1 if it came too late.
        """
        known = self.memory["stamp"]
        latest = pd.Series(stamps_us).groupby(codes).cummax().groupby(codes).shift(fill_value=NEVER)
        fate = np.sign(stamps_us - np.maximum(latest.to_numpy(), known[codes]))
        np.maximum.at(known, codes, stamps_us)
        ticks = self.clock.ticks(stamps_us)
        current = np.maximum.accumulate(np.maximum(ticks, self._first_unfinished()))
        # A value that holds is still news after its own row has gone.
        fate[(fate > 0) & (ticks < current) & (self._holds[codes] == 0)] = -1
        return self._rows(current[fate > 0], codes[fate > 0], values[fate > 0], False), fate

    def finish(self) -> SampledRows:
        """Finish the last row, when nothing more will come."""
        return self._rows(np.zeros(0, int), np.zeros(0, int), np.zeros(0), True)

    def hold_until(self, until_us: int) -> SampledRows:
        """Finish the rows after the last one, with no new readings, as far as they end by then."""
        step, first = self.clock.step_us, self._first_unfinished()
        last = until_us - self.clock.grace_us if self.memory["open_us"][0] == NEVER else first
        times = np.arange(first, min(last, first + (step or 0) * _LONGEST_SILENCE), step)
        if len(times):
            self.memory["finished_us"][:] = times[-1]
        return self.hold(times, np.full((len(times), len(self.channels)), np.nan))

    def forget(self, codes: Ints) -> None:
        """End the holds of these channels."""
        self.memory["standing"][codes] = np.nan

    def _first_unfinished(self) -> int:
        after = self.clock.ticks(self.memory["finished_us"] + self.clock.grace_us + 1)
        return int(max(after[0], self.memory["open_us"][0]))

    def _rows(self, ticks: Ints, codes: Ints, values: Floats, last: bool) -> SampledRows:
        memory = self.memory
        waiting = np.flatnonzero(~np.isnan(memory["open"]))
        ticks = np.append(np.repeat(memory["open_us"], len(waiting)), ticks)
        codes, values = np.append(waiting, codes), np.append(memory["open"][waiting], values)
        times = self._row_times(np.unique(ticks), bool(len(waiting)))
        table = np.full((len(times), len(self.channels)), np.nan)
        table[np.searchsorted(times, ticks), codes] = values  # of several, the last is kept
        memory["open"][:], memory["open_us"][:] = np.nan, NEVER
        if len(times) and not last and (np.isnan(table[-1]).any() or not self.clock.once):
            memory["open"][:], memory["open_us"][:] = table[-1], times[-1]
            times, table = times[:-1], table[:-1]
        if len(times):
            memory["finished_us"][:] = times[-1]
        return self.hold(times, table)

    def _row_times(self, ticks: Ints, was_open: bool) -> Ints:
        """The ticks with readings, and those after them for as long as values are held."""
        step, finished = self.clock.step_us, self.memory["finished_us"]
        assert step
        if not len(ticks):
            return ticks
        limited = self._holds[self._holds < FOREVER]
        reach = int(limited.max()) // step if len(limited) else _LONGEST_SILENCE
        resumed = bool(finished[0] != NEVER and not was_open)
        if resumed:  # count from the last finished row, which is dropped again below
            ticks = np.append(ticks[0] - max((ticks[0] - finished[0]) // step, 1) * step, ticks)
        counts = np.append(np.minimum(np.diff(ticks) // step, reach + 1), 1)
        check_size(int(counts.sum()), len(self.channels), self._most_cells)
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        times = np.asarray(np.repeat(ticks, counts) + within * step)
        return times[1:] if resumed else times
