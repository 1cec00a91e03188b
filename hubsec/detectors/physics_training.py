"""Training on a case and a history of its meters."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numba import njit
from scipy.special import ndtri

from hubsec.detectors.coverage import Coverage
from hubsec.detectors.evidence import WINDOWS, Evidence, Norms
from hubsec.detectors.learned.model import LearnedModel, usable
from hubsec.detectors.physics import PhysicsModel, arranged, seconds_of
from hubsec.detectors.residuals import Observer
from hubsec.detectors.training import PIECE, HistoryTraining
from hubsec.errors import HubsecWarning, InputError
from hubsec.estimation.fitted.contradictions import describe_factor
from hubsec.estimation.fitted.curves import KNOTS
from hubsec.estimation.fitted.fitting import Fitting, fit_equations
from hubsec.formats.meter_map import Tie, tie_channels
from hubsec.support import Floats, generator
from hubsec.system.metering import Metering, meter_points
from hubsec.system.meters import Meters
from hubsec.system.network import Network
from hubsec.system.stream import Stream

DETECTABLE = 6.0  # deviations; about where the threshold for one false alarm a day lies
# In quick rows, each block keeps to what it does best. Over more rows than this, the plant's own
# drift hides a jump. And as one error shows in all the meters of an equation, their residuals
# count for less, or chance outliers would set the threshold for both blocks.
_LONGEST_JUMP, _SHARED = 11, 1.3 + 0.4 / WINDOWS
_ENERGY_DRIFT = 0.2
_RARE = 4  # windows; fewer may be bad luck
_LEAST_WINDOWS = 8


@njit(cache=True, fastmath=True)
def _window_sizes(residuals: Floats, length: int) -> tuple[Floats, Floats]:
    """By column, over windows that do not overlap: the sums' root mean square, and a rare one."""
    count, width = len(residuals) // length, residuals.shape[1]
    squares, sums, largest = np.zeros(width), np.zeros(width), np.zeros((_RARE, width))
    for window in range(count):
        sums[:] = 0.0
        for row in range(window * length, (window + 1) * length):
            for i in range(width):
                sums[i] += residuals[row, i]
        for i in range(width):
            squares[i] += sums[i] ** 2
            size = abs(sums[i])
            if size > largest[-1, i]:
                for rank in range(_RARE):
                    largest[rank, i], size = (
                        max(largest[rank, i], size),
                        min(largest[rank, i], size),
                    )
    return np.sqrt(squares / count), largest[-1]


def _scales(residuals: Floats, drift: Floats) -> Floats:
    """Windows by columns: the size of a window's sum without attack, with room for `drift`."""
    scales = np.full((len(WINDOWS), residuals.shape[1]), np.inf)
    for w, length in enumerate(WINDOWS[len(residuals) / _LEAST_WINDOWS >= WINDOWS]):
        usual, rare = _window_sizes(residuals, length)
        # The same order statistic of a normal law, with a margin for its own scatter.
        expected = 0.4 - ndtri(_RARE / 2 / (len(residuals) // length + 1))
        spread = np.maximum(np.maximum(usual, rare / expected), np.sqrt(length))
        scales[w] = np.hypot(spread, drift * (length - 1))
    return scales


def _lacking(residuals: Floats, variance: float) -> Floats:
    """By column, the deviation of the noise that would bring it up to this variance."""
    some_rows = residuals[:: len(residuals) // 20_000 + 1]
    lacking = np.sqrt(np.maximum(variance - (some_rows**2).mean(axis=0), 0.0))
    return np.asarray(lacking * some_rows.any(axis=0))


def _pieces(residuals: Floats, noise: Floats) -> Iterator[Floats]:
    """The residuals in pieces, with noise of these deviations added."""
    rng, columns = generator(0, "drift"), np.flatnonzero(noise)
    for first in range(0, len(residuals), PIECE):
        piece = residuals[first : first + PIECE].copy()
        piece[:, columns] += noise[columns] * rng.standard_normal((len(piece), len(columns)))
        yield piece


def _norms(pieces: Iterator[Floats], scales: Floats) -> Norms:
    """Add the energy's norms to the columns' `scales`."""
    squares = np.concatenate([np.einsum("ij,ij->i", piece, piece) for piece in pieces])
    root = np.cbrt(squares / scales.shape[1], dtype=float)
    norms = Norms(scales, float(root.mean()), max(float(root.std()), 0.01), softness=4.0)
    energy = norms.standard_energy(root)[:, None].astype(np.float32)
    return replace(norms, scales=np.hstack([scales, _scales(energy, np.array(_ENERGY_DRIFT))]))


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
        points, tied = {point.name: point for point in meter_points(network)}, len(ties)
        meters, scales = tuple(str(t.meter) for t in ties), np.array([t.scale for t in ties])
        readings, seconds = stream.values[:, :tied], seconds_of(stream)
        readings = readings * scales if (scales != 1).any() else readings
        if np.isinf(readings).any():
            readings = np.where(np.isinf(readings), np.nan, readings)
        fitting = fit_equations(
            network, [points[m] for m in meters], metering, readings, seconds, stream.channels
        )
        held_out = fitting.held_out(readings, seconds)
        # In quick rows the first block has the standard size, and holds the threshold up.
        lacking = _lacking(held_out, 0.3 if fitting.equations.quick else 1.0) * (
            np.arange(2 * tied) >= tied
        )
        windows = _scales(held_out, np.append(np.zeros(tied), fitting.drift))
        if fitting.equations.quick:
            windows[_LONGEST_JUMP < WINDOWS, :tied] = np.inf
            windows[:, tied:] = np.maximum(windows[:, tied:], (_SHARED * np.sqrt(WINDOWS))[:, None])
        least_shift = DETECTABLE * (windows[:, tied:] / WINDOWS[:, None]).min(axis=0)

        deviation = _deviation(fitting) / np.abs(scales * fitting.factors)
        bias = fitting.smallest_bias(readings, least_shift) / np.abs(scales * fitting.factors)
        learned, count = None, len(stream.channels)
        if count > tied:
            learned, its_held_out = LearnedModel.fit(stream)
            held_out = arranged(held_out, its_held_out, tied, count)
            lacking = arranged(lacking[None], np.zeros_like(its_held_out[:1]), tied, count)[0]
            windows = arranged(windows, learned.norms.scales[:, :-1], tied, count)
            windows[windows == 0] = np.inf  # columns that hold nothing
            deviation = np.append(deviation, learned.deviation()[tied:])
        model = PhysicsModel(
            stream.channels,
            meters,
            scales * fitting.factors,
            fitting.equations,
            learned,
            _norms(_pieces(held_out, lacking), windows),
            plant_seed,
        )
        self._adopt(stream, model, held_out, Meters.unknown(stream.channels, deviation), seed)
        self._lacking, self.calibrations = (
            lacking,
            ("calibration", *["drifted"] * bool(lacking.any())),
        )
        self.coverage = Coverage(
            {
                t.channel: None if np.isnan(b) else b
                for t, b in zip(ties, bias.tolist(), strict=True)
            },
            tuple(name for name in points if name not in meters),
            stream.channels[tied:],
            _contradictions(fitting, ties),
        )
        for text in self.coverage.contradictions:
            warnings.warn(text, HubsecWarning, stacklevel=2)

    def clean(self, purpose: str, days: float | None = None) -> Iterator[Iterator[Evidence]]:
        """For the purpose "drifted", with the errors that the model allows for added as noise.

        The history did not have them, so its residuals are smaller than later ones may be.
        """
        if purpose != "drifted":
            return super().clean(purpose, days)
        return iter([map(Observer(self.model).weigh, _pieces(self._held_out, self._lacking))])


def _deviation(fitting: Fitting) -> Floats:
    """How far each meter must move to shift its residual by 1; its noise if nothing checks it."""
    noise = fitting.equations.errors.noise[:, np.searchsorted(KNOTS, 0.5)]
    checked = fitting.sensitivity > 0
    return np.where(checked, 1 / np.where(checked, fitting.sensitivity, 1.0), noise)


def _contradictions(fitting: Fitting, ties: Sequence[Tie]) -> tuple[str, ...]:
    pairs = zip(ties, fitting.factors.tolist(), strict=True)
    scaled = (describe_factor(tie.channel, f, tie.scale) for tie, f in pairs if f != 1)
    return (*scaled, *fitting.contradictions)
