"""Gathers a feed's readings into rows, on the clock that files are put on."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from hubsec.formats.tables.clock.clock import MOST_GRACE, Clock
from hubsec.formats.tables.clock.pace import rounded_step
from hubsec.formats.tables.clock.sampler import Rows, Sampler
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.options import TableOptions
from hubsec.live.readings import Samples
from hubsec.support import Ints
from hubsec.system.stream import Stream, as_index, channel_key, microseconds


class Gatherer:
    """Whole rows pass as they are, unless the model or the user has a step for them.

    Single readings are put on the model's step. Late and repeated ones are tallied in `counts`.
    """

    def __init__(self, options: TableOptions, usual: Conventions, counts: Counter[str]) -> None:
        self._usual, self._counts, self._step_s = usual, counts, options.step_s
        clock = usual.clock or Clock(None)
        if options.step_s and round(options.step_s * 1e6) != clock.step_us:
            clock = Clock(None)
        if options.stale_s is not None:
            holds = dict.fromkeys(map(channel_key, usual.channels), round(options.stale_s * 1e6))
            clock = replace(clock, hold_us=holds)
        self._sampler = Sampler(clock, usual.channels)
        self._zone: str | None = None
        self._last_filled = np.zeros(len(usual.channels), dtype=bool)  # of the last whole row

    def take(self, readings: Stream | Samples, after_us: int) -> Stream:
        """Return the rows that are finished by now. `after_us` is the last row's time so far."""
        times = microseconds(readings.time)
        self._zone = readings.time.tz and str(readings.time.tz)
        if not self._sampler.clock.step_us:
            if isinstance(readings, Stream) and self._are_whole_rows(readings, after_us):
                latest = np.maximum.accumulate(np.append(after_us, times))[:-1]
                self._tally(np.sign(times - np.maximum(latest, times.min() - 1)))
                new = times > latest
                return self._stream(self._sampler.hold(times[new], readings.values[new]))
            self._start_clock(int(times[0]))
        finished = self._sampler.memory["finished_us"]
        finished[:] = max(finished[0], after_us)
        samples = Samples.of(readings) if isinstance(readings, Stream) else readings
        stamps = microseconds(samples.time)
        rows, fates = self._sampler.take_arrivals(stamps, samples.codes, samples.values)
        if isinstance(readings, Stream):  # a message counts once, however many values it has
            message = np.nonzero(~np.isnan(readings.values))[0]
            fates = pd.Series(fates).groupby(message).max().to_numpy()
        self._tally(fates)
        return self._stream(rows)

    def finish(self) -> Stream | None:
        """The last row, when the feed has ended."""
        return self._stream(self._sampler.finish()) if self._sampler.clock.step_us else None

    def _tally(self, fates: Ints) -> None:
        self._counts.update(late=int((fates < 0).sum()), repeated=int((fates == 0).sum()))

    def _stream(self, rows: Rows) -> Stream:
        return Stream(as_index(rows.times_us, self._zone), self._usual.channels, rows.values)

    def _are_whole_rows(self, stream: Stream, after_us: int) -> bool:
        """Not if two messages of one moment have different channels, and so share a row."""
        filled = np.vstack([self._last_filled, ~np.isnan(stream.values)])
        self._last_filled = filled[-1]
        times = np.append(float(after_us), microseconds(stream.time))
        close = np.abs(np.diff(times)) < (self._usual.step_s or 0) * 1e6 / 2
        some = np.asarray(filled.any(axis=1))
        apart = some[1:] & some[:-1] & ~(filled[1:] & filled[:-1]).any(axis=1)
        return not self._step_s and not (close & apart).any()

    def _start_clock(self, first_us: int) -> None:
        """Rows are on round times, unless the first reading is far from one."""
        step = (
            round(self._step_s * 1e6)
            if self._step_s
            else rounded_step((self._usual.step_s or 1) * 1e6)
        )
        phase, holds = first_us % step, self._sampler.clock.hold_us
        origin = phase if step / 8 < phase < 7 * step / 8 and not self._step_s else 0
        once = not self._step_s and not any(holds.values())
        self._sampler.clock = Clock(step, origin, int(MOST_GRACE * step), holds, once)

    def stored(self) -> dict[str, Any]:
        """What a state file keeps. `detect` reads and writes "carried" too."""
        clock = self._sampler.clock
        if not clock.step_us and not clock.hold_us:
            return {}
        return {"carried": self._sampler.stored(), "clock": asdict(clock), "zone": self._zone}

    def resume(self, stored: Mapping[str, Any]) -> None:
        if stored.get("clock") and not self._sampler.clock.step_us:
            holds = self._sampler.clock.hold_us
            self._sampler.clock = replace(Clock.restore(stored["clock"]), hold_us=holds)
        if stored.get("carried"):
            self._sampler.resume(stored["carried"])
        self._zone = TableOptions(tz=stored.get("zone")).tz
