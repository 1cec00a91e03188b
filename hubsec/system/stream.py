"""Meter readings over time."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import TypeAlias

import numpy as np
import pandas as pd

from hubsec.errors import InputError, some, suggest
from hubsec.support import Bools, Floats, Ints, printable

_LABEL_NAME = re.compile(
    r"att[ _]?flag|normal ?/ ?attack|change[ _]?point|.*ground[ _]?truth.*"
    r"|(?:is[ _]?|under[ _])?(?:attack(?:ed|s)?|anomaly|anomalous|malicious|intrusion)"
    r"(?:[ _]?(?:flag|label|lable|type|class|cat|id|p?\d).*)?"
    r"|(?:.*[ _])?(?:label|lable)s?(?:[ _]?(?:n|num|bin|binary|id|\d+))?(?: ?\(.*)?"
    r"|is[ _]?(?:fault|faulty|event|outlier)|fault[ _]?(?:number|class)",
    re.IGNORECASE,
)
# Meters have these names too, so the cells decide.
_MAYBE_LABEL_NAME = re.compile(
    r"events?|fault|faulty|fault[ _]?(?:type|flag)|(?:machine[ _])?failure|machine[ _]status"
    r"|class|target|marker|outlier|(?:is[ _]?)?normal|attack.*|label.*",
    re.IGNORECASE,
)


def is_label_name(name: str) -> bool:
    return len(name) < 200 and _LABEL_NAME.fullmatch(name.strip()) is not None


def may_be_label_name(name: str) -> bool:
    return _MAYBE_LABEL_NAME.fullmatch(name.strip()) is not None


def as_index(
    times_us: Ints, zone: str | tzinfo | None, name: str | None = "time"
) -> pd.DatetimeIndex:
    """Times that are in UTC if there is a zone to show them in, and otherwise as written."""
    index = pd.DatetimeIndex(times_us.view("datetime64[us]"), name=name)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def microseconds(time: pd.DatetimeIndex) -> Ints:
    """Times as whole numbers since 1970: in UTC if they have a zone, or else as written."""
    return np.asarray((time if time.unit == "us" else time.as_unit("us")).asi8)


def channel_key(name: str) -> str:
    """The form in which names are compared: case, padding and accents' coding do not count."""
    return unicodedata.normalize("NFC", printable(" ".join(name.split()))).casefold()


def find_channels(wanted: Sequence[str], channels: Sequence[str]) -> list[int]:
    """Return where each wanted name stands among `channels`."""
    index = {channel_key(name): position for position, name in enumerate(channels)}
    index |= {name: position for position, name in enumerate(channels)}
    found = [index.get(name, index.get(channel_key(name), -1)) for name in wanted]
    if missing := [name for name, position in zip(wanted, found, strict=True) if position < 0]:
        spare = [name for position, name in enumerate(channels) if position not in found]
        hint = f"; {suggest(missing[0], spare)}" if spare else ""
        raise InputError("no channel " + some(f'"{name}"' for name in missing) + hint)
    return found


def is_counter(values: Floats) -> bool:
    """Whether a channel is a running total: it often rises, and falls only to start over."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    restarts = values[1:] < 0.1 * values[:-1]
    falls, rises = steps < 0, int((steps > 0).sum())
    if (falls & ~restarts).any() or (values < 0).any():
        return False
    return rises >= max(5, len(steps) / 20, 20 * int(falls.sum()))


@dataclass(frozen=True, eq=False)
class Stream:
    """Meter readings in time order.

    A stream holds no labels and no true flows, so a detector cannot see either. `stream[a:b]` takes
    rows.

    Parameters
    ----------
    time : DatetimeIndex
        The time of each row.
    channels : list of str
        The name of each column.
    values : ndarray
        Rows by channels, each in its own unit. NaN marks a missing reading.

    Attributes
    ----------
    step_s : float
        The median time between rows, in seconds.

    Examples
    --------
    >>> stream = hubsec.simulate("single-hub", hours=0.1).stream
    >>> stream[:60].select(["hub.heat_demand"]).to_frame().shape
    (60, 1)
    """

    time: pd.DatetimeIndex
    channels: tuple[str, ...]
    values: Floats

    def __post_init__(self) -> None:
        if self.values.shape != (len(self.time), len(self.channels)):
            raise InputError(
                f"values have shape {self.values.shape}, but there are {len(self.time)} times "
                f"and {len(self.channels)} channels"
            )
        if len(set(self.channels)) < len(self.channels):
            twice = Counter(self.channels).most_common(1)[0][0]
            raise InputError(f'channel "{twice}" appears more than once')

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Stream":
        """Make a stream from a pandas table.

        Parameters
        ----------
        frame : DataFrame
            Numbers only, with rising times for its index.
        """
        if not isinstance(frame.index, pd.DatetimeIndex) or not frame.index.is_monotonic_increasing:
            raise InputError("the table's index must hold times, in order")
        try:
            values = frame.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"the table must hold numbers only: {error}") from None
        return cls(frame.index, tuple(map(str, frame.columns)), values)

    def to_frame(self) -> pd.DataFrame:
        """The readings as a pandas table whose index is time."""
        return pd.DataFrame(self.values, self.time.rename("time"), list(self.channels))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice) -> "Stream":
        return Stream(self.time[rows], self.channels, self.values[rows])

    def where(self, keep: Bools) -> "Stream":
        """Return some of the rows.

        Parameters
        ----------
        keep : ndarray
            For each row, whether to keep it.
        """
        return self if keep.all() else Stream(self.time[keep], self.channels, self.values[keep])

    def advancing(self) -> "Stream":
        """Leave out the rows that repeat a time."""
        return self.where(np.append(True, np.diff(microseconds(self.time)) > 0)[: len(self)])

    def without_labels(self) -> "Stream":
        """Leave out channels that are named like labels, as a table from pandas may have."""
        kept = []
        for name, values in zip(self.channels, self.values.T, strict=True):
            marks = may_be_label_name(name) and np.isin(values[~np.isnan(values)], (-1, 0, 1)).all()
            kept += [] if marks or is_label_name(name) else [name]
        return self.select(kept)

    def seconds_since(self, origin: pd.Timestamp) -> Floats:
        """Return each row's time in seconds after a moment.

        Parameters
        ----------
        origin : Timestamp
            That moment. If it or the stream has no zone, both are taken to be on one clock.
        """
        time = self.time
        if (time.tz is None) != (origin.tz is None):
            time, origin = time.tz_localize(None), origin.tz_localize(None)
        return (microseconds(time) - origin.value // 1000) / 1e6

    @property
    def step_s(self) -> float:
        """The median time between rows, or NaN if there are too few to tell."""
        gaps = np.diff(microseconds(self.time)) / 1e6
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else float("nan")

    def select(self, channels: Sequence[str]) -> "Stream":
        """Return some of the channels.

        Parameters
        ----------
        channels : list of str
            Their names, in the order and spelling wanted. Case and padding do not count.
        """
        if tuple(channels) == self.channels:
            return self
        columns = find_channels(channels, self.channels)
        return replace(self, channels=tuple(channels), values=self.values[:, columns])


Readings: TypeAlias = Stream | pd.DataFrame


def as_stream(readings: Readings) -> Stream:
    if not isinstance(readings, Stream | pd.DataFrame):
        raise InputError(f"expected a Stream or a DataFrame, not {type(readings).__name__}")
    return readings if isinstance(readings, Stream) else Stream.from_frame(readings)
