"""Training on a meter file, and running a detector over one of any length."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hubsec.catalogue import RECOMMENDED, DetectorLike, make_detector
from hubsec.detectors.calibration import per_day
from hubsec.detectors.detector import Detector, Readings, as_stream
from hubsec.detectors.physics_training import PhysicsTraining
from hubsec.detectors.restoring import Restoration
from hubsec.detectors.run import Alarms
from hubsec.envs.environment import EnvironmentLike, load_environment
from hubsec.errors import HubsecWarning, InputError, located, some
from hubsec.evaluation.labels import labels_from_file, score_alarms
from hubsec.formats.files import PathLike, reading
from hubsec.formats.meter_map import tie_channels
from hubsec.formats.tables.intervals import read_intervals
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.reader import MeterTable, TableFile, read_table
from hubsec.formats.tables.writer import csv_writer
from hubsec.support import DAY_S, Bools, Floats, track
from hubsec.system.metering import meter_points
from hubsec.system.stream import Stream

_LISTED = 1000


def attack_free(table: MeterTable) -> Stream:
    """The table's stream without the rows that are labelled as attacks."""
    if table.labels is None or not (attacked := table.labels > 0).any():
        return table.stream
    warnings.warn(
        f"{attacked.sum():,} rows are labelled as attacks, and are left out", HubsecWarning, 2
    )
    return table.stream.where(~attacked)


def train(
    detector: DetectorLike = RECOMMENDED,
    *,
    environment: EnvironmentLike | None = None,
    data: PathLike | MeterTable | Readings | None = None,
    false_alarms: str | float | None = None,
    seed: int = 0,
    options: TableOptions | None = None,
    meter_map: PathLike | None = None,
) -> Detector:
    """Fit a detector in a simulated environment, on attack-free readings, or on both.

    Parameters
    ----------
    detector : str or Detector
        A name such as "glr", a recipe file, or "module:Class".
    environment : str, Path, Case or Environment, optional
        Alone, the plant to simulate. With `data`, the case whose equations are fitted to it.
    data : str, Path or DataFrame, optional
        Attack-free readings. With no `environment`, the model is learned from it alone.
    false_alarms : str or float, optional
        The budget, such as "1/week"; a number is per day.
    seed : int
        Fixes everything that is random.
    options : TableOptions, optional
        How to read `data`, where the file leaves that open.
    meter_map : str or Path, optional
        A CSV file with `channel`, `meter` and optionally `scale`: the user's tag, the case's
        meter, and the factor to that meter's unit and sign.

    Returns
    -------
    Detector
        Fitted and calibrated. With a case and `data`, its `coverage` says what it can see.

    Examples
    --------
    >>> history = hubsec.simulate("single-hub", hours=4)
    >>> detector = hubsec.train(environment="single-hub", data=history, false_alarms="1/hour")
    >>> detector.coverage.unchecked
    ()
    """
    made = make_detector(detector, false_alarms=false_alarms)
    if meter_map is not None and (environment is None or data is None):
        raise InputError("--meter-map ties readings to a case, so it needs both --env and --data")
    if data is None:
        if environment is None:
            raise InputError(
                "train on an environment (--env), a file of readings (--data), or both"
            )
        return made.fit(load_environment(environment), seed=seed)
    environment = None if environment is None else load_environment(environment)
    if isinstance(data, Stream | pd.DataFrame):
        data = MeterTable(as_stream(data).without_labels(), None, ())
    table = data if isinstance(data, MeterTable) else read_table(data, options)
    made.date_order, made.notes = table.date_order, table.notes
    stream, place = attack_free(table), "" if isinstance(data, MeterTable) else data
    if environment is None:
        with located(place):
            return made.fit(stream, seed=seed)
    network = environment.case.network()
    ties = tie_channels(stream.channels, [p.name for p in meter_points(network)], meter_map)
    with located(place):
        training = PhysicsTraining(stream, network, environment.meters, ties, seed)
        if "false_alarms" in environment.model_fields_set:
            training.false_alarms_per_day = per_day(environment.false_alarms)
        made.notes += training.coverage.notes()
        return made.fit(training, seed=seed)


@dataclass(frozen=True, eq=False)
class Detection:
    """What a detector found in a file. `intervals` has a row for each alarm."""

    time: pd.DatetimeIndex
    score: Floats
    alarm: Bools
    intervals: pd.DataFrame
    threshold: float
    budget_per_day: float
    labels: Floats | None
    notes: tuple[str, ...]

    @property
    def alarms_per_day(self) -> float | None:
        days = (self.time[-1] - self.time[0]).total_seconds() / DAY_S
        return len(self.intervals) / days if days else None

    @property
    def time_in_alarm(self) -> float | None:
        """The share of rows in alarm; with labels, of the attack-free rows."""
        counted = self.alarm if self.labels is None else self.alarm[self.labels == 0]
        return float(counted.mean()) if len(counted) else None

    def summary(self) -> dict[str, Any]:
        listed = self.intervals.head(_LISTED)
        stamps = {end: [moment.isoformat() for moment in listed[end]] for end in ("start", "end")}
        return {
            "rows": len(self.time),
            "alarms": len(self.intervals),
            "alarm_rows": int(self.alarm.sum()),
            "alarms_per_day": self.alarms_per_day,
            "time_in_alarm": self.time_in_alarm,
            "budget_per_day": self.budget_per_day,
            "threshold": self.threshold,
            "intervals": listed.assign(**stamps).to_dict("records"),
            "metrics": None
            if self.labels is None
            else score_alarms(self.time, self.alarm, self.labels),
            "notes": list(self.notes),
        }


def _remarks(detector: Detector, stream: Stream) -> list[str]:
    step_s, trained = stream.step_s, detector.model.step_s
    if len(stream) > 20 and abs(np.log(step_s / trained)) > 0.5:
        warnings.warn(
            f"the rows are {step_s:g} s apart, but the model learned from rows {trained:g} s apart",
            HubsecWarning,
            3,
        )
    spare = len(stream.channels) - len(detector.model.channels)
    return [f"{spare} channels are not in the model, and are not watched"] * (spare > 0)


def _merge(found: list[list[Any]], alarms: Alarms, continuing: bool) -> None:
    rows = alarms.intervals().to_numpy().tolist()
    if continuing and alarms.alarm[0]:
        first = rows.pop(0)
        found[-1][1:] = [first[1], *max(found[-1][2:], first[2:], key=lambda peak: peak[0])]
    found += rows


def detect(
    model: DetectorLike,
    data: PathLike,
    *,
    out: PathLike | None = None,
    labels: PathLike | None = None,
    options: TableOptions | None = None,
    restored: PathLike | None = None,
) -> Detection:
    """Run a fitted detector, or a model file, over a meter file, piece by piece.

    Parameters
    ----------
    model : Detector, str or Path
        A fitted detector, or its model file.
    data : str or Path
        The meter file.
    out : str or Path, optional
        A CSV file to write, with the score, alarm and suspects of each row, in time order.
    labels : str or Path, optional
        A file of attacks, or the name of a column. It only scores the result.
    options : TableOptions, optional
        How to read `data`, where the file leaves that open.
    restored : str or Path, optional
        A CSV file to write, with the readings as the case's equations reconcile them, in the
        file's own names and units. It needs a model that was fitted to a case and a history.

    Returns
    -------
    Detection
        The scores and alarms, and a table with a row for each alarm.

    Examples
    --------
    >>> history = hubsec.simulate("single-hub", hours=4)
    >>> detector = hubsec.train(environment="single-hub", data=history, false_alarms="1/hour")
    >>> today = hubsec.simulate("single-hub", "bias", hours=0.5, seed=1, meters=("utility",))
    >>> today.stream.to_frame().to_csv("today.csv")
    >>> found = hubsec.detect(detector, "today.csv", restored="restored.csv")
    >>> found.intervals.nlargest(1, "peak_score")["suspects"].item().split("|")[0]
    'utility'
    """
    detector = model if isinstance(model, Detector) else Detector.load(model)
    options, run = options or TableOptions(), detector.start()
    restoration = Restoration(detector.model) if restored else None
    by_column = (
        labels is not None and not Path(labels).exists() and not Path(labels).suffix[1:].isalpha()
    )
    with reading(data) as path:
        source = TableFile(path, options.replace(label_column=labels) if by_column else options)
    if labels is not None and not by_column:  # now, so that a bad file stops the work early
        with reading(labels) as path:
            read_intervals(path, options)
    kept: list[tuple[pd.DatetimeIndex, Floats, Bools, Floats | None]] = []
    found: list[list[Any]] = []
    seen = np.zeros(len(detector.model.channels), dtype=bool)
    with ExitStack() as files:
        append, append_restored = (
            files.enter_context(csv_writer(path)) if path else None for path in (out, restored)
        )
        pieces = source.pieces()
        for _ in track(range(source.most_pieces), "Detecting"):
            with reading(data):
                if (piece := next(pieces, None)) is None:
                    continue
                if not kept:
                    notes = [*piece.notes, *_remarks(detector, piece.stream)]
                stream = piece.stream.select(detector.model.channels)
                alarms = run.feed(stream)
            seen |= np.isfinite(stream.values).any(axis=0)
            _merge(found, alarms, bool(kept) and bool(kept[-1][2][-1]))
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
    result = Detection(
        time,
        np.concatenate(scores),
        np.concatenate(flags),
        pd.DataFrame(found, columns=["start", "end", "peak_score", "suspects"]),
        detector.threshold,
        detector.false_alarms_per_day,
        np.concatenate(marks) if by_column else None,
        tuple(notes),
    )
    return (
        result
        if labels is None or by_column
        else replace(result, labels=labels_from_file(labels, time, options))
    )
