"""Profiles that a case file writes by the calendar, such as tariffs."""

from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from hubsec.errors import InputError, choose
from hubsec.system.definition import Definition, Name, Number
from hubsec.system.series import Profile
from hubsec.system.timeline import Timeline


def _by_month(days: Any) -> Any:
    days = days if isinstance(days, list) else [days] * 24
    return days if days and isinstance(days[0], list) else [days] * 12


Day = Annotated[tuple[Number, ...], Field(min_length=24, max_length=24)]
Days = Annotated[tuple[Day, ...], Field(min_length=12, max_length=12), BeforeValidator(_by_month)]


class CalendarProfile(Definition):
    """The case's year from 24 hourly values, or 24 for each month, times `monthly` factors."""

    daily: Days
    weekend: Days | None = None
    monthly: Annotated[tuple[Number, ...], Field(min_length=12, max_length=12)] = (1.0,) * 12

    def load(self, time: Timeline) -> Profile:
        start = datetime(time.start.year, 1, 1)
        end = start.replace(year=start.year + 1)
        hours = pd.date_range(start, end, freq="h", inclusive="left", tz=time.zone)
        at = hours.month.to_numpy() - 1, hours.hour.to_numpy()
        weekend = np.array(self.weekend or self.daily)[at]
        values = np.where(hours.day_of_week < 5, np.array(self.daily)[at], weekend)
        values *= np.array(self.monthly)[at[0]]
        return Profile(values=tuple(values.tolist()), start=start, repeat=True)


class LookupProfile(Definition):
    """Maps the numbers 1, 2, ... of an earlier profile, such as tariff periods, to values."""

    of: Name
    lookup: tuple[Number, ...]

    def load(self, profiles: Mapping[str, Any]) -> Profile:
        choose("profile", self.of, profiles)
        given = profiles[self.of]
        source = given if isinstance(given, Profile) else Profile.parse(given)
        if not source.values or not set(source.values) <= set(range(1, len(self.lookup) + 1)):
            raise InputError(f'"{self.of}" must hold whole numbers from 1 to {len(self.lookup)}')
        return source.replace(values=tuple(self.lookup[int(n) - 1] for n in source.values))
