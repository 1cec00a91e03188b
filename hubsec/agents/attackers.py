"""Attackers in `hubsec/Attacker-v0`: random and optimised ones, and how any of them is scored."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd

from hubsec.agents.policy_search import learn_attacker
from hubsec.agents.strikes import Strike, draw_approach, ramp
from hubsec.envs.attacker import MOVES, AttackerEnv
from hubsec.optimize.salp import salp_swarm
from hubsec.support import Floats, generator, track

__all__ = ["dearest_step", "learn_attacker", "optimise_attacker", "play", "random_attacker"]

Attacker: TypeAlias = Callable[[Floats], Floats]
"""From an observation to an action."""

_DRAWS = 4  # noise draws on which an optimised injection must stay unseen


def _seed(seed: int, purpose: str, index: int = 0) -> int:
    return int(generator(seed, purpose, index).integers(2**31))


def random_attacker(seed: int) -> Attacker:
    """Holds a random bias for each episode, at a random share of the amplitude."""
    rng = generator(seed, "random attacker")

    def act(observation: Floats) -> Floats:
        elapsed, last = observation[0], observation[3:]
        return last if elapsed else rng.uniform(-1, 1, len(last)) * rng.random()

    return act


def dearest_step(env: AttackerEnv) -> int:
    """The step in which a modest bias on all held meters, up or down, does the most damage."""
    modest = np.full((MOVES, len(env.meters)), 0.3)

    def damage(step: int) -> float:
        days = [draw_approach(env, 0, step, k) for k in env.days.training[:_DRAWS]]
        return max(sum(env.damage(day, sign * modest) for day in days) for sign in (1, -1))

    return max(range(env.clock.steps), key=damage)


def optimise_attacker(env: AttackerEnv, step: int, iterations: int = 25, seed: int = 0) -> Strike:
    """Search by salp swarm for the most damaging ramp before `step` that raises no alarm.

    Unlike the learned attacker, it sees how far the detector's score passes the threshold.
    """
    draws = [
        draw_approach(env, _seed(seed, "optimised attacker", k), step, k) for k in range(_DRAWS)
    ]
    one_a_day = {approach.day: approach for approach in draws}.values()

    def loss(position: Floats) -> float:
        moves = ramp(position[:2], position[2:])
        for k, approach in enumerate(draws):
            if (excess := approach.fork().inject(moves)) > 0:
                # Caught is worse than any damage; less so on a later draw, or by a smaller excess.
                return 1e9 + (_DRAWS - k) * 1e3 + min(excess, 999.0)
        return -float(np.mean([env.damage(approach, moves) for approach in one_a_day]))

    ends = np.ones(2 + len(env.meters))
    found = salp_swarm(
        lambda swarm: [loss(row) for row in swarm],
        -ends,
        ends,
        population=16,
        iterations=iterations,
        seed=seed,
    )
    moves = ramp(found.position[:2], found.position[2:])
    return Strike(step, moves if found.value < 0 else np.zeros_like(moves))


def play(
    env: AttackerEnv, attacker: Attacker, episodes: int, seed: int, step: int | None = None
) -> pd.DataFrame:
    """Each fresh episode's `damage`, and whether it was `caught`. `step` is by default random."""
    rows, days = [], env.days.scoring
    for episode in track(range(episodes), "Attacking"):
        options = {"day": days[episode % len(days)]} | ({} if step is None else {"step": step})
        observation, info = env.reset(seed=_seed(seed, "attack episodes", episode), options=options)
        while not info:
            observation, reward, _, _, info = env.step(attacker(observation))
        rows.append((reward, info["caught"]))
    return pd.DataFrame(rows, columns=["damage", "caught"])
