"""From a history of an AC grid's meters to the grid as it really is."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hubsec.errors import InputError, some
from hubsec.estimation.fitted.contradictions import describe_factor
from hubsec.estimation.grid.accuracy import Accuracy
from hubsec.estimation.grid.bad_data import Diagnosis, diagnose
from hubsec.estimation.grid.channels import GridChannels
from hubsec.estimation.grid.fitting import GridRows, improved
from hubsec.estimation.grid.parameters import Calibrated, Parameters
from hubsec.estimation.grid.plausibility import Expectation, usual_of_case
from hubsec.estimation.grid.wls import GridEstimator
from hubsec.support import Floats, Ints
from hubsec.system.ac_grid import AcGrid

_MOST_ROWS, _LEAST_ROWS, _MOST_VALUES = 2016, 192, 12_000_000
_ROUGH_SHARE, _ROUGH_FLOOR = 0.05, 0.02  # how far a reading may be off an uncalibrated grid
_OUTLIER = 6.0
_FACTORS = np.outer([1.0, -1.0], 1000.0 ** np.arange(-2, 3)).ravel()  # wrong units and signs
_FAR_OFF, _FAR_OFF_SHARE = 3.0, 0.05  # deviations of a line's prior, and of a reading
_MOST_NOISE = 0.1  # of a reading; if most meters seem noisier, it is the grid that is wrong


class Fitted(NamedTuple):
    """`halves` were each fitted without one half of the rows: the first, then the second."""

    whole: Calibrated
    halves: list[Calibrated]
    factors: Floats  # by which channels had to be multiplied, as they had another unit or sign
    contradictions: tuple[str, ...]


def _screen(
    estimator: GridEstimator,
    values: Floats,
    deviations: Floats,
    expectation: Expectation | None = None,
) -> Diagnosis:
    rounds = max(10, values.shape[1] // 50)
    return diagnose(
        estimator, values, deviations, threshold=_OUTLIER, rounds=rounds, expectation=expectation
    )


def _rough(estimator: GridEstimator, grid: AcGrid, values: Floats) -> Diagnosis:
    """The errors that stand out even before the grid is fitted."""
    floor = _ROUGH_FLOOR * grid.circuit.full_scale[estimator.meters]
    deviations = np.hypot(_ROUGH_SHARE * np.nan_to_num(values), floor)
    deviations[:, estimator.meters >= 2 * grid.circuit.active] = _ROUGH_FLOOR
    return _screen(
        estimator, values, deviations, Expectation(usual_of_case(grid, estimator.meters), values)
    )


def _factors(values: Floats, found: Diagnosis) -> Floats:
    """For a meter that is mostly far off, what its readings must be multiplied by."""
    factors = np.ones(values.shape[1])
    for k in np.flatnonzero(found.bad.mean(axis=0) > 0.3):
        usable = found.bad[:, k] & (values[:, k] != 0) & np.isfinite(found.last.estimates[:, k])
        if usable.any() and (
            ratio := np.median(found.last.estimates[usable, k] / values[usable, k])
        ):
            nearest = _FACTORS[np.abs(ratio / _FACTORS - 1).argmin()]
            factors[k] = nearest if abs(ratio / nearest - 1) < 0.25 else float(f"{ratio:.2g}")
    return factors


def _kept(values: Floats, found: Diagnosis) -> tuple[GridRows, Ints]:
    """The rows that can be fitted to, without their bad readings; and their positions."""
    cut_off = found.tripped.any(axis=1) & (found.last.unobservable > found.first.unobservable).any(
        axis=1
    )
    rows = np.flatnonzero(found.last.converged & ~cut_off)
    if 2 * len(rows) < len(values):
        raise InputError(
            "no state of the case's grid fits most of its rows; check the units and signs"
        )
    return GridRows(np.where(found.bad, np.nan, values), found.tripped).at(rows), rows


def fit_grid(grid: AcGrid, channels: GridChannels, nominal: Accuracy, readings: Floats) -> Fitted:
    """Fit to attack-free `readings`, which are rows by channels in the case's units."""
    estimator = GridEstimator(grid.circuit, channels.meters, ac=True)
    most = int(np.clip(_MOST_VALUES // estimator.solver.stored_entries, _LEAST_ROWS, _MOST_ROWS))
    spread_out = np.unique(np.linspace(0, len(readings) - 1, most).astype(int))
    values = nominal.corrected(readings[spread_out])
    few = values[:: len(values) // 64 + 1]
    factors = _factors(few, _rough(estimator, grid, few))
    values = values * factors

    parameters = Parameters(grid.circuit, channels.meters, nominal)
    known = parameters.at(0 * parameters.deviations, nominal)
    improve = partial(improved, estimator, parameters)
    rows, kept = _kept(values, _rough(estimator, grid, values))
    # The noise cannot be told until the worst of the misfit is gone, nor the outliers until then.
    known = improve(improve(known, rows, 2, noise=False), rows, 4)
    corrected = known.accuracy.corrected(values)
    rows, kept = _kept(values, _screen(estimator, corrected, known.accuracy.deviations(corrected)))
    known = improve(known, rows, 6)
    sizes = np.abs(np.nan_to_num(values)).max(axis=0)
    allowed = np.maximum(_MOST_NOISE * sizes, 10 * nominal.deviations(sizes))
    if (
        np.mean(
            (known.accuracy.deviations(sizes) > allowed)[channels.meters < 2 * grid.circuit.active]
        )
        > 0.5
    ):
        raise InputError("its readings do not fit the case's grid; check units, signs and names")
    later = 2 * kept >= len(values)
    halves = [
        improve(known, rows.at(np.flatnonzero(half)), 3, noise=False) if half.any() else known
        for half in (later, ~later)
    ]
    scaled = [
        describe_factor(channels.names[k], float(factors[k]), channels.scales[k])
        for k in np.flatnonzero(factors != 1).tolist()
    ]
    return Fitted(known, halves, factors, (*scaled, *_far_off(parameters, known, channels, rows)))


def _far_off(
    parameters: Parameters, known: Calibrated, channels: GridChannels, rows: GridRows
) -> list[str]:
    """Sentences on where the history is far from the case."""
    names, lines = np.array(channels.names, object), np.array(parameters.case.lines, object)
    wrong = (np.abs(parameters.grouped(known.parameters).lines) > _FAR_OFF).any(axis=0)
    # Gain and offset can stand in for each other, so only their joint effect is telling.
    readings, accuracy = np.nan_to_num(rows.readings), known.accuracy
    corrections = np.abs(accuracy.corrected(readings) - readings) - accuracy.deviations(readings)
    size = np.maximum(np.abs(readings).mean(axis=0), 20 * parameters.nominal.floor)
    off = corrections.mean(axis=0) > _FAR_OFF_SHARE * size
    tripped = rows.opened.mean(axis=0) > 0.01
    lists = {
        "the history needs other data than the case's for the lines": lines[wrong],
        "these read several percent off what the others say": names[off],
        "these lines were out of service in some of the history": lines[tripped],
    }
    return [f"{text}: {some(found, 12)}" for text, found in lists.items() if len(found)]
