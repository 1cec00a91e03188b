"""How a plant moves around its schedule."""

from typing import Annotated

from pydantic import Field

from hubsec.system.definition import Definition, NonNegative, Positive, Share

Deviation = Annotated[float, Field(strict=True, ge=0, le=0.1)]


class Dynamics(Definition):
    """How true flows move around the schedule. Deviations are shares of the scheduled flow.

    Each demand and renewable has a deviation of its own, and one in common with its carrier or
    kind of weather. Every deviation, harmless events included, fades over `memory_s`.
    """

    demand_own: Deviation = 0.015
    demand_common: Deviation = 0.01
    weather_own: Deviation = 0.02
    weather_common: Deviation = 0.02
    tracking: Deviation = 0.003  # how closely units hold their set points
    memory_s: Positive = 1800.0
    regulation: Share = 0.2  # how far a unit moves from its set point, as a share of capacity
    overload: Share = 0.2  # how far it may pass its capacity meanwhile
    load_steps_per_day: Annotated[NonNegative, Field(le=1000)] = 6.0
    load_step: Annotated[Share, Field(le=0.5)] = 0.1  # the largest; the smallest is half of it
    cloud_fronts_per_day: Annotated[NonNegative, Field(le=1000)] = 3.0
    cloud_front: Annotated[Share, Field(le=0.7)] = 0.4
