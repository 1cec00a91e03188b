"""Detectors trained by Stable-Baselines3. They are stored as plain arrays, never as pickles."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np

from hubsec.agents.scores import first_stop, margin
from hubsec.detectors.network import forward, layers_of, one_thread
from hubsec.detectors.rules.maximum import Maximum
from hubsec.detectors.training import Training
from hubsec.envs.episodes import CONTINUE, STOP
from hubsec.envs.observation import SCALE
from hubsec.support import Floats, generator, track
from hubsec.system.definition import Count, Positive, Share

_ENVIRONMENTS = {"continuous": 64, "meters": 256}
_JITTER = 0.05
_CEILING = 1.5  # levels
# The peaks between which the episodes of "meters" lie, and so between which an agent is asked.
_PEAKS = np.linspace(0.8, 1.4, 7)


@contextmanager
def contained() -> Iterator[None]:
    """Run Stable-Baselines3 on one thread, and undo its seeding of the global generators.

    It draws from those generators, so other threads wait their turn.
    """
    import torch

    with one_thread():
        states = random.getstate(), np.random.get_state()  # noqa: NPY002
        try:
            with torch.random.fork_rng([]):
                yield
        finally:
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


def _sharpened(shares: Floats) -> Floats:
    """The fifth power of inputs that are given as shares of their levels.

    The many inputs that are merely noise then count for little, and a sum is close to a maximum.
    """
    held = np.clip(shares, -_CEILING, _CEILING)
    return np.asarray(np.square(np.square(held)) * held)


class _Settings(Maximum.Settings):
    """`observation` is that of `Detection-v0` ("continuous") or of `Detection-v1` ("meters")."""

    observation: Literal["continuous", "meters"] = "continuous"
    steps: Count = 400_000
    delay_cost: Positive = 0.02
    discount: Share = 0.99
    learning_rate: Positive = 0.001
    hidden: tuple[Count, ...] = (32, 32)


class _Agent(Maximum):
    """Learns when to stop in a detection environment, and scores a row by its network."""

    Settings = _Settings
    learns_from_attacks = True

    def _build(self, **shared: Any) -> tuple[Any, list[Any]]:
        """Return the untrained agent, and the torch modules from observation to action."""
        raise NotImplementedError

    def _environment(self, training: Training) -> Any:
        from hubsec.envs.baselines3 import DetectionVecEnv, Preprocessed

        observation, delay_cost = self.settings.observation, self.settings.delay_cost
        count = _ENVIRONMENTS[observation]
        keywords = {"observation": observation, "delay_cost": delay_cost}
        if observation == "continuous":
            return DetectionVecEnv(count, environment=training.examples, **keywords)
        env = DetectionVecEnv(count, environment=training.hard_examples, jitter=_JITTER, **keywords)
        levels = training.close_calls.levels / SCALE
        return Preprocessed(env, lambda seen: _sharpened(seen / levels), _CEILING**5)

    def learn(self, training: Training) -> None:
        import torch

        settings, env = self.settings, self._environment(training)
        with contained():
            agent, modules = self._build(
                policy="MlpPolicy",
                env=env,
                gamma=settings.discount,
                learning_rate=lambda left: settings.learning_rate * max(left, 0.05),
                policy_kwargs={"net_arch": list(settings.hidden), "activation_fn": torch.nn.ReLU},
                seed=int(generator(training.seed, self.name).integers(2**31)),
                device="cpu",
            )
            train(agent, settings.steps, f"Training {self.name}")
        self.learned = {"layers": layers_of(modules)}
        self.adapt(training)

    def _prefers(self, inputs: Floats) -> Floats:
        values = forward(self.learned["layers"], inputs)
        return values[:, STOP] - values[:, CONTINUE]

    def _score_features(self, features: Floats) -> Floats:
        return self._prefers(features / SCALE)

    def _score_shares(self, shares: Floats) -> Floats:
        """A row's peak, over the peak at which the agent stops for rows of that shape.

        The network is thus asked only about rows of the size that it has learned from.
        """
        peak = shares.max(axis=1)
        rows, needed = np.flatnonzero(peak > _PEAKS[0]), np.full(len(peak), _PEAKS[-1])
        shapes = shares[rows] / peak[rows, None]
        stops = first_stop(lambda scaled: self._prefers(_sharpened(scaled)), shapes, _PEAKS)
        needed[rows] = np.minimum(stops, _PEAKS[-1])
        return np.asarray(peak / needed)


class Dqn(_Agent):
    """`dqn`: a deep Q-network from Stable-Baselines3, which learns when to raise the alarm.

    Its values level off once an attack is certain, so they cannot rank the rarest rows. The score
    is instead how far the evidence could shrink before the agent would wait.

    Parameters
    ----------
    observation : {"continuous", "meters"}, optional
        That of `Detection-v0`, or of `Detection-v1`.
    steps : int, optional
        The number of steps that it learns from.
    delay_cost : float, optional
        The cost of each sample of delay, where a false alarm costs 1.
    discount : float, optional
        That of future costs, per sample.
    learning_rate : float, optional
        At the start. It falls to a twentieth.
    hidden : list of int, optional
        The widths of the hidden layers.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.Dqn(observation="meters")
    """

    name = "dqn"

    def _score_features(self, features: Floats) -> Floats:
        return margin(self._prefers, features / SCALE)

    def _build(self, **shared: Any) -> tuple[Any, list[Any]]:
        from stable_baselines3 import DQN

        agent = DQN(
            **shared,
            buffer_size=self.settings.steps,
            batch_size=4 * shared["env"].num_envs,
            train_freq=1,
            target_update_interval=5000,
            exploration_initial_eps=0.2,
            exploration_final_eps=0.05,
        )
        return agent, list(agent.policy.q_net.q_net)


class Ppo(_Agent):
    """`ppo`: proximal policy optimisation from Stable-Baselines3, likewise.

    Parameters
    ----------
    observation : {"continuous", "meters"}, optional
        That of `Detection-v0`, or of `Detection-v1`.
    steps : int, optional
        The number of steps that it learns from.
    delay_cost : float, optional
        The cost of each sample of delay, where a false alarm costs 1.
    discount : float, optional
        That of future costs, per sample.
    learning_rate : float, optional
        At the start. It falls to a twentieth.
    hidden : list of int, optional
        The widths of the hidden layers.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.Ppo(observation="meters")
    """

    name = "ppo"

    def _build(self, **shared: Any) -> tuple[Any, list[Any]]:
        from stable_baselines3 import PPO

        agent = PPO(**shared, n_steps=4096 // shared["env"].num_envs, batch_size=512, n_epochs=5)
        policy: Any = agent.policy
        # A policy that stops half of the time would hardly ever live to see an attack.
        policy.action_net.bias.data[CONTINUE] = 3.0
        return agent, [*policy.mlp_extractor.policy_net, policy.action_net]
