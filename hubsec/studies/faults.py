"""Faults put into recorded readings, and what they add to the untouched readings' alarms."""

from collections.abc import Callable
from itertools import product
from typing import Any, Literal, TypeAlias

import numpy as np

from hubsec.errors import InputError
from hubsec.support import Bools
from hubsec.system.definition import Count, Definition, Name, Number
from hubsec.system.stream import Stream, find_channels

Alarming: TypeAlias = Callable[[Stream], Bools]
_CAUGHT_ROWS = 48
_ECHO = slice(10, 200)  # rows after a fault's end


class Injected(Definition):
    """A bias on each channel in turn.

    Parameters
    ----------
    share : float
        The readings are scaled by one plus this.
    rows : int
        How long it lasts.
    places : int, optional
        At how many times it is tried.
    """

    share: Number
    rows: Count
    places: Count = 6


class Faults(Definition):
    """Each kind of fault on each of some channels.

    Parameters
    ----------
    channels : list of str
        Their names.
    kinds : list of float or {"frozen"}, optional
        "frozen", or a share by which the readings are scaled.
    rows : int, optional
        How long a fault lasts.
    places : int, optional
        At how many evenly spaced times it is tried.
    """

    channels: tuple[Name, ...]
    kinds: tuple[Number | Literal["frozen"], ...] = (0.05, 0.2, -0.5, "frozen")
    rows: Count = 500
    places: Count = 8


def injected(alarms: Alarming, test: Stream, inject: Injected) -> list[float]:
    """For each channel, the share of injections that raise an alarm where there was none."""
    shares, lead = [], 4 * inject.rows
    starts = np.linspace(
        min(lead, len(test) // 2), max(len(test) - inject.rows, 0), inject.places
    ).astype(int)
    for column in range(len(test.channels)):
        caught = []
        for start in starts:
            first = max(start - lead, 0)
            piece = test[first : start + inject.rows]
            values = piece.values.copy()
            values[start - first :, column] *= 1 + inject.share
            alarm = alarms(Stream(piece.time, piece.channels, values))[start - first :]
            clean = alarms(piece)[start - first :]
            caught.append((alarm & ~clean).any())
        shares.append(float(np.mean(caught)))
    return shares


def faulted(alarms: Alarming, test: Stream, faults: Faults) -> list[dict[str, Any]]:
    """For each kind: how many faults are caught, and the shares of rows covered and echoed."""
    rows, room = faults.rows, 2 * faults.rows + _ECHO.stop
    if len(test) <= room:
        raise InputError(f"has {len(test)} rows to test on, but these faults need over {room}")
    onsets = np.linspace(rows, len(test) - rows - _ECHO.stop, faults.places).astype(int)
    columns, untouched, found = find_channels(faults.channels, test.channels), alarms(test), []
    for kind in faults.kinds:
        trials = []
        for onset, column in product(onsets, columns):
            piece = test[: onset + rows + _ECHO.stop]
            values = piece.values.copy()
            if isinstance(kind, str):
                values[onset : onset + rows, column] = (
                    piece.to_frame().iloc[:onset, column].ffill().iloc[-1]
                )
            else:
                values[onset : onset + rows, column] *= 1 + kind
            added = alarms(Stream(piece.time, piece.channels, values)) & ~untouched[: len(piece)]
            during, after = added[onset : onset + rows], added[onset + rows :]
            trials.append((during[:_CAUGHT_ROWS].any(), during.mean(), after[_ECHO].mean()))
        caught, covered, echo = np.mean(trials, axis=0).tolist()
        name = kind if isinstance(kind, str) else f"{abs(kind):.0%} {'low' if kind < 0 else 'high'}"
        found.append(
            {
                "fault": name,
                "trials": len(trials),
                "caught": caught,
                "covered": covered,
                "echo": echo,
            }
        )
    return found
