"""Equations as sums of curves, each a piecewise-linear function of one signal.

A signal is a meter's reading, or an unmetered flow that follows from several readings.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted.kernels import helper, kernel
from hubsec.support import Floats, Ints

# Shares of a signal's full scale. They crowd near zero, where units start and stop.
_RISING = np.array([1, 2, 4, 8, 14, 20, 30, 40, 60, 80, 100, 120, 140, 160, 180, 200, 240, 320])
_GRAIN = 0.005
KNOTS = np.concatenate([-_RISING[::-1], [0], _RISING]) * _GRAIN
_MIDDLES = KNOTS[0] + _GRAIN * (np.arange(2 * _RISING[-1]) + 0.5)
_SEGMENT = np.searchsorted(KNOTS, _MIDDLES) - 1  # for each grain; quicker than a search
_PER_WIDTH = 1 / np.diff(KNOTS)


class Curves(NamedTuple):
    """Term k adds `values[k]`, read at signal `signal[k]`, to equation `equation[k]`.

    Terms are in the order of their equations. The variance of an equation's error is the squared
    length of its terms' summed `uncertainty`, which is terms by knots by any number of columns.
    """

    derived: Floats  # the signals that are no meters, by meters
    full_scale: Floats  # of each signal
    equation: Ints
    signal: Ints
    values: Floats
    uncertainty: Floats


@helper
def locate(share: float) -> tuple[int, float]:
    """The segment that holds a share of full scale, and how far along; the ends extend."""
    grain = min(max((share - KNOTS[0]) * (1 / _GRAIN), 0.0), len(_SEGMENT) - 1.0)
    segment = _SEGMENT[int(grain)]
    return segment, (share - KNOTS[segment]) * _PER_WIDTH[segment]


@helper
def between(table: Floats, row: int, segment: int, along: float) -> float:
    return float(table[row, segment] + along * (table[row, segment + 1] - table[row, segment]))


@helper
def deviation_at(table: Floats, row: int, share: float) -> float:
    """Read a table of deviations, which never falls beyond its ends."""
    segment, along = locate(share)
    return max(
        between(table, row, segment, along), min(table[row, segment], table[row, segment + 1])
    )


def signals_of(curves: Curves, readings: Floats) -> Floats:
    """Rows by signals. A derived one is NaN where one of its meters is."""
    derived = np.nan_to_num(readings) @ curves.derived.T
    derived[np.isnan(readings) @ (curves.derived != 0).T] = np.nan
    return np.hstack([readings, derived])


@kernel
def knot_weights(shares: Floats, length: int) -> Floats:
    """Blocks of `length` rows, by signals, by knots: the weights that give a curve's mean."""
    weights = np.zeros((len(shares) // length, shares.shape[1], len(KNOTS)))
    for row in range(len(weights) * length):
        for signal in range(shares.shape[1]):
            if np.isnan(shares[row, signal]):
                weights[row // length, signal, 0] = np.nan
            else:
                segment, along = locate(shares[row, signal])
                weights[row // length, signal, segment] += (1 - along) / length
                weights[row // length, signal, segment + 1] += along / length
    return weights


@kernel
def look_up(tables: Floats, shares: Floats) -> Floats:
    """Read each column of `shares` from its own row of `tables`."""
    found = np.empty(shares.shape)
    for row in range(len(shares)):
        for column in range(shares.shape[1]):
            share = shares[row, column]
            segment, along = locate(0.0 if np.isnan(share) else share)
            found[row, column] = between(tables, column, segment, along) + 0.0 * share
    return found


def sums_of(curves: Curves, readings: Floats) -> Floats:
    """Rows by equations: what the terms add up to, or NaN where a reading is missing."""
    if not len(curves.signal):
        return np.zeros((len(readings), 0))
    shares = signals_of(curves, readings) / curves.full_scale
    terms = look_up(curves.values, np.ascontiguousarray(shares[:, curves.signal]))
    firsts = np.flatnonzero(np.diff(curves.equation, prepend=-1))
    return np.asarray(np.add.reduceat(terms, firsts, axis=1))
