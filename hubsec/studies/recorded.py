"""Detectors x seeds on recorded meter files."""

import copy
import hashlib
import os
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from hubsec.detectors.alarms import runs_of
from hubsec.detectors.calibration import per_day
from hubsec.detectors.detector import Detector, fit_together
from hubsec.detectors.learned.terms import finest
from hubsec.detectors.training import HistoryTraining
from hubsec.errors import HubsecWarning, located
from hubsec.formats.fingerprint import fingerprint
from hubsec.monitoring.labels import score_alarms
from hubsec.monitoring.upkeep import update_model
from hubsec.studies.baselines import Baseline, BaselineName
from hubsec.studies.datasets import Dataset, Split
from hubsec.studies.faults import Alarming, faulted, injected
from hubsec.studies.study import Entries, Study, detector_of, identity
from hubsec.studies.work import Task, Work
from hubsec.support import DAY_S, Bools, Ints, Tables
from hubsec.system.stream import Stream, microseconds


def _parts(stream: Stream, keys: Ints) -> list[Stream]:
    """The stream, cut wherever the key changes."""
    cuts = [0, *(np.flatnonzero(np.diff(keys)) + 1).tolist(), len(stream)]
    return [stream[a:b] for a, b in pairwise(cuts)]


def _with_updates(detector: Detector, test: Stream, months: int, seed: int) -> Bools:
    """Each period is scored by a model that has been updated with all periods before it."""
    month, found = np.asarray(12 * test.time.year + test.time.month), []
    for part in _parts(test, (month - month[0]) // months):
        found.append(detector.detect(part).alarm)
        detector = update_model(detector, part, seed=seed)
    return np.concatenate(found)


def _trials(alarms: Alarming, alarm: Bools, test: Stream, dataset: Dataset) -> dict[str, Any]:
    days = _parts(test, np.asarray(test.time.day_of_year)) if dataset.daily else []
    by_day = [alarms(day) for day in days]
    return {
        "alarm": alarm,
        "daily": [sum(len(runs_of(day)) for day in by_day), sum(int(day.sum()) for day in by_day)],
        "injected": injected(alarms, test, dataset.inject) if dataset.inject else [],
        "faults": faulted(alarms, test, dataset.faults) if dataset.faults else [],
    }


def _alarms_of(detector: Detector, stream: Stream) -> Bools:
    return detector.detect(stream).alarm


def _run(
    split: Split,
    dataset: Dataset,
    detectors: list[Detector],
    baselines: tuple[BaselineName, ...],
    seed: int,
) -> dict[str, Any]:
    """The results of each detector, and then of each baseline."""
    (train, test, _), detectors, found = split, copy.deepcopy(detectors), []
    days = len(test) * test.step_s / DAY_S
    with warnings.catch_warnings(action="ignore", category=HubsecWarning):
        training = HistoryTraining(train, seed)
        if dataset.false_alarms:
            training.false_alarms_per_day = per_day(dataset.false_alarms)
        fit_together(detectors, training)
        for detector in detectors:
            alarms, months = partial(_alarms_of, detector), dataset.update_months
            alarm = _with_updates(detector, test, months, seed) if months else alarms(test)
            budget = detector.false_alarms_per_day * days
            found.append(_trials(alarms, alarm, test, dataset) | {"budget": budget})
    # The baselines know nothing of rounding, so they get a history that is as coarse as the test.
    decimals = finest(np.ascontiguousarray(test.select(train.channels).values)).astype(int)
    rounded = train.to_frame().round(dict(zip(train.channels, decimals.tolist(), strict=True)))
    for name in baselines:
        baseline = Baseline(name, Stream.from_frame(rounded), training.false_alarms_per_day)
        trials = _trials(baseline.alarms, baseline.alarms(test), test, dataset)
        found.append(trials | {"budget": training.false_alarms_per_day * days})
    return {"detectors": found}


class RecordedStudy(Study):
    """Detectors on recorded data, from the folder `--data`, or HUBSEC_DATA, or the study's own.

    Tables: `scores`, `injections` and `faults`.

    Parameters
    ----------
    datasets : list of Dataset
        The files to train and test on.
    detectors : list of detector
        Those to compare.
    baselines : list of str, optional
        Of "lagged-mahalanobis", "pca" and "range".
    """

    datasets: Annotated[tuple[Dataset, ...], Field(min_length=1)]
    detectors: Entries
    baselines: tuple[BaselineName, ...] = ()

    def run(self, work: Work) -> Tables:
        folder = work.data or Path(os.environ.get("HUBSEC_DATA") or work.source.parent)
        detectors = [detector_of(entry, work.source.parent) for entry in self.detectors]
        labels = [*(detector.label for detector in detectors), *self.baselines]
        tables: dict[str, list[Any]] = {"scores": [], "injections": [], "faults": []}
        for dataset in self.datasets:
            splits = dataset.splits(folder)
            for seed in self.seeds:
                same = dataset, list(map(identity, detectors)), self.baselines, seed
                tasks = [
                    Task(
                        fingerprint(*same, _digest(split.train, split.test)),
                        partial(_run, split, dataset, detectors, self.baselines, seed),
                    )
                    for split in splits
                ]
                with located(dataset.name):
                    results = work.run(tasks, dataset.name)
                for k, label in enumerate(labels):
                    keys = {"dataset": dataset.name, "detector": label, "seed": seed}
                    own = [each["detectors"][k] for each in results]
                    always = _add_rows(tables, keys, splits, own, dataset.daily)
            tables["scores"].append(
                {"dataset": dataset.name, "detector": "always alarm"}
                | always
                | {"time_in_alarm": always["normal_rows_flagged"]}
            )
        return {name: pd.DataFrame(rows) for name, rows in tables.items() if rows}


def _add_rows(
    tables: dict[str, list[Any]],
    keys: dict[str, Any],
    splits: list[Split],
    results: list[dict[str, Any]],
    daily: bool,
) -> dict[str, Any]:
    """Add one detector's results on all files; return the figures of always alarming."""
    figures = _pooled(splits, [each["alarm"] for each in results])
    always: dict[str, Any] = figures.pop("always_alarm")
    figures["alarms"] = sum(len(runs_of(each["alarm"])) for each in results)
    figures["budget"] = sum(each["budget"] for each in results)
    figures["time_in_alarm"] = figures["normal_rows_flagged"]
    if daily:
        alarms, rows = np.sum([each["daily"] for each in results], axis=0).tolist()
        total = sum(len(split.test) for split in splits)
        figures |= {"daily_alarms": alarms, "daily_share_in_alarm": rows / total}
    tables["scores"].append(keys | figures)
    for split, each in zip(splits, results, strict=True):
        shares = zip(split.test.channels, each["injected"], strict=False)
        tables["injections"] += [keys | {"channel": name, "caught": x} for name, x in shares]
        tables["faults"] += [keys | row for row in each["faults"]]
    return always


def _digest(*streams: Stream) -> list[Any]:
    return [
        (
            s.channels,
            hashlib.sha256(microseconds(s.time).tobytes() + s.values.tobytes()).hexdigest(),
        )
        for s in streams
    ]


def _pooled(splits: list[Split], alarms: list[Any]) -> dict[str, Any]:
    """Score the files as one, with a row of unknown label after each to keep their events apart."""
    times = [microseconds(test.time) for _, test, _ in splits]
    time = pd.DatetimeIndex(
        np.concatenate([np.append(each, each[-1]) for each in times]).view("M8[us]")
    )
    labels = np.concatenate([np.append(marks, np.nan) for _, _, marks in splits])
    figures = score_alarms(
        time, np.concatenate([np.append(each, False) for each in alarms]), labels
    )
    return figures | {"unknown_rows": figures["unknown_rows"] - len(splits)}
