"""Finds out what a Stable-Baselines3 model saw in training. What cannot be repeated is refused."""

from collections.abc import Iterator
from typing import Any, get_args

import gymnasium
import numpy as np
from gymnasium import spaces

from hubsec.detectors.leaders import INPUTS, LEADERS
from hubsec.envs.observation import TAG, Observation, Quantiser, View
from hubsec.errors import InputError

# Wrappers that leave observations and actions alone. Those of `VecNormalize` are repeated.
_HARMLESS = {
    *("Monitor", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "Autoreset"),
    *("RecordEpisodeStatistics", "NormalizeReward", "RecordVideo", "RenderCollection"),
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecNormalize"),
}
_SLACK = 1.4  # by which an environment's jitter may upset the order of the leading meters


def _wrappers(env: Any) -> Iterator[str]:
    """The names of the wrappers around an environment, except those of rewards alone."""
    from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper

    while isinstance(env, VecEnvWrapper):
        yield type(env).__name__
        env = env.venv
    if isinstance(env, SubprocVecEnv) and not env.closed:  # it answers only yes or no
        kinds = gymnasium.ObservationWrapper, gymnasium.ActionWrapper
        yield from (kind.__name__ for kind in kinds if any(env.env_is_wrapped(kind)))
    for inner in env.envs if isinstance(env, DummyVecEnv) else ():
        while isinstance(inner, gymnasium.Wrapper):
            if not isinstance(inner, gymnasium.RewardWrapper):
                yield type(inner).__name__
            inner = inner.env


def _quantiser(space: Any, given: Quantiser | None) -> Quantiser:
    """Quantisers with other features or levels can have as many states, so none is assumed."""
    own = Quantiser.parse(getattr(space, TAG)) if hasattr(space, TAG) else given
    if own is None:
        raise InputError(
            "its observation space does not say how it was quantised; pass quantiser= to "
            "hubsec.make_detector, with {} for the default"
        )
    if given is not None and given.model_dump() != own.model_dump():
        raise InputError(f"it was trained with another quantiser: {own.model_dump()}")
    return own


def view_of(agent: Any, observation: str | None, quantiser: Quantiser | None) -> View:
    """The agent's observation. With `observation`, the user vouches for any wrappers."""
    space = agent.observation_space
    if agent.action_space != spaces.Discrete(2):
        raise InputError(f"its actions are {agent.action_space}, not continue and stop")
    unknown = [name for name in _wrappers(agent.get_env()) if name not in _HARMLESS]
    if isinstance(space, spaces.Discrete):
        quantiser = _quantiser(space, quantiser)
    views = (View.of(name, quantiser) for name in get_args(Observation))
    view = next((each for each in views if each.space() == space), None)
    if view is None:
        raise InputError(
            f"it observes {space}, which no detection environment gives. Of the wrappers that "
            "change observations, only VecNormalize is repeated"
        )
    if observation not in (None, view.observation):
        raise InputError(f'observation is "{observation}", but it observes "{view.observation}"')
    if unknown and observation is None:
        raise InputError(
            f"it was trained behind {unknown[0]}, which may change what it sees or does. If that "
            f'changes neither, pass observation="{view.observation}" to hubsec.make_detector'
        )
    return view


def _could_be_raw(seen: Any, view: View) -> bool:
    """Whether rows keep the order that raw observations have, and normalised ones hardly ever."""
    if view.observation == "continuous":
        largest, second, _ = np.split(seen, 3, axis=1)
        return bool((largest >= second).all() and (second >= 0).all())
    names = np.array([name.partition("-")[0] for name in INPUTS])
    for kind in ("first", "other", "scatter"):
        leaders = np.stack([seen[:, names == f"{kind}{k + 1}"] for k in range(LEADERS)])
        sizes = leaders.max(axis=2)
        falling = (_SLACK * sizes[:-1] >= sizes[1:]).all() and (sizes >= 0).all()
        signed = kind == "scatter" or (_SLACK * sizes >= -leaders.min(axis=2)).all()
        if not (falling and signed):
            return False
    return True


def _was_normalised(agent: Any, view: View) -> bool:
    """Whether the last observations, which a model's file holds, show a `VecNormalize`."""
    if not hasattr(agent, "replay_buffer"):  # it keeps the raw ones only behind that wrapper
        return agent._last_original_obs is not None
    return agent._last_obs is not None and not _could_be_raw(agent._last_obs, view)


def normalisation_of(agent: Any, view: View, vouched: bool) -> dict[str, Any] | None:
    """What `VecNormalize` does to the agent's observations, if anything."""
    from stable_baselines3.common.vec_env import unwrap_vec_normalize

    wrapper = agent.get_vec_normalize_env()
    if wrapper is None and not vouched and _was_normalised(agent, view):
        raise InputError(
            "it seems to have been trained behind VecNormalize, whose statistics its file does "
            "not hold; load it with env=VecNormalize.load(FILE, env). If its observations were "
            f'not normalised, pass observation="{view.observation}" to hubsec.make_detector'
        )
    if wrapper is None or not wrapper.norm_obs:
        return None
    if unwrap_vec_normalize(wrapper.venv) is not None:
        raise InputError("it was trained behind more than one VecNormalize")
    return {
        "mean": np.array(wrapper.obs_rms.mean),
        "deviation": np.sqrt(wrapper.obs_rms.var + wrapper.epsilon),
        "limit": float(wrapper.clip_obs),
    }
