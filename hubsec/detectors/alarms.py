"""What a detector says about a stream."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hubsec.detectors.incidents import log
from hubsec.support import Bools, Floats, Ints


class Verdict(NamedTuple):
    """One sample's result, from `Detector.update`.

    Attributes
    ----------
    score : float
        Higher is more suspicious.
    alarm : bool
        Whether the sample is in alarm.
    suspects : tuple of str
        The meters that are likeliest falsified. It is empty unless there is an alarm.

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> detector = hubsec.make_detector().fit(hub)
    >>> attacked = hubsec.simulate(hub, "bursts", hours=0.05, meters=["hub.heat_demand"])
    >>> detector.update(attacked.stream.time[0], attacked.stream.values[0]).alarm
    False
    """

    score: float
    alarm: bool
    suspects: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Alarms:
    """One result for each row of a stream, from `Detector.detect`. `alarms[row]` is a `Verdict`.

    Attributes
    ----------
    time : DatetimeIndex
        The time of each row.
    score : ndarray
        Each row's score. Higher is more suspicious.
    alarm : ndarray
        Whether each row is in alarm.
    incident : ndarray
        For each row, the `id` of the newest incident that its alarm belongs to, or 0.
    channels : tuple of str
        The model's channels.
    ranked : ndarray
        Each row's suspects as positions in `channels`, likeliest first, padded with -1.
    expected : ndarray
        Rows by `channels`: what the model expected, in each channel's unit, or NaN.

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> detector = hubsec.make_detector().fit(hub)
    >>> attacked = hubsec.simulate(hub, "bursts", hours=0.05, meters=["hub.heat_demand"])
    >>> detector.detect(attacked.stream)[90].suspects[0]
    'hub.heat_demand'
    """

    time: pd.DatetimeIndex
    score: Floats
    alarm: Bools
    ranked: Ints
    channels: tuple[str, ...]
    expected: Floats
    _so_far: Floats  # each row's incident: its number, and its kind and size up to that row
    _reports: Floats
    _relation: log.Relation

    def __len__(self) -> int:
        return len(self.time)

    @property
    def incident(self) -> Ints:
        """For each row, the `id` of the newest incident that its alarm belongs to, or 0."""
        return self._so_far[:, 0].astype(np.int64)

    def __getitem__(self, row: int | np.integer) -> Verdict:
        named = (self.channels[k] for k in self.ranked[row] if k >= 0 and self.alarm[row])
        return Verdict(float(self.score[row]), bool(self.alarm[row]), tuple(dict.fromkeys(named)))

    def to_frame(self) -> pd.DataFrame:
        """The columns `time`, `score`, `alarm` and `suspects`, likeliest first, joined by "|"."""
        suspects = np.full(len(self), "", dtype=object)
        suspects[self.alarm] = ["|".join(self[row].suspects) for row in np.flatnonzero(self.alarm)]
        columns = {"time": self.time, "score": self.score, "alarm": self.alarm.astype(np.int8)}
        return pd.DataFrame(columns | {"suspects": suspects})

    def intervals(self) -> pd.DataFrame:
        """One row for each alarm: its first and last time, its peak, and the suspects there.

        A new cause under a standing alarm has a row of its own.
        """
        rows = [row for alarm in self._by_alarm() for row in alarm.values()]
        return pd.DataFrame(rows, columns=INTERVAL)

    def _by_alarm(self) -> list[dict[int, "Interval"]]:
        """For each stretch of alarmed rows, the interval of each incident in it."""
        found, incident = [], self.incident
        for first, end in runs_of(self.alarm):
            numbers, alarm = incident[first:end], {}
            for number in pd.unique(numbers).tolist():
                rows = first + np.flatnonzero(numbers == number)
                peak = self[rows[self.score[rows].argmax()]]
                span = self.time[rows[0]], self.time[rows[-1]]
                alarm[number] = Interval(*span, peak.score, "|".join(peak.suspects))
            found.append(alarm)
        return found

    def incidents(self) -> pd.DataFrame:
        """One row for each cause of alarms.

        Returns
        -------
        DataFrame
            `id` counts the incidents of a run. `start` and `end` are its first and last time, and
            `open` says that it may go on. `kind` is bias, drift, jump, noise, switching, line
            trip, failed probe, frozen, replay, quiet, silent, out of range or unknown. `suspects`
            are joined by "|", likeliest first. `size` is how far the first of them read above its
            expected value, in its own unit, and `share` is the same as a fraction, if the error
            grows with the reading. `relation` says what broke.
        """
        return log.tabulate(self._reports, self.channels, self.time.tz, self._relation)

    @staticmethod
    def join(pieces: Sequence["Alarms"]) -> "Alarms":
        """Put the results of one run together.

        Parameters
        ----------
        pieces : list of Alarms
            Those of its pieces, in order.
        """
        first = pieces[0]
        score, alarm, ranked, expected, so_far = (
            np.concatenate([getattr(piece, name) for piece in pieces])
            for name in ("score", "alarm", "ranked", "expected", "_so_far")
        )
        time = first.time.append([piece.time for piece in pieces[1:]])
        reports = log.latest([piece._reports for piece in pieces])
        return Alarms(
            time, score, alarm, ranked, first.channels, expected, so_far, reports, first._relation
        )


class Interval(NamedTuple):
    """One alarm. Its suspects are joined by "|"."""

    start: pd.Timestamp
    end: pd.Timestamp
    peak_score: float
    suspects: str


INTERVAL = list(Interval._fields)


class Digest:
    """The intervals and incidents of consecutive pieces, without their rows."""

    def __init__(self) -> None:
        self._alarms: list[dict[int, Interval]] = []
        self._reports = log.NO_REPORTS
        self._last: Alarms

    def add(self, piece: Alarms) -> None:
        found = piece._by_alarm()
        if self._alarms and self._last.alarm[-1] and piece.alarm[0]:
            going = self._alarms[-1]
            for number, new in found.pop(0).items():
                old = going.get(number, new)
                peak = max(old, new, key=lambda each: each.peak_score)
                going[number] = peak._replace(start=old.start, end=new.end)
        self._alarms += found
        self._reports, self._last = log.latest([self._reports, piece._reports]), piece

    def intervals(self) -> pd.DataFrame:
        return pd.DataFrame(
            [row for each in self._alarms for row in each.values()], columns=INTERVAL
        )

    def incidents(self) -> pd.DataFrame:
        last = self._last
        return log.tabulate(self._reports, last.channels, last.time.tz, last._relation)


def runs_of(marks: Bools) -> list[tuple[int, int]]:
    """Each stretch of true values, as its first row and the row after its last."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
