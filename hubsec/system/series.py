"""Values that change over time, and their sampling onto dispatch steps."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from numbers import Real
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from hubsec.errors import InputError, suggest
from hubsec.support import Floats
from hubsec.system.calendar import Calendar
from hubsec.system.definition import LARGEST, Definition, Flag, Name, Number, Positive
from hubsec.system.timeline import Moment, Timeline

_ROUNDING = 1e-6  # in profile steps; absorbs step lengths such as 1/3 h written in decimals


def _listed(values: Any) -> Any:
    return values.tolist() if isinstance(values, np.ndarray | pd.Series) else values


def _is_timed(values: Any) -> bool:
    times = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
    return isinstance(values, pd.Series) and isinstance(values.index, times)


def on_steps(series: pd.Series, step_h: float | None = None) -> dict[str, Any]:
    """A timed series as a profile's `values`, `step_h` and `start`, with NaN in its gaps."""
    series = series.to_timestamp() if isinstance(series.index, pd.PeriodIndex) else series
    if series.empty or series.index.hasnans:
        raise InputError("has no values, or a missing time")
    time = (series := series.sort_index(kind="stable")).index
    hours = ((time - time[0]) / pd.Timedelta(hours=1)).to_numpy()
    steps = np.diff(hours)[np.diff(hours) > 0]
    if step_h is None and not len(steps):
        raise InputError("has one time stamp only; set step_h")
    step_h = step_h or round(float(np.quantile(steps, 0.5, method="lower")) * 3.6e9) / 3.6e9
    slot = (hours / step_h).round().astype(int)
    for wrong, cause in (
        (np.abs(hours / step_h - slot) > 0.01, f"is off the step of {step_h * 3600:g} s"),
        (np.append(False, np.diff(slot) == 0), "appears twice; if the clocks changed then, set tz"),
    ):
        if wrong.any():
            raise InputError(f"the time {time[np.argmax(wrong)]} {cause}")
    if slot[-1] > 10_000_000:
        raise InputError(f"spans more than ten million steps of {step_h * 3600:g} s")
    values = np.full(slot[-1] + 1, np.nan)
    values[slot] = series.to_numpy(dtype=float, na_value=np.nan)
    found = {"values": tuple(values.tolist()), "step_h": step_h}
    return found | (
        {"start": time[0].to_pydatetime()} if isinstance(time, pd.DatetimeIndex) else {}
    )


class Harmonic(Definition):
    """One term of a profile, `amplitude * cos(2 pi t / period_h - phase_deg)`.

    Parameters
    ----------
    amplitude : float
        In the profile's unit.
    period_h : float
        In hours.
    phase_deg : float, optional
        In degrees.
    """

    amplitude: Number
    period_h: Positive
    phase_deg: Number = 0.0


class Profile(Definition):
    """A named time series. Each value is held for its step, and averaged onto the case's.

    A pandas Series with times for its index can stand for a profile, and gives `start` and
    `step_h`.

    Parameters
    ----------
    values : list of float, optional
        The series. NaN marks a missing value, which is an error only if a dispatch needs it.
    harmonics : list of Harmonic, optional
        Terms to add up in place of `values`, as for a tide.
    step_h : float, optional
        How long each value holds, in hours.
    start : datetime, optional
        When it begins; by default with the case.
    repeat : bool, optional
        Start over after the last value.
    source : str, optional
        Where the values came from, for messages.
    calendar : Calendar, optional
        What it follows outside its hourly `values`.
    height_m : float, optional
        The height at which a wind speed was measured, in metres.

    Examples
    --------
    >>> tariff = hubsec.Profile(values=[20, 60, 60], step_h=8, repeat=True)
    """

    values: Annotated[
        tuple[Annotated[float, Field(strict=True, allow_inf_nan=True)], ...],
        BeforeValidator(_listed),
    ] = ()
    harmonics: tuple[Harmonic, ...] = ()
    step_h: Annotated[float, Field(strict=True, ge=1e-4, le=1e6)] = 1.0
    start: Moment | None = None
    repeat: Flag = False
    source: str | None = None
    calendar: Calendar | None = None
    height_m: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _keep_the_index(cls, data: Any) -> Any:
        data = {"values": data} if isinstance(data, pd.Series) else data
        if not isinstance(data, Mapping) or not _is_timed(series := data.get("values")):
            return data
        timed = on_steps(series, data.get("step_h"))
        if data.get("start") is not None and "start" in timed:
            raise ValueError("start is given twice: by that key, and by the index of the values")
        return {**data, **timed}

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy. Other values or times no longer follow the calendar."""
        moved = any(changes[k] != getattr(self, k) for k in ("start", "step_h") if k in changes)
        if self.calendar and (moved or "values" in changes):
            changes = {"calendar": None} | changes
        return super().replace(**changes)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.values) == bool(self.harmonics):
            raise ValueError("give either values or harmonics")
        return self

    def at(self, first: int, last: int, zone: str | None = None) -> Floats:
        """Return entries `first` to `last - 1`, with NaN where there is none.

        `zone` is the case's, whose clock a calendar follows.
        """
        index = np.arange(first, last)
        if self.harmonics:
            turn = 2 * np.pi * (index + 0.5) * self.step_h
            terms = [
                term.amplitude * np.cos(turn / term.period_h - math.radians(term.phase_deg))
                for term in self.harmonics
            ]
            return np.asarray(np.sum(terms, axis=0))
        count = len(self.values)
        values = np.array([self.values[i] for i in (index % count).tolist()])
        inside = (index >= 0) & (index < count)
        if self.calendar and self.start and not inside.all():
            start = pd.Timestamp(self.start.replace(tzinfo=None), tz=zone)
            hours = start + pd.to_timedelta(index * self.step_h, "h")
            return np.where(inside, values, self.calendar.at(hours))
        return values if self.repeat else np.where(inside, values, np.nan)


class Scaled(Definition):
    """A profile times a constant.

    Parameters
    ----------
    profile : str
        The profile's name.
    scale : float, optional
        The factor.
    """

    profile: Name
    scale: Number = 1.0


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) <= LARGEST


def _series(value: Any) -> float | tuple[float, ...] | Scaled | Profile:
    if _is_timed(value):
        return Profile(values=value)
    value = _listed(value)
    if isinstance(value, Scaled | Profile):
        return value
    if isinstance(value, str):
        return Scaled(profile=value)
    if isinstance(value, Mapping):
        return Profile.parse(value) if "values" in value else Scaled.parse(value)
    if isinstance(value, list | tuple) and value:
        for position, entry in enumerate(value, start=1):
            if not _is_number(entry):
                raise ValueError(f"its value {position} is missing or not a finite number")
        return tuple(map(float, value))
    if _is_number(value):
        return float(value)
    raise ValueError("must be a finite number, a list of numbers or the name of a profile")


def _dumped(value: Any) -> Any:
    return value.model_dump(exclude_none=True) if isinstance(value, Definition) else value


Series = Annotated[
    float | tuple[float, ...] | str | Scaled | Profile,
    PlainValidator(_series),
    PlainSerializer(_dumped),
]
"""A constant, one number per dispatch step, a profile or its name, or a `Scaled` profile."""


@dataclass
class Sampler:
    """Averages a case's series over the steps of `timeline`.

    `factors` scales demand by carrier, and the weather by "wind", "sun" and "tide".
    """

    profiles: Mapping[str, Profile]
    timeline: Timeline
    factors: Mapping[str, float] = field(default_factory=dict)
    _windows: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)

    def constant(self, value: float) -> Floats:
        return np.full(self.timeline.steps, value)

    def __call__(
        self,
        owner: Definition,
        key: str,
        *,
        within: tuple[float, float] = (0.0, math.inf),
        curve: Callable[[Floats], Floats] = lambda values: values,
    ) -> Floats:
        """Sample the field `key` of `owner`.

        A `curve` applies before averaging, so that energy does not depend on the step length.
        """
        return self.series(getattr(owner, key), key, within=within, curve=curve)

    def series(
        self,
        series: Any,
        key: str,
        *,
        within: tuple[float, float],
        curve: Callable[[Floats], Floats] = lambda values: values,
    ) -> Floats:
        """Sample a series itself. `key` names it in messages."""
        if isinstance(series, float):
            values, edges = np.array([series]), None
        else:
            values, edges = self._native(series, key)
        for wrong, rule in ((values < within[0], "least"), (values > within[1], "most")):
            if wrong.any():
                limit = within[rule == "most"]
                raise InputError(f"{key} is {values[wrong][0]:g}, but must be at {rule} {limit:g}")
        values = curve(values)
        if edges is None:
            return self.constant(values[0])
        if np.array_equal(edges, np.arange(len(values) + 1)):
            return values
        area = np.interp(edges, np.arange(len(values) + 1), np.append(0.0, np.cumsum(values)))
        return np.asarray(np.clip(np.diff(area) / np.diff(edges), values.min(), values.max()))

    def signed(self, owner: Definition, key: str) -> Floats:
        """Sample a series that may be negative, such as a price."""
        return self(owner, key, within=(-math.inf, math.inf))

    def _native(
        self, series: tuple[float, ...] | Scaled | Profile, key: str
    ) -> tuple[Floats, Floats]:
        if isinstance(series, Profile):
            return self._window(series, key)
        if isinstance(series, tuple):
            if len(series) != self.timeline.steps:
                raise InputError(
                    f"{key} has {len(series)} values, but the case has {self.timeline.steps} "
                    "steps; a profile can have a step length of its own"
                )
            return self._window(Profile(values=series, step_h=self.timeline.step_h), key)
        name = series.profile
        if name not in self.profiles:
            raise InputError(f'{key}: there is no profile "{name}"; {suggest(name, self.profiles)}')
        if name not in self._windows:
            self._windows[name] = self._window(self.profiles[name], f'{key}: profile "{name}"')
        values, edges = self._windows[name]
        return values * series.scale, edges

    def _window(self, profile: Profile, what: str) -> tuple[Floats, Floats]:
        """Return the entries that the timeline touches, and its step edges among them."""
        timeline = self.timeline
        start = profile.start or self.timeline.origin
        hours = timeline.hours_since(start) + np.arange(timeline.steps + 1) * timeline.step_h
        edges = hours / profile.step_h
        edges = np.where(np.abs(edges - edges.round()) < _ROUNDING, edges.round(), edges)
        first, last = math.floor(edges[0]), math.ceil(edges[-1])
        if not 0 < last - first <= 50_000_000:
            raise InputError(f"{what} has a step_h too far from that of the case")
        values = profile.at(first, last, timeline.zone)
        if len(wrong := np.flatnonzero(~(np.abs(values) <= LARGEST))):
            entry = first + int(wrong[0])
            when = pd.Timestamp(timeline.origin) + timedelta(
                hours=max(entry - edges[0], 0) * profile.step_h
            )
            source = f" ({profile.source})" if profile.source else ""
            inside = profile.repeat or 0 <= entry < len(profile.values)
            cause = "has a missing value at" if inside else "does not cover"
            raise InputError(f"{what}{source} {cause} {when:%Y-%m-%d %H:%M}")
        return values, edges - first
