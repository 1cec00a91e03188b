"""Tells a line that has tripped from a meter that has been set to zero.

Both read no flow. After a trip all other readings fit the grid without that line. If the meter is
false, they fit the grid with the line, and no longer fit once it is taken out.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.grid.wls import GridEstimator, GridFit
from hubsec.support import Bools, Floats, Ints

ZERO = 4.0  # deviations within which a reading may be no flow at all
_NEXT_TO_NOTHING = 0.03  # or this share of what should flow, as sigma at zero may be unknown
_NOTABLE = 2.5  # the normalised residual from which such a reading is looked into
_NO_VOLTAGE = 0.2  # p.u.
_MARGIN = 8.0  # in J; explanations closer than this are as good as each other
_MOST_LINES = 6  # tried in one row


class Explained(NamedTuple):
    """The rows in which a line's lack of flow has been explained, and their fit since."""

    rows: Ints
    opened: Bools  # by line, with those that were open before
    zeroed: Bools  # by meter, where the line is in service after all
    fit: GridFit
    gain: Floats  # the fall in J, if a line was opened


def _without_voltage(estimator: GridEstimator, readings: Floats) -> Bools:
    """Rows by buses whose voltage meter reads about zero."""
    circuit = estimator.circuit
    voltage = np.flatnonzero(estimator.meters >= 2 * circuit.active)
    low = np.zeros((len(readings), len(circuit.buses)), dtype=bool)
    low[:, circuit.meter_bus[estimator.meters[voltage]]] = (
        np.abs(readings[:, voltage]) < _NO_VOLTAGE
    )
    return low


def _own_meters(estimator: GridEstimator, lines: Bools) -> Bools:
    """Rows by meters, for rows by lines."""
    meters, (row, line) = estimator.measurements.line_meters, np.nonzero(lines)
    own = np.zeros((len(lines), len(estimator.meters) + 1), dtype=bool)  # the last is for -1
    own[row[:, None], meters[line]] = True
    return own[:, :-1]


def fit_with(
    estimator: GridEstimator, readings: Floats, deviations: Floats, opened: Bools
) -> GridFit:
    """Estimate with some lines out, whose own meters then tell nothing.

    Buses that they cut off, and that read no voltage, are dead.
    """
    readings = np.where(_own_meters(estimator, opened), np.nan, readings)
    circuit, low = estimator.circuit, _without_voltage(estimator, readings)
    dead, rows = np.zeros_like(low), np.flatnonzero(opened.any(axis=1) & low.any(axis=1))
    if not len(rows):
        return estimator.fit(readings, deviations, opened)
    patterns, numbers = np.unique(opened[rows], axis=0, return_inverse=True)
    dead[rows] = np.array([circuit.islands(~pattern) < 0 for pattern in patterns])[numbers]
    dead &= (dead & low).any(axis=1, keepdims=True)
    inside = dead[:, circuit.branches.start] | dead[:, circuit.branches.end]
    return estimator.fit(readings, deviations, opened | inside, dead)


def _candidates(
    estimator: GridEstimator, readings: Floats, deviations: Floats, fit: GridFit, threshold: float
) -> Floats:
    """Rows by lines: how much speaks for trying each as open; 0 for not at all."""
    circuit, own = estimator.circuit, estimator.measurements.line_meters
    start, end = circuit.branches.start, circuit.branches.end
    read = np.where(own >= 0, readings[:, own], np.nan)
    residuals = fit.residuals[:, own] * (own >= 0)
    error = np.abs(residuals) / fit.sensitivity[:, own].clip(1e-100)
    zero = np.maximum(
        ZERO * deviations[:, own], _NEXT_TO_NOTHING * error.max(axis=2, keepdims=True)
    )
    unmetered = np.isnan(read).all(axis=2)
    no_flow = ~(np.abs(read) > zero).any(axis=2) & ~unmetered
    strength = np.abs(residuals).max(axis=2)
    strength *= no_flow & (strength > _NOTABLE)
    # A line without a meter, or one to a dead bus, shows in the readings at its ends.
    low = _without_voltage(estimator, readings)
    by_ends = unmetered | (no_flow & (low[:, start] != low[:, end]))
    if by_ends.any():
        rows, meters = np.nonzero(np.abs(fit.residuals) > threshold)
        at_bus = np.zeros(low.shape)
        buses = circuit.meter_bus[estimator.meters[meters]]
        np.maximum.at(at_bus, (rows, buses), np.abs(fit.residuals[rows, meters]))
        strength = np.maximum(strength, by_ends * (at_bus[:, start] + at_bus[:, end]))
    return np.asarray(strength)


def explain_zeros(
    estimator: GridEstimator,
    readings: Floats,
    deviations: Floats,
    opened: Bools,
    fit: GridFit,
    limits: tuple[float, float],
) -> Explained | None:
    """Try further lines as open, in rows whose `fit` has the lines `opened`.

    `limits` are the normalised residual of a bad meter, and the least fall in J for a trip.
    """
    strength = _candidates(estimator, readings, deviations, fit, limits[0]) * ~opened
    tried: list[tuple[int, Ints]] = []
    for row in np.flatnonzero(strength.any(axis=1)).tolist():
        lines = np.argsort(-strength[row])[: min(np.count_nonzero(strength[row]), _MOST_LINES)]
        tried += [(row, lines[[k]]) for k in range(len(lines))]
        tried += [(row, lines[:count]) for count in range(2, len(lines) + 1)]  # as a double circuit
    if not tried:
        return None
    rows = np.array([row for row, _ in tried])
    new = np.zeros((len(rows), opened.shape[1]), dtype=bool)
    for k, (_, chosen) in enumerate(tried):
        new[k, chosen] = True
    readings, deviations, before = readings[rows], deviations[rows], fit.rows(rows)
    tripped = fit_with(estimator, readings, deviations, opened[rows] | new)
    misfit = np.where(before.converged, before.objective, np.inf)
    gain = misfit - tripped.objective

    # The rival explanations: these lines' own meters are false, or one meter anywhere is.
    own = _own_meters(estimator, new) & np.isfinite(readings)
    falsified = fit_with(estimator, np.where(own, np.nan, readings), deviations, opened[rows])
    by_one_meter = (before.residuals**2).max(axis=1) * before.converged
    # The residuals come from a linearisation, so they tell what one meter explains to within 10%.
    at_least, at_most = 0.9 * by_one_meter - _MARGIN, 1.1 * by_one_meter + _MARGIN
    trip = tripped.converged & (gain > limits[1])
    trip &= gain > np.where(own.any(axis=1), at_least, at_most)
    trip &= ~falsified.converged | (tripped.objective < falsified.objective + _MARGIN)
    # One at a time, a line's two false meters might hide each other.
    zeroed = ~trip & falsified.converged & (new.sum(axis=1) == 1) & (own.sum(axis=1) == 2)
    zeroed &= misfit - falsified.objective > at_most + limits[0] ** 2

    tripped.put(np.flatnonzero(zeroed), falsified.rows(zeroed))
    causes = np.where(trip, new.sum(axis=1), 3)
    order = np.lexsort(
        (np.where(trip | zeroed, tripped.objective + _MARGIN * causes, np.inf), rows)
    )
    best = order[np.unique(rows[order], return_index=True)[1]]
    best = best[(trip | zeroed)[best]]
    opened = opened[rows] | (new & trip[:, None])
    zeros, gain = own & zeroed[:, None], np.where(trip, gain, 0.0)
    return Explained(rows[best], opened[best], zeros[best], tripped.rows(best), gain[best])
