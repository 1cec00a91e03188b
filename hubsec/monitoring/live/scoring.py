"""A detector's run as events: an alarm starts, gains a new cause, or clears."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hubsec.detectors.detector import Detector
from hubsec.detectors.incidents import log
from hubsec.detectors.state import identity
from hubsec.support import copied, rewind
from hubsec.system.stream import Stream


class Scoring:
    """`announced` is whether the last event left an alarm standing, and `last` that incident."""

    def __init__(self, detector: Detector) -> None:
        self.detector, self.run = detector, detector.start()
        self.announced, self.last = False, self.run.memory["incident"].copy()

    @property
    def row_us(self) -> int:
        """The time of the last row."""
        return int(self.run.memory["time"][0])

    @property
    def incidents(self) -> int:
        return log.opened(self.run.memory["incidents"])

    @property
    def score(self) -> float:
        return float(self.run.memory["score"][0])

    @property
    def suspects(self) -> list[str]:
        """Those of the standing alarm, likeliest first."""
        ranked, channels = self.run.memory["ranked"][0], self.detector.model.channels
        return [channels[k] for k in ranked if k >= 0] if self.announced else []

    def with_model(self, detector: Detector) -> tuple["Scoring", bool]:
        """Go on under another model, and say whether all that the run knows could be kept."""
        later, memory = Scoring(detector), self.run.memory
        later.announced, later.last = self.announced, self.last
        if same_fit := identity(detector) == identity(self.detector):
            rewind(later.run.memory, copied(memory))
        else:
            later.run.memory["time"][:] = memory["time"]
            log.number_from(later.run.memory["incidents"], self.incidents)
        return later, same_fit

    def events(self, stream: Stream) -> Iterator[dict[str, Any]]:
        # An alarm may stand from before incidents were kept; the first one then is no new cause.
        opened = max(self.incidents, 1)
        alarms = self.run.feed(stream)
        switched = np.diff(alarms.alarm, prepend=self.announced)
        so_far = np.vstack([self.last, alarms._so_far])
        self.announced, self.last = bool(alarms.alarm[-1]), so_far[-1:]
        new = alarms.incident > np.maximum.accumulate(np.append(opened, alarms.incident))[:-1]
        for row in np.flatnonzero(switched | new):
            verdict = alarms[row]
            name = ("alarm" if verdict.alarm else "clear") if switched[row] else "incident"
            incident = so_far[row + 1] if verdict.alarm else so_far[row]  # a clear looks back
            yield {
                "event": name,
                "time": stream.time[row].isoformat(),
                "alarm": int(verdict.alarm),
                "score": verdict.score,
                "suspects": list(verdict.suspects),
            } | log.brief(incident)
