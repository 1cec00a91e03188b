"""The vectorised detection environment in the form that Stable-Baselines3 expects."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from hubsec.envs.detection import DetectionVectorEnv


class DetectionVecEnv(VecEnv):
    """`DetectionVectorEnv` as a `VecEnv`, with the same arguments."""

    def __init__(self, num_envs: int = 1, **keywords: Any) -> None:
        self.envs = envs = DetectionVectorEnv(num_envs, **keywords)
        super().__init__(num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        observations, _ = self.envs.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, stopped, truncated, info = self.envs.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for k in np.flatnonzero(stopped | truncated):
            infos[k] = {
                "terminal_observation": info["final_obs"][k],
                "TimeLimit.truncated": truncated[k],
            }
        return observations, rewards.astype(np.float32), stopped | truncated, infos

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
