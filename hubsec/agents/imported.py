"""A user's trained Stable-Baselines3 model as a detector. Only its numbers are kept."""

import sys
from functools import partial
from typing import Any, Literal

import numpy as np

from hubsec.agents import torch_modules
from hubsec.agents.inspection import normalisation_of, view_of
from hubsec.agents.scores import margin
from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import Evidence
from hubsec.detectors.leaders import Leaders
from hubsec.detectors.training import Training
from hubsec.envs.episodes import CONTINUE, STOP
from hubsec.envs.observation import Observation, Quantiser, View
from hubsec.errors import InputError, located
from hubsec.support import Floats, Memory, generator
from hubsec.system.definition import Definition

_BY_HAND = "write a hubsec.Detector whose judge passes hubsec.observe(evidence) to the agent"
_BATCH = 256  # states, each of which becomes a row as long as there are states


def is_agent(candidate: object) -> bool:
    """Whether it is a Stable-Baselines3 model. Asking does not load that library."""
    module = sys.modules.get("stable_baselines3.common.base_class")
    return module is not None and isinstance(candidate, module.BaseAlgorithm)


def _own_preference(policy: Any, inputs: Any) -> Floats:
    """How much the torch policy prefers stopping: a difference of values, or the log odds."""
    import torch

    was_training = policy.training
    policy.set_training_mode(False)
    try:
        with torch.no_grad():
            tensor = torch.as_tensor(inputs, device=policy.device)
            if hasattr(policy, "q_net"):
                values = policy.q_net(tensor)
            else:
                values = policy.get_distribution(tensor).distribution.logits
    finally:
        policy.set_training_mode(was_training)
    return np.asarray((values[:, STOP] - values[:, CONTINUE]).cpu().numpy(), dtype=float)


def _copied_preference(copy: dict[str, Any], seen: Floats) -> Floats:
    if norm := copy.get("normalisation"):
        seen = np.clip((seen - norm["mean"]) / norm["deviation"], -norm["limit"], norm["limit"])
    values = torch_modules.run(copy["network"], seen)
    return values[:, STOP] - values[:, CONTINUE]


def _network(policy: Any, view: View) -> list[list[Any]]:
    """The modules from observation to action, once they are seen to give the policy's numbers."""
    if hasattr(policy, "q_net"):
        extractor, modules = policy.q_net.features_extractor, list(policy.q_net.q_net)
    else:
        extractor = policy.pi_features_extractor
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    if (name := type(extractor).__name__) != "FlattenExtractor":
        raise InputError(f"it has a features extractor of its own, {name}")
    network, space = torch_modules.describe(modules), view.space()
    rows = generator(0, "probe").uniform(-1, 2, (64, *(space.shape or ()))).astype(np.float32)
    own, copied = _own_preference(policy, rows), _copied_preference({"network": network}, rows)
    if not np.allclose(own, copied, rtol=1e-3, atol=1e-4 * max(np.abs(own).max(), 1.0)):
        raise InputError("its policy computes something other than its layers in turn")
    return network


def _copy(agent: Any, view: View, vouched: bool) -> dict[str, Any]:
    """All that it takes to repeat the agent's choices."""
    from stable_baselines3.common.policies import ActorCriticPolicy
    from stable_baselines3.dqn.policies import DQNPolicy

    policy = agent.policy
    if not isinstance(policy, ActorCriticPolicy | DQNPolicy) or hasattr(policy, "lstm_actor"):
        raise InputError(f"its policy is not that of A2C, PPO or DQN; {_BY_HAND}")
    if not all(weights.isfinite().all() for weights in policy.parameters()):
        raise InputError("its weights are not all finite, so its training has diverged")
    if view.observation == "quantised":
        states = np.arange(view.quantiser.states)
        batches = np.array_split(states, 1 + len(states) // _BATCH)
        return {"table": np.concatenate([_own_preference(policy, each) for each in batches])}
    normalisation = normalisation_of(agent, view, vouched)
    try:
        return {"network": _network(policy, view), "normalisation": normalisation}
    except (InputError, AttributeError, TypeError) as error:
        raise InputError(f"{error}; {_BY_HAND}") from None


class ImportedAgent(Detector):
    """Scores rows with a copy of an agent that was trained in a detection environment.

    Fitting leaves the agent as it is, and sets the residual model and the threshold.
    """

    name = "agent"

    class Settings(Definition):
        """All are read from the agent. Naming `observation` vouches that it saw just that.

        `score` is the agent's preference for stopping, or the margin by which the evidence could
        shrink before it would wait. A DQN's values level off under attack, so it gets the margin.
        """

        observation: Observation | None = None
        quantiser: Quantiser | None = None
        score: Literal["preference", "margin"] | None = None

    def __init__(self, agent: Any = None, **settings: Any) -> None:
        self._learned: dict[str, Any] = {}
        super().__init__(**settings)
        if agent is None:  # it is being loaded
            return
        self.label, given = type(agent).__name__, self.settings
        with located(self.label):
            view = view_of(agent, given.observation, given.quantiser)
            self.learned = {"agent": _copy(agent, view, given.observation is not None)}
            by_state = view.observation == "quantised"
            if by_state and given.score == "margin":
                raise InputError('score is "margin", but quantised states cannot be scaled')
        by_values = hasattr(agent.policy, "q_net") and not by_state
        self.settings = given.replace(
            observation=view.observation,
            quantiser=view.quantiser if by_state else None,
            score=given.score or ("margin" if by_values else "preference"),
        )

    @property
    def learned(self) -> dict[str, Any]:
        return self._learned

    @learned.setter
    def learned(self, value: dict[str, Any]) -> None:
        """Fitting begins by emptying this, but the agent could not be learned again."""
        self._learned = {k: v for k, v in self._learned.items() if k == "agent"} | value

    def learn(self, training: Training) -> None:
        if "agent" not in self.learned:
            raise InputError("pass a trained Stable-Baselines3 model to hubsec.make_detector")
        self.adapt(training)

    def adapt(self, training: Training) -> None:
        if self.settings.observation == "meters":
            self.learned["leaders"] = Leaders.of(training.model).stored()

    def _sight(self) -> tuple[View, Leaders | None]:
        view = View.of(self.settings.observation, self.settings.quantiser)
        by_meter = view.observation == "meters"
        return view, Leaders.restore(self.learned["leaders"]) if by_meter else None

    def begin(self, width: int) -> Memory:
        view, leaders = self._sight()
        return view.start(leaders)

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        (view, leaders), agent = self._sight(), self.learned["agent"]
        seen = view.follow(evidence, leaders, memory)
        if view.observation == "quantised":
            return np.asarray(agent["table"].reshape(view.quantiser.states)[seen])
        prefers = partial(_copied_preference, agent)
        return margin(prefers, seen) if self.settings.score == "margin" else prefers(seen)
