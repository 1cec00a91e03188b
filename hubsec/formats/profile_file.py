"""Profiles that a case takes from the calendar, from other profiles and from files."""

import os
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator

from hubsec.errors import InputError, choose, located, some
from hubsec.formats.files import reading
from hubsec.formats.tables.conventions import PLAIN
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.weather import Quantity, read_weather, weather_path
from hubsec.system.calendar import Calendar
from hubsec.system.definition import Definition, Flag, Name, Number, Positive
from hubsec.system.series import Profile, on_steps
from hubsec.system.timeline import Timeline

_FileName = Annotated[
    str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)
]


def load_profiles(profiles: Mapping[str, Any], folder: Path, time: Timeline) -> dict[str, Any]:
    """Turn each entry of a form that is not a `Profile`'s own into one."""
    loaded: dict[str, Any] = {}
    for name, entry in profiles.items():
        keys = set(entry) if isinstance(entry, Mapping) else set()
        with located(f"profiles, {name}"):
            if keys & {"weather", "quantity"}:
                entry = WeatherProfile.parse(entry).load(folder, time)
            elif keys & {"daily", "weekend", "monthly"}:
                entry = _year_of(Calendar.parse(entry), time)
            elif keys & {"of", "lookup"}:
                entry = LookupProfile.parse(entry).load({**profiles, **loaded})
            elif keys & {"file", "column"}:
                entry = FileProfile.parse(entry).load(folder, time)
        loaded[name] = entry
    return loaded


def _year_of(calendar: Calendar, time: Timeline) -> Profile:
    start = datetime(time.start.year, 1, 1)
    end = start.replace(year=start.year + 1)
    hours = pd.date_range(start, end, freq="h", inclusive="left", tz=time.zone)
    values = tuple(calendar.at(hours).tolist())
    return Profile(values=values, start=start, repeat=True, calendar=calendar)


class LookupProfile(Definition):
    """A profile that maps the numbers 1, 2, ... of another, such as tariff periods, to values.

    Parameters
    ----------
    of : str
        The profile that holds the numbers.
    lookup : list of float
        A value for each number.
    """

    of: Name
    lookup: tuple[Number, ...]

    def load(self, profiles: Mapping[str, Any]) -> Profile:
        choose("profile", self.of, profiles)
        source = Profile.parse(profiles[self.of])
        tables = source.calendar.tables() if source.calendar else np.ones(0)
        numbers = {*source.values, *tables.ravel().tolist()}
        if not source.values or not numbers <= set(range(1, len(self.lookup) + 1)):
            raise InputError(f'"{self.of}" must hold whole numbers from 1 to {len(self.lookup)}')
        days = np.array(self.lookup)[tables.astype(int) - 1]
        return source.replace(
            values=tuple(self.lookup[int(n) - 1] for n in source.values),
            calendar=source.calendar and Calendar(daily=days[0], weekend=days[1]),
        )


class WeatherProfile(Definition):
    """A profile from a typical year of weather, which is laid over the case's year and repeats.

    Parameters
    ----------
    weather : str
        A TMY3 or EPW file, the CSV of NSRDB or PVGIS, "sand-point" or "greensboro".
    quantity : {"irradiance", "wind_speed", "temperature"}
        Which series to take.
    """

    weather: _FileName
    quantity: Quantity

    def load(self, folder: Path, time: Timeline) -> Profile:
        with reading(weather_path(self.weather, folder)) as path:
            return read_weather(path, self.quantity, time.start.year)


class FileProfile(TableOptions):
    """A profile from one column of a table. It also takes the keys of `TableOptions`.

    Each value holds from its time stamp for one step of the file.

    Parameters
    ----------
    file : str
        The table, relative to the case file.
    column : str, optional
        Needed if there are several.
    scale : float, optional
        A factor on its values.
    step_h : float, optional
        How long each value holds, in hours. A file without times begins with the case, by default
        in the case's steps.
    repeat : bool, optional
        Start over after the last value.
    """

    file: _FileName
    column: Name | None = None
    scale: Number = 1.0
    step_h: Positive | None = None
    repeat: Flag = False

    def load(self, folder: Path, time: Timeline) -> Profile:
        from hubsec.formats.tables.reader import TableFile

        with reading(folder / self.file) as path:
            options = self.replace(tz=self.tz or time.zone, stale_s=self.stale_s or 0)
            usual = replace(PLAIN, channels=(self.column,) if self.column else ())
            source = TableFile(path, options, usual, need_time=False)
            table = source.read()
            stream, clock = table.stream, table._conventions.clock
            if clock and clock.step_us and not self.step_s:
                raise InputError("its tags have different times; set step_s to sample them")
            if self.column is None and len(stream.channels) > 1:
                raise InputError(f"has several columns ({some(stream.channels)}); set column")
            stream = stream.select([self.column or stream.channels[0]])
            origin = f'{path.name}, column "{stream.channels[0]}"'
            if source.has_time:
                timed = on_steps(
                    pd.Series(stream.values[:, 0] * self.scale, stream.time), self.step_h
                )
                return Profile(**timed, repeat=self.repeat, source=origin)
            values = tuple((stream.values[:, 0] * self.scale).tolist())
            step_h = self.step_h or (self.step_s and self.step_s / 3600) or time.step_h
            return Profile(values=values, step_h=step_h, repeat=self.repeat, source=origin)
