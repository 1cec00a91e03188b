"""State estimation and bad data identification on a meter file."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hubsec.envs.environment import Environment
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.errors import HubsecError, HubsecWarning, InputError, choose, counted, located, some
from hubsec.estimation.grid.accuracy import Accuracy
from hubsec.estimation.grid.bad_data import default_threshold, diagnose
from hubsec.estimation.grid.channels import GridChannels
from hubsec.estimation.grid.plausibility import (
    LEAST_ROWS,
    Expectation,
    Usual,
    usual_of_case,
    usual_of_rows,
)
from hubsec.estimation.grid.wls import GridEstimator
from hubsec.estimation.state_estimate import StateEstimate, tabulate
from hubsec.formats.files import PathLike
from hubsec.formats.meter_map import read_deviations, tie_channels
from hubsec.formats.tables.given import as_table
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.sources import Paths
from hubsec.formats.tables.table import MeterTable
from hubsec.support import Floats, track
from hubsec.system.ac_grid import AcGrid
from hubsec.system.stream import Readings, Stream, find_channels

_PIECE_VALUES = 500_000
_LEAST_ROUNDS, _METERS_A_ROUND = 10, 50  # how many bad meters are sought in one row
_MOST_DISPATCHED_STEPS = 168
_SAMPLED_ROWS = 32
_TELLING = 4.0  # a fall in chi-square
_NEARLY_CRITICAL = 0.1  # the share of a meter's error that stays in its residual
_TOO_MANY = 0.25  # of rows that stay inconsistent, or have several bad meters


def _accuracy(environment: Environment, grid: AcGrid, channels: GridChannels, ac: bool) -> Accuracy:
    """That of the environment's own meters, so that its simulated files pass the test."""
    accuracy = Accuracy.nominal(grid.circuit, channels.meters, environment.meters)
    if ac or environment.physics == "ac" or environment.case.time.steps > _MOST_DISPATCHED_STEPS:
        return accuracy
    with suppress(HubsecError):  # a DC plant's full scales come from its dispatch, if it has one
        meters = environment.plant.meters
        floors = dict(zip(meters.names, meters.floor, strict=True))
        for k, meter in enumerate(channels.meters):
            accuracy.floor[k] = floors.get(grid.circuit.meters[meter], accuracy.floor[k])
    return accuracy


def _given_deviations(
    given: Mapping[str, Any] | pd.DataFrame, stream: Stream, channels: GridChannels, sigma: Floats
) -> None:
    """Overwrite `sigma`, which is rows by meters, with the user's."""
    columns, names = {name: k for k, name in enumerate(channels.names)}, list(map(str, given))
    with located("deviations"):
        places = [
            columns.get(stream.channels[k], -1) for k in find_channels(names, stream.channels)
        ]
        try:
            if isinstance(given, Mapping):
                given = pd.DataFrame({k: np.broadcast_to(v, len(sigma)) for k, v in given.items()})
            values = np.broadcast_to(np.asarray(given, dtype=float), (len(sigma), len(names)))
        except (TypeError, ValueError):
            raise InputError("each channel needs one number, or one for each row") from None
        for name, own, place in zip(names, values.T, places, strict=True):
            if ((own < 1e-12) | (own > 1e12)).any():
                raise InputError(f'"{name}" must be above 0, and finite')
            if place >= 0:
                np.multiply(own, abs(channels.scales[place]), sigma[:, place], where=~np.isnan(own))


def _usual(grid: AcGrid, channels: GridChannels, readings: Floats, least: Floats) -> Usual:
    if len(readings) < LEAST_ROWS:
        return usual_of_case(grid, channels.meters)
    return usual_of_rows(grid.circuit, channels.meters, readings, least, neighbours=True)


def _diagnose_rows(
    grid: AcGrid,
    estimator: GridEstimator,
    channels: GridChannels,
    stream: Stream,
    readings: Floats,
    sigma: Floats,
    confidence: float,
    threshold: float,
) -> tuple[Any, Any]:
    """Estimate and test piece by piece."""
    usual, pieces = _usual(grid, channels, readings, sigma.min(axis=0)), []
    rounds = max(_LEAST_ROUNDS, len(channels.names) // _METERS_A_ROUND)
    length = max(_PIECE_VALUES // len(channels.names) // estimator.lanes, 1) * estimator.lanes
    for first in track(range(0, len(readings), length), "Estimating"):
        rows, expectation = slice(first, first + length), Expectation(usual, readings, first)
        found = diagnose(
            estimator,
            readings[rows],
            sigma[rows],
            threshold=threshold,
            rounds=rounds,
            expectation=expectation,
        )
        pieces.append(tabulate(found, estimator, channels, stream[rows], confidence, threshold))
    tables, marks = zip(*pieces, strict=True)
    return tables, marks


def estimate(
    case: EnvironmentLike,
    data: Paths | MeterTable | Readings,
    *,
    physics: str | None = None,
    meter_map: PathLike | None = None,
    noise: float | None = None,
    voltage_noise: float | None = None,
    noise_floor: float | None = None,
    deviations: Mapping[str, Any] | pd.DataFrame | PathLike | None = None,
    confidence: float = 0.99,
    threshold: float | None = None,
    options: TableOptions | None = None,
) -> StateEstimate:
    """Estimate a grid's state in each row by weighted least squares, and identify bad data.

    The case's impedances are taken as true. For a grid that differs from its case, `train` a
    detector on its history instead.

    Parameters
    ----------
    case : str, Path, Case or Environment
        The grid. An environment also gives the meters' accuracy.
    data : str, Path, a list of them, or DataFrame
        Readings in MW, Mvar and per unit of voltage, named as `simulate` names them.
    physics : {"ac", "dc"}, optional
        By default AC if there are reactive or voltage meters.
    meter_map : str or Path, optional
        A CSV file with `channel`, `meter` and optionally `scale`, as for `train`.
    noise, voltage_noise, noise_floor : float, optional
        A meter's standard deviation as a share of its reading (0.01), the same for voltages
        (as `noise`), and its least as a share of full scale (0.002).
    deviations : dict, DataFrame, str or Path, optional
        For any channels, the standard deviation in its own unit: a number, or one for each row.
        A CSV file has the columns `channel` and `deviation`.
    confidence : float
        The share of clean rows that pass the chi-square test.
    threshold : float, optional
        The normalised residual above which a meter is bad. By default, one that names a good
        meter in 0.1% of clean rows. `math.inf` keeps all readings.
    options : TableOptions, optional
        How to read `data`, where the file leaves that open.

    Returns
    -------
    StateEstimate
        Voltages, angles, tests, bad meters, tripped lines, critical meters and unobservable buses.

    Examples
    --------
    >>> grid = hubsec.Environment(case="ieee14", physics="ac")
    >>> readings = hubsec.simulate(grid, hours=0.01).stream.to_frame()
    >>> readings["line.2-4"] *= 1.2
    >>> hubsec.estimate(grid, readings).bad_meters
    {'line.2-4': 36}
    """
    choose("physics", physics or "ac", ("ac", "dc"))
    if not 0.5 <= confidence < 1 or not (threshold is None or threshold >= 2):
        raise InputError("confidence must be from 0.5 to below 1, and threshold at least 2")
    environment = load_environment(case)
    if environment.random_walk:
        raise InputError(f"{environment.title}: a random walk's meters are per unit, and not in MW")
    given = {"noise": noise, "voltage_noise": voltage_noise, "noise_floor": noise_floor}
    if given := {key: value for key, value in given.items() if value is not None}:
        environment = environment.replace(meters=environment.meters.replace(**given))
    grid = AcGrid.of(environment.case, environment.case.network())
    circuit = grid.circuit
    table, place = as_table(data, options)
    ties = tie_channels(table.stream.channels, circuit.meters, meter_map)
    channels = GridChannels.of(circuit, ties, ac=physics != "dc")
    ac = physics == "ac" or channels.has_ac(circuit)
    with located(environment.title):
        grid.require_impedances(ac=ac)
    with located(place):
        if not channels.names or not len(table.stream):
            raise InputError(
                f'has no reading from a meter of the grid of {environment.title}, such as "line.'
                f'{circuit.lines[0]}"; tie your channels to its meters with --meter-map'
            )
        accuracy = _accuracy(environment, grid, channels, ac)
        readings = accuracy.corrected(channels.read(circuit, table.stream))
    sigma = accuracy.deviations(readings)
    if isinstance(deviations, str | os.PathLike):
        deviations = read_deviations(deviations, table.stream.channels)
    if deviations is not None:
        _given_deviations(deviations, table.stream, channels, sigma)
    estimator = GridEstimator(circuit, channels.meters, ac=ac)
    threshold = threshold or default_threshold(len(channels.names))
    tables, marks = _diagnose_rows(
        grid, estimator, channels, table.stream, readings, sigma, confidence, threshold
    )
    notes, used = table.notes, set(channels.names)
    if unused := [name for name in table.stream.channels if name not in used]:
        notes += (f"not used, as no meters of the {'AC' if ac else 'DC'} grid: {some(unused)}",)
    sample = slice(None, None, len(readings) // _SAMPLED_ROWS + 1)
    sensitivity, redundancy = _checks(estimator, channels, readings[sample], sigma[sample])
    result = StateEstimate(
        physics="ac" if ac else "dc",
        **{
            key: pd.concat([each[key] for each in tables], ignore_index=key == "bad_data")
            for key in tables[0]
        },
        smallest_error=threshold / sensitivity,
        nearly_critical_meters=tuple(
            redundancy.index[(redundancy > 0) & (redundancy < _NEARLY_CRITICAL)]
        ),
        threshold=threshold,
        notes=notes,
        _counts={key: sum(each[key] for each in marks) for key in marks[0]},
    )
    if not ac and _holds_losses(estimator, readings[sample], sigma[sample]):
        warnings.warn(
            "DC leaves out the lines' losses, and these readings fit better with them, so the "
            "meters named may be good; add reactive and voltage meters, or fit a history with "
            "hubsec train --env CASE --data FILE",
            HubsecWarning,
            stacklevel=2,
        )
    else:
        _warn_of_misfit(result.rows, environment.title)
    return result


def _checks(
    estimator: GridEstimator, channels: GridChannels, readings: Floats, sigma: Floats
) -> tuple[pd.Series, pd.Series]:
    """By channel: what an error of 1 in its own unit usually adds to its normalised residual, and
    the share of an error that stays in its residual in nine rows of ten."""
    fit = estimator.fit(readings, sigma)
    by_row = np.where(np.isnan(readings), np.nan, fit.sensitivity * ~fit.critical)
    sensitivity = pd.DataFrame(by_row, columns=channels.names)
    return sensitivity.median() * np.abs(channels.scales), (sensitivity * sigma).quantile(0.1) ** 2


def _holds_losses(dc: GridEstimator, readings: Floats, sigma: Floats) -> bool:
    """Whether the readings fit better once each line's r P^2 is drawn at its two ends."""
    circuit, measured = dc.circuit, dc.measurements.of(readings.T.copy(), sigma.T.copy())
    closed = np.ones((len(circuit.lines), len(readings)), dtype=bool)
    unseen, at = dc.observability.of(measured.weights > 0, closed).unseen, circuit.quantities
    lossless = dc.solve(measured, closed, unseen).fitted
    halves = circuit.branches.resistance[:, None] * lossless[at.line_p] ** 2 / 2
    values = measured.values.copy()
    values[at.line_p] -= halves
    values[at.bus_p] -= abs(circuit.incidence.T) @ halves * (measured.values[at.bus_p] != 0)
    lossy = dc.solve(measured._replace(values=values), closed, unseen).fitted
    gain = measured.weights * ((measured.values - lossless) ** 2 - (values - lossy) ** 2)
    return bool(np.median(gain.sum(axis=0)) > _TELLING)


def _warn_of_misfit(rows: pd.DataFrame, title: str) -> None:
    doubtful = ~rows["consistent"] | (rows["bad_meters"].str.count(r"\|") >= 2)
    if doubtful.mean() > _TOO_MANY:
        warnings.warn(
            f"{title} does not fit {doubtful.sum():,} of {counted(len(rows), 'row')} even with two "
            "meters left out, so the meters named may be good: the units, signs or line data may "
            "differ from the case, or the noise be above --noise. hubsec train --env CASE --data "
            "FILE fits line data and noise to a history",
            HubsecWarning,
            stacklevel=3,
        )
