"""The vectorised detection environment in the form that Stable-Baselines3 expects."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from hubsec.envs.detection import DetectionVectorEnv, DetectionVectorEnvV1


class DetectionVecEnv(VecEnv):
    """Copies of a detection environment for Stable-Baselines3, stepped as arrays.

    Parameters
    ----------
    num_envs : int
        The number of copies. They draw their episodes from one seeded stream.
    **keywords
        Those of `hubsec/Detection-v0`; or `observation="meters"` and those of `Detection-v1`.

    Examples
    --------
    >>> env = hubsec.DetectionVecEnv(4, environment="single-hub", observation="meters")
    >>> env.reset().shape
    (4, 89)
    """

    def __init__(self, num_envs: int = 1, **keywords: Any) -> None:
        kind = DetectionVectorEnv
        if keywords.get("observation") == "meters":
            kind = DetectionVectorEnvV1
            del keywords["observation"]
        self.envs = envs = kind(num_envs, AutoresetMode.SAME_STEP, **keywords)
        super().__init__(num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        if self._seeds[0] is not None:
            self.envs.generators = [np.random.default_rng(self._seeds[0])] * self.num_envs
        self._reset_seeds()
        self._reset_options()
        return self.envs.reset()[0]

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, stopped, truncated, info = self.envs.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for k in np.flatnonzero(stopped | truncated):
            infos[k] = {
                "delay": int(info["final_info"]["delay"][k]),
                "false_alarm": bool(info["final_info"]["false_alarm"][k]),
                "terminal_observation": info["final_obs"][k],
                "TimeLimit.truncated": bool(truncated[k]),
            }
        return observations, rewards.astype(np.float32), stopped | truncated, infos

    def get_images(self) -> list[Any]:
        """One picture for each copy, if `render_mode` is "rgb_array"."""
        return list(self.envs.render())

    def close(self) -> None:
        self.envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.envs, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        result = getattr(self.envs, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class Preprocessed(VecEnvWrapper):
    """Passes observations through `function`, whose results are at most `limit` in size.

    The end of an episode counts as final, as short excerpts have no future worth estimating.
    """

    def __init__(self, env: VecEnv, function: Callable[[Any], Any], limit: float) -> None:
        super().__init__(env, spaces.Box(-limit, limit, env.observation_space.shape, np.float32))
        self._function = function

    def reset(self) -> Any:
        return self._function(self.venv.reset())

    def step_wait(self) -> Any:
        observations, rewards, ended, _ = self.venv.step_wait()
        return self._function(observations), rewards, ended, [{} for _ in ended]
