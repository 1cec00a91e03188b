"""Gathers a feed's readings into rows, on the clock that files are put on."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from hubsec.formats.tables.clock.clock import FOREVER, MOST_GRACE, CommonClock
from hubsec.formats.tables.clock.pace import rounded_step
from hubsec.formats.tables.clock.sampler import NEVER, SampleAndHold, SampledRows
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.options import TableOptions
from hubsec.monitoring.live.leaps import Arrivals, Leaps
from hubsec.monitoring.live.ordering import WAIT_S, Ordering
from hubsec.monitoring.live.readings import Samples
from hubsec.support import Ints
from hubsec.system.stream import Stream, as_index, channel_key, microseconds

_LEAP_STEPS = (30, 10_000)  # a jump ahead must be confirmed from the first; at most the second
_GAP_STEPS = 1.75  # between two readings, from which a row is missing
_CLOSE_S = 5.0  # after its time, a row that is not full is judged as it is
_LIVE_S = 60.0  # times this near the present are no replay


class Gatherer:
    """Whole rows pass as they are, unless the model or the user has a step for them.

    Single readings are put on the model's step. Late and repeated ones are tallied in `counts`.
    `gaps` collects the times, in microseconds, between which nothing came. On a `steady` feed
    a value holds until the feed is interrupted. Times called `now` are monotonic, in seconds.
    """

    def __init__(
        self, options: TableOptions, usual: Conventions, counts: Counter[str], *, steady: bool
    ) -> None:
        self._usual, self._counts, self._step_s = usual, counts, options.step_s
        self._steady, self._has_own_holds = steady, options.stale_s is not None
        clock = usual.clock or CommonClock(None)
        if options.step_s and round(options.step_s * 1e6) != clock.step_us:
            clock = CommonClock(None)
        if self._has_own_holds or steady:
            hold = FOREVER if options.stale_s is None else round(options.stale_s * 1e6)
            holds = dict.fromkeys(map(channel_key, usual.channels), hold)
            clock = replace(clock, hold_us=holds, once=clock.once and not steady)
        self._sampler = SampleAndHold(clock, usual.channels)
        self._ordering = Ordering(len(usual.channels))
        self.step_us = clock.step_us or max(round((options.step_s or usual.step_s or 1) * 1e6), 1)
        # For so long, all sensors may have nothing to say.
        self._hold_us = 0 if steady else int(clock.holds(usual.channels).min())
        least, most = (steps * self.step_us for steps in _LEAP_STEPS)
        self.patience_us = min(self._hold_us, most)
        self._leaps = Leaps(self.step_us, least + self.patience_us, self._reject)
        self.gaps: list[tuple[int, int]] = []
        self.zone: str | None = None
        self._last_filled = np.zeros(len(usual.channels), dtype=bool)  # of the last whole row
        self._row_us = self._read_us = NEVER  # the times of the last row, and the last reading
        self._newest = NEVER, time.monotonic()  # the latest time so far, and when it came
        self._live, self._interrupted = False, steady

    def go_on_from(self, row_us: int) -> None:
        """Take note that the rows up to this time have been judged."""
        self._row_us = max(self._row_us, row_us)
        self._read_us = max(self._read_us, row_us)
        self._leaps.front_us = max(self._leaps.front_us, row_us)
        finished = self._sampler.memory["finished_us"]
        finished[:] = max(finished[0], row_us)

    def take(self, readings: Arrivals, now: float) -> Iterator[Stream]:
        """Yield the whole rows among them. Any other readings wait for `due`."""
        for part in self._leaps.passed(readings):
            yield from self._take(part, now)

    def _take(self, readings: Arrivals, now: float) -> Iterator[Stream]:
        times = microseconds(readings.time)
        self.zone = readings.time.tz and str(readings.time.tz)
        if not self._sampler.clock.step_us:
            if isinstance(readings, Stream) and self._are_whole_rows(readings):
                latest = np.maximum.accumulate(np.append(self._row_us, times))[:-1]
                self._tally(np.sign(times - latest))
                new = times > latest
                self._find_gaps(times[new])
                yield from self._stream(self._sampler.hold(times[new], readings.values[new]))
                return
            self._start_clock(int(times[0]) if self._row_us == NEVER else self._row_us)
        samples = Samples.of(readings) if isinstance(readings, Stream) else readings
        stamps, counts = microseconds(samples.time), np.ones(len(samples), dtype=bool)
        if isinstance(readings, Stream):  # a message counts once, however many values it has
            counts = np.diff(np.nonzero(~np.isnan(readings.values))[0], prepend=-1) > 0
        if samples.unstamped and not self._has_own_holds:
            self._allow_for_jitter(samples.codes)
        if (newest := int(times.max())) > self._newest[0]:
            self._newest, self._live = (newest, now), abs(newest / 1e6 - time.time()) < _LIVE_S
        self._ordering.add(stamps, samples.codes, samples.values, counts, now, self._row_us)

    def due(self, now: float) -> Iterator[Stream]:
        """Yield the rows that are finished by the readings that have waited long enough."""
        if not len(self._ordering):
            return
        sampler = self._sampler
        stamps, codes, values, counts = self._ordering.release(sampler.clock, now)
        if not len(stamps):
            return
        ticks = sampler.clock.ticks(stamps)
        if sampler.clock.once and self._reports_twice(stamps, codes):
            sampler.clock = replace(sampler.clock, once=False)
        if self._interrupted:  # no rows are filled in for the time in between
            finished = sampler.memory["finished_us"]
            finished[:] = max(finished[0], ticks[0] - self.step_us)
        if self._interrupted or not self._steady:
            self._find_gaps(ticks[:1] if self._steady else ticks)
        self._interrupted = False
        rows, fates = sampler.take_arrivals(stamps, codes, values)
        self._tally(fates[counts])
        yield from self._stream(rows)

    def overdue(self, now: float) -> Iterator[Stream]:
        """Yield the rows whose time has passed, on a connected feed that has no more for them."""
        clock, (newest_us, came) = self._sampler.clock, self._newest
        if not clock.step_us or len(self._ordering) or newest_us == NEVER or self._interrupted:
            return
        until_us = newest_us + round((now - came - (WAIT_S if self._steady else _CLOSE_S)) * 1e6)
        open_us = int(self._sampler.memory["open_us"][0])
        if NEVER < open_us < until_us - clock.grace_us:
            yield from self._stream(self._sampler.finish())
        if self._steady and self._live:  # no news is news, as the server would tell of a change
            yield from self._stream(self._sampler.hold_until(until_us))

    def postpone(self, now: float) -> None:
        """Let no wait run out, as the feed is not connected."""
        self._ordering.postpone(now)
        self._newest = self._newest[0], now

    def interrupt(self) -> Iterator[Stream]:
        """Yield all the rows that are left, after which no value holds."""
        for part in self._leaps.rest():
            yield from self._take(part, 0.0)
        yield from self.due(math.inf)
        if self._sampler.clock.step_us:
            yield from self._stream(self._sampler.finish())
        if self._steady:
            self._sampler.forget(np.arange(len(self._usual.channels)))
            self._interrupted, self._read_us = True, self._row_us

    def _reject(self, readings: Arrivals) -> None:
        self._counts["malformed"] += len(readings)
        if self._steady and isinstance(readings, Samples):  # their earlier values no longer stand
            self._sampler.forget(readings.codes)

    def _tally(self, fates: Ints) -> None:
        """A reading's fate is below 0 if it came late, 0 if it is a repeat, and else above."""
        self._counts.update(late=int((fates < 0).sum()), repeated=int((fates == 0).sum()))

    def _find_gaps(self, times_us: Ints) -> None:
        times = np.maximum.accumulate(np.append(self._read_us, times_us))
        apart = (np.diff(times) > _GAP_STEPS * self.step_us + self._hold_us) & (times[:-1] > NEVER)
        self.gaps += zip(times[:-1][apart].tolist(), times[1:][apart].tolist(), strict=True)
        self._read_us = int(times[-1])

    def _stream(self, rows: SampledRows) -> Iterator[Stream]:
        if len(rows.times_us):
            self._row_us = int(rows.times_us[-1])
            self._leaps.front_us = max(self._leaps.front_us, self._row_us)
            yield Stream(as_index(rows.times_us, self.zone), self._usual.channels, rows.values)

    def _are_whole_rows(self, stream: Stream) -> bool:
        """Not if two messages of one moment have different channels, and so share a row."""
        filled = np.vstack([self._last_filled, ~np.isnan(stream.values)])
        self._last_filled = filled[-1]
        times = np.append(float(self._row_us), microseconds(stream.time))
        close = np.abs(np.diff(times)) < (self._usual.step_s or 0) * 1e6 / 2
        some = np.asarray(filled.any(axis=1))
        apart = some[1:] & some[:-1] & ~(filled[1:] & filled[:-1]).any(axis=1)
        return not self._step_s and not (close & apart).any()

    def _reports_twice(self, stamps: Ints, codes: Ints) -> bool:
        """Whether a sensor has two readings for one row, which then is not finished when full."""
        known = self._sampler.memory["stamp"]
        stamps, codes = np.append(known, stamps), np.append(np.arange(len(known)), codes)
        readings = pd.DataFrame({"code": codes, "stamp": stamps}).drop_duplicates()
        rows = readings.assign(stamp=self._sampler.clock.ticks(readings["stamp"].to_numpy()))
        return bool(rows.duplicated().any())

    def _allow_for_jitter(self, codes: Ints) -> None:
        """A reading that comes a moment late falls in the next row, so the last one holds."""
        clock = self._sampler.clock
        keys = [channel_key(self._usual.channels[k]) for k in set(codes)]
        if short := [key for key in keys if clock.hold_us.get(key, 0) < self.step_us]:
            holds = {**clock.hold_us, **dict.fromkeys(short, self.step_us)}
            self._sampler.clock = replace(clock, hold_us=holds, once=False)
            self._hold_us = int(self._sampler.clock.holds(self._usual.channels).min())

    def _start_clock(self, first_us: int) -> None:
        """Rows are on round times, unless the first reading is far from one."""
        self.step_us = step = self.step_us if self._step_s else rounded_step(self.step_us)
        phase, holds = first_us % step, self._sampler.clock.hold_us
        origin = phase if step / 8 < phase < 7 * step / 8 and not self._step_s else 0
        once = not self._step_s and not any(holds.values())
        self._sampler.clock = CommonClock(step, origin, int(MOST_GRACE * step), holds, once)
        self._sampler.memory["finished_us"][:] = self._row_us

    def stored(self) -> dict[str, Any]:
        """What a state file keeps. `detect` reads and writes "carried" too."""
        clock = self._sampler.clock
        if not clock.step_us and not clock.hold_us:
            return {}
        return {
            "carried": self._sampler.stored(),
            "clock": asdict(clock),
            "zone": self.zone,
            "waiting": self._ordering.stored(),
            "read_us": self._row_us if self._steady else self._read_us,
        }

    def resume(self, stored: Mapping[str, Any]) -> None:
        sampler, now = self._sampler, time.monotonic()
        if stored.get("clock") and not sampler.clock.step_us:
            clock = CommonClock.restore(stored["clock"])
            once = clock.once and not self._steady
            sampler.clock = replace(clock, hold_us=sampler.clock.hold_us, once=once)
            self.step_us = clock.step_us or self.step_us
        if stored.get("carried"):
            sampler.resume(stored["carried"])
        same = tuple((stored.get("carried") or {}).get("channels", ())) == self._usual.channels
        if stored.get("waiting") and same and sampler.clock.step_us:
            self._ordering.resume(stored["waiting"], now)
        stamps = self._ordering.stored()["stamp"]
        newest = int(stamps.max(initial=sampler.memory["stamp"].max()))
        self._newest, self._leaps.front_us = (newest, now), newest
        self._read_us, self._interrupted = int(stored.get("read_us", NEVER)), False
        self.zone = TableOptions(tz=stored.get("zone")).tz
