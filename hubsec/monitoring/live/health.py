"""Says when a feed or a meter is not really being watched."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hubsec.errors import counted, some
from hubsec.system.stream import Stream, as_index

_log = logging.getLogger("hubsec")
PROBLEMS = (
    "silent meter",
    "silent feed",
    "disconnected",
    "unusable messages",
    "behind",
    "two sources",
    "model",
)
SILENT_ROWS = 10
_SILENT_S, _OVERDUE_ROWS = 10.0, 2  # or else for so long, and at least so many rows
_DISCONNECTED_S, _BEHIND_S = 5.0, 5.0
_WINDOW_S, _WINDOW_MESSAGES, _UNUSABLE_SHARE = 5.0, 10, 0.1
_SHORT_GAPS_S = 60.0  # gaps of under SILENT_ROWS are reported together, no more often than this
_ZONES_S = 15 * 3600  # rows this near the present are live, whatever their zone
_CLOCK_DRIFT = 1e-3
SKIPPED = ("malformed", "late", "repeated", "other tags", "other topics", "retained", "dropped")


class Report(NamedTuple):
    """`ok` is True when a problem has ended. `time` is that of a row, if it concerns one."""

    problem: str
    ok: bool
    detail: str
    meters: tuple[str, ...] = ()
    time: pd.Timestamp | None = None
    more: Mapping[str, Any] = {}


class Health:
    """Each method logs and yields what has changed. `standing` has the problems that hold.

    `missing` counts each channel's rows since its last value, and is part of the run's memory.
    Rows are due every `step_s`, or `patience_s` later. Times called `now` are monotonic.
    """

    def __init__(self, channels: Sequence[str], step_s: float, patience_s: float) -> None:
        self.channels, self._step_s = np.array(channels, dtype=object), step_s
        self._silent_s = max(_SILENT_S, _OVERDUE_ROWS * step_s + _SILENT_S / 2 + patience_s)
        self.standing: dict[str, str] = {}
        self.missing = np.zeros(len(channels), dtype=np.int64)
        self.silent = np.zeros(len(channels), dtype=bool)
        self.missing_rows, self.lag_s = 0, 0.0
        self._short_gaps: list[int] = []  # not yet reported: their start, end and rows
        self._gaps_reported = self._dropped_at = -math.inf
        self._row_at = self._connected_at = now = time.monotonic()
        self._value_at = np.full(len(channels), now)
        self._has_rows, self._row_lag_s, self._least_lag = False, 0.0, (math.inf, now)
        self._window: Counter[str] = Counter()
        self._window_at = now

    @property
    def problems(self) -> frozenset[str]:
        """The names of those that stand."""
        return frozenset([*self.standing, "silent meter"] if self.silent.any() else self.standing)

    def set(self, problem: str, detail: str | None, ended: str = "") -> Iterator[Report]:
        """Raise a problem, or with no `detail` end it. Only a change is reported."""
        if detail and problem not in self.standing:
            self.standing[problem] = detail
            _log.warning("%s", detail)
            yield Report(problem, False, detail)
        elif not detail and problem in self.standing:
            del self.standing[problem]
            _log.info("%s", ended)
            yield Report(problem, True, ended)

    def rows(self, stream: Stream, now: float) -> Iterator[Report]:
        """Take note of rows that are about to be judged."""
        self._row_at, self._has_rows = now, True
        self._follow_lag(stream.time[-1].timestamp(), now)
        yield from self.set("silent feed", None, "the feed gives rows again")
        rows, absent = np.arange(len(stream))[:, None], np.isnan(stream.values)
        missing = rows - np.maximum.accumulate(np.where(absent, -1 - self.missing, rows))
        unbroken = missing > rows  # no value since before these rows
        overdue = (missing >= _OVERDUE_ROWS) & (now - self._value_at > _SILENT_S)
        silent = (missing >= SILENT_ROWS) | (unbroken & (overdue | self.silent))
        changes = np.diff(np.vstack([self.silent, silent]).astype(int), axis=0)
        self.missing[:], self.silent[:] = missing[-1], silent[-1]
        self._value_at[~absent.all(axis=0)] = now
        for row in np.flatnonzero(changes.any(axis=1)):
            for ok in (False, True):
                if (which := changes[row] == (-1 if ok else 1)).any():
                    count, names = int(missing[row, which].min()), tuple(self.channels[which])
                    text = "reporting again" if ok else f"silent for {counted(count, 'row')}"
                    _log.warning("%s: %s: %s", stream.time[row], text, some(names))
                    detail = f"{text}: {some(names)}"
                    yield Report("silent meter", ok, detail, names, stream.time[row])

    def _follow_lag(self, row_s: float, now: float) -> None:
        """A backlog at the broker shows only in rows that come later than they used to."""
        lag_s, (least, then) = time.time() - row_s, self._least_lag
        least = min(least + _CLOCK_DRIFT * (now - then), lag_s)
        self._least_lag = least, now
        self._row_lag_s = lag_s - least if abs(least) < _ZONES_S else 0.0

    def gaps(
        self, gaps: Sequence[tuple[int, int]], zone: str | None, now: float
    ) -> Iterator[Report]:
        """Report the times, in microseconds, between which no reading came."""
        for since, until in gaps:
            rows = max(round((until - since) / 1e6 / self._step_s) - 1, 1)
            self.missing_rows += rows
            if rows >= SILENT_ROWS:
                yield self._gap(since, until, rows, zone)
            else:
                first, _, before = self._short_gaps or (since, until, 0)
                self._short_gaps = [first, until, before + rows]
        if self._short_gaps and now - self._gaps_reported >= _SHORT_GAPS_S:
            (since, until, rows), self._short_gaps, self._gaps_reported = self._short_gaps, [], now
            yield self._gap(since, until, rows, zone)

    @staticmethod
    def _gap(since_us: int, until_us: int, rows: int, zone: str | None) -> Report:
        since, until = as_index(np.array([since_us, until_us]), zone)
        detail = f"a gap in time: {counted(rows, 'row')} between {since} and {until} never came"
        _log.warning("%s", detail)
        return Report("gap", False, detail, (), until, {"since": since.isoformat(), "rows": rows})

    def messages(self, tally: Counter[str], example: str, now: float) -> Iterator[Report]:
        """Take in a count of "messages", and of those that were skipped by cause."""
        if not self._window["messages"]:
            self._window_at = now
        self._window += tally
        window = self._window
        if tally["dropped"]:
            self._dropped_at = now
        if now - self._window_at < _WINDOW_S or window["messages"] < _WINDOW_MESSAGES:
            return
        self._window, skipped = Counter(), {k: window[k] for k in SKIPPED if window[k]}
        # Repeats and other sensors' readings are normal, unless there is nothing else.
        starved = not self._has_rows or now - self._row_at > self._silent_s
        useless = starved and sum(skipped.values()) >= window["messages"] and math.isfinite(now)
        detail = None
        if useless or window["malformed"] >= _UNUSABLE_SHARE * window["messages"]:
            causes = ", ".join(f"{cause}: {count:,}" for cause, count in skipped.items())
            count = min(
                sum(skipped.values()) if useless else window["malformed"], window["messages"]
            )
            detail = (
                f"{count:,} of the last {window['messages']:,} messages are unusable ({causes})"
            )
            detail += f", such as {example}" if example else ""
        yield from self.set("unusable messages", detail, "the messages are usable again")

    def feed(self, problem: str | None, lag_s: float, now: float) -> Iterator[Report]:
        """Take note of why the feed is not connected, if so, and how long its messages wait."""
        if not problem:
            self._connected_at = now
        if not problem or now - self._connected_at > _DISCONNECTED_S:
            yield from self.set(
                "disconnected", problem and f"not connected: {problem}", "connected"
            )
        if (waited := now - self._row_at) > self._silent_s:
            detail = f"the whole feed has been silent for {waited:.0f} s"
            if "unusable messages" in self.standing:
                detail = f"no message has given a row for {waited:.0f} s"
            yield from self.set("silent feed", detail)
        self.lag_s = max(lag_s, self._row_lag_s - _OVERDUE_ROWS * self._step_s - _BEHIND_S)
        if now - self._dropped_at < _BEHIND_S:
            yield from self.set("behind", "falling behind: messages are being dropped")
        elif self.lag_s > _BEHIND_S:
            yield from self.set("behind", f"falling behind: readings wait for {self.lag_s:.0f} s")
        elif self.lag_s < _BEHIND_S / 2:
            yield from self.set("behind", None, "caught up")

    def stored(self) -> dict[str, Any]:
        return {
            "standing": self.standing,
            "silent": list(self.channels[self.silent]),
            "short_gaps": self._short_gaps,
            "missing_rows": self.missing_rows,
        }

    def resume(self, stored: Mapping[str, Any]) -> None:
        """Go on, so that the end of each problem is still reported."""
        known = set(PROBLEMS) - {"model"}  # the file has just been loaded
        self.standing = {k: str(v) for k, v in stored["standing"].items() if k in known}
        self.silent[:] = [name in stored["silent"] for name in self.channels]
        self.missing_rows = int(stored["missing_rows"])
        if stored["short_gaps"]:
            since, until, rows = map(int, stored["short_gaps"])
            self._short_gaps = [since, until, rows]
        for detail in (*self.standing.values(), *(f"silent: {n}" for n in stored["silent"][:5])):
            _log.warning("when the watch last stopped: %s", detail)
