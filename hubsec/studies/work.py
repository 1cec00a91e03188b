"""Runs a study's tasks in parallel, and keeps each result so that it is never computed twice."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hubsec.errors import InputError
from hubsec.formats.archive import read_archive, write_archive
from hubsec.optimize.parallel import Workers


@dataclass(frozen=True)
class Task:
    """`run` returns names with tables, arrays or JSON data. `key` is its inputs' fingerprint."""

    key: str
    run: Callable[[], Mapping[str, Any]]


def _stored(value: Any) -> Any:
    return {"$table": value.to_dict("list")} if isinstance(value, pd.DataFrame) else value


def _restored(value: Any) -> Any:
    return pd.DataFrame(value["$table"]) if isinstance(value, dict) and "$table" in value else value


def _call(task: Task) -> dict[str, Any]:
    return {name: _stored(value) for name, value in task.run().items()}


@dataclass(frozen=True)
class Work:
    """Where a study was read from, where its data is, where it writes, and who computes."""

    source: Path
    out: Path
    workers: Workers
    data: Path | None = None

    def run(self, tasks: Sequence[Task], label: str) -> list[dict[str, Any]]:
        """Return each task's result, always as read back from disk: resuming changes nothing."""
        load = partial(_load, self.out)
        todo = [task for task in tasks if load(task) is None]
        for index, result in self.workers.as_completed(_call, todo, label):
            write_archive(self.out / "work" / todo[index].key, "study task", {"result": result})
        return [load(task) or {} for task in tasks]


def _load(out: Path, task: Task) -> dict[str, Any] | None:
    with suppress(InputError), read_archive(out / "work" / task.key, "study task") as stored:
        return {name: _restored(value) for name, value in stored["result"].items()}
    return None
