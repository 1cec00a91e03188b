"""Detectors trained by Stable-Baselines3. They are stored as plain arrays, never as pickles."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import Evidence
from hubsec.detectors.network import FEATURE_SCALE, forward, layers_of
from hubsec.detectors.training import Training
from hubsec.envs.detection import CONTINUE, STOP
from hubsec.support import Floats, Memory, generator, track
from hubsec.system.definition import Count, Definition, Positive

_ENVIRONMENTS = 64
_SCALES = np.linspace(0.1, 1.1, 11)


@contextmanager
def contained() -> Iterator[None]:
    """Run Stable-Baselines3 on one thread, and undo its seeding of the global generators."""
    import torch

    threads, states = torch.get_num_threads(), (random.getstate(), np.random.get_state())  # noqa: NPY002
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng([]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


def train(agent: Any, steps: int, label: str) -> None:
    """Let an agent learn under a progress bar, without leaving a log folder behind."""
    from stable_baselines3.common.logger import Logger

    ticks = iter(track(range(steps // agent.n_envs), label))

    def tick(*_: Any) -> bool:
        next(ticks, None)
        return True

    agent.set_logger(Logger(None, []))
    agent.learn(steps, callback=tick)
    for _ in ticks:
        pass


def _preference(layers: list[Floats], observations: Floats) -> Floats:
    values = forward(layers, observations)
    return values[:, STOP] - values[:, CONTINUE]


class _Settings(Definition):
    steps: Count = 400_000
    delay_cost: Positive = 0.02
    learning_rate: Positive = 0.001
    hidden: tuple[Count, ...] = (32, 32)


class _Agent(Detector):
    """Scores a row by how much its network prefers stopping to continuing."""

    Settings = _Settings
    learns_from_attacks = True

    def _build(self, **shared: Any) -> tuple[Any, list[Any]]:
        """Return the untrained agent, and the torch modules from observation to action."""
        raise NotImplementedError

    def learn(self, training: Training) -> None:
        import torch

        from hubsec.envs.baselines3 import DetectionVecEnv

        settings = self.settings
        with contained():
            agent, modules = self._build(
                policy="MlpPolicy",
                env=DetectionVecEnv(
                    _ENVIRONMENTS,
                    environment=training.examples,
                    observation="continuous",
                    delay_cost=settings.delay_cost,
                ),
                learning_rate=lambda left: settings.learning_rate * max(left, 0.05),
                policy_kwargs={"net_arch": list(settings.hidden), "activation_fn": torch.nn.ReLU},
                seed=int(generator(training.seed, self.name).integers(2**31)),
                device="cpu",
            )
            train(agent, settings.steps, f"Training {self.name}")
        self.learned = {"layers": layers_of(modules)}

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        return _preference(self.learned["layers"], evidence.features / FEATURE_SCALE)


class Dqn(_Agent):
    """A deep Q-network on continuous observations.

    Its values level off once an attack is certain, so they cannot rank the rarest rows. The
    score is instead how far the evidence could shrink before the agent would wait: 1 on its own
    boundary, and 2 where half of the evidence would still make it stop.
    """

    name = "dqn"

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        layers, seen = self.learned["layers"], evidence.features / FEATURE_SCALE
        scores = np.zeros(len(seen))
        # Rows that would not make it stop even at the largest scale keep a score of 0.
        rows = np.flatnonzero(
            (_preference(layers, seen * _SCALES[-1]) > 0) | (seen.max(axis=1) > 1.2)
        )
        before = np.full(len(rows), -1.0)
        for smaller, scale in pairwise(_SCALES):
            now = _preference(layers, seen[rows] * scale)
            stops = now > 0
            share = before[stops] / (before[stops] - now[stops])
            scores[rows[stops]] = 1 / (smaller + (scale - smaller) * share)
            rows, before = rows[~stops], now[~stops]
        return scores

    def _build(self, **shared: Any) -> tuple[Any, list[Any]]:
        from stable_baselines3 import DQN

        agent = DQN(
            **shared,
            buffer_size=self.settings.steps,
            batch_size=256,
            train_freq=1,
            target_update_interval=5000,
            exploration_initial_eps=0.2,
            exploration_final_eps=0.05,
        )
        return agent, list(agent.policy.q_net.q_net)


class Ppo(_Agent):
    """Proximal policy optimisation on continuous observations."""

    name = "ppo"

    def _build(self, **shared: Any) -> tuple[Any, list[Any]]:
        from stable_baselines3 import PPO

        agent = PPO(**shared, n_steps=64, batch_size=512, n_epochs=5)
        policy: Any = agent.policy
        # A policy that stops half of the time would hardly ever live to see an attack.
        policy.action_net.bias.data[CONTINUE] = 3.0
        return agent, [*policy.mlp_extractor.policy_net, policy.action_net]
