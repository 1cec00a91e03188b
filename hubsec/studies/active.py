"""Attack success against the cost of an active defence, and against how long its secret lasts."""

import copy
import math
from functools import partial
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from hubsec.catalogue import RECOMMENDED, Recipe
from hubsec.detectors.detector import Detector
from hubsec.envs.environment import Environment
from hubsec.errors import InputError, located
from hubsec.evaluation.evaluate import evaluate
from hubsec.formats.fingerprint import fingerprint
from hubsec.optimize.parallel import Shipped
from hubsec.studies.study import Entry, Study, detector_of, environment_of, identity, ship
from hubsec.studies.work import Task, Work
from hubsec.support import Tables
from hubsec.system.definition import Count, Name, Positive

PASSIVE, AS_GIVEN = "no probes", "as given"
_FIGURES = ("attack_success", "mean_delay_s", "false_alarms_per_day")


def _evaluate(
    shipped: Shipped[Environment], detector: Detector, seed: int, **settings: Any
) -> Tables:
    result = evaluate(shipped.open(), [copy.deepcopy(detector)], seed=seed, **settings)
    columns = ["attack", "strength", *(c for c in result.results if str(c).startswith(_FIGURES))]
    return {"success": result.results[columns].assign(added_cost_share=result.added_cost_share)}


class ActiveStudy(Study):
    """Attack success against the cost of an active defence. All defences meet the same trials.

    Tables: `by_cost` and `by_hold`.

    Parameters
    ----------
    environment : str
        An environment file with an `[active]` table. It is also run without it.
    detector : detector, optional
        The detector that is used.
    variants : dict of dict, optional
        By name: the keys of `[active]` that each changes.
    holds_s : list of float, optional
        Other values of `hold_s`, in seconds.
    attacks, strengths : list of str, optional
        What is tested.
    trials : int, optional
        Of each attack, for each seed.
    clean_days : float, optional
        The attack-free days, for each seed.
    """

    environment: str
    detector: Entry = Recipe(detector=RECOMMENDED)
    variants: dict[Name, dict[str, Any]] = Field(default_factory=dict)
    holds_s: tuple[Positive, ...] = ()
    attacks: Annotated[tuple[Name, ...], Field(min_length=1)] = (
        "mimic",
        "mimic-informed",
        "replay",
    )
    strengths: tuple[Name, ...] = ("strong",)
    trials: Count = 200
    clean_days: Annotated[Positive, Field(ge=0.01, le=1e5)] = 5.0

    def run(self, work: Work) -> Tables:
        environment = environment_of(self.environment, work.source.parent)
        if not (active := environment.active):
            raise InputError(f"{environment.title} has no [active] table to study")
        defences = [(PASSIVE, None), (AS_GIVEN, active)]
        for name, changes in self.variants.items():
            with located(f'variant "{name}"'):
                defences.append((name, active.replace(**changes)))
        defences += [
            (AS_GIVEN, active.replace(hold_s=s)) for s in self.holds_s if s != active.hold_s
        ]
        detector = detector_of(self.detector, work.source.parent)
        settings = self.model_dump(include={"attacks", "strengths", "trials", "clean_days"})
        tasks, keys = [], []
        for name, defence in defences:
            shipped = ship(environment.replace(active=defence))
            hold_s = defence.hold_s if defence else math.nan
            for seed in self.seeds:
                key = fingerprint("active", shipped.key, identity(detector), settings, seed)
                tasks.append(Task(key, partial(_evaluate, shipped, detector, seed, **settings)))
                keys.append({"defence": name, "hold_s": hold_s, "seed": seed})
        found = zip(keys, work.run(tasks, "Probing"), strict=True)
        parts = [each["success"].assign(**key)[[*key, *each["success"]]] for key, each in found]
        table = pd.concat(parts, ignore_index=True)
        other_hold = (table["defence"] == AS_GIVEN) & (table["hold_s"] != active.hold_s)
        by_hold = table[table["defence"] == AS_GIVEN].sort_values("hold_s", kind="stable")
        return {"by_cost": table[~other_hold], "by_hold": by_hold.drop(columns="defence")}
