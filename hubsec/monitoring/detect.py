"""Running a detector over a meter file of any length."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hubsec.detectors.alarms import Digest, runs_of
from hubsec.detectors.detector import Detector, conventions_of
from hubsec.detectors.loading import load_detector
from hubsec.detectors.residuals import inputs_of
from hubsec.detectors.restoring import make_restoration
from hubsec.detectors.run import Run
from hubsec.detectors.state import read_state, write_state
from hubsec.errors import HubsecWarning, InputError, some
from hubsec.formats.files import PathLike, check_writable, reading
from hubsec.formats.tables.clock.clock import CommonClock
from hubsec.formats.tables.clock.sampler import SampleAndHold
from hubsec.formats.tables.intervals import read_intervals
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.reader import TableFile
from hubsec.formats.tables.sources import Paths, place_of
from hubsec.formats.tables.table import MeterTable
from hubsec.formats.tables.writer import csv_writer, write_csv
from hubsec.monitoring.excerpts import Excerpts
from hubsec.monitoring.labels import labels_from_file, score_alarms
from hubsec.support import DAY_S, Bools, Floats, track
from hubsec.system.stream import Stream, microseconds

_LISTED = 1000


@dataclass(frozen=True, eq=False)
class Detection:
    """What a detector found in a meter file.

    Attributes
    ----------
    time : DatetimeIndex
        The time of each row.
    score : ndarray
        Each row's score. Higher is more suspicious.
    alarm : ndarray
        Whether each row is in alarm.
    incidents : DataFrame
        A row for each cause: `id`, `start`, `end`, `open`, `kind`, `suspects`, `size` in the first
        suspect's unit, `share`, `peak_score`, and the `relation` that broke.
    intervals : DataFrame
        A row for each alarm, and for each new cause under a standing alarm.
    alarms : int
        The number of stretches in alarm.
    alarms_per_day, budget_per_day : float or None
        Their rate, and the false alarms that the threshold allows.
    time_in_alarm : float or None
        The share of rows in alarm; with labels, of the attack-free rows.
    threshold : float
        A score above it raises an alarm.
    labels : ndarray or None
        1 under attack, 0 normal, NaN unknown.
    notes : tuple of str
        How the file was read.

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> detector = hubsec.make_detector().fit(hub)
    >>> attacked = hubsec.simulate(hub, "bursts", hours=0.05, meters=["hub.heat_demand"])
    >>> attacked.save("today.csv")
    >>> hubsec.detect(detector, "today.csv").alarms
    2
    """

    time: pd.DatetimeIndex
    score: Floats
    alarm: Bools
    intervals: pd.DataFrame
    threshold: float
    budget_per_day: float
    labels: Floats | None
    notes: tuple[str, ...]
    incidents: pd.DataFrame = field(default_factory=pd.DataFrame)
    _excerpts: Excerpts | None = None

    @property
    def alarms(self) -> int:
        """The number of stretches in alarm."""
        return len(runs_of(self.alarm))

    @property
    def alarms_per_day(self) -> float | None:
        days = (self.time[-1] - self.time[0]).total_seconds() / DAY_S
        return self.alarms / days if days else None

    @property
    def time_in_alarm(self) -> float | None:
        """The share of rows in alarm; with labels, of the attack-free rows."""
        counted = self.alarm if self.labels is None else self.alarm[self.labels == 0]
        return float(counted.mean()) if len(counted) else None

    def summary(self) -> dict[str, Any]:
        """What `hubsec detect --json` prints."""
        metrics = None if self.labels is None else score_alarms(self.time, self.alarm, self.labels)
        return {
            "rows": len(self.time),
            "alarms": self.alarms,
            "alarm_rows": int(self.alarm.sum()),
            "alarms_per_day": self.alarms_per_day,
            "time_in_alarm": self.time_in_alarm,
            "budget_per_day": self.budget_per_day,
            "threshold": self.threshold,
            "intervals": _records(self.intervals),
            "incidents": _records(self.incidents),
            "metrics": metrics,
            "notes": list(self.notes),
        }


def _records(table: pd.DataFrame) -> list[Any]:
    """The first rows of a table with a `start` and an `end`, for JSON."""
    listed = table.head(_LISTED)
    stamps = {
        end: [moment.isoformat() for moment in listed.get(end, ())] for end in ("start", "end")
    }
    return listed.assign(**stamps).to_dict("records")


def _remarks(detector: Detector, stream: Stream) -> list[str]:
    step_s, trained = stream.step_s, detector.model.step_s
    if len(stream) > 20 and abs(np.log(step_s / trained)) > 0.5:
        warnings.warn(
            f"the rows are {step_s:g} s apart, but the model learned from rows {trained:g} s apart"
            + (f"; --step-s {trained:g} puts them on its clock" if step_s < trained else ""),
            HubsecWarning,
            3,
        )
    spare = len(stream.channels) - len(inputs_of(detector.model))
    return [f"{spare} channels are not in the model, and are not watched"] if spare > 0 else []


def _pieces(source: TableFile, place: str, after_us: int) -> Iterator[MeterTable]:
    """The file's pieces, without the rows that an earlier run has taken."""
    pieces, taken, fresh = source.pieces(), 0, False
    for _ in track(range(source.most_pieces), "Detecting"):
        with reading(place):
            if (piece := next(pieces, None)) is None:
                continue
        old = int(np.searchsorted(microseconds(piece.stream.time), after_us, side="right"))
        taken += old
        if old < len(piece.stream):
            fresh, labels = True, None if piece.labels is None else piece.labels[old:]
            yield replace(piece, stream=piece.stream[old:], labels=labels, held=None)
    if not fresh:
        raise InputError(
            f"{place}: has no row later than those that the state has seen; give the next file, "
            "or run this one without --state"
        )
    if taken:
        text = f"{place}: the state has seen the first {taken:,} rows, so they are left out"
        warnings.warn(text, HubsecWarning, stacklevel=3)


def _resume(state: PathLike, detector: Detector, run: Run) -> dict[str, Any]:
    """Restore a run's memory, and return what a watch has stored beside it."""
    with read_state(state, detector, run.memory) as stored:
        if carried := stored.get("carried"):  # here, so that damage is named as such
            SampleAndHold(CommonClock(None), inputs_of(detector.model)).resume(carried)
        return stored


def _is_column_name(labels: PathLike) -> bool:
    """Whether `labels` is neither a file nor named like one."""
    return not Path(labels).exists() and not Path(labels).suffix[1:].isalpha()


def detect(
    model: Detector | PathLike,
    data: Paths,
    *,
    out: PathLike | None = None,
    labels: PathLike | None = None,
    options: TableOptions | None = None,
    restored: PathLike | None = None,
    state: PathLike | None = None,
    incidents: PathLike | None = None,
) -> Detection:
    """Run a fitted detector, or a model file, over a meter file, piece by piece.

    Parameters
    ----------
    model : Detector, str or Path
        A fitted detector, or its model file.
    data : str, Path, or a list of them
        The meter file, or several files or a folder to join.
    out : str or Path, optional
        A CSV file to write, with the score, alarm and suspects of each row, in time order.
    labels : str or Path, optional
        A file of attacks, or the name of a column. It only scores the result.
    options : TableOptions, optional
        How to read `data`, where the file leaves that open.
    restored : str or Path, optional
        A CSV file to write, with the readings as the case's equations reconcile them, in the
        file's own names and units. It needs a model that was fitted to a case and a history.
    state : str or Path, optional
        A file that carries the run on: it is read if it exists, and written at the end. Files
        that follow each other then give the alarms of one long file.
    incidents : str or Path, optional
        A CSV file to write, with a row for each incident.

    Returns
    -------
    Detection
        The scores and alarms, and tables with a row for each alarm and each incident.

    Examples
    --------
    >>> history = hubsec.simulate("single-hub", hours=4)
    >>> detector = hubsec.train(environment="single-hub", data=history, false_alarms="1/hour")
    >>> today = hubsec.simulate("single-hub", "bias", hours=0.5, seed=1, meters=("utility",))
    >>> today.stream.to_frame().to_csv("today.csv")
    >>> found = hubsec.detect(detector, "today.csv", restored="restored.csv")
    >>> worst = found.incidents.nlargest(1, "peak_score").iloc[0]
    >>> worst["kind"], worst["suspects"].split("|")[0]
    ('bias', 'utility')
    """
    detector = model if isinstance(model, Detector) else load_detector(model)
    options, run = options or TableOptions(), detector.start()
    restoration = make_restoration(detector.model, detector.changes) if restored else None
    for path in filter(None, (state, incidents)):
        check_writable(path)
    feed = _resume(state, detector, run) if state and Path(state).exists() else {}
    by_column = labels is not None and _is_column_name(labels)
    place, after_us = place_of(data), int(run.memory["time"][0])
    with reading(place):
        settings = options.replace(label_column=labels) if by_column else options
        source = TableFile(data, settings, conventions_of(detector), after_us=after_us)
    source.carried, order = feed.get("carried"), source.date_order or detector.date_order
    if labels is not None and not by_column:  # now, so that a bad file stops the work early
        with reading(labels) as path:
            read_intervals(path, options, order)
    kept: list[tuple[pd.DatetimeIndex, Floats, Bools, Floats | None]] = []
    digest, excerpts = Digest(), Excerpts(detector.model.channels)
    seen = np.zeros(len(detector.model.channels), dtype=bool)
    with ExitStack() as files:
        append, append_restored = (
            files.enter_context(csv_writer(path)) if path else None for path in (out, restored)
        )
        for piece in _pieces(source, place, after_us):
            with reading(place):
                if not kept:
                    remarks = _remarks(detector, piece.stream)
                alarms = run.feed(piece.stream)
                stream = piece.stream.select(detector.model.channels)
            seen |= np.isfinite(stream.values).any(axis=0)
            digest.add(alarms)
            excerpts.add(stream, alarms)
            own = (
                piece.labels.astype(np.float32) if by_column and piece.labels is not None else None
            )
            kept.append((alarms.time, alarms.score.astype(np.float32), alarms.alarm, own))
            if append:
                append(alarms.to_frame())
            if append_restored and restoration:
                append_restored(
                    restoration.feed(piece.stream, alarms.alarm).to_frame().reset_index()
                )
    if not seen.all():
        silent = some(np.array(detector.model.channels, dtype=object)[~seen])
        warnings.warn(f"no values at all, so not watched: {silent}", HubsecWarning, 2)
    times, scores, flags, marks = zip(*kept, strict=True)
    time = times[0].append(list(times[1:]))
    known = np.concatenate(marks) if by_column else None
    if labels is not None and not by_column:
        known = labels_from_file(labels, time, options, order)
    result = Detection(
        time,
        np.concatenate(scores),
        np.concatenate(flags),
        digest.intervals(),
        detector.threshold,
        detector.false_alarms_per_day,
        known,
        (*piece.notes, *remarks),
        digest.incidents(),
        excerpts,
    )
    if incidents:
        write_csv(incidents, result.incidents)
    if state:  # last, so that a run that fails can be repeated
        for outdated in ("announced", "waiting"):  # by these rows
            feed.pop(outdated, None)
        write_state(state, detector, run.memory, feed | {"carried": source.carried})
    return result
