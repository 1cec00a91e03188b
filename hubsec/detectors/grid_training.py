"""Training on a case's AC grid and a history of its meters."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hubsec.detectors.checks.screening import Stretch
from hubsec.detectors.coverage import Coverage
from hubsec.detectors.evidence import WINDOWS
from hubsec.detectors.grid import GridMeters, GridModel, in_blocks
from hubsec.detectors.learned.history import usable
from hubsec.detectors.learned.model import LearnedModel
from hubsec.detectors.physics import PhysicsModel
from hubsec.detectors.physics_norms import drifted, norms_with_energy, sum_scales
from hubsec.detectors.physics_training import DETECTABLE, PhysicsTraining
from hubsec.detectors.training import PIECE, HistoryTraining, screened
from hubsec.errors import HubsecWarning, InputError
from hubsec.estimation.fitted.fitting import fit_tails
from hubsec.estimation.grid.accuracy import Accuracy
from hubsec.estimation.grid.channels import GridChannels
from hubsec.estimation.grid.history import fit_grid
from hubsec.estimation.grid.plausibility import usual_of_rows
from hubsec.formats.meter_map import Tie, tie_channels
from hubsec.support import Floats
from hubsec.system.ac_grid import AcGrid
from hubsec.system.metering import Metering, meter_points
from hubsec.system.meters import Meters
from hubsec.system.network import Network
from hubsec.system.stream import Stream

_DRIFT = 0.15  # deviations; the fit is not sure of lasting shifts this small at other loads
_DRIFT_VARIANCE = 0.15
_MOST_CHANNELS = 30_000
_NORMAL_DEGREES = 14.0  # from which Student's t is taken as normal


class GridTraining(PhysicsTraining):
    """From a case and attack-free rows. Clean evidence comes from fits that left those rows out.

    If the case is known to be `exact`, the grid is not fitted.
    """

    def __init__(
        self,
        stream: Stream,
        network: Network,
        grid: AcGrid,
        metering: Metering,
        ties: Sequence[Tie] | None = None,
        seed: int = 0,
        plant_seed: int | None = None,
        *,
        exact: bool = False,
    ) -> None:
        grid.require_impedances()
        circuit, recorded = grid.circuit, plant_seed is None and not exact
        ties = tie_channels(stream.channels, grid.meter_names(network)) if ties is None else ties
        stream, checks, left_out = usable(stream, _MOST_CHANNELS), None, tuple[Stretch, ...]()
        ties = _among(ties, stream)
        channels = GridChannels.of(circuit, ties)
        if not channels.names:
            raise InputError("no meter of the grid has enough values to learn from")
        own, outside = stream.select(channels.names), _others(stream.channels, channels.names)
        if recorded:
            own, checks, left_out = screened(own, _MOST_CHANNELS)
            channels = GridChannels.of(circuit, _among(ties, own))
            # The equations hold at loads that the history never saw.
            checks.limits.low[:], checks.limits.high[:] = -np.inf, np.inf
        meters, held_out, contradictions = _grid_meters(grid, channels, metering, own, exact=exact)
        names, tied = (*channels.names, *outside), len(channels.names)
        windows = (
            np.sqrt(WINDOWS)[:, None] * np.ones(tied)
            if exact
            else sum_scales(held_out, np.full(tied, _DRIFT))
        )
        deviation, bias = _detectable(meters, own, windows)
        coverage = Coverage(
            dict(zip(channels.names, bias, strict=True)),
            _absent(grid, network, ties),
            (),
            contradictions,
            left_out,
        )
        rest = _rest_training(stream, network, grid, metering, ties, outside, recorded=recorded)
        noise, model = np.zeros(tied) if exact else _drift_noise(held_out), None
        if rest:
            assert isinstance(rest.model, PhysicsModel | LearnedModel)
            model, seen = rest.model, rest.coverage(rest.false_alarms_per_day)
            names = (*channels.names, *_others(model.channels, channels.names))
            columns = np.array([names.index(name) for name in model.channels])
            its_noise = (
                rest._drift_noise if isinstance(rest, PhysicsTraining) else 0 * rest._held_out[0]
            )
            held_out = in_blocks(held_out, rest._held_out, columns, len(names))
            windows = in_blocks(windows, model.norms.scales[:, :-1], columns, len(names), np.inf)
            noise = in_blocks(noise[None], its_noise[None], columns, len(names))[0]
            deviation = np.append(deviation, rest.meters.floor[columns >= tied])
            coverage = Coverage(
                seen.smallest_bias | coverage.smallest_bias,
                coverage.absent,
                seen.outside if isinstance(model, PhysicsModel) else model.channels,
                coverage.contradictions + seen.contradictions,
                coverage.left_out + seen.left_out,
            )
        norms = norms_with_energy(drifted(held_out, noise), windows)
        whole = GridModel(names, stream.step_s, meters, model, norms, plant_seed, checks)
        self._adopt(stream, whole, held_out, Meters.unknown(names, deviation), seed)
        self._drift_noise, self._coverage = noise, coverage
        if noise.any():
            self.calibrations = ("calibration", "drifted")
        for text in contradictions:
            warnings.warn(text, HubsecWarning, stacklevel=2)


def _among(ties: Sequence[Tie], stream: Stream) -> list[Tie]:
    channels = set(stream.channels)
    return [tie for tie in ties if tie.channel in channels]


def _others(names: Sequence[str], taken: Sequence[str]) -> tuple[str, ...]:
    known = set(taken)
    return tuple(name for name in names if name not in known)


def _absent(grid: AcGrid, network: Network, ties: Sequence[Tie]) -> tuple[str, ...]:
    idle = [device.name for device in grid.devices if device.idle]
    return _others(grid.meter_names(network), [*idle, *(tie.meter or "" for tie in ties)])


def _grid_meters(
    grid: AcGrid, channels: GridChannels, metering: Metering, stream: Stream, *, exact: bool
) -> tuple[GridMeters, Floats, tuple[str, ...]]:
    """The grid's part of the model, its held-out residuals, and where the history is far off."""
    circuit, readings = grid.circuit, channels.read(grid.circuit, stream)
    accuracy, contradictions = (
        Accuracy.nominal(circuit, channels.meters, metering),
        tuple[str, ...](),
    )
    halves = [(circuit, accuracy)] * 2
    if not exact:
        fitted = fit_grid(grid, channels, accuracy, readings)
        (circuit, accuracy, _), contradictions = fitted.whole, fitted.contradictions
        channels, readings = (
            channels._replace(scales=channels.scales * fitted.factors),
            readings * fitted.factors,
        )
        halves = [(each.circuit, each.accuracy) for each in fitted.halves]
    values = accuracy.corrected(readings[:: len(readings) // PIECE + 1])
    least = accuracy.deviations(values).min(axis=0)
    meters = GridMeters(
        circuit,
        channels,
        accuracy,
        usual_of_rows(circuit, channels.meters, values, least, neighbours=False),
    )
    held_out, middle = np.empty(readings.shape, dtype=np.float32), len(stream) // 2
    for (its_circuit, its_accuracy), (first, end) in zip(
        halves, ((0, middle), (middle, len(stream))), strict=True
    ):
        without = replace(meters, circuit=its_circuit, accuracy=its_accuracy)
        means = np.zeros(len(channels.names))
        for rows in without.pieces(first, end):
            held_out[rows] = without.diagnose(stream.values[rows], means)[1].residuals
    some_rows = held_out[:: len(held_out) // PIECE + 1]
    if not exact and some_rows.any():
        tails = fit_tails(some_rows[some_rows != 0][:, None].astype(float))
        meters = replace(meters, tails=tails if tails.degrees[0] < _NORMAL_DEGREES else None)
    return meters, meters.lightened(held_out), contradictions


def _drift_noise(residuals: Floats) -> Floats:
    """By column, the deviation of noise that stands in for errors which the history lacked.

    Most is added where the readings have next to no noise, as the fit's errors then count.
    """
    some_rows = residuals[:: len(residuals) // PIECE + 1]
    variance = (some_rows**2).sum(axis=0) / np.maximum((some_rows != 0).sum(axis=0), 1)
    return np.asarray(np.sqrt(np.maximum(1 - variance, 0.0) + _DRIFT_VARIANCE) * (variance > 0))


def _detectable(
    meters: GridMeters, stream: Stream, windows: Floats
) -> tuple[Floats, list[float | None]]:
    """By channel: the error that moves its residual by 1, and the least that keeps an alarm on."""
    values = meters.accuracy.corrected(
        stream.values[:: len(stream) // 64 + 1] * meters.channels.scales
    )
    fit = meters.estimator.fit(values, meters.accuracy.deviations(values))
    sensitivity = np.quantile(fit.sensitivity, 0.6, axis=0)
    checked = (sensitivity > 0) & (fit.critical.mean(axis=0) < 0.5)
    noise = np.median(meters.accuracy.deviations(values), axis=0)
    deviation = np.where(checked, 1 / np.where(checked, sensitivity, 1.0), noise) / np.abs(
        meters.channels.scales
    )
    bias = DETECTABLE * (windows / WINDOWS[:, None]).min(axis=0) * deviation
    return deviation, [
        float(each) if seen else None for each, seen in zip(bias, checked, strict=True)
    ]


def _rest_training(
    stream: Stream,
    network: Network,
    grid: AcGrid,
    metering: Metering,
    ties: Sequence[Tie],
    outside: tuple[str, ...],
    *,
    recorded: bool,
) -> HistoryTraining | None:
    """The channels `outside` the grid: by the case's other equations, or else by themselves."""
    if not outside:
        return None
    beyond = grid.beyond(network)
    known = {point.name for point in meter_points(beyond)}
    own = [tie for tie in ties if tie.meter in known]
    if not any(tie.channel in outside for tie in own):
        return HistoryTraining(stream.select(outside))
    shared = _others([tie.channel for tie in own], outside)
    return PhysicsTraining(
        stream.select([*shared, *outside]), beyond, metering, own, 0, None if recorded else 0
    )
