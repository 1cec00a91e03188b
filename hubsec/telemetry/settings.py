"""How a plant moves, and how it is metered."""

from typing import Annotated

from pydantic import Field

from hubsec.system.definition import Definition, Name, NonNegative, Positive, Share

Deviation = Annotated[float, Field(strict=True, ge=0, le=0.1)]


class Metering(Definition):
    """Meter noise is `noise` of the reading, but at least `noise_floor` of full scale.

    `include` and `exclude` hold meter names, in which * stands for any text.
    """

    sample_s: Annotated[float, Field(strict=True, ge=0.01, le=86400)] = 1.0
    noise: Share = 0.01
    noise_floor: Annotated[float, Field(strict=True, ge=1e-6, le=1)] = 0.002
    include: tuple[Name, ...] = ("*",)
    exclude: tuple[Name, ...] = ()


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
