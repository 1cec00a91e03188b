"""Attackers in `hubsec/Attacker-v0`: random, learned with PPO, and optimised."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hubsec.agents.deep import contained, train
from hubsec.attacks.attack import Attack
from hubsec.detectors.network import forward, layers_of
from hubsec.envs.attacker import MOVES, AttackerEnv
from hubsec.optimize.salp import salp_swarm
from hubsec.support import Floats, generator, track

Attacker: TypeAlias = Callable[[Floats], Floats]
"""From an observation to an action."""

_DRAWS = 4  # noise draws on which an optimised injection must stay unseen


def _move(observation: Floats) -> int:
    return round(float(observation[0]) * MOVES)


def _seed(seed: int, purpose: str, index: int = 0) -> int:
    return int(generator(seed, purpose, index).integers(2**31))


def random_attacker(seed: int) -> Attacker:
    """Holds a random bias for each episode, at a random share of the amplitude."""
    rng = generator(seed, "random attacker")

    def act(observation: Floats) -> Floats:
        last = observation[3:]
        return last if _move(observation) else rng.uniform(-1, 1, len(last)) * rng.random()

    return act


def learn_attacker(env: AttackerEnv, steps: int = 16_000, seed: int = 0) -> Attacker:
    """Train PPO against the environment's detector."""
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    with contained():
        agent: Any = PPO(
            "MlpPolicy",
            VecNormalize(DummyVecEnv([lambda: env]), norm_obs=False, gamma=1.0),
            n_steps=512,
            batch_size=128,
            gamma=1.0,
            learning_rate=0.001,
            # Wide first moves would all be caught, and teach nothing.
            policy_kwargs={"net_arch": [32], "activation_fn": torch.nn.ReLU, "log_std_init": -2.0},
            seed=_seed(seed, "attacker"),
            device="cpu",
        )
        train(agent, steps, "Training the attacker")
    layers = layers_of([*agent.policy.mlp_extractor.policy_net, agent.policy.action_net])
    return lambda observation: np.clip(forward(layers, observation), -1.0, 1.0)


def _ramp(position: Floats) -> Floats:
    """Moves by meters: a rise that starts at the first entry and takes the second, to the rest."""
    start, length = (position[:2] + 1) / 2 * MOVES
    return np.clip((np.arange(MOVES) + 1 - start) / max(length, 1.0), 0, 1)[:, None] * position[2:]


def optimise_attacker(env: AttackerEnv, step: int, iterations: int = 25, seed: int = 0) -> Attacker:
    """Search by salp swarm for the most damaging ramp before `step` that raises no alarm."""
    threshold = env.detector.threshold

    def loss(position: Floats) -> float:
        for draw in range(_DRAWS):
            env.reset(seed=_seed(seed, "optimised attacker", draw), options={"step": step})
            if (peak := env.inject(_ramp(position))) > threshold:
                return 1e9 + (_DRAWS - draw) * 1e3 + min(peak - threshold, 999.0)
        return -env.earned()

    ends = np.ones(2 + len(env.meters))
    found = salp_swarm(
        lambda swarm: [loss(row) for row in swarm],
        -ends,
        ends,
        population=16,
        iterations=iterations,
        seed=seed,
    )
    moves = _ramp(found.position) * (found.value < 0)
    return lambda observation: moves[_move(observation)]


def play(
    env: AttackerEnv, attacker: Attacker, episodes: int, seed: int, step: int | None = None
) -> pd.DataFrame:
    """Each fresh episode's `damage`, whether it was `caught`, and the last `bias` in deviations."""
    rows = []
    for episode in track(range(episodes), "Attacking"):
        options = None if step is None else {"step": step}
        observation, info = env.reset(seed=_seed(seed, "attack episodes", episode), options=options)
        while not info:
            observation, reward, _, _, info = env.step(attacker(observation))
        rows.append((reward, info["caught"], observation[3:] * env.amplitude))
    return pd.DataFrame(rows, columns=["damage", "caught", "bias"])


def as_attacks(env: AttackerEnv, played: pd.DataFrame, most: int = 6) -> list[Attack]:
    """The most damaging unseen episodes as attacks for a detector to train on."""
    attacks = []
    for bias in played[~played["caught"]].nlargest(most, "damage")["bias"]:
        parts = [
            Attack(
                kind="ramp",
                ramp_s=15.0,
                meters=(name,),
                strength=abs(size),
                sign=1 if size > 0 else -1,
            )
            for name, size in zip(env.meters, bias.tolist(), strict=True)
            if size
        ]
        attacks += [parts[0].replace(plus=tuple(parts[1:]))] if parts else []
    return attacks
