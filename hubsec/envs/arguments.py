"""Checks of what callers hand to the attacker's and the operator's environments."""

import reprlib
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium import spaces

from hubsec.errors import InputError
from hubsec.support import Floats


class _NoRendering(InputError, TypeError):
    """Stable-Baselines3 asks for pictures first, and does without them after a TypeError."""


def refuse_rendering(render_mode: str | None) -> None:
    if render_mode is not None:
        raise _NoRendering(f"render_mode is {render_mode!r}, but must be None: nothing is drawn")


def whole_number(name: str, value: Any, least: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} is {reprlib.repr(value)}, but must be a whole number")
    if least is not None and int(value) < least:
        raise InputError(f"{name} is {value}, but must be at least {least}")
    return int(value)


def checked_action(action: Any, space: spaces.Space[Any]) -> Floats:
    """The action as floats from -1 to 1. Finite numbers beyond that range are clipped."""
    try:
        values = np.asarray(action, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the action is {reprlib.repr(action)}, but must hold numbers") from None
    if values.shape != space.shape:
        raise InputError(f"the action has shape {values.shape}, but must have {space.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"the action is {reprlib.repr(values.tolist())}, but must be finite")
    return np.clip(values, -1.0, 1.0)
