"""What each meter would usually read, to choose between meters that the grid cannot tell apart.

A generator's and a demand's meter at one bus share a residual, so either could be the false one.
But a demand keeps its power factor, and most readings lie near those just before and after. None
of this enters the state estimate, and it convicts no meter that the grid finds nothing against.
"""

from typing import NamedTuple

import numpy as np

from hubsec.support import Bools, Floats, Ints
from hubsec.system.ac_grid import AcGrid
from hubsec.system.circuit import Circuit

LEAST_ROWS = 8
_NORMAL_MAD = 0.6745
_DEGREES = 4.0  # of Student's t, so that one odd reading proves little
_POWER_FACTOR_SPREAD, _VOLTAGE_SPREAD = 0.05, 0.05  # where only the case tells
_MOST_ROWS = 256  # on which spreads are measured


class Usual(NamedTuple):
    """By meter: it reads `offset + ratio * reading of its twin`, give or take `spread`.

    Where `by_neighbours` is set, it reads the median of the two rows either side instead.
    """

    twin: Ints
    ratio: Floats
    offset: Floats
    spread: Floats
    by_neighbours: Bools


class Expectation(NamedTuple):
    """What is `usual`, for the rows of `readings` from `first` on."""

    usual: Usual
    readings: Floats
    first: int = 0

    def evidence(self, rows: Ints, meters: Ints, error: Floats, doubt: Floats) -> Floats:
        """Twice the log of how much likelier each of these readings is without its `error`.

        `doubt` is the deviation of that error.
        """
        usual, readings, rows = self.usual, self.readings, rows + self.first
        ratio, spread = usual.ratio[meters], usual.spread[meters]
        centre = usual.offset[meters] + np.where(
            ratio, ratio * readings[rows, usual.twin[meters]], 0
        )
        centre = np.where(usual.by_neighbours[meters], _around(readings, rows, meters), centre)
        gap = readings[rows, meters] - centre

        def surprise(off: Floats, scale: Floats) -> Floats:
            return (_DEGREES + 1) * np.log1p((off / scale) ** 2 / _DEGREES) + 2 * np.log(scale)

        return np.nan_to_num(surprise(gap, spread) - surprise(gap - error, np.hypot(spread, doubt)))


def _median(values: Floats) -> Floats:
    """Along the first axis, of the values that are not NaN."""
    ordered, known = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0, keepdims=True)
    low, high = (np.take_along_axis(ordered, k, 0)[0] for k in ((known - 1) // 2, known // 2))
    return np.asarray((low + high) / 2)


def _around(readings: Floats, rows: Ints, meters: Ints) -> Floats:
    """The median of the two rows either side."""
    near = np.stack([rows - 2, rows - 1, rows + 1, rows + 2])
    inside = (near >= 0) & (near < len(readings))
    return _median(np.where(inside, readings[near * inside, meters], np.nan))


def _twins(circuit: Circuit, meters: Ints) -> Ints:
    """Each active meter's reactive one and the reverse, or else the meter itself."""
    column = np.full(len(circuit.meters), -1)
    column[meters] = np.arange(len(meters))
    twin = column[(meters + circuit.active) % (2 * circuit.active)]
    return np.where((twin >= 0) & (meters < 2 * circuit.active), twin, np.arange(len(meters)))


def _spread(gaps: Floats) -> Floats:
    return np.nan_to_num(_median(np.abs(gaps)) / _NORMAL_MAD, nan=np.inf)


def usual_of_case(grid: AcGrid, meters: Ints) -> Usual:
    """Readings lie within their full scales, and demands near the case's power factors."""
    circuit, count = grid.circuit, len(grid.devices)
    twin, voltage = _twins(circuit, meters), meters >= 2 * circuit.active
    ratio, spread = np.zeros(len(circuit.meters)), circuit.full_scale.copy()
    steady = np.flatnonzero((grid.ratio != 0).all(axis=0) & (np.ptp(grid.ratio, axis=0) < 0.01))
    ratio[circuit.active + steady], ratio[steady] = grid.ratio[0, steady], 1 / grid.ratio[0, steady]
    spread[circuit.active : circuit.active + count][steady] *= np.abs(grid.ratio[0, steady])
    ratio = ratio[meters] * (twin != np.arange(len(meters)))
    spread = np.where(ratio != 0, _POWER_FACTOR_SPREAD * spread[meters], circuit.full_scale[meters])
    spread[voltage] = _VOLTAGE_SPREAD
    return Usual(twin, ratio, voltage * 1.0, spread, np.zeros(len(meters), dtype=bool))


def usual_of_rows(
    circuit: Circuit, meters: Ints, readings: Floats, least: Floats, *, neighbours: bool
) -> Usual:
    """For each meter what fits best: its median, a multiple of its twin, or its `neighbours`.

    `least` is the smallest spread that each may be given.
    """
    rows, own = np.arange(0, len(readings), len(readings) // _MOST_ROWS + 1), np.arange(len(meters))
    sample, twin = readings[rows], _twins(circuit, meters)
    middle, twins = np.nan_to_num(_median(sample)), sample[:, twin]
    ratio = np.nan_to_num(_median(sample / np.where(twins != 0, twins, np.nan)))
    spreads = [
        _spread(sample - middle),
        np.where(twin != own, _spread(sample - ratio * twins), np.inf),
    ]
    if neighbours:
        spreads.append(_spread(sample - _around(readings, rows[:, None], own)))
    best, spread = np.argmin(spreads, axis=0), np.clip(np.min(spreads, axis=0), least, 1e12)
    return Usual(twin, ratio * (best == 1), middle * (best == 0), spread, best == 2)
