"""Attack detection as a POMDP (Eq. 27, 28 of Alnowibet et al. 2021)."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from hubsec.detectors.training import EPISODE
from hubsec.envs.episodes import CONTINUE, STOP, Episodes, Source
from hubsec.envs.observation import Observation, QuantiserLike, View
from hubsec.envs.rendering import METADATA, checked_mode, frame
from hubsec.errors import InputError, choose
from hubsec.support import Bools, Floats


def _wrong_action(action: Any) -> InputError:
    return InputError(f"the action is {action!r}, but must be 0 (continue) or 1 (stop)")


class _Stopping(gymnasium.Env[Any, Any]):
    """One episode after another, in each of which the agent continues until it stops."""

    metadata = METADATA

    def __init__(self, episodes: Episodes, render_mode: str | None) -> None:
        self.episodes, self.render_mode = episodes, checked_mode(render_mode)
        self.observation_space, self.action_space = episodes.space, spaces.Discrete(2)
        self._running = False
        self._seen: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._seen, self._onset, self._now = self.episodes.draw(self.np_random)
        self._running = True
        return self._seen[self._now].copy(), {}

    @property
    def under_attack(self) -> bool:
        """The hidden state. A trainer may use it to steer exploration; an agent must not."""
        return self._now >= self._onset

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gymnasium.error.ResetNeeded("the episode is over; call reset")
        if getattr(action, "size", 1) != 1 or action not in (CONTINUE, STOP):
            raise _wrong_action(action)
        delay, stopped = self._now - self._onset, bool(action == STOP)
        reward = -float(delay < 0) if stopped else -self.episodes.delay_cost * (delay >= 0)
        self._now += not stopped
        truncated = not stopped and self._now == self.episodes.length - 1
        self._running = not (stopped or truncated)
        info = {} if self._running else {"delay": delay, "false_alarm": stopped and delay < 0}
        return self._seen[self._now].copy(), reward, stopped, truncated, info

    def render(self) -> Any:
        if self._seen is None:
            raise gymnasium.error.ResetNeeded("there is no episode yet; call reset")
        return frame(self.render_mode, self._seen, self._now, self._onset, self.observation_space)


class DetectionEnv(_Stopping):
    """`hubsec/Detection-v0`: watch the residuals, and stop as soon as an attack has begun.

    The hidden state is before or after the onset. Action 0 continues and 1 stops. A false stop
    earns -1, and each step continued under attack `-delay_cost`. The `environment` is simulated
    anew for each episode, unless it is a bank of `Examples`. The onset is told only at the end.
    """

    def __init__(
        self,
        environment: Source = "smart-island",
        observation: Observation = "quantised",
        delay_cost: float = 0.2,
        quantiser: QuantiserLike = None,
        horizon: int = EPISODE,
        render_mode: str | None = None,
    ) -> None:
        if observation == "meters":
            raise InputError('the observation "meters" is that of hubsec/Detection-v1')
        view = View.of(observation, quantiser)
        super().__init__(Episodes(environment, view, delay_cost, horizon), render_mode)


class DetectionEnvV1(_Stopping):
    """`hubsec/Detection-v1`: the same task, seen through the leading meters' own evidence.

    With `jitter`, each input of an episode is multiplied by a gain of that deviation around 1,
    so that an agent cannot learn a bank's rare rows by heart.
    """

    def __init__(
        self,
        environment: Source = "smart-island",
        delay_cost: float = 0.02,
        horizon: int = 2 * EPISODE,
        jitter: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        episodes = Episodes(environment, View.of("meters"), delay_cost, horizon, jitter)
        super().__init__(episodes, render_mode)


class DetectionVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `DetectionEnv`, stepped as arrays, with the same keywords.

    It gives the results of Gymnasium's `SyncVectorEnv` with the same `autoreset_mode`. By default
    an episode that ends restarts in the same step; its last observation is `info["final_obs"]`.
    """

    metadata: dict[str, Any] = METADATA | {"autoreset_mode": AutoresetMode.SAME_STEP}
    _single: ClassVar[Any] = DetectionEnv

    def __init__(
        self, num_envs: int = 1, autoreset_mode: AutoresetMode | str | None = None, **keywords: Any
    ) -> None:
        if not isinstance(num_envs, int | np.integer) or num_envs < 1:
            raise InputError(f"num_envs is {num_envs!r}, but must be a whole number from 1")
        mode = autoreset_mode or type(self).metadata["autoreset_mode"]
        name = mode.value if isinstance(mode, AutoresetMode) else mode
        choose("autoreset_mode", name, (each.value for each in AutoresetMode))
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = type(self).metadata | {"autoreset_mode": self.autoreset_mode}
        single = self._single(**keywords)
        self.num_envs: int = int(num_envs)
        self.render_mode = single.render_mode
        self._episodes: Episodes = single.episodes
        space = self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._seen = np.zeros((num_envs, self._episodes.length, *space.shape), space.dtype)
        self._onset, self._now = np.zeros((2, num_envs), dtype=np.int64)
        self._begun, self._ended = np.zeros((2, num_envs), dtype=bool)
        self._all = np.arange(num_envs)
        self.generators = [seeding.np_random()[0] for _ in range(num_envs)]  # one for each copy

    def _restart(self, which: Bools) -> None:
        for k in np.flatnonzero(which):
            self._seen[k], self._onset[k], self._now[k] = self._episodes.draw(self.generators[k])
        self._begun, self._ended = self._begun | which, self._ended & ~which

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Restart all copies, or those in `options["reset_mask"]`. Copy `k` gets `seed + k`."""
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not mask.any():
            raise InputError(
                f"reset_mask must hold {self.num_envs} booleans, not all of them false"
            )
        seeds: Any = [None] * self.num_envs if seed is None else seed
        if isinstance(seeds, Integral):
            seeds = range(int(seeds), int(seeds) + self.num_envs)
        if np.shape(seeds) != (self.num_envs,) or not all(
            each is None or (isinstance(each, Integral) and int(each) >= 0) for each in seeds
        ):
            raise InputError(f"seed must be a whole number from 0, or a list of {self.num_envs}")
        super().reset(seed=None if seeds[0] is None else int(seeds[0]))
        for k in np.flatnonzero(mask):
            if seeds[k] is not None:
                self.generators[k] = seeding.np_random(int(seeds[k]))[0]
        self._restart(mask)
        return self._seen[self._all, self._now], {}

    def _stops(self, actions: Any) -> Bools:
        """Which copies stop, if they may all be stepped with these actions."""
        waiting = self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any()
        if waiting or not self._begun.all():
            raise gymnasium.error.ResetNeeded("an episode is over, or has not begun; call reset")
        actions = np.asarray(actions)
        if actions.shape != (self.num_envs,):
            raise InputError(f"the actions have the shape {actions.shape}, not ({self.num_envs},)")
        if (wrong := (actions != CONTINUE) & (actions != STOP)).any():
            raise _wrong_action(actions[wrong][0])
        return np.asarray(actions == STOP)

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        # An episode that ended in the last step, and has not been restarted, ignores its action.
        stopped, running = self._stops(actions) & ~self._ended, ~self._ended
        delay = self._now - self._onset
        false_alarm, late = stopped & (delay < 0), running & ~stopped & (delay >= 0)
        rewards = np.zeros(self.num_envs)
        rewards[false_alarm] = -1.0
        rewards[late] = -self._episodes.delay_cost
        self._now += running & ~stopped
        truncated = running & ~stopped & (self._now == self._episodes.length - 1)
        self._restart(~running)
        ended, info = stopped | truncated, dict[str, Any]()
        self._ended = ended.copy()
        if ended.any():
            info = {"delay": delay * ended, "false_alarm": false_alarm}
            info |= {f"_{key}": ended.copy() for key in info}
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                info = {
                    "final_obs": self._seen[self._all, self._now],
                    "_final_obs": ended,
                    "final_info": info,
                    "_final_info": ended.copy(),
                }
                self._restart(ended)
        return self._seen[self._all, self._now], rewards, stopped, truncated, info

    def render(self) -> tuple[Any, ...]:
        episodes = zip(self._seen, self._now, self._onset, strict=True)
        space = self.single_observation_space
        return tuple(frame(self.render_mode, *episode, space) for episode in episodes)


class DetectionVectorEnvV1(DetectionVectorEnv):
    """The same for `DetectionEnvV1`, with Gymnasium's default: a restart takes the next step."""

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    _single = DetectionEnvV1
