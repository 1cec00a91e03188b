"""The closed loop over many days, beside the two baselines that need no detector."""

from functools import partial
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from hubsec.attacks.scenarios import QUIET, named_attack
from hubsec.catalogue import RECOMMENDED, Recipe
from hubsec.defence.defend import RUNS, defend_day
from hubsec.detectors.detector import Detector
from hubsec.envs.environment import Environment
from hubsec.evaluation.operators import mean_with_interval
from hubsec.formats.fingerprint import fingerprint
from hubsec.optimize.parallel import Shipped
from hubsec.studies.detection import fit_once
from hubsec.studies.study import Entry, Study, detector_of, environment_of, identity, ship
from hubsec.studies.work import Task, Work
from hubsec.support import Tables
from hubsec.system.definition import Count, Name


def _day(
    shipped: Shipped[Environment], detector: Detector, names: tuple[str, ...], day: int, seed: int
) -> Tables:
    environment = shipped.open()
    plant = environment.plant
    span_s = 0.0, plant.clock.period * plant.clock.sample_s
    attacks = [named_attack(name, plant.meters, span_s) for name in names]
    rows = [
        {"seed": seed, "day": day, "attack": result.attack.label}
        | result.cost
        | result.baselines
        | {"replanning_saving": result.replanning_saving, "delay_s": result.delay_s}
        for result in defend_day(environment, attacks, detector, day, seed)
    ]
    return {"days": pd.DataFrame(rows)}


def _pooled(days: pd.DataFrame) -> dict[str, Any]:
    """What each run cost above the normal one, and the share of all damage that was avoided."""
    extra = {run: days[run] - days["normal"] for run in RUNS}
    row: dict[str, Any] = {"days": len(days)}
    for run, costs in extra.items():
        row |= mean_with_interval(run, costs)
    share = 1 - row["defended"] / row["attacked"] if row["attacked"] > 0 else float("nan")
    delays = days["delay_s"].astype(float)
    return row | {
        "recovered_share": share,
        "caught": delays.notna().mean(),
        "delay_s": delays.mean(),
    }


class DefenceStudy(Study):
    """The closed loop over many days, beside its baselines. Each seed draws a plant.

    Tables: `damage`, `replanning` and `days`.

    Parameters
    ----------
    environment : str
        An environment file, or a case.
    defender : detector, optional
        The detector that guards the loop.
    attacks : list of str, optional
        Each day runs under each of these.
    days : int, optional
        The number of days.
    """

    environment: str
    defender: Entry = Recipe(detector=RECOMMENDED)
    attacks: Annotated[tuple[Name, ...], Field(min_length=1)] = ("heat-water", QUIET)
    days: Count = 30

    def run(self, work: Work) -> Tables:
        tasks = []
        for seed in self.seeds:
            shipped = ship(environment_of(self.environment, work.source.parent).drawn(seed))
            unfitted = detector_of(self.defender, work.source.parent)
            key = "defence", shipped.key, identity(unfitted), self.attacks, seed
            one_day = partial(_day, shipped, fit_once(shipped, unfitted, seed, work), self.attacks)
            tasks += [
                Task(fingerprint(key, d), partial(one_day, d, seed)) for d in range(self.days)
            ]
        days = pd.concat([each["days"] for each in work.run(tasks, "Operating")], ignore_index=True)
        damage = [
            {"attack": name} | _pooled(rows) for name, rows in days.groupby("attack", sort=False)
        ]
        clean = days.drop_duplicates(["seed", "day"])
        saving = {"normal_cost": clean["normal"].mean()}
        saving |= mean_with_interval("saving", clean["replanning_saving"])
        return {"damage": pd.DataFrame(damage), "replanning": pd.DataFrame([saving]), "days": days}
