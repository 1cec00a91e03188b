"""A sequence of torch modules as plain data, and the same arithmetic in NumPy."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from hubsec.errors import InputError
from hubsec.support import Floats

_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805


def _elu(x: Floats, alpha: float) -> Any:
    return np.where(x > 0, x, alpha * np.expm1(np.minimum(x, 0)))


def _gelu(x: Floats, approximate: str) -> Any:
    if approximate == "tanh":
        return x * (1 + np.tanh(np.sqrt(2 / np.pi) * (x + 0.044715 * x**3))) / 2
    return x * ndtr(x)


def _softplus(x: Floats, beta: float, threshold: float) -> Any:
    return np.where(beta * x > threshold, x, np.logaddexp(0, beta * x) / beta)


def _softmax(x: Floats) -> Any:
    return np.exp(x - np.logaddexp.reduce(x, axis=1, keepdims=True))


# By the name of its class in torch.nn: the attributes to keep, and the function that takes them.
_MODULES: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Linear": (("weight", "bias"), lambda x, w, b: x @ w.T + (0.0 if b is None else b)),
    "Identity": ((), lambda x: x),
    "ReLU": ((), lambda x: np.maximum(x, 0)),
    "ReLU6": ((), lambda x: np.clip(x, 0, 6)),
    "LeakyReLU": (("negative_slope",), lambda x, slope: np.where(x > 0, x, slope * x)),
    "PReLU": (("weight",), lambda x, slope: np.where(x > 0, x, slope * x)),
    "RReLU": (("lower", "upper"), lambda x, a, b: np.where(x > 0, x, (a + b) / 2 * x)),
    "ELU": (("alpha",), _elu),
    "CELU": (("alpha",), lambda x, alpha: alpha * _elu(x / alpha, 1.0)),
    "SELU": ((), lambda x: _SELU_SCALE * _elu(x, _SELU_ALPHA)),
    "GELU": (("approximate",), _gelu),
    "SiLU": ((), lambda x: x * expit(x)),
    "Mish": ((), lambda x: x * np.tanh(np.logaddexp(0, x))),
    "Softplus": (("beta", "threshold"), _softplus),
    "Tanh": ((), np.tanh),
    "Sigmoid": ((), expit),
    "LogSigmoid": ((), lambda x: -np.logaddexp(0, -x)),
    "Softsign": ((), lambda x: x / (1 + np.abs(x))),
    "Softmax": ((), _softmax),
    "Hardtanh": (("min_val", "max_val"), np.clip),
    "Hardsigmoid": ((), lambda x: np.clip(x / 6 + 0.5, 0, 1)),
    "Hardswish": ((), lambda x: x * np.clip(x / 6 + 0.5, 0, 1)),
    "Tanhshrink": ((), lambda x: x - np.tanh(x)),
    "Softshrink": (("lambd",), lambda x, width: x - np.clip(x, -width, width)),
    "Hardshrink": (("lambd",), lambda x, width: x * (np.abs(x) > width)),
}


def describe(modules: Iterable[Any]) -> list[list[Any]]:
    """Each module's name, followed by copies of the numbers that it needs."""
    steps = []
    for module in modules:
        if (name := type(module).__name__) not in _MODULES:
            raise InputError(f"its network has a {name}, which hubsec cannot store")
        values = (getattr(module, key) for key in _MODULES[name][0])
        arrays = (v.detach().cpu().numpy().copy() if hasattr(v, "detach") else v for v in values)
        steps.append([name, *arrays])
    return steps


def run(steps: list[list[Any]], inputs: Floats) -> Floats:
    """Pass rows through what `describe` gave, in double precision."""
    values = inputs.astype(float)
    for name, *arguments in steps:
        values = _MODULES[name][1](values, *arguments)
    return values
