"""Training an operator, and its cost beside those of the rule and the optimiser."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hubsec.agents.operator import TrainedOperator, imitate
from hubsec.attacks.attack import Attack
from hubsec.envs.arguments import whole_number
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.envs.operator import OperatorEnv
from hubsec.errors import InputError, some
from hubsec.evaluation.metrics import with_interval
from hubsec.formats.files import PathLike
from hubsec.support import Floats, generator, track

Policy = Callable[[Floats], Any]
TRAINING_EPISODES = 12


def train_operator(
    environment: EnvironmentLike,
    *,
    attack: str | Attack | None = "heat-water",
    episodes: int = TRAINING_EPISODES,
    seed: int = 0,
) -> TrainedOperator:
    """Train an agent for `hubsec/Operator-v0`, by imitation of the optimiser.

    Parameters
    ----------
    environment : str, Path, Case or Environment
        A DC plant with hubs, ideal or imperfect.
    attack : str, Attack or None
        It strikes in every second episode.
    episodes : int
        Days of operation to learn from. Each of their steps takes one exact dispatch.
    seed : int
        Draws the episodes, the network's first weights, and an imperfect plant.

    Returns
    -------
    TrainedOperator
        A function from an observation to an action, which `save` stores.

    Examples
    --------
    >>> hubsec.train_operator("single-hub", episodes=1).action_names
    ('hub.chp', 'hub.battery', 'hub.desalination')
    """
    episodes = whole_number("episodes", episodes, least=1)
    return imitate(OperatorEnv(load_environment(environment).drawn(seed), attack), episodes, seed)


def load_operator(path: PathLike) -> TrainedOperator:
    """Read a stored operator. Nothing in the file is imported or run.

    Parameters
    ----------
    path : str or Path
        What `TrainedOperator.save` wrote.

    Returns
    -------
    TrainedOperator

    Examples
    --------
    >>> hubsec.train_operator("single-hub", episodes=1).save("hub.operator")
    >>> hubsec.load_operator("hub.operator").observation_names[0]
    'day_gone'
    """
    return TrainedOperator.load(path)


def mean_with_interval(name: str, values: Any) -> dict[str, float]:
    """A mean with its 95% Student's t interval, which is NaN for a single value."""
    count, mean, half = len(values), float(np.mean(values)), np.nan
    if count > 1:
        half = float(stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(count))
    return with_interval(name, (mean, mean - half, mean + half))


def _policy(operator: Policy | PathLike, env: OperatorEnv) -> Policy:
    policy = load_operator(operator) if isinstance(operator, str | Path) else operator
    if not callable(policy):
        raise InputError("operator must be a file, or a function from an observation to an action")
    if isinstance(policy, TrainedOperator):
        known = policy.observation_names + policy.action_names
        if known != (wanted := env.observation_names + env.action_names):
            differing = some(sorted(set(known) ^ set(wanted))) or "their order"
            raise InputError(f"the operator was trained for other hubs; they differ in {differing}")
    return policy


def _days_run(env: OperatorEnv, policy: Policy, attacked: bool, count: int, seed: int) -> Floats:
    """Two rows, with each episode's cost and its cost with refill."""
    costs, days = [], env.days.scoring
    for episode in track(range(count), "Operating"):
        drawn = int(generator(seed, "operator episodes", episode).integers(2**31))
        options = {"day": days[episode % len(days)], "attacked": attacked}
        observation, info = env.reset(seed=drawn, options=options)
        while not info:
            observation, _, _, _, info = env.step(policy(observation))
        costs.append((info["cost"], info["cost_with_refill"]))
    return np.array(costs).T


def compare_operators(
    environment: EnvironmentLike,
    operator: Policy | PathLike | None = None,
    *,
    attack: str | Attack | None = "heat-water",
    episodes: int = 10,
    seed: int = 0,
) -> pd.DataFrame:
    """Run the rule, an agent and the optimiser on the same fresh days, with and without attack.

    Parameters
    ----------
    environment : str, Path, Case or Environment
        A DC plant with hubs, ideal or imperfect.
    operator : callable, str or Path, optional
        Any function from an observation to an action, or a stored operator. By default one is
        trained first.
    attack : str, Attack or None
        With None, only attack-free days are run.
    episodes : int
        Days for each operator, without attack and again with it.
    seed : int
        Draws the days, which differ from those of training, and an imperfect plant.

    Returns
    -------
    DataFrame
        A row for each value of `attacked` and each `operator`: "rule", "trained" and "optimiser".
        `cost` is a day's mean realised cost, in the case's currency. `saving` is the rule's cost
        less that, day by day. In `saving_with_refill`, stores that end short are refilled at the
        day's highest price. Columns that end in `_low` and `_high` hold 95% intervals.

    Examples
    --------
    >>> table = hubsec.compare_operators("single-hub", lambda _: [1, 0, 0], attack=None, episodes=1)
    >>> table["operator"][table["cost"].idxmin()]
    'optimiser'
    """
    episodes = whole_number("episodes", episodes, least=1)
    env = OperatorEnv(load_environment(environment).drawn(seed), attack)
    policies: dict[str, Policy] = {
        "rule": lambda _: env.rule_action(),
        "trained": imitate(env, TRAINING_EPISODES, seed)
        if operator is None
        else _policy(operator, env),
        "optimiser": lambda _: env.optimal_action(),
    }
    rows = []
    for attacked in (False, True) if attack else (False,):
        costs = {name: _days_run(env, p, attacked, episodes, seed) for name, p in policies.items()}
        for name, own in costs.items():
            saving, with_refill = costs["rule"] - own
            rows.append(
                {"attacked": attacked, "operator": name}
                | mean_with_interval("cost", own[0])
                | mean_with_interval("saving", saving)
                | mean_with_interval("saving_with_refill", with_refill)
            )
    return pd.DataFrame(rows)
