"""The rule, a trained operator and the optimiser, over several seeds."""

from functools import partial

import pandas as pd

from hubsec.envs.environment import Environment
from hubsec.evaluation.operators import (
    TRAINING_EPISODES,
    compare_operators,
    mean_with_interval,
    train_operator,
)
from hubsec.formats.fingerprint import fingerprint
from hubsec.optimize.parallel import Shipped
from hubsec.studies.study import Study, environment_of, ship
from hubsec.studies.work import Task, Work
from hubsec.support import Tables
from hubsec.system.definition import Count, Name

_FIGURES = ("cost", "saving", "saving_with_refill")


def _compare(
    shipped: Shipped[Environment], attack: str, training: int, episodes: int, seed: int
) -> Tables:
    environment = shipped.open()
    operator = train_operator(environment, attack=attack, episodes=training, seed=seed)
    table = compare_operators(environment, operator, attack=attack, episodes=episodes, seed=seed)
    return {"costs": table.assign(seed=seed)}


class OperatorStudy(Study):
    """A trained operator beside the rule and the optimiser. Each seed trains its own.

    Tables: `costs` and `costs_by_seed`. Intervals are over the seeds, if there are two.

    Parameters
    ----------
    environment : str
        An environment file, or a case.
    attack : str, optional
        The attack that the operators meet.
    training_episodes : int, optional
        The days on which the operator learns.
    episodes : int, optional
        The days on which all are compared.
    """

    environment: str
    attack: Name = "heat-water"
    training_episodes: Count = TRAINING_EPISODES
    episodes: Count = 10

    def run(self, work: Work) -> Tables:
        shipped = ship(environment_of(self.environment, work.source.parent))
        settings = self.attack, self.training_episodes, self.episodes
        tasks = [
            Task(
                fingerprint("operators", shipped.key, *settings, seed),
                partial(_compare, shipped, *settings, seed),
            )
            for seed in self.seeds
        ]
        found = [each["costs"] for each in work.run(tasks, "Operating")]
        by_seed = pd.concat(found, ignore_index=True)
        if len(found) == 1:
            return {"costs": by_seed.drop(columns="seed"), "costs_by_seed": by_seed}
        pooled = [
            {"attacked": attacked, "operator": operator}
            | {k: v for name in _FIGURES for k, v in mean_with_interval(name, rows[name]).items()}
            for (attacked, operator), rows in by_seed.groupby(["attacked", "operator"], sort=False)
        ]
        return {"costs": pd.DataFrame(pooled), "costs_by_seed": by_seed}
