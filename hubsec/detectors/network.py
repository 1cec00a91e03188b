"""Small neural networks as plain arrays, so that a stored one runs without torch."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hubsec.optimize.parallel import GLOBAL_GENERATORS
from hubsec.support import Floats


@contextmanager
def one_thread() -> Iterator[None]:
    """Train in torch on one thread, so that the result does not depend on the machine's cores.

    That setting and torch's generator belong to the whole process, so other threads wait.
    """
    import torch

    with GLOBAL_GENERATORS:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)


def layers_of(modules: Iterable[Any]) -> list[Floats]:
    """The weights of the linear torch modules, each with its bias as the last row."""
    linear = [module for module in modules if hasattr(module, "weight")]
    return [np.vstack([m.weight.detach().numpy().T, m.bias.detach().numpy()]) for m in linear]


def forward(layers: list[Floats], inputs: Floats) -> Floats:
    """Run a network with ReLU between its layers."""
    values = inputs @ layers[0][:-1] + layers[0][-1]
    for layer in layers[1:]:
        values = np.maximum(values, 0.0) @ layer[:-1] + layer[-1]
    return np.asarray(values)
