"""A detector on a live feed."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from hubsec.detectors.detector import Detector, conventions_of
from hubsec.errors import HubsecError, InputError, located
from hubsec.formats.files import PathLike
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.options import TableOptions
from hubsec.monitoring.live import state_file
from hubsec.monitoring.live.events import Event, health_events, in_order
from hubsec.monitoring.live.feeds import Feed
from hubsec.monitoring.live.gathering import Gatherer
from hubsec.monitoring.live.health import Health, Report
from hubsec.monitoring.live.messages import Parser
from hubsec.monitoring.live.metrics import Status, serving
from hubsec.monitoring.live.model_file import ModelFile
from hubsec.monitoring.live.scoring import Scoring
from hubsec.system.stream import Stream, as_index

_log = logging.getLogger("hubsec")


class Watcher:
    """Runs a detector on a feed. Iterate over it for the events, which are dicts.

    An "alarm" starts, an "incident" adds a cause to it, and it ends with "clear", all as `detect`
    would find them. Whatever keeps a meter from being watched is logged as a warning.

    Parameters
    ----------
    detector : Detector, str or Path
        A fitted detector, or its model file. A file that is replaced is taken up within seconds,
        and no row is lost.
    feed : Pipe, Follow, Mqtt or OpcUa
        Where the readings come from.
    state : str or Path, optional
        With this file, a restart goes on where the run stopped. An event is repeated only if the
        process died before the next one was asked for.
    options : TableOptions, optional
        How to read the messages, where they leave that open.
    health : bool
        Also yield those warnings, and their ends, as "health" events.
    metrics : int or str, optional
        Serve Prometheus metrics on this port of the loopback address, or on "HOST:PORT".
    false_alarms : str or float, optional
        For a model file, a budget in place of its own, such as "1/week".

    Attributes
    ----------
    counts : Counter
        The "rows" that were judged, and the messages that were skipped, by cause.

    Examples
    --------
    >>> import io
    >>> readings = hubsec.simulate("single-hub", hours=1).stream.to_frame()
    >>> detector = hubsec.train(data=readings[:3000], false_alarms="6/hour")
    >>> later = readings[3000:3010].to_csv() + readings[3040:3050].to_csv(header=False)
    >>> watcher = hubsec.Watcher(detector, hubsec.Pipe(io.BytesIO(later.encode())), health=True)
    >>> [(each["problem"], each["rows"]) for each in watcher if each["event"] == "health"]
    [('gap', 30)]
    """

    def __init__(
        self,
        detector: Detector | PathLike,
        feed: Feed,
        *,
        state: PathLike | None = None,
        options: TableOptions | None = None,
        health: bool = False,
        metrics: int | str | None = None,
        false_alarms: str | float | None = None,
    ) -> None:
        self.counts = Counter(dict.fromkeys(("rows", "malformed", "late", "repeated"), 0))
        self._file, self._reloads = None, 0
        if not isinstance(detector, Detector):
            self._file = ModelFile(detector, false_alarms)
            detector = self._file.load()
        elif false_alarms is not None:
            raise InputError("false_alarms is for a model file; call set_false_alarms instead")
        self._feed, self._state = feed, Path(state) if state else None
        self._options, self._yields_health = options or TableOptions(), health
        self._metrics, self._scoring, usual = metrics, Scoring(detector), conventions_of(detector)
        self._gatherer = gatherer = Gatherer(self._options, usual, self.counts, steady=feed.steady)
        self._health = Health(usual.channels, gatherer.step_us / 1e6, gatherer.patience_us / 1e6)
        earlier = state_file.WatchMemory(
            feed, gatherer, self._scoring, self._health, self.counts, {}
        )
        if self._state and self._state.exists():
            state_file.restore(self._state, earlier)
        feed._prepare(usual, self._state)
        self._parser = self._new_parser(usual)
        with located(self._state):
            self._parser.resume(earlier.parsing, self._scoring.row_us)
        self._status = self._current_status()
        if self._state:  # an unwritable file should show now, not at the first message
            state_file.tidy(self._state)
            state_file.store(self._state, self._progress())

    def _new_parser(self, usual: Conventions) -> Parser:
        feed, options = self._feed, self._options
        return Parser(options, usual, self.counts, headless=feed.headless, sources=feed.sources)

    def _progress(self) -> state_file.WatchMemory:
        parts = self._feed, self._gatherer, self._scoring, self._health
        return state_file.WatchMemory(*parts, self.counts, self._parser.stored())

    def __iter__(self) -> Iterator[Event]:
        feed, interruptions = self._feed, self._feed.interruptions
        with ExitStack() as stack:
            stack.enter_context(serving(self._metrics, lambda: self._status))
            batches = feed.batches()
            stack.callback(getattr(batches, "close", lambda: None))
            if feed.steady:  # what stood when the last run stopped stands no longer
                yield from self._delivered(self._judged(self._gatherer.interrupt()), changed=True)
            for batch in batches:
                events, before = self._reloaded(), self.counts.copy()
                if feed.interruptions != interruptions:
                    interruptions = feed.interruptions
                    events += self._judged(self._gatherer.interrupt())
                events += self._judged(self._rows(batch))
                events += self._checked(len(batch), before)
                yield from self._delivered(events, changed=bool(batch) or self.counts != before)
                feed.settled()
            events = self._judged(self._gatherer.interrupt())
            reports = [
                *self._health.gaps([], self._gatherer.zone, math.inf),
                *self._health.messages(Counter(), self._parser.example, math.inf),
            ]
            yield from self._delivered(events + self._reported(reports), changed=True)

    def _rows(self, batch: list[str]) -> Iterator[Stream]:
        feed, gatherer = self._feed, self._gatherer
        now = time.monotonic() - feed.lag_s  # a reading that waits in the feed is not overdue
        for readings in self._parser.parse(batch):
            yield from gatherer.take(readings, now)
        if feed.problem and not feed.steady:
            gatherer.postpone(now)
        yield from gatherer.due(now)
        if feed.headless and not feed.problem:
            yield from gatherer.overdue(now)

    def _judged(self, rows: Iterable[Stream]) -> list[Event]:
        streams, now = list(rows), time.monotonic()
        gaps, self._gatherer.gaps = self._gatherer.gaps, []
        reports = list(self._health.gaps(gaps, self._gatherer.zone, now))
        for stream in streams:
            reports += self._health.rows(stream, now)
        health = self._reported(reports)
        self.counts["rows"] += sum(map(len, streams))
        return in_order(
            health, [each for stream in streams for each in self._scoring.events(stream)]
        )

    def _checked(self, messages: int, before: Counter[str]) -> list[Event]:
        """The health of the feed, after a batch of so many messages changed the counts."""
        feed, health, now = self._feed, self._health, time.monotonic()
        tally = Counter(messages=messages + feed.skipped.total())
        self.counts.update(feed.skipped)
        feed.skipped.clear()
        doubts = [
            f'"{name}" is fed from both {places}; choose one with --map'
            for name, places in self._parser.objects.doubled.items()
        ]
        reports = [
            *health.messages(tally + (self.counts - before), self._parser.example, now),
            *health.feed(feed.problem, feed.lag_s, now),
            *health.set("two sources", next(iter(doubts), None), "each channel has one source"),
        ]
        return self._reported(reports)

    def _reloaded(self) -> list[Event]:
        """Take up the model file, if it has been replaced."""
        if not self._file or not self._file.has_changed():
            return []
        earlier = self._scoring.detector
        try:
            detector = self._file.successor(earlier)
        except HubsecError as error:
            return self._reported(self._health.set("model", f"{error}; the earlier model goes on"))
        self._scoring, same_fit = self._scoring.with_model(detector)
        if (usual := conventions_of(detector)) != conventions_of(earlier):
            gathered, parsed = self._gatherer.stored(), self._parser.stored()
            self._gatherer = Gatherer(self._options, usual, self.counts, steady=self._feed.steady)
            self._gatherer.resume(gathered)
            self._gatherer.go_on_from(self._scoring.row_us)
            self._parser = self._new_parser(usual)
            self._parser.resume(parsed, self._scoring.row_us)
        how = "the run goes on" if same_fit else "the run starts afresh from the next row"
        text = f"{self._file.path} has been taken up, and {how}"
        _log.info("%s", text)
        self._health.standing.pop("model", None)
        self._reloads += 1
        return self._reported([Report("model", True, text)])

    def _reported(self, reports: Iterable[Report]) -> list[Event]:
        if not (reports := list(reports)):
            return []
        times = as_index(np.array([self._scoring.row_us]), self._gatherer.zone)
        return health_events(reports, self._scoring, times[0] if self.counts["rows"] else None)

    def _delivered(self, events: list[Event], *, changed: bool) -> Iterator[Event]:
        """Yield the events, and store the run once they have been taken."""
        self._status = self._current_status()
        shown = [each for each in events if self._yields_health or each["event"] != "health"]
        if self._state and shown:
            with state_file.stored_after(self._state, self._progress()):
                yield from shown
        elif self._state and (changed or events):
            state_file.store(self._state, self._progress())
        else:
            yield from shown

    def _current_status(self) -> Status:
        scoring, health = self._scoring, self._health
        return Status(
            score=scoring.score,
            threshold=scoring.detector.threshold,
            alarm=scoring.announced,
            incidents=scoring.incidents,
            suspects=scoring.suspects,
            silent=dict(zip(health.channels, health.silent.tolist(), strict=True)),
            problems=health.problems,
            counts=self.counts.copy(),
            missing_rows=health.missing_rows,
            lag_s=health.lag_s,
            row_s=scoring.row_us / 1e6 if self.counts["rows"] else None,
            checked_s=time.time(),
            reloads=self._reloads,
        )
