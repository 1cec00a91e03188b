"""A detector on a live feed."""

import logging
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hubsec.detectors.detector import Detector, conventions_of
from hubsec.detectors.incidents import log
from hubsec.detectors.residuals import inputs_of
from hubsec.detectors.state import read_state, write_state
from hubsec.errors import some
from hubsec.formats.files import PathLike
from hubsec.formats.tables.options import TableOptions
from hubsec.live.feeds import Feed
from hubsec.live.gathering import Gatherer
from hubsec.live.messages import Parser
from hubsec.live.readings import Samples
from hubsec.support import Memory
from hubsec.system.stream import Stream, microseconds

_log = logging.getLogger("hubsec")
SILENT_ROWS = 10
_LEAP_STEPS = 10_000  # a jump ahead this long must be confirmed by the next message


class Watcher:
    """Yields an event when an alarm starts and when it clears, as `detect` would find them.

    A new cause under a standing alarm is an event too, named "incident".

    A malformed, late or repeated message is skipped, and tallied in `counts`. Silent meters are
    logged as warnings. With a `state` file, a restart goes on where this run stopped; an event
    is repeated only if the process died between yielding it and storing that.
    """

    def __init__(
        self,
        detector: Detector,
        feed: Feed,
        *,
        state: PathLike | None = None,
        options: TableOptions | None = None,
    ) -> None:
        self.counts: Counter[str] = Counter(
            dict.fromkeys(("rows", "malformed", "late", "repeated"), 0)
        )
        self._detector, self._feed, self._state, self._run = detector, feed, state, detector.start()
        options, usual = options or TableOptions(), conventions_of(detector)
        self._parser = Parser(options, usual, self.counts, headless=feed.headless)
        self._gatherer = Gatherer(options, usual, self.counts)
        self._missing = np.zeros(len(inputs_of(detector.model)), dtype=np.int64)
        self._memory: Memory = self._run.memory | {"missing": self._missing}
        self._unconfirmed: Stream | Samples | None = None
        if state and Path(state).exists():
            self._restore(state)
        self._store()  # an unwritable state file should show now, not at the first message

    def __iter__(self) -> Iterator[dict[str, Any]]:
        heard, quiet = time.monotonic(), False
        for batch in self._feed.batches():
            if batch:
                heard, quiet = time.monotonic(), False
                for stream in self._parser.parse(batch):
                    for part in self._confirmed(stream):
                        yield from self._events(self._gathered(part))
                self._store()
                self._feed.settled()
            elif (
                not quiet
                and (waited := time.monotonic() - heard) > SILENT_ROWS * self._detector.model.step_s
            ):
                quiet = True
                _log.warning("the whole feed has been silent for %.0f s", waited)
        if self._unconfirmed:
            yield from self._events(self._gathered(self._unconfirmed))
        yield from self._events(self._gatherer.finish())
        self._store()

    def _gathered(self, readings: Stream | Samples) -> Stream | None:
        return self._gatherer.take(readings, int(self._memory["time"][0])) if readings else None

    def _confirmed(self, stream: Stream | Samples) -> Iterator[Stream | Samples]:
        """Hold back a leap into the future: one wrong clock would make all else look late."""
        leap = _LEAP_STEPS * self._detector.model.step_s * 1e6
        while len(stream):
            times = microseconds(stream.time)
            if held := self._unconfirmed:
                self._unconfirmed = None
                if times[0] > microseconds(held.time)[0] - leap / 2:
                    yield held
                else:
                    self.counts["malformed"] += 1
            last = self._memory["time"][0] if self.counts["rows"] else times[0]
            leaps = np.flatnonzero(
                times > np.maximum.accumulate(np.append(last, times))[:-1] + leap
            )
            first = int(leaps[0]) if len(leaps) else len(stream)
            yield stream[:first]
            self._unconfirmed, stream = stream[first : first + 1] or None, stream[first + 1 :]

    def _events(self, stream: Stream | None) -> Iterator[dict[str, Any]]:
        if not stream:
            return
        self.counts["rows"] += len(stream)
        self._report_silence(stream)
        standing, last = self._memory["latch"][1] > 0, self._memory["incident"].copy()
        # An alarm may stand from before incidents were kept; the first one then is no new cause.
        opened = max(log.opened(self._memory["incidents"]), 1)
        alarms = self._run.feed(stream)
        switched, so_far = (
            np.diff(alarms.alarm, prepend=standing),
            np.vstack([last, alarms._so_far]),
        )
        new = alarms.incident > np.maximum.accumulate(np.append(opened, alarms.incident))[:-1]
        for row in np.flatnonzero(switched | new):
            verdict = alarms[row]
            name = ("alarm" if verdict.alarm else "clear") if switched[row] else "incident"
            yield {
                "event": name,
                "time": stream.time[row].isoformat(),
                "alarm": int(verdict.alarm),
                "score": verdict.score,
                "suspects": list(verdict.suspects),
            } | log.brief(so_far[row + verdict.alarm])  # a clear tells of the row before it

    def _report_silence(self, stream: Stream) -> None:
        rows = np.arange(len(stream))[:, None]
        seen = np.where(np.isnan(stream.values), -1 - self._missing, rows)
        missing = np.vstack([self._missing, rows - np.maximum.accumulate(seen)])
        changes = np.diff((missing >= SILENT_ROWS) * 1, axis=0)
        names = np.array(stream.channels, dtype=object)
        for row in np.flatnonzero(changes.any(axis=1)):
            for change, text in ((1, f"silent for {SILENT_ROWS} rows"), (-1, "reporting again")):
                if (which := changes[row] == change).any():
                    _log.warning("%s: %s: %s", stream.time[row], text, some(names[which]))
        self._missing[:] = missing[-1]

    def _store(self) -> None:
        if self._state:
            feed = {
                "position": self._feed.position,
                "header": self._parser.header,
                "date_order": self._parser.times.date_order,
                "counts": self.counts,
            }
            write_state(self._state, self._detector, self._memory, feed | self._gatherer.stored())

    def _restore(self, state: PathLike) -> None:
        with read_state(state, self._detector, self._memory) as stored:
            times = self._parser.times
            times.latest_us = int(self._memory["time"][0])
            self._gatherer.resume(stored)
            if "counts" not in stored:  # it comes from `detect`
                return
            self.counts.update({key: int(stored["counts"][key]) for key in self.counts})
            if position := stored["position"]:
                inode, offset = int(position["inode"]), max(int(position["offset"]), 0)
                tail = bytes.fromhex(position["tail"]).hex()
                self._feed.position = {"inode": inode, "offset": offset, "tail": tail}
            times.date_order = times.date_order or stored["date_order"]
            self._parser.parse([stored["header"]] if stored["header"] else [])
