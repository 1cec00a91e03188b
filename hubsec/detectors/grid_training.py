"""Training on a case's AC grid and a history of its meters."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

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
        recorded = plant_seed is None and not exact
        ties = tie_channels(stream.channels, grid.meter_names(network)) if ties is None else ties
        stream, checks, left_out = usable(stream, _MOST_CHANNELS), None, tuple[Stretch, ...]()
        ties = _among(ties, stream)
        if not (on_grid := GridChannels.of(grid.circuit, ties).names):
            raise InputError("no meter of the grid has enough values to learn from")
        own = stream.select(on_grid)
        if recorded:
            own, checks, left_out = screened(own, _MOST_CHANNELS)
            # The equations hold at loads that the history never saw.
            checks.limits.low[:], checks.limits.high[:] = -np.inf, np.inf
        channels = GridChannels.of(grid.circuit, _among(ties, own))
        meters, held_out, contradictions = _grid_meters(grid, channels, metering, own, exact=exact)
        part = _grid_part(meters, own, held_out, exact=exact)
        for text in contradictions:
            warnings.warn(text, HubsecWarning, stacklevel=2)
        absent = _absent(grid, network, ties)
        coverage = Coverage(part.smallest_bias, absent, (), contradictions, left_out)

        outside, model = _others(stream.channels, on_grid), None
        if rest := _rest_training(
            stream, network, grid, metering, ties, outside, recorded=recorded
        ):
            assert isinstance(rest.model, PhysicsModel | LearnedModel)
            model, seen = rest.model, rest.coverage(rest.false_alarms_per_day)
            part = _with_rest(part, rest, model)
            coverage = Coverage(
                seen.smallest_bias | coverage.smallest_bias,
                absent,
                seen.outside if isinstance(model, PhysicsModel) else model.channels,
                contradictions + seen.contradictions,
                left_out + seen.left_out,
            )
        norms = norms_with_energy(drifted(part.held_out, part.noise), part.windows)
        whole = GridModel(part.channels, stream.step_s, meters, model, norms, plant_seed, checks)
        self._adopt(
            stream, whole, part.held_out, Meters.unknown(part.channels, part.deviation), seed
        )
        self._drift_noise, self._coverage = part.noise, coverage
        if part.noise.any():
            self.calibrations = ("calibration", "drifted")


class _Part(NamedTuple):
    """Some channels, and what is normal for the columns of their residuals."""

    channels: tuple[str, ...]
    deviation: Floats  # by channel: the error that moves its residual by 1
    smallest_bias: dict[str, float | None]  # that keeps an alarm on
    held_out: Floats  # rows by columns
    windows: Floats  # windows by columns: the usual size of a sum
    noise: Floats  # by column: what stands in for errors that the history lacked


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
    accuracy = Accuracy.nominal(circuit, channels.meters, metering)
    halves, contradictions = [(circuit, accuracy)] * 2, tuple[str, ...]()
    if not exact:
        whole, fits, factors, contradictions = fit_grid(grid, channels, accuracy, readings)
        circuit, accuracy = whole.circuit, whole.accuracy
        channels = channels._replace(scales=channels.scales * factors)
        halves = [(each.circuit, each.accuracy) for each in fits]
    values = accuracy.corrected(stream.values[:: len(stream) // PIECE + 1] * channels.scales)
    least = accuracy.deviations(values).min(axis=0)
    usual = usual_of_rows(circuit, channels.meters, values, least, neighbours=False)
    meters = GridMeters(circuit, channels, accuracy, usual)
    held_out, edges = np.empty(readings.shape, np.float32), (0, len(stream) // 2, len(stream))
    for k, (its_circuit, its_accuracy) in enumerate(halves):
        without = replace(meters, circuit=its_circuit, accuracy=its_accuracy)
        means = np.zeros(len(channels.names))
        for rows in without.pieces(edges[k], edges[k + 1]):
            held_out[rows] = without.diagnose(stream.values[rows], means)[1].residuals
    some_rows = held_out[:: len(held_out) // PIECE + 1]
    if not exact and some_rows.any():
        tails = fit_tails(some_rows[some_rows != 0][:, None].astype(float))
        meters = replace(meters, tails=tails if tails.degrees[0] < _NORMAL_DEGREES else None)
    return meters, meters.lightened(held_out), contradictions


def _grid_part(meters: GridMeters, stream: Stream, held_out: Floats, *, exact: bool) -> _Part:
    (names, _, scales), accuracy = meters.channels, meters.accuracy
    windows, noise = np.sqrt(WINDOWS)[:, None] * np.ones(len(names)), np.zeros(len(names))
    if not exact:
        windows = sum_scales(held_out, np.full(len(names), _DRIFT))
        # Most is added where the readings have next to no noise, as the fit's errors then count.
        some_rows = held_out[:: len(held_out) // PIECE + 1]
        variance = (some_rows**2).sum(axis=0) / np.maximum((some_rows != 0).sum(axis=0), 1)
        noise = np.sqrt(np.maximum(1 - variance, 0.0) + _DRIFT_VARIANCE) * (variance > 0)
    values = accuracy.corrected(stream.values[:: len(stream) // 64 + 1] * scales)
    sigma = accuracy.deviations(values)
    fit = meters.estimator.fit(values, sigma)
    sensitivity = np.quantile(fit.sensitivity, 0.6, axis=0)
    checked = (sensitivity > 0) & (fit.critical.mean(axis=0) < 0.5)
    deviation = 1 / np.where(checked, sensitivity, 1 / np.median(sigma, axis=0)) / np.abs(scales)
    biases = DETECTABLE * (windows / WINDOWS[:, None]).min(axis=0) * deviation
    smallest = {name: float(biases[k]) if checked[k] else None for k, name in enumerate(names)}
    return _Part(names, deviation, smallest, held_out, windows, noise)


def _with_rest(part: _Part, rest: HistoryTraining, model: PhysicsModel | LearnedModel) -> _Part:
    names = (*part.channels, *_others(model.channels, part.channels))
    columns, count = np.array([names.index(name) for name in model.channels]), len(names)
    noise = rest._drift_noise if isinstance(rest, PhysicsTraining) else 0 * rest._held_out[0]
    return part._replace(
        channels=names,
        deviation=np.append(part.deviation, rest.meters.floor[columns >= len(part.channels)]),
        held_out=in_blocks(part.held_out, rest._held_out, columns, count),
        windows=in_blocks(part.windows, model.norms.scales[:, :-1], columns, count, np.inf),
        noise=in_blocks(part.noise[None], noise[None], columns, count)[0],
    )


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
