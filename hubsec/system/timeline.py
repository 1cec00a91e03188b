"""The dispatch clock."""

import math
from datetime import UTC, datetime
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hubsec.system.definition import Definition, Positive

MOST_STEPS = 2_000_000


def _known_zone(zone: str) -> str:
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise ValueError('must be a time zone such as "Europe/Vienna" or "UTC"') from None
    return zone


def _no_bare_number(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError("must be a date and time such as 2021-04-15T00:00:00")
    return value


def _modern(moment: datetime) -> datetime:
    if not 1900 <= moment.year <= 2200:
        raise ValueError("must lie between the years 1900 and 2200")
    return moment


Zone = Annotated[str, AfterValidator(_known_zone)]
Moment = Annotated[datetime, BeforeValidator(_no_bare_number), AfterValidator(_modern)]


class Timeline(Definition):
    """The horizon of a case, and its step.

    Parameters
    ----------
    start : datetime, optional
        When the first step begins.
    hours : float, optional
        The horizon, in hours.
    step_h : float, optional
        The length of a step, in hours.
    zone : str, optional
        A time zone such as "Europe/Rome". With it, or with an offset on `start`, data from other
        zones is aligned. Without, all times are taken as they are written.

    Examples
    --------
    >>> hubsec.Timeline(hours=6, step_h=0.25).steps
    24
    """

    start: Moment = datetime(2021, 1, 1)
    hours: Positive = 24.0
    step_h: Annotated[Positive, Field(ge=1e-6)] = 1.0
    zone: Zone | None = None

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        if self.hours > 500_000 or self.hours / self.step_h > MOST_STEPS:
            raise ValueError(
                f"hours {self.hours:g} in steps of {self.step_h:g} is too long: the limits are "
                f"500,000 hours and {MOST_STEPS:,} steps"
            )
        if self.steps < 1 or not math.isclose(self.steps * self.step_h, self.hours, rel_tol=1e-6):
            raise ValueError(f"hours is {self.hours:g}, not a multiple of step_h {self.step_h:g}")
        return self

    @property
    def steps(self) -> int:
        return round(self.hours / self.step_h)

    @property
    def origin(self) -> datetime:
        """`start`, in `zone` if there is one."""
        if self.zone is None:
            return self.start
        zone = ZoneInfo(self.zone)
        return self.start.astimezone(zone) if self.start.tzinfo else self.start.replace(tzinfo=zone)

    @property
    def index(self) -> pd.DatetimeIndex:
        """The start of each step."""
        step = pd.Timedelta(milliseconds=round(self.step_h * 3.6e6))
        return pd.date_range(self.origin, periods=self.steps, freq=step, name="time")

    def hours_since(self, moment: datetime) -> float:
        """Hours from `moment` to the start. If either has no zone, both are on one clock."""
        origin = self.origin
        if origin.tzinfo is None:
            return (origin - moment.replace(tzinfo=None)).total_seconds() / 3600
        moment = moment if moment.tzinfo else moment.replace(tzinfo=origin.tzinfo)
        return (origin.astimezone(UTC) - moment.astimezone(UTC)).total_seconds() / 3600
