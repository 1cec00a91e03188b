"""Training the network in torch.

The alarm output is a logistic regression of falsified meters against sound ones, so it learns
their likelihood ratio. A threshold lies among the rarest attack-free rows, so each round looks
through the attack-free data again for those that the network now finds most suspicious.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from hubsec.detectors.network import forward, layers_of, one_thread
from hubsec.detectors.rules.neural.examples import Attacked, Importance, Sound
from hubsec.detectors.rules.neural.filters import FEATURES
from hubsec.support import Floats, track

ALARM, SUSPECT = 0, 1  # the network's two outputs for each meter, as log odds

# For each round: what an attack-free row counts for against a falsified meter's.
_CAUTION = (1.0, 30.0, 100.0)
_BATCH = 512
_RATE = 0.004
_DECAY = 0.01
_CLEARED = 5.0  # log odds
_CLEARING, _NAMING = 1.0, 0.3  # what these count for beside the alarm


@one_thread()
def fit_network(
    attacked: Attacked,
    find_sound: Callable[[Importance], Sound],
    hidden: tuple[int, ...],
    updates: int,
    rng: np.random.Generator,
) -> list[Floats]:
    """Return the trained layers. `find_sound` draws from the attack-free data."""
    import torch

    network = _untrained((FEATURES, *hidden, 2), rng)
    importance: Importance = _by_size
    for caution in _CAUTION:
        sound = find_sound(importance)
        optimiser = torch.optim.AdamW(network.parameters(), _RATE, weight_decay=_DECAY, fused=True)
        steps = max(updates // len(_CAUTION), 1)
        for step in track(range(steps), "Training neural"):
            optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / 100, 1 - step / steps)
            optimiser.zero_grad()
            _loss(network, attacked, sound, caution, rng).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step()
        layers = layers_of(network)
        importance = _by_odds(layers)
    return layers


def _untrained(sizes: tuple[int, ...], rng: np.random.Generator) -> Any:
    """Linear layers with ReLU between. Their weights come from `rng`, not from torch's own."""
    import torch

    modules = []
    for inputs, outputs in pairwise(sizes):
        layer = torch.nn.utils.skip_init(torch.nn.Linear, inputs, outputs)
        for values in layer.parameters():
            values.data[:] = torch.from_numpy(rng.uniform(-1, 1, values.shape) / inputs**0.5)
        modules += [layer, torch.nn.ReLU()]
    return torch.nn.Sequential(*modules[:-1])


def _by_size(features: Floats) -> Floats:
    """Before anything is learned, the meters with the largest features are the hard ones."""
    return np.asarray(np.clip(np.abs(features).max(axis=1), 0.5, 1.5) ** 6)


def _by_odds(layers: list[Floats]) -> Importance:
    """The root of the odds, which also keeps some meters that the network may be wrong about."""
    return lambda features: np.exp(np.clip(forward(layers, features)[:, ALARM], -12.0, 2.0) / 2)


def _loss(
    network: Any, attacked: Attacked, sound: Sound, caution: float, rng: np.random.Generator
) -> Any:
    """Logistic losses on one batch: to raise the alarm, to clear it, and to name the meter."""
    import torch
    from torch.nn.functional import softplus

    def drawn(count: int, size: int) -> Any:
        return rng.integers(count, size=size) if count else np.zeros(0, np.int64)

    chosen = drawn(len(sound.features), _BATCH)
    sizes = _BATCH, _BATCH // 4, _BATCH // 4
    parts = [each[drawn(len(each), size)] for each, size in zip(attacked, sizes, strict=True)]
    parts.append(sound.features[chosen])
    found = network(torch.from_numpy(np.concatenate(parts)))
    falsified, bystanders, recovered, clean = found.split([len(part) for part in parts])
    weights = torch.from_numpy((sound.weights[chosen] * len(sound.weights)).astype(np.float32))
    alarm = softplus(-falsified[:, ALARM]).sum()
    alarm = alarm + caution * (weights * softplus(clean[:, ALARM])).sum()
    # Once an attack is over, the odds need only fall well below any threshold.
    clearing = softplus(recovered[:, ALARM] - _CLEARED).sum()
    naming = softplus(-falsified[:, SUSPECT]).sum() + 4 * softplus(bystanders[:, SUSPECT]).sum()
    return (alarm + _CLEARING * clearing + _NAMING * naming) / _BATCH
