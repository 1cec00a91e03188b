"""The three cases of Alnowibet et al. (2021): dispatch, attack and defence, and uncertainty."""

from functools import partial

import pandas as pd

from hubsec.attacks.scenarios import SCENARIOS
from hubsec.catalogue import RECOMMENDED, Recipe
from hubsec.defence.defend import defend
from hubsec.detectors.detector import Detector
from hubsec.dispatch.exact import compare_link
from hubsec.dispatch.long_tables import dispatch_tables
from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.stochastic import factors, scenarios
from hubsec.envs.environment import Environment
from hubsec.formats.fingerprint import fingerprint
from hubsec.optimize.parallel import Shipped
from hubsec.studies.detection import DetectionStudy, fit_once
from hubsec.studies.long_tables import burst_table, defence_tables
from hubsec.studies.study import (
    Entries,
    Entry,
    Study,
    detector_of,
    environment_of,
    identity,
    ship,
)
from hubsec.studies.work import Task, Work
from hubsec.support import Tables
from hubsec.system.definition import Count, Name


def _energy_management(shipped: Shipped[Environment]) -> Tables:
    environment = shipped.open()
    link = compare_link(environment.case).rename_axis("carrier").reset_index()
    return dispatch_tables(environment.scheduled_plant.schedule) | {"link": link}


def _uncertainty(shipped: Shipped[Environment]) -> Tables:
    case = shipped.open().case
    model, (points, weights) = DispatchModel(case.network()), factors(case)
    costs = pd.DataFrame(
        [model.solve(network).cost_by_party for network in scenarios(case, points)]
    )
    costs["total"], known = costs.sum(axis=1), model.solve()
    table = {
        "deterministic": pd.Series(known.cost_by_party | {"total": known.total_cost}),
        "mean": weights @ costs,
        "deviation": (weights @ (costs - weights @ costs) ** 2) ** 0.5,
    }
    return {"uncertainty": pd.DataFrame(table).rename_axis("party").reset_index()}


def _scenario(
    shipped: Shipped[Environment], detector: Detector, name: str, strength: str | None, seed: int
) -> Tables:
    environment = shipped.open()
    if name == "bursts":
        return {"bursts": burst_table(environment, detector, seed)}
    tables = defence_tables(
        defend(environment, name, detector, seed=seed, strength=strength), environment
    )
    kept = tables if strength is None else {"defence": tables["defence"]}
    return {key: table.assign(seed=seed) for key, table in kept.items()}


class PaperStudy(Study):
    """The three cases of Alnowibet et al. (2021).

    Tables: the dispatch, `attack_costs` (Tables 3 and 4), `defence`, `uncertainty`, and the data of
    each figure.

    Parameters
    ----------
    environment : str
        An environment file, or a case.
    defender : detector, optional
        The detector that guards the loop.
    compared : list of detector
        The detectors that are scored on bias attacks.
    trials : int, optional
        The number of those attacks.
    strengths : list of str, optional
        The scenarios run at the paper's size with the first seed, and at each of these with every
        seed.
    """

    environment: str
    defender: Entry = Recipe(detector=RECOMMENDED)
    compared: Entries
    trials: Count = 1000
    strengths: tuple[Name, ...] = ()

    def run(self, work: Work) -> Tables:
        first = self.seeds[0]  # one defender serves all seeds, so they share its plant
        shipped = ship(environment_of(self.environment, work.source.parent).drawn(first))
        unfitted = detector_of(self.defender, work.source.parent)
        key = shipped.key, identity(unfitted), first
        detector = fit_once(shipped, unfitted, first, work)
        runs: list[tuple[str, str | None, int]] = [(name, None, first) for name in SCENARIOS]
        runs += [
            (n, s, seed) for s in self.strengths for n in SCENARIOS[:-1] for seed in self.seeds
        ]
        tasks = [
            Task(fingerprint(key, run), partial(_scenario, shipped, detector, *run)) for run in runs
        ]
        tasks += [
            Task(fingerprint(key, f.__name__), partial(f, shipped))
            for f in (_energy_management, _uncertainty)
        ]
        parts: dict[str, list[pd.DataFrame]] = {}
        for result in work.run(tasks, "The paper's cases"):
            for name, table in result.items():
                parts.setdefault(name, []).append(table)
        comparison = DetectionStudy(
            environments=(self.environment,),
            detectors=self.compared,
            attacks=("bias",),
            trials=self.trials,
            clean_days=10.0,
            seeds=(first,),
        ).run(work)
        tables = {name: pd.concat(each, ignore_index=True) for name, each in parts.items()}
        return tables | {name: comparison[name] for name in ("results", "survival")}
