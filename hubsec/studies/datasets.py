"""A recorded data set: its files, what to fit on, and which trials to run."""

from datetime import date
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from hubsec.errors import InputError, located
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.reader import read_table
from hubsec.formats.tables.table import MeterTable
from hubsec.monitoring.labels import labels_from_file
from hubsec.monitoring.train import attack_free
from hubsec.studies.faults import Faults, Injected
from hubsec.support import Floats
from hubsec.system.definition import Count, Name, Positive
from hubsec.system.stream import Stream, find_channels


class Split(NamedTuple):
    """The rows to fit on, and the labelled rows to test on."""

    train: Stream
    test: Stream
    labels: Floats


class Dataset(TableOptions):
    """Files in the data folder, which may be gzipped. It also takes the keys of `TableOptions`.

    Parameters
    ----------
    name : str
        What tables call it.
    test : str
        The file to test on. With a *, the figures pool the files that match.
    train : str, optional
        The file to fit on.
    train_rows : int, optional
        Fit on so many first rows of each file instead.
    train_from, test_from : date, optional
        Or on the rows from the first date to before the second.
    labels : str, optional
        A file of attacks; by default the label column.
    join : bool, optional
        The files that match `test` are one table.
    leave_out : list of str, optional
        Channels to drop.
    matrix_step_s : float, optional
        The files are bare numbers, with rows so many seconds apart.
    attack_row : int, optional
        Each file is under attack from this row on.
    attack_free : list of str, optional
        The names of the files that are not.
    false_alarms : str, optional
        The budget, such as "1/week".
    daily : bool, optional
        Also score each day as a file of its own.
    update_months : int, optional
        Update the model every so many months.
    inject : Injected, optional
        Put a bias on every channel in turn.
    faults : Faults, optional
        Put faults on some channels.
    """

    name: Name
    test: str
    train: str | None = None
    train_rows: Count | None = None
    train_from: date | None = None
    test_from: date | None = None
    labels: str | None = None
    join: bool = False  # the files that match `test` are one table
    leave_out: tuple[Name, ...] = ()
    matrix_step_s: Positive | None = None  # the files are bare numbers, with rows so far apart
    attack_row: Count | None = None  # from which each file is under attack,
    attack_free: tuple[str, ...] = ()  # but for the files with these names
    false_alarms: str | None = None
    daily: bool = False  # also score each day as a file of its own
    update_months: Count | None = None
    inject: Injected | None = None
    faults: Faults | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.train, self.train_rows, self.test_from].count(None) != 2:
            raise ValueError("give either train or train_rows, or else test_from")
        if self.train_from and not (self.test_from and self.train_from < self.test_from):
            raise ValueError("train_from needs a later test_from")
        return self

    def splits(self, folder: Path) -> list[Split]:
        """For each file, the rows to fit on, the rows to test on, and their labels."""
        pattern = Path(folder, self.test)
        paths = sorted(Path(pattern.anchor).glob(str(pattern.relative_to(pattern.anchor))))
        if not paths:
            raise InputError(f"{pattern}: no such file; give the data folder with --data")
        groups = {pattern: paths} if self.join else {path: [path] for path in paths}
        tables = {name: self._read(group) for name, group in groups.items()}
        width = len(next(iter(tables.values())).stream.channels)
        train = attack_free(self._read([folder / self.train], width)) if self.train else None
        return [self._split(folder, path, table, train) for path, table in tables.items()]

    def _read(self, paths: list[Path], width: int | None = None) -> MeterTable:
        if not self.matrix_step_s:
            return read_table(paths, self)
        table = read_table(paths, self.replace(step_s=self.matrix_step_s))
        return _as_matrix(table, self.matrix_step_s, width)

    def _split(self, folder: Path, path: Path, table: MeterTable, train: Stream | None) -> Split:
        stream, labels = table.stream, table.labels
        if self.labels:
            labels = labels_from_file(folder / self.labels, stream.time, self, table.date_order)
        elif self.attack_row and path.name not in self.attack_free:
            labels = (np.arange(len(stream)) >= self.attack_row).astype(float)
        labels = np.zeros(len(stream)) if labels is None else labels
        with located(path):
            unwanted = find_channels(self.leave_out, stream.channels)
        kept = [name for k, name in enumerate(stream.channels) if k not in unwanted]
        stream = stream.select(kept)
        if train is not None:
            return Split(train.select(kept) if unwanted else train, stream, labels)
        first, cut = (
            int((stream.time.tz_localize(None) < pd.Timestamp(day)).sum()) if day else 0
            for day in (self.train_from, self.test_from)
        )
        if (cut := self.train_rows or cut) >= len(labels):
            limit = "no more than train_rows" if self.train_rows else "none from test_from on"
            raise InputError(f"{path}: has {len(labels)} rows, {limit}")
        history = MeterTable(stream[first:cut], labels[first:cut])
        return Split(attack_free(history), stream[cut:], labels[cut:])


def _as_matrix(table: MeterTable, step_s: float, width: int | None) -> MeterTable:
    """Bare numbers, turned over if only that gives `width` channels."""
    values = table.stream.values
    values = values.T.copy() if values.shape[0] == width != values.shape[1] else values
    time = pd.date_range("2000-01-01", periods=len(values), freq=pd.Timedelta(seconds=step_s))
    return MeterTable(Stream(time, tuple(f"x{k + 1}" for k in range(values.shape[1])), values))
