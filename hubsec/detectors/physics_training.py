"""Training on a case and a history of its meters."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from hubsec.detectors.checks.screening import Stretch
from hubsec.detectors.coverage import Coverage
from hubsec.detectors.evidence import WINDOWS, Evidence
from hubsec.detectors.learned.fitting import fit_model
from hubsec.detectors.learned.history import usable
from hubsec.detectors.physics import PhysicsModel, arranged, seconds_of
from hubsec.detectors.physics_norms import drift_noise, drifted, norms_with_energy, window_scales
from hubsec.detectors.residuals import Observer
from hubsec.detectors.training import HistoryTraining, screened
from hubsec.errors import HubsecWarning, InputError
from hubsec.estimation.fitted.contradictions import describe_factor
from hubsec.estimation.fitted.curves import KNOTS
from hubsec.estimation.fitted.fitting import fit_equations
from hubsec.estimation.fitted.result import Fitting
from hubsec.formats.meter_map import Tie, tie_channels
from hubsec.support import Floats
from hubsec.system.metering import Metering, meter_points
from hubsec.system.meters import Meters
from hubsec.system.network import Network
from hubsec.system.stream import Stream

DETECTABLE = 6.0  # deviations; about where the threshold for one false alarm a day lies


def _tied_first(
    stream: Stream, network: Network, ties: Sequence[Tie] | None
) -> tuple[Stream, list[Tie]]:
    """The usable channels with the case's meters first, and what those are tied to."""
    names = [point.name for point in meter_points(network)]
    ties = tie_channels(stream.channels, names) if ties is None else ties
    stream = usable(stream)
    tied = [tie for tie in ties if tie.meter and tie.channel in stream.channels]
    if not tied:
        raise InputError(
            f'no channel is a meter of {network.name}, such as "{names[0]}"; tie your channels to '
            "its meters with --meter-map, or train without --env"
        )
    order = [tie.channel for tie in tied]
    return stream.select([*order, *(name for name in stream.channels if name not in order)]), tied


class PhysicsTraining(HistoryTraining):
    """From a case and attack-free rows. Clean evidence comes from fits that left those rows out."""

    def __init__(
        self,
        stream: Stream,
        network: Network,
        metering: Metering,
        ties: Sequence[Tie] | None = None,
        seed: int = 0,
        plant_seed: int | None = None,
    ) -> None:
        stream, ties = _tied_first(stream, network, ties)
        checks, left_out = None, tuple[Stretch, ...]()
        if plant_seed is None:  # the test bed compares rules by their residuals alone
            stream, checks, left_out = screened(stream)
            ties = [tie for tie in ties if tie.channel in stream.channels]
            # The equations hold at loads that the history never saw.
            checks.limits.low[: len(ties)], checks.limits.high[: len(ties)] = -np.inf, np.inf
        points, tied = {point.name: point for point in meter_points(network)}, len(ties)
        meters, scales = tuple(str(t.meter) for t in ties), np.array([t.scale for t in ties])
        readings, seconds = stream.values[:, :tied], seconds_of(stream)
        readings = readings * scales if (scales != 1).any() else readings
        fitting = fit_equations(
            network, [points[m] for m in meters], metering, readings, seconds, stream.channels
        )
        held_out = fitting.held_out(readings, seconds)
        noise = drift_noise(held_out, fitting.equations.quick)
        windows = window_scales(held_out, fitting.drift, fitting.equations.quick)
        scales = scales * fitting.factors
        least_shift = DETECTABLE * (windows[:, tied:] / WINDOWS[:, None]).min(axis=0)

        bias = fitting.smallest_bias(readings, least_shift) / np.abs(scales)
        deviation, learned, count = _deviation(fitting) / np.abs(scales), None, len(stream.channels)
        if count > tied:
            learned, its_held_out = fit_model(stream, None)
            held_out = arranged(held_out, its_held_out, tied, count)
            noise = arranged(noise[None], np.zeros_like(its_held_out[:1]), tied, count)[0]
            windows = arranged(windows, learned.norms.scales[:, :-1], tied, count)
            windows[windows == 0] = np.inf  # columns that hold nothing
            deviation = np.append(deviation, learned.deviation()[tied:])
        norms = norms_with_energy(drifted(held_out, noise), windows)
        model = PhysicsModel(
            stream.channels, meters, scales, fitting.equations, learned, norms, plant_seed, checks
        )
        self._adopt(stream, model, held_out, Meters.unknown(stream.channels, deviation), seed)
        self._drift_noise = noise
        if noise.any():
            self.calibrations = ("calibration", "drifted")
        biases = (None if np.isnan(each) else each for each in bias.tolist())
        self._coverage = Coverage(
            dict(zip(stream.channels[:tied], biases, strict=True)),
            tuple(name for name in points if name not in meters),
            stream.channels[tied:],
            _contradictions(fitting, ties),
            left_out,
        )
        for text in self._coverage.contradictions:
            warnings.warn(text, HubsecWarning, stacklevel=2)

    def coverage(self, false_alarms_per_day: float) -> Coverage:
        return self._coverage

    def clean(self, purpose: str, days: float | None = None) -> Iterator[Iterator[Evidence]]:
        """For the purpose "drifted", with the errors that the model allows for added as noise.

        The history did not have them, so its residuals are smaller than later ones may be.
        """
        if purpose != "drifted":
            return super().clean(purpose, days)
        rows = drifted(self._last_rows(days), self._drift_noise)
        return iter([map(Observer(self.model).weigh, rows)])


def _deviation(fitting: Fitting) -> Floats:
    """How far each meter must move to shift its residual by 1; its noise if nothing checks it."""
    noise = fitting.equations.errors.noise[:, np.searchsorted(KNOTS, 0.5)]
    checked = fitting.sensitivity > 0
    return np.where(checked, 1 / np.where(checked, fitting.sensitivity, 1.0), noise)


def _contradictions(fitting: Fitting, ties: Sequence[Tie]) -> tuple[str, ...]:
    pairs = zip(ties, fitting.factors.tolist(), strict=True)
    scaled = (describe_factor(tie.channel, f, tie.scale) for tie, f in pairs if f != 1)
    return (*scaled, *fitting.contradictions)
