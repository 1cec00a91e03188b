"""Fitted equations as the arrays of a model file."""

from typing import Any

import numpy as np

from hubsec.estimation.fitted.curves import KNOTS, Curves
from hubsec.estimation.fitted.habits import ROLES, SLOTS, Habits
from hubsec.estimation.fitted.model import FittedEquations, Tails
from hubsec.estimation.fitted.stores import Stores
from hubsec.estimation.fitted.weighing import Errors
from hubsec.formats.archive import shaped
from hubsec.support import HOUR_S


def to_stored(equations: FittedEquations) -> dict[str, Any]:
    parts = ("curves", "errors", "stores", "habits", "tails")
    return {"step_s": equations.step_s} | {
        name: getattr(equations, name)._asdict() for name in parts
    }


def restore(stored: dict[str, Any]) -> FittedEquations:
    """Rebuild the equations, checking every size and index that the compiled loops rely on."""

    def arrays(part: str, **shapes: tuple[int, ...]) -> dict[str, Any]:
        return {name: shaped(stored[part][name], *shape) for name, shape in shapes.items()}

    def indices(part: str, name: str, count: int, limit: int) -> Any:
        found = shaped(stored[part][name], count).astype(np.int64)
        if ((found < 0) | (found >= limit)).any():
            raise ValueError("an index is out of range")
        return found

    (equations, meters), knots = stored["errors"]["slopes"].shape, len(KNOTS)
    terms, stores = len(stored["curves"]["signal"]), len(stored["stores"]["level"])
    signals, step_s = meters + len(stored["curves"]["derived"]), float(stored["step_s"])
    each, table = (meters,), (meters, knots)
    curves = Curves(
        equation=indices("curves", "equation", terms, equations),
        signal=indices("curves", "signal", terms, signals),
        uncertainty=shaped(stored["curves"]["uncertainty"], terms, knots, -1).astype(np.float32),
        **arrays("curves", derived=(-1, meters), full_scale=(signals,), values=(terms, knots)),
    )
    errors = Errors(
        **arrays("errors", noise=table, slopes=(equations, meters), drift=(terms,)),
        **arrays("errors", slow=(equations,), size=(equations,), caution=(equations,)),
    )
    habits = Habits(
        role=indices("habits", "role", meters, ROLES),
        carrier=indices("habits", "carrier", meters, meters),
        largest_step=shaped(stored["habits"]["largest_step"], meters, finite=False),
        **arrays("habits", full_scale=each, jitter=table, wander=table),
        **arrays("habits", memory=each, busy=(SLOTS,)),
    )
    tails = Tails(**arrays("tails", scale=each, degrees=each))
    level, lead = indices("stores", "level", stores, meters), arrays("stores", lead=(stores,))
    sizes = curves.full_scale, habits.full_scale, errors.noise, habits.jitter, tails.scale
    positive = (*sizes, tails.degrees - 1, 1 - np.abs(habits.memory), np.array([step_s]))
    if stores > equations or min(values.min() for values in positive) <= 0:
        raise ValueError("the fitted equations' numbers do not fit")
    return FittedEquations(
        step_s, curves, errors, Stores(level, lead["lead"], step_s / HOUR_S), habits, tails
    )
