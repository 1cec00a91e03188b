"""Profiles that a case file takes from other files."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hubsec.errors import InputError, some
from hubsec.formats.files import reading
from hubsec.formats.tables.conventions import PLAIN
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.weather import Quantity, read_weather, weather_path
from hubsec.system.definition import Definition, Flag, Name, Number, Positive
from hubsec.system.series import Profile
from hubsec.system.stream import Stream
from hubsec.system.timeline import Timeline


class WeatherProfile(Definition):
    """One quantity of a TMY3 or EPW file, or of "sand-point" or "greensboro"."""

    weather: str
    quantity: Quantity

    def load(self, folder: Path, time: Timeline) -> Profile:
        with reading(weather_path(self.weather, folder)) as path:
            return read_weather(path, self.quantity, time.start.year)


class FileProfile(TableOptions):
    """One column of a table. Each value holds from its time stamp for one step of the file.

    A file without times begins with the case, in steps of `step_h` or of the case's own length.
    """

    file: str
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
                return self._timed(stream, origin)
            values = tuple((stream.values[:, 0] * self.scale).tolist())
            step_h = self.step_h or (self.step_s and self.step_s / 3600) or time.step_h
            return Profile(values=values, step_h=step_h, repeat=self.repeat, source=origin)

    def _timed(self, stream: Stream, origin: str) -> Profile:
        step_s = self.step_h * 3600 if self.step_h else stream.step_s
        if np.isnan(step_s):
            raise InputError("has one time stamp only; set step_h")
        position = stream.seconds_since(stream.time[0]) / step_s
        slot = position.round().astype(int)
        repeated = np.append(False, np.diff(slot) == 0)
        for wrong, cause in (
            (np.abs(position - slot) > 0.01, f"is off the file's step of {step_s:g} s"),
            (repeated, "appears twice; if the clocks changed then, set tz"),
        ):
            if wrong.any():
                raise InputError(f"the time {stream.time[np.argmax(wrong)]} {cause}")
        if slot[-1] > 10_000_000:
            raise InputError(f"spans more than ten million steps of {step_s:g} s")
        values = np.full(slot[-1] + 1, np.nan)
        values[slot] = stream.values[:, 0] * self.scale
        first: pd.Timestamp = stream.time[0]
        return Profile(
            values=tuple(values.tolist()),
            step_h=step_s / 3600,
            start=first.to_pydatetime(),
            repeat=self.repeat,
            source=origin,
        )
