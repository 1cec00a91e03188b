"""How a plant moves around its schedule."""

from typing import Annotated

from pydantic import Field

from hubsec.system.definition import Definition, NonNegative, Positive, Share

Deviation = Annotated[float, Field(strict=True, ge=0, le=0.1)]


class Dynamics(Definition):
    """How true flows move around the schedule. Deviations are shares of the scheduled flow.

    Parameters
    ----------
    demand_own, demand_common : float, optional
        Each demand's drift, and that which it shares with its carrier.
    weather_own, weather_common : float, optional
        The same for renewables.
    tracking : float, optional
        How closely units hold their set points.
    memory_s : float, optional
        The time over which any deviation fades, in seconds.
    regulation : float, optional
        How far a unit moves from its set point, as a share of its capacity.
    overload : float, optional
        How far it may pass its capacity meanwhile.
    load_steps_per_day : float, optional
        How often one demand makes a sudden step.
    load_step : float, optional
        The largest such step. The smallest is half of it.
    cloud_fronts_per_day : float, optional
        How often all PV dims together, over 2 to 5 minutes.
    cloud_front : float, optional
        The most that it dims.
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
