"""Generators driven by the weather (Eq. 3-5 of Alnowibet et al. 2021)."""

import math
import warnings
from collections.abc import Iterator
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from hubsec.errors import HubsecWarning, InputError
from hubsec.support import Floats
from hubsec.system.definition import Definition, Name, NonNegative, Positive, Share
from hubsec.system.parts import Part, Unit
from hubsec.system.series import Sampler, Scaled, Series


class _Renewable(Definition):
    """A unit whose available output is a curve over one series of the weather, its `driver`."""

    name: Name
    bus: Name
    capacity_mw: NonNegative
    cost_per_mwh: Series = 0.0

    kind: ClassVar[str]
    weather: ClassVar[str]
    driver: ClassVar[str]
    lowest: ClassVar[float] = 0.0

    def output_mw(self, weather: Floats) -> Floats:
        """The most that the unit can give in this weather."""
        raise NotImplementedError

    def _gain(self, sample: Sampler) -> float:
        """What the given weather is multiplied by where the unit stands."""
        return 1.0

    def parts(self, sample: Sampler) -> Iterator[Part]:
        factor = sample.factors.get(self.weather, 1.0) * self._gain(sample)
        yield Unit(
            self.name,
            self.kind,
            {self.bus: 1.0},
            self.capacity_mw,
            available=sample(
                self,
                self.driver,
                within=(self.lowest, math.inf),
                curve=lambda weather: self.output_mw(weather * factor),
            ),
            cost=sample.signed(self, "cost_per_mwh"),
            weather=self.weather,
        )


class PV(_Renewable):
    """A solar plant: capacity times irradiance over 1,000 W/m2, less its loss (Eq. 3).

    Parameters
    ----------
    name : str
        Its name, which is also its meter's.
    bus : str
        Where it feeds in.
    capacity_mw : float
        Its rated output, in MW.
    cost_per_mwh : series, optional
        The price of its energy.
    irradiance_w_m2 : series
        In W/m2. Down to -50 counts as none.
    loss : float, optional
        The share lost in inverters, wiring and dirt.

    Examples
    --------
    >>> roof = hubsec.PV(name="roof", bus="site", capacity_mw=3, irradiance_w_m2=[0, 500, 900])
    """

    irradiance_w_m2: Series
    loss: Share = 0.14

    kind = "pv"
    weather = "sun"
    driver = "irradiance_w_m2"
    lowest = -50.0  # a pyranometer reads a little below zero at night

    def output_mw(self, weather: Floats) -> Floats:
        return self.capacity_mw * np.clip(weather / 1000 * (1 - self.loss), 0.0, 1.0)


class Wind(_Renewable):
    """A wind turbine or farm: cubic from cut-in to rated speed, and flat up to cut-out (Eq. 4).

    Parameters
    ----------
    name : str
        Its name, which is also its meter's.
    bus : str
        Where it feeds in.
    capacity_mw : float
        Its rated output, in MW.
    cost_per_mwh : series, optional
        The price of its energy.
    speed_m_s : series
        The wind speed in m/s: at the hub, unless `hub_height_m` is given.
    cut_in_m_s, rated_m_s, cut_out_m_s : float, optional
        The corners of the power curve, in m/s.
    hub_height_m : float, optional
        With it, the speed is raised by `(hub_height_m / measured_height_m) ^ shear_exponent`.
    measured_height_m : float, optional
        Where the speed was measured, in metres. A weather file knows its own height.
    shear_exponent : float, optional
        That of the power law.

    Examples
    --------
    >>> farm = hubsec.Wind(name="farm", bus="site", capacity_mw=6, speed_m_s=[4, 9, 14])
    """

    speed_m_s: Series
    cut_in_m_s: NonNegative = 3.0
    rated_m_s: Positive = 12.0
    cut_out_m_s: Positive = 25.0
    hub_height_m: Positive | None = None
    measured_height_m: Positive | None = None
    shear_exponent: Share = 1 / 7

    kind = "wind"
    weather = "wind"
    driver = "speed_m_s"

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("cut_in_m_s", "rated_m_s", "cut_out_m_s")
        if self.cut_in_m_s == self.rated_m_s:
            raise ValueError("cut_in_m_s must be below rated_m_s")
        if self.measured_height_m and not self.hub_height_m:
            raise ValueError("measured_height_m needs hub_height_m")
        return self

    def _gain(self, sample: Sampler) -> float:
        speed, measured = self.speed_m_s, self.measured_height_m
        if isinstance(speed, Scaled) and speed.profile in sample.profiles:
            measured = measured or sample.profiles[speed.profile].height_m
            if measured and not self.hub_height_m and speed.scale == 1:
                warnings.warn(
                    f'wind "{self.name}": its speed was measured at {measured:g} m, and is taken '
                    "for that at the hub; set hub_height_m",
                    HubsecWarning,
                    stacklevel=1,
                )
        if not self.hub_height_m:
            return 1.0
        if not measured:
            raise InputError("hub_height_m needs measured_height_m, unless a weather file gives it")
        return float((self.hub_height_m / measured) ** self.shear_exponent)

    def output_mw(self, weather: Floats) -> Floats:
        share = (weather**3 - self.cut_in_m_s**3) / (self.rated_m_s**3 - self.cut_in_m_s**3)
        return self.capacity_mw * np.clip(share, 0.0, 1.0) * (weather < self.cut_out_m_s)


class Tidal(_Renewable):
    """A tidal stream turbine: `0.5 power_coefficient density area |speed|^3` (Eq. 5).

    Parameters
    ----------
    name : str
        Its name, which is also its meter's.
    bus : str
        Where it feeds in.
    capacity_mw : float
        Its rated output, in MW.
    cost_per_mwh : series, optional
        The price of its energy.
    current_m_s : series
        The speed of the current, in m/s, either way.
    swept_area_m2 : float
        That of all rotors, in m2.
    power_coefficient : float, optional
        The share of the stream's power that it takes.
    density_kg_m3 : float, optional
        That of the water, in kg/m3.
    cut_in_m_s : float, optional
        The lowest speed at which it runs, in m/s.

    Examples
    --------
    >>> strait = hubsec.Tidal(name="t", bus="b", capacity_mw=1, current_m_s=2, swept_area_m2=300)
    """

    current_m_s: Series
    swept_area_m2: Positive
    power_coefficient: Annotated[float, Field(strict=True, gt=0, le=16 / 27)] = 0.42
    density_kg_m3: Positive = 1025.0
    cut_in_m_s: NonNegative = 0.7

    kind = "tidal"
    weather = "tide"
    driver = "current_m_s"
    lowest = -math.inf

    def output_mw(self, weather: Floats) -> Floats:
        speed = np.abs(weather)
        watts = 0.5 * self.power_coefficient * self.density_kg_m3 * self.swept_area_m2 * speed**3
        return np.minimum(watts / 1e6, self.capacity_mw) * (speed >= self.cut_in_m_s)
