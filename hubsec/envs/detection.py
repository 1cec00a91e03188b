"""Attack detection as a POMDP (Eq. 27, 28 of Alnowibet et al. 2021)."""

from typing import Any, ClassVar, Literal, TypeAlias, get_args

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from hubsec.detectors.evidence import FEATURE_RANGE, FEATURES
from hubsec.detectors.network import FEATURE_SCALE
from hubsec.detectors.training import EPISODE, Examples, Training
from hubsec.envs.environment import EnvironmentLike, load_environment
from hubsec.envs.observation import Quantiser
from hubsec.errors import InputError, choose
from hubsec.support import Bools, Floats, Ints

Observation: TypeAlias = Literal["quantised", "continuous"]

CONTINUE, STOP = 0, 1
_NEAR = 8


def first_sample(onset: Any, draw: Any, length: int) -> Any:
    """Where an episode begins, given a uniform `draw`: half at 0, half around the onset.

    Late onsets alone teach an agent too little about attacks, and immediate ones alone make it
    forget the cost of a false stop.
    """
    near = onset + np.floor((4 * draw - 3) * _NEAR).astype(np.int64)
    return np.where(draw < 0.5, 0, np.clip(near, 0, length - 2))


class _Episodes:
    """The episodes and spaces that the plain and the vectorised environment share."""

    def __init__(
        self,
        environment: EnvironmentLike | Training | Examples = "smart-island",
        observation: Observation = "quantised",
        delay_cost: float = 0.2,
        quantiser: Quantiser | None = None,
        horizon: int = EPISODE,
    ) -> None:
        choose("observation", observation, get_args(Observation))
        if not 0 < delay_cost < np.inf or not 4 <= horizon <= 1_000_000:
            raise InputError("delay_cost must be above 0, and horizon from 4 to 1,000,000 samples")
        self.delay_cost, self.length = float(delay_cost), horizon
        self._quantiser = (quantiser or Quantiser()) if observation == "quantised" else None
        self.space: spaces.Space[Any]
        if self._quantiser:
            self.space = spaces.Discrete(self._quantiser.states)
        else:
            low, high = (end / FEATURE_SCALE for end in FEATURE_RANGE)
            self.space = spaces.Box(low, high, (len(FEATURES),), np.float32)
        if not isinstance(environment, Training | Examples):
            environment = load_environment(environment).training()
        self._source = environment
        if isinstance(environment, Examples):
            self._seen, self.length = (
                self._observed(environment.features),
                environment.features.shape[1],
            )

    def _observed(self, features: Floats) -> Any:
        if self._quantiser:
            return self._quantiser.encode(features)
        return (features / FEATURE_SCALE).astype(np.float32)

    def draw(self, rng: np.random.Generator) -> tuple[Any, int, int]:
        """Return an episode's observations, its onset, and its first sample."""
        which, where = rng.random(2)
        if isinstance(self._source, Examples):
            index = int(which * len(self._source))
            seen, onset = self._seen[index], int(self._source.onsets[index])
        else:
            features, onset = self._source.episode(
                np.random.default_rng(rng.integers(2**63)), self.length
            )
            seen = self._observed(features)
        return seen, onset, int(first_sample(onset, where, self.length))


class DetectionEnv(gymnasium.Env[Any, Any]):
    """`hubsec/Detection-v0`: watch the residuals, and stop as soon as an attack has begun.

    The hidden state is before or after the onset. Action 0 continues and 1 stops. A false stop
    earns -1, and each step continued under attack `-delay_cost`. The `environment` is simulated
    anew for each episode, unless it is a bank of `Examples`. The onset is told only at the end.
    """

    def __init__(
        self,
        environment: EnvironmentLike | Training | Examples = "smart-island",
        observation: Observation = "quantised",
        delay_cost: float = 0.2,
        quantiser: Quantiser | None = None,
        horizon: int = EPISODE,
    ) -> None:
        self._episodes = _Episodes(environment, observation, delay_cost, quantiser, horizon)
        self.observation_space, self.action_space = self._episodes.space, spaces.Discrete(2)
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._seen, self._onset, self._now = self._episodes.draw(self.np_random)
        self._running = True
        return self._seen[self._now].copy(), {}

    @property
    def under_attack(self) -> bool:
        """The hidden state. A trainer may use it to steer exploration; an agent must not."""
        return self._now >= self._onset

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gymnasium.error.ResetNeeded("the episode is over; call reset")
        if action not in (CONTINUE, STOP):
            raise InputError(f"the action is {action!r}, but must be 0 (continue) or 1 (stop)")
        delay, stopped = self._now - self._onset, bool(action == STOP)
        reward = -float(delay < 0) if stopped else -self._episodes.delay_cost * (delay >= 0)
        self._now += not stopped
        truncated = not stopped and self._now == self._episodes.length - 1
        self._running = not (stopped or truncated)
        info = {} if self._running else {"delay": delay, "false_alarm": stopped and delay < 0}
        return self._seen[self._now].copy(), reward, stopped, truncated, info


class DetectionVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `DetectionEnv`, stepped as arrays, with the same keywords.

    An episode that ends restarts in the same step; its last observation is `info["final_obs"]`.
    """

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.SAME_STEP}  # type: ignore[misc]

    def __init__(self, num_envs: int = 1, **keywords: Any) -> None:
        if num_envs < 1:
            raise InputError(f"num_envs is {num_envs}, but must be at least 1")
        self._episodes, self.num_envs = _Episodes(**keywords), num_envs
        space = self.single_observation_space = self._episodes.space
        self.single_action_space = spaces.Discrete(2)
        self.observation_space = batch_space(space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._seen = np.zeros((num_envs, self._episodes.length, *(space.shape or ())), space.dtype)
        self._onset, self._now = np.zeros((2, num_envs), dtype=np.int64)
        self._all = np.arange(num_envs)

    def _restart(self, which: Ints) -> None:
        for k in which:
            self._seen[k], self._onset[k], self._now[k] = self._episodes.draw(self.np_random)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._restart(self._all)
        return self._seen[self._all, self._now], {}

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        stopped, attacked = np.asarray(actions) == STOP, self._now >= self._onset
        rewards = np.where(stopped, -1.0 * ~attacked, -self._episodes.delay_cost * attacked)
        self._now += ~stopped
        truncated = ~stopped & (self._now == self._episodes.length - 1)
        info = {}
        if (ended := stopped | truncated).any():
            info = {"final_obs": self._seen[self._all, self._now], "_final_obs": ended}
            self._restart(np.flatnonzero(ended))
        return self._seen[self._all, self._now], rewards, stopped, truncated, info
