"""Detectors x seeds on recorded meter files."""

import copy
import hashlib
import os
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from hubsec.detectors.calibration import count_alarms
from hubsec.detectors.detector import Detector, fit_together
from hubsec.detectors.training import HistoryTraining
from hubsec.errors import HubsecWarning, InputError, located
from hubsec.evaluation.files import attack_free
from hubsec.evaluation.labels import labels_from_file, score_alarms
from hubsec.formats.fingerprint import fingerprint
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.reader import MeterTable, read_table
from hubsec.studies.study import Entries, Study, detector_of, identity
from hubsec.studies.work import Tables, Task, Work
from hubsec.support import DAY_S, Floats
from hubsec.system.definition import Count, Definition, Name, Number
from hubsec.system.stream import Stream, microseconds


class Injected(Definition):
    """Scales each channel in turn by `1 + share`, for `rows` rows at each of `places` times."""

    share: Number
    rows: Count
    places: Count = 6


class Dataset(TableOptions):
    """Files in the data folder. `test` may hold a *; the figures then pool the files.

    Each is fitted on `train`, or else on its own first `train_rows`, and scored against the
    file `labels`, or else its label column.
    """

    name: Name
    test: str
    train: str | None = None
    train_rows: Count | None = None
    labels: str | None = None
    inject: Injected | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.train is None) == (self.train_rows is None):
            raise ValueError("give either train or train_rows")
        return self

    def split(self, folder: Path, path: Path) -> tuple[Stream, Stream, Floats]:
        """The rows to fit on, the rows to test on, and their labels."""
        table = read_table(path, self)
        labels = (
            labels_from_file(folder / self.labels, table.stream.time, self)
            if self.labels
            else table.labels
        )
        labels = np.zeros(len(table.stream)) if labels is None else labels
        if self.train:
            return attack_free(read_table(folder / self.train, self)), table.stream, labels
        cut = self.train_rows or 0
        if cut >= len(labels):
            raise InputError(f"{path}: has {len(labels)} rows, no more than train_rows")
        return (
            attack_free(MeterTable(table.stream[:cut], labels[:cut])),
            table.stream[cut:],
            labels[cut:],
        )


def _injected(detector: Detector, test: Stream, inject: Injected) -> list[float]:
    """For each channel, the share of injections that raise an alarm where there was none."""
    shares, lead = [], 4 * inject.rows
    starts = np.linspace(
        min(lead, len(test) // 2), max(len(test) - inject.rows, 0), inject.places
    ).astype(int)
    for column in range(len(test.channels)):
        caught = []
        for start in starts:
            first = max(start - lead, 0)
            piece = test[first : start + inject.rows]
            values = piece.values.copy()
            values[start - first :, column] *= 1 + inject.share
            alarm = detector.detect(Stream(piece.time, piece.channels, values)).alarm[
                start - first :
            ]
            clean = detector.detect(piece).alarm[start - first :]
            caught.append((alarm & ~clean).any())
        shares.append(float(np.mean(caught)))
    return shares


def _run(
    train: Stream, test: Stream, inject: Injected | None, detectors: list[Detector], seed: int
) -> dict[str, Any]:
    detectors = copy.deepcopy(detectors)
    with warnings.catch_warnings(action="ignore", category=HubsecWarning):
        fit_together(detectors, HistoryTraining(train, seed))
    found = [detector.detect(test) for detector in detectors]
    return {
        "alarm": np.array([each.alarm for each in found]),
        "alarms": [
            count_alarms(each.score, d.threshold) for each, d in zip(found, detectors, strict=True)
        ],
        "budget": [d.false_alarms_per_day * len(test) * test.step_s / DAY_S for d in detectors],
        "injected": [_injected(d, test, inject) for d in detectors] if inject else [],
    }


class RecordedStudy(Study):
    """The data folder comes from `--data`, or else HUBSEC_DATA, or else is the study's own."""

    datasets: Annotated[tuple[Dataset, ...], Field(min_length=1)]
    detectors: Entries

    def run(self, work: Work) -> Tables:
        folder = work.data or Path(os.environ.get("HUBSEC_DATA") or work.source.parent)
        detectors = [detector_of(entry, work.source.parent) for entry in self.detectors]
        rows, injections = [], []
        for dataset in self.datasets:
            pattern = Path(folder, dataset.test)
            if not (
                paths := sorted(Path(pattern.anchor).glob(str(pattern.relative_to(pattern.anchor))))
            ):
                raise InputError(f"{pattern}: no such file; give the data folder with --data")
            splits = [dataset.split(folder, path) for path in paths]
            for seed in self.seeds:
                tasks = [
                    Task(
                        fingerprint(
                            dataset, _digest(train, test), list(map(identity, detectors)), seed
                        ),
                        partial(_run, train, test, dataset.inject, detectors, seed),
                    )
                    for train, test, _ in splits
                ]
                with located(dataset.name):
                    results = work.run(tasks, dataset.name)
                for k, detector in enumerate(detectors):
                    keys = {"dataset": dataset.name, "detector": detector.label, "seed": seed}
                    figures = _pooled(splits, [each["alarm"][k] for each in results])
                    always = figures.pop("always_alarm")
                    counts = {
                        name: sum(each[name][k] for each in results)
                        for name in ("alarms", "budget")
                    }
                    in_alarm = {"time_in_alarm": figures["normal_rows_flagged"]}
                    rows.append(keys | figures | counts | in_alarm)
                    injections += [
                        keys | {"channel": channel, "caught": share}
                        for (_, test, _), each in zip(splits, results, strict=True)
                        if each["injected"]
                        for channel, share in zip(test.channels, each["injected"][k], strict=True)
                    ]
            rows.append(
                {"dataset": dataset.name, "detector": "always alarm"}
                | always
                | {"time_in_alarm": always["normal_rows_flagged"]}
            )
        return {"scores": pd.DataFrame(rows)} | (
            {"injections": pd.DataFrame(injections)} if injections else {}
        )


def _digest(*streams: Stream) -> list[Any]:
    return [
        (
            s.channels,
            hashlib.sha256(microseconds(s.time).tobytes() + s.values.tobytes()).hexdigest(),
        )
        for s in streams
    ]


def _pooled(splits: list[tuple[Stream, Stream, Floats]], alarms: list[Any]) -> dict[str, Any]:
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
