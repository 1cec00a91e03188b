"""Operating rules that several kinds of device share."""

import math
from typing import Annotated, TypeAlias

from pydantic import AfterValidator

from hubsec.system.definition import Definition, Flag, NonNegative, Positive, Share
from hubsec.system.parts import Switching

Curve: TypeAlias = tuple[tuple[float, float], ...]


class Commitment(Definition):
    """Lets a unit switch off. While on, it keeps to its minimum.

    Parameters
    ----------
    startup_cost : float, optional
        The cost of each start.
    min_up_h, min_down_h : float, optional
        How long it must stay on, and off, in hours. They round up to whole steps.
    initially_on : bool, optional
        Its state before the first step.
    initial_hours : float, optional
        How long it has been in that state, in hours; by default long enough.
    shutdown_cost : float, optional
        The cost of each stop.

    Examples
    --------
    >>> slow_start = hubsec.Commitment(startup_cost=400, min_up_h=3)
    """

    startup_cost: NonNegative = 0.0
    min_up_h: NonNegative = 0.0
    min_down_h: NonNegative = 0.0
    initially_on: Flag = False
    initial_hours: NonNegative | None = None
    shutdown_cost: NonNegative = 0.0


def switching(commitment: Commitment | None) -> Switching | None:
    if commitment is None:
        return None
    hours = math.inf if commitment.initial_hours is None else commitment.initial_hours
    return Switching(**commitment.model_dump(exclude={"initial_hours"}), initial_hours=hours)


def _rising_to_full_load(points: Curve) -> Curve:
    loads = [0.0, *(load for load, _ in points)]
    if points and (loads != sorted(set(loads)) or loads[-1] != 1):
        raise ValueError("its load shares must rise from above 0 to 1")
    return points


PartLoad = Annotated[tuple[tuple[Share, Positive], ...], AfterValidator(_rising_to_full_load)]
"""Points of (share of capacity, efficiency as a multiple of the nominal one)."""


def extra_input(points: Curve, capacity: float, input_ratio: float) -> Curve:
    """Turn part-load efficiencies into points of (flow, input above the nominal ratio)."""
    if not points or not capacity:
        return ()
    return (
        (0.0, 0.0),
        *((s * capacity, s * capacity * input_ratio * (1 / factor - 1)) for s, factor in points),
    )
