"""Environments x detectors x seeds."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from hubsec.attacks.attack import Attack
from hubsec.catalogue import fitted
from hubsec.detectors.detector import Detector
from hubsec.envs.environment import Environment
from hubsec.errors import HubsecWarning, InputError
from hubsec.evaluation.evaluate import Bench, select_attacks
from hubsec.evaluation.metrics import overall
from hubsec.evaluation.trials import Outcomes, count_false_alarms, run_trials
from hubsec.formats.fingerprint import fingerprint
from hubsec.optimize.parallel import GLOBAL_GENERATORS, Shipped
from hubsec.studies.study import Entries, Study, detector_of, environment_of, identity, ship
from hubsec.studies.work import Task, Work
from hubsec.support import Tables
from hubsec.system.definition import Count, Name, Positive

_RUNS_PER_TASK = 1500  # trials times attacks
_DAYS_PER_TASK = 10


@dataclass(frozen=True)
class _Cell:
    """One environment and seed, with all the detectors."""

    environment: Shipped[Environment]
    seed: int
    key: str
    detectors: list[Detector]

    def _opened(self) -> Environment:
        return self.environment.open().drawn(self.seed)

    def fit(self) -> list[Detector]:
        detectors = copy.deepcopy(self.detectors)
        # Any detector, a user's too, may seed a global generator while it learns.
        with GLOBAL_GENERATORS, warnings.catch_warnings(action="ignore", category=HubsecWarning):
            fitted(self._opened(), detectors, self.seed)
        return detectors

    def _ready(self) -> list[Detector]:
        detectors = [copy.copy(detector) for detector in self.detectors]
        opened = self._opened()
        if not opened.differences and opened.physics == "dc":
            for detector in detectors:  # a worker then keeps its Kalman gains for all tasks
                detector.share_model(opened.estimator)
        return detectors

    def trials(self, attacks: Sequence[Attack], numbers: range) -> dict[str, Any]:
        return vars(run_trials(self._opened(), self._ready(), attacks, numbers, self.seed))

    def clean(self, days: float, part: int) -> dict[str, Any]:
        return {"alarms": count_false_alarms(self._opened(), self._ready(), days, self.seed, part)}

    def trial_tasks(self, attacks: Sequence[Attack], count: int) -> list[Task]:
        size = max(min(_RUNS_PER_TASK // len(attacks), 500), 1)
        spans = [range(first, min(first + size, count)) for first in range(0, count, size)]
        return [
            Task(fingerprint(self.key, attacks, n), partial(self.trials, attacks, n)) for n in spans
        ]

    def clean_tasks(self, days: float) -> list[Task]:
        parts = math.ceil(days / _DAYS_PER_TASK)
        return [
            Task(fingerprint(self.key, days, k), partial(self.clean, days / parts, k))
            for k in range(parts)
        ]


def _fit_all(cells: list[_Cell], work: Work) -> list[_Cell]:
    """Fit each cell's detectors, or load them from the model files of an earlier run."""

    def paths(cell: _Cell) -> list[Any]:
        return [work.out / "models" / cell.key / f"{k}.hubsec" for k in range(len(cell.detectors))]

    ready: dict[str, list[Detector]] = {}
    for cell in cells:
        with suppress(InputError):
            ready[cell.key] = [Detector.load(path) for path in paths(cell)]
    todo = [cell for cell in cells if cell.key not in ready]
    for index, detectors in work.workers.as_completed(_Cell.fit, todo, "Training"):
        ready[todo[index].key] = detectors
        for detector, path in zip(detectors, paths(todo[index]), strict=True):
            with suppress(InputError):  # an estimator that cannot be stored is fitted again
                detector.save(path)
    for cell in cells:
        for detector in ready[cell.key]:
            detector.share_model(ready[cell.key][0].model)
    return [replace(cell, detectors=ready[cell.key]) for cell in cells]


def fit_once(
    environment: Shipped[Environment], detector: Detector, seed: int, work: Work
) -> Detector:
    key = fingerprint(environment.key, seed, [identity(detector)])
    return _fit_all([_Cell(environment, seed, key, [detector])], work)[0].detectors[0]


def _joined(results: Sequence[dict[str, Any]]) -> Outcomes:
    return Outcomes(
        *(np.concatenate([each[name] for each in results]) for name in ("delays", "located"))
    )


class DetectionStudy(Study):
    """Detectors against attacks. The tables pool the seeds.

    Tables: `overall`, `results`, `results_by_seed`, `survival`, `tradeoff` and `comparison`.

    Parameters
    ----------
    environments : list of str
        Environment files, or cases.
    detectors : list of detector
        Those to compare.
    attacks : list of str, optional
        Those to test; by default each environment's.
    trials : int, optional
        Of each attack, for each seed.
    clean_days : float, optional
        The attack-free days on which false alarms are counted, for each seed.
    comparison_trials : list of int, optional
        Asks for the F-scores at these total numbers of trials, as in the paper.
    comparison_attacks : list of str, optional
        The attacks of that comparison.
    """

    environments: Annotated[tuple[str, ...], Field(min_length=1)]
    detectors: Entries
    attacks: tuple[Name, ...] = ()
    trials: Count = 100
    clean_days: Annotated[Positive, Field(ge=0.01, le=1e5)] = 30.0
    comparison_trials: tuple[Count, ...] = ()
    comparison_attacks: tuple[Name, ...] = ("bias",)

    def run(self, work: Work) -> Tables:
        detectors = [detector_of(entry, work.source.parent) for entry in self.detectors]
        labels, identities = [d.label for d in detectors], list(map(identity, detectors))
        plans, cells = [], []
        for name in self.environments:
            environment = environment_of(name, work.source.parent)
            tested = select_attacks(environment, self.attacks, None)
            compared = (
                select_attacks(environment, self.comparison_attacks, None)
                if self.comparison_trials
                else ()
            )
            plans.append(
                (
                    environment.title,
                    [(a, Bench.of(environment, labels, a)) for a in (tested, compared)],
                )
            )
            shipped = ship(environment)
            cells += [
                _Cell(shipped, s, fingerprint(shipped.key, s, identities), detectors)
                for s in self.seeds
            ]
        cells = _fit_all(cells, work)
        each = math.ceil(max(self.comparison_trials, default=0) / len(self.seeds))
        groups = []
        for k, cell in enumerate(cells):
            (tested, _), (compared, _) = plans[k // len(self.seeds)][1]
            comparison = cell.trial_tasks(compared, each) if compared else []
            groups.append(
                (
                    cell.trial_tasks(tested, self.trials),
                    comparison,
                    cell.clean_tasks(self.clean_days),
                )
            )
        done = iter(
            work.run([task for group in groups for tasks in group for task in tasks], "Testing")
        )
        results = iter([[[next(done) for _ in tasks] for tasks in group] for group in groups])
        tables: dict[str, list[pd.DataFrame]] = {}
        for title, ((_, bench), (_, comparing)) in plans:
            for name, table in self._tables(bench, comparing, [next(results) for _ in self.seeds]):
                tables.setdefault(name, []).append(
                    table.assign(environment=title)[["environment", *table.columns]]
                )
        return {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}

    def _tables(
        self, bench: Bench, comparing: Bench, by_seed: list[Any]
    ) -> Iterator[tuple[str, pd.DataFrame]]:
        alarms = [np.sum([part["alarms"] for part in clean], axis=0) for _, _, clean in by_seed]
        outcomes = _joined([part for trials, _, _ in by_seed for part in trials])
        pooled = bench.tabulate(outcomes, np.sum(alarms, axis=0), self.clean_days * len(self.seeds))
        yield "overall", overall(pooled.results, ["detector"])
        yield from pooled.tables().items()
        for seed, (trials, _, _), counts in zip(self.seeds, by_seed, alarms, strict=True):
            table = bench.tabulate(_joined(trials), counts, self.clean_days).results
            yield "results_by_seed", table.assign(seed=seed)
        if self.comparison_trials:
            # The seeds take turns, so that each total draws on all of them.
            delays = np.stack([_joined(compared).delays for _, compared, _ in by_seed], axis=1)
            delays = delays.reshape(-1, *delays.shape[2:])
            in_alarm = pooled.results.groupby("detector")["time_in_alarm"].first()
            rows = [
                {"detector": detector, "attack": attack, "strength": strength}
                | comparing.score(delays[:total, column, k, 0])
                | {"time_in_alarm": in_alarm[detector]}
                for total in self.comparison_trials
                for k, detector in enumerate(comparing.detectors)
                for column, (attack, strength, _) in enumerate(comparing.attacks)
            ]
            yield "comparison", pd.DataFrame(rows)
