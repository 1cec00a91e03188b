"""An operator for `hubsec/Operator-v0` that learns by imitating the optimiser."""

from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from hubsec.agents.deep import contained
from hubsec.detectors.network import forward, layers_of
from hubsec.envs.operator import OperatorEnv
from hubsec.errors import InputError
from hubsec.formats.archive import read_archive, shaped, write_archive
from hubsec.formats.files import PathLike
from hubsec.support import Floats, generator, track

_HIDDEN = (64, 64)
_MOST_KNOTS = 48
_UPDATES, _BATCH, _LEARNING_RATE = 600, 128, 0.005
_LESSON = 4  # episodes between two fits
_LEAST_SCALE = 0.2  # an entry that hardly moves is mostly meter noise, and is not blown up


def _inputs(observations: Floats, mean: Floats, scale: Floats, knots: int) -> Floats:
    """The scaled observations, and how near the time of day is to each of `knots` even times."""
    nearness = np.maximum(1 - np.abs(observations[..., :1] * knots - np.arange(knots)), 0.0)
    return np.concatenate([(observations - mean) / scale, nearness], axis=-1)


@dataclass(frozen=True, eq=False)
class TrainedOperator:
    """A small network from an observation of `hubsec/Operator-v0` to an action. Call it with one.

    Attributes
    ----------
    observation_names, action_names : tuple of str
        Those of the environment that it was trained in.

    Examples
    --------
    >>> import gymnasium
    >>> operator = hubsec.train_operator("single-hub", episodes=1)
    >>> observation, info = gymnasium.make("hubsec/Operator-v0", environment="single-hub").reset()
    >>> operator(observation).shape
    (3,)
    """

    observation_names: tuple[str, ...]
    action_names: tuple[str, ...]
    _mean: Floats
    _scale: Floats
    _knots: int
    _layers: list[Floats]

    def __call__(self, observation: Any) -> Floats:
        seen = np.asarray(observation, dtype=float)
        if seen.shape[-1:] != self._mean.shape or not np.isfinite(seen).all():
            raise InputError(f"the observation must hold {len(self._mean)} finite numbers")
        wanted = forward(self._layers, _inputs(seen, self._mean, self._scale, self._knots))
        return np.clip(wanted, -1.0, 1.0).astype(np.float32)

    def save(self, path: PathLike) -> None:
        """Write a versioned archive that holds data only.

        Parameters
        ----------
        path : str or Path
            The file, which `load_operator` reads.
        """
        write_archive(path, "operator", {k.lstrip("_"): v for k, v in asdict(self).items()})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote, as `load_operator` does.

        Parameters
        ----------
        path : str or Path
            The file.
        """
        with read_archive(path, "operator") as stored:
            seen = tuple(map(str, stored["observation_names"]))
            actions = tuple(map(str, stored["action_names"]))
            mean, scale = (shaped(stored[key], len(seen)) for key in ("mean", "scale"))
            knots, layers = int(stored["knots"]), [shaped(w, -1, -1) for w in stored["layers"]]
            widths = [len(seen) + knots, *(layer.shape[1] for layer in layers)]
            inputs = [len(layer) - 1 for layer in layers]  # a layer's last row is its bias
            fits = inputs == widths[:-1] and widths[-1] == len(actions)
            if not (layers and fits and knots > 0 and (scale > 0).all()):
                raise ValueError("the network's sizes do not fit")
            return cls(seen, actions, mean, scale, knots, layers)


def _fitted(env: OperatorEnv, seen: Floats, actions: Floats, seed: int) -> TrainedOperator:
    """Fit the network to the optimiser's actions at the observations `seen`."""
    import torch

    mean, scale = seen.mean(axis=0), np.maximum(seen.std(axis=0), _LEAST_SCALE)
    knots = min(env.steps, _MOST_KNOTS)
    inputs = torch.as_tensor(_inputs(seen, mean, scale, knots), dtype=torch.float32)
    targets = torch.as_tensor(actions, dtype=torch.float32)
    with contained():
        torch.manual_seed(seed)
        sizes = inputs.shape[1], *_HIDDEN, targets.shape[1]
        modules = [m for pair in pairwise(sizes) for m in (torch.nn.Linear(*pair), torch.nn.ReLU())]
        network = torch.nn.Sequential(*modules[:-1])
        optimiser = torch.optim.Adam(network.parameters(), _LEARNING_RATE)
        slowing = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _UPDATES)
        for _ in range(_UPDATES):
            rows = torch.randint(len(inputs), (_BATCH,))
            wanted, target = network(inputs[rows]), targets[rows]
            # Actions are clipped, so going beyond a limit that the optimiser is at is no error.
            beyond = (target.abs() > 0.999) & (wanted * target > 1)
            optimiser.zero_grad()
            loss = torch.nn.functional.huber_loss(wanted.where(~beyond, target), target, delta=0.2)
            loss.backward()
            optimiser.step()
            slowing.step()
    layers = [layer.astype(float) for layer in layers_of(network)]
    return TrainedOperator(env.observation_names, env.action_names, mean, scale, knots, layers)


def imitate(env: OperatorEnv, episodes: int, seed: int) -> TrainedOperator:
    """Learn the optimiser's actions by data set aggregation (DAgger).

    The optimiser runs the first episodes. The agent runs the later ones, and is told at each step
    what the optimiser would do, so it also learns the states that its own errors lead to.
    """
    rng, days = generator(seed, "operator"), env.days.training
    operator, seen, actions = None, [], []
    for episode in track(range(episodes), "Training the operator"):
        options = {"day": days[episode % len(days)], "attacked": episode % 2 == 1}
        observation, info = env.reset(seed=int(rng.integers(2**31)), options=options)
        while not info:
            seen.append(observation)
            actions.append(env.optimal_action())
            observation, _, _, _, info = env.step(
                operator(observation) if operator else actions[-1]
            )
        if (episode + 1) % _LESSON == 0 or episode + 1 == episodes:
            lessons = np.array(seen, dtype=float), np.array(actions)
            operator = _fitted(env, *lessons, int(rng.integers(2**31)))
    assert operator
    return operator
