"""Values that go by the month, the day of the week and the hour, such as tariffs."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from hubsec.support import Floats
from hubsec.system.definition import Definition, Number


def _by_month(days: Any) -> Any:
    days = days.tolist() if isinstance(days, np.ndarray | pd.Series) else days
    days = days if isinstance(days, list | tuple) else [days] * 24
    return days if days and isinstance(days[0], list | tuple) else [days] * 12


Day = Annotated[tuple[Number, ...], Field(min_length=24, max_length=24)]
Days = Annotated[tuple[Day, ...], Field(min_length=12, max_length=12), BeforeValidator(_by_month)]


class Calendar(Definition):
    """A profile by hour of the day, which follows the real calendar over any horizon.

    Parameters
    ----------
    daily : list of float
        24 hourly values, or 24 for each month.
    weekend : list of float, optional
        The same for Saturdays and Sundays.
    monthly : list of float, optional
        12 factors.
    """

    daily: Days
    weekend: Days | None = None
    monthly: Annotated[tuple[Number, ...], Field(min_length=12, max_length=12)] = (1.0,) * 12

    def tables(self) -> Floats:
        """Weekday and weekend, by month, by hour."""
        days = np.array([self.daily, self.weekend or self.daily])
        return np.asarray(days * np.array(self.monthly)[:, None])

    def at(self, hours: pd.DatetimeIndex) -> Floats:
        weekend = (hours.day_of_week >= 5).astype(int)
        return np.asarray(self.tables()[weekend, hours.month.to_numpy() - 1, hours.hour.to_numpy()])
