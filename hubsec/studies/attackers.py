"""Detectors x seeds against attackers that adapt."""

import copy
from functools import partial

import pandas as pd
from pydantic import Field

from hubsec.detectors.detector import Detector
from hubsec.detectors.training import Training
from hubsec.envs.environment import Environment
from hubsec.evaluation.contest import Contest, run_contest
from hubsec.formats.fingerprint import fingerprint
from hubsec.optimize.parallel import Shipped
from hubsec.studies.study import Entries, Study, detector_of, environment_of, identity, ship
from hubsec.studies.work import Task, Work
from hubsec.support import Tables

_DAMAGE = {
    "mean_damage": ("mean_damage", "mean"),
    "lowest_seed": ("mean_damage", "min"),
    "highest_seed": ("mean_damage", "max"),
}


def _training(environment: Shipped[Environment], seed: int) -> Training:
    """Tasks come seed by seed, so a worker fits the residual model once for several detectors."""
    return environment.open().training(seed)


def _play(
    environment: Shipped[Environment], detector: Detector, settings: Contest, seed: int
) -> Tables:
    drawn = environment.open().drawn(seed)
    training = Shipped((environment.key, seed), _training, (environment, seed)).open
    table = run_contest(drawn, copy.deepcopy(detector), training, settings, seed)
    return {"contest": table.assign(seed=seed)}


def _rounds(by_seed: pd.DataFrame) -> pd.DataFrame:
    """What a fresh attacker does to each round's detector, and how that detector does otherwise."""
    fresh = (by_seed["attacker"] == "learned") & (by_seed["stage"] != "retrained")
    means = ("caught", "ordinary_delay_s", "ordinary_f_score", "false_alarms_per_day")
    rounds = (
        by_seed[fresh & by_seed["ordinary_delay_s"].notna()]
        .groupby(["detector", "round"], sort=False, as_index=False)
        .agg(**_DAMAGE, **{name: (name, "mean") for name in means})
    )
    first = rounds.groupby("detector")["mean_damage"].transform("first")
    rounds.insert(5, "share_of_first", rounds["mean_damage"] / first.where(first > 0))
    return rounds


class AttackerStudy(Study):
    """Random, learned and optimised attackers against detectors.

    Tables: `damage`, `damage_by_seed` and `rounds`.

    Parameters
    ----------
    environment : str
        An environment file, or a case.
    detectors : list of detector
        Those to attack.
    contest : Contest, optional
        The attacker's budget, and the effort spent.
    calibration_days : float, optional
        In place of the environment's, as each detector is fitted many times.
    """

    environment: str
    detectors: Entries
    contest: Contest = Field(default_factory=Contest)
    calibration_days: float | None = None

    def run(self, work: Work) -> Tables:
        environment = environment_of(self.environment, work.source.parent)
        days = self.calibration_days or environment.calibration_days
        shipped = ship(environment.replace(calibration_days=days))
        detectors = [detector_of(entry, work.source.parent) for entry in self.detectors]
        tasks = [
            Task(
                fingerprint(shipped.key, identity(d), self.contest, seed),
                partial(_play, shipped, d, self.contest, seed),
            )
            for seed in self.seeds
            for d in detectors
        ]
        found, count = [each["contest"] for each in work.run(tasks, "Attacking")], len(detectors)
        by_seed = pd.concat([t for k in range(count) for t in found[k::count]], ignore_index=True)
        return tabulate(by_seed)


def tabulate(by_seed: pd.DataFrame) -> Tables:
    """Pool the seeds' contests."""
    pooled = by_seed.groupby(["detector", "stage", "attacker"], sort=False).agg(
        **_DAMAGE,
        success=("success", "mean"),
        caught=("caught", "mean"),
        worst_unseen=("worst_unseen", "max"),
    )
    tables = {"damage": pooled.reset_index(), "damage_by_seed": by_seed}
    if "ordinary_delay_s" in by_seed:
        tables["rounds"] = _rounds(by_seed)
    return tables
