"""Fits a case's equations to a history of its meters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import stats

from hubsec.estimation.fitted import habits
from hubsec.estimation.fitted.contradictions import Comparison
from hubsec.estimation.fitted.curves import KNOTS, Curves, look_up
from hubsec.estimation.fitted.equations import Equation, equations_of, rating_of
from hubsec.estimation.fitted.habits import Habits
from hubsec.estimation.fitted.model import FittedEquations, Tails, whiten
from hubsec.estimation.fitted.noise import History, Noise
from hubsec.estimation.fitted.prior import Prior
from hubsec.estimation.fitted.regression import FOLDS, Blocks, Fit, Regression
from hubsec.estimation.fitted.stores import Stores
from hubsec.estimation.fitted.weighing import DRIFT_WEIGHT, Errors
from hubsec.support import HOUR_S, Bools, Floats, track
from hubsec.system.metering import Metering, MeterPoint
from hubsec.system.network import Network
from hubsec.system.parts import Unit
from hubsec.system.uncertainty import WEATHER

_LEAST_DRIFT = 0.08  # deviations; a lasting shift this small is never significant
_TOLERATED = 3.0  # deviations of the curves' own uncertainty that raise no alarm
_TRIED_ROWS = 30
_PIECE = 2048
_STRETCHES, _STRETCH_ROWS = 60, 500  # of the history, on which the tails are measured
_DEGREES = np.array([3.0, 3.5, 4.0, 4.5, 5.0, 6.0, 7.0, 8.0, 10.0, 14.0, 20.0])


@dataclass(frozen=True, eq=False)
class Fitting:
    """The fitted equations, and by meter what was found on the way.

    `factors` had to be applied to the readings. `sensitivity` is the usual change in a meter's
    residual, in deviations, for each unit of a lasting bias, and 0 if no equation checks it.
    `drift` is the lasting shift of that residual which ageing and the seasons may cause.
    """

    equations: FittedEquations
    folds: list[Curves]
    factors: Floats
    contradictions: list[str]
    sensitivity: Floats
    drift: Floats
    kept: Floats  # what whitening and the change from Student's t leave of a small lasting shift
    curved: Bools  # the meters that the converters' curves are read at

    def held_out(self, readings: Floats, seconds: Floats) -> Floats:
        """The history's residuals, each fifth of them by curves that were fitted without it."""
        found = np.empty((len(readings), 2 * self.equations.meters), dtype=np.float32)
        memory = self.equations.start()
        edges = np.linspace(0, len(readings), FOLDS + 1).astype(int)
        for curves, (first, end) in zip(
            track(self.folds, "Checking the history"), pairwise(edges), strict=True
        ):
            equations = replace(self.equations, curves=curves)
            for rows in (slice(k, min(k + _PIECE, end)) for k in range(first, end, _PIECE)):
                found[rows] = equations.residuals(
                    readings[rows] * self.factors, seconds[rows], memory
                )
        return found

    def smallest_bias(self, readings: Floats, shifts: Floats) -> Floats:
        """By meter, the least bias that shifts its residual so far in half of the `readings`.

        It is NaN where nothing checks the meter.
        """
        rows = readings[:: len(readings) // _TRIED_ROWS + 1] * self.factors
        equations, apart = self.equations, np.arange(len(rows)) * 100 * self.equations.step_s

        def residuals(values: Floats) -> Floats:  # of rows too far apart to follow a store
            return equations.check(values, apart, equations.start()).residuals

        honest = equations.check(rows, apart, equations.start())
        rows = honest.reconciled  # without noise, so that a bias is all that shows
        # A store's level checks its flow only slowly, so it counts only where nothing else does.
        (at_once,) = _quantiles(np.where(honest.sensitivity > 0, honest.sensitivity, np.nan), [0.5])
        sensitivity = np.where(
            at_once > self.sensitivity / 100, at_once * self.kept, self.sensitivity
        )
        bias = shifts / np.where(self.sensitivity > 0, sensitivity, np.nan)
        # A converter's input can be biased into a part of its curve that the history never saw.
        for meter in np.flatnonzero(self.curved & np.isfinite(bias)):
            known = honest.sensitivity[:, meter] > 0
            if not known.any():
                continue
            least, needed = bias[meter], 1.3 * bias[meter] * at_once[meter]
            for size in least * 2.0 ** np.arange(1, 9):
                for sign in (1, -1):
                    biased = rows + sign * size * (np.arange(len(bias)) == meter)
                    shift = np.abs(residuals(biased))[known].max(axis=1)
                    if np.median(shift) < needed:
                        bias[meter] = 2 * size
        return np.asarray(bias)


def _full_scales(points: Sequence[MeterPoint], means: Floats) -> Floats:
    """Each meter's rating, or where it has no real one, the peak of the meters beside it."""
    peaks = np.quantile(np.abs(np.nan_to_num(means)), 0.995, axis=0)
    scales = np.array([rating_of(point) for point in points])
    for k, point in enumerate(points):
        largest = max(peak for peak, p in zip(peaks, points, strict=True) if p.unit == point.unit)
        if point.kind == "demand" and peaks[k] > 0:
            scales[k] = 1.25 * peaks[k]
        elif not 0 < scales[k] < 50 * largest and not (
            np.isfinite(scales[k]) and point.kind == "level"
        ):
            scales[k] = max(1.25 * peaks[k], largest / 4)
        scales[k] = max(scales[k], peaks[k] / 1.2) or 1.0
    return scales


def _role(point: MeterPoint, followed: bool) -> int:
    if isinstance(point.part, Unit) and point.part.weather:
        return habits.WEATHER + WEATHER.index(point.part.weather)
    roles = {"demand": habits.DEMAND, "line": habits.LINE}
    return habits.LEVEL if followed else roles.get(point.kind, habits.UNIT)


def _regress(
    equations: list[Equation], prior: Prior, blocks: Blocks, noise: Noise
) -> tuple[Fit, Floats]:
    """Return the fit, and its slopes as equations by meters."""
    meters = len(noise.memory)
    memory = noise.memory**blocks.stride
    averaging = np.sqrt(np.minimum((1 + memory) / (1 - memory) / blocks.length, 1.0))
    deviation = look_up(noise.deviation, blocks.means() / prior.full_scale[:meters])
    fit = Regression(equations, prior, blocks, deviation * averaging).fit()
    by_signal = np.zeros((len(equations), len(prior.full_scale)))
    by_signal[fit.curves.equation, fit.curves.signal] = fit.slopes
    return fit, by_signal[:, :meters] + by_signal[:, meters:] @ prior.derived


def _sample(equations: FittedEquations, history: History) -> tuple[Floats, Floats]:
    """The whitened residuals and the sensitivity over stretches of the history; NaN if unknown."""
    rows = len(history.values)
    length = rows if rows <= _STRETCHES * _STRETCH_ROWS else _STRETCH_ROWS
    pieces = []
    for first in np.unique(np.linspace(0, rows - length, _STRETCHES).astype(int)):
        span, memory = slice(first, first + length), equations.start()
        found, sensitivity, _ = equations.check(history.values[span], history.seconds[span], memory)
        found = whiten(found, equations.habits.memory, memory["last_breach"])
        pieces.append(np.where(sensitivity > 0, [found, sensitivity], np.nan))
    residuals, sensitivity = np.concatenate(pieces, axis=1)
    return residuals, sensitivity


def _quantiles(values: Floats, shares: list[float]) -> Floats:
    """Shares by columns, without the NaN; 0 for a column that has nothing else."""
    known = (column[np.isfinite(column)] for column in values.T)
    return np.array([np.quantile(each if len(each) else [0.0], shares) for each in known]).T


def _tails(residuals: Floats) -> Tails:
    """Match two quantiles with a Student t, which is never made narrower than a variance of 1."""
    shares = [0.7, float(np.clip(1 - 20 / len(residuals), 0.9, 0.998))]
    core, tail = _quantiles(np.abs(residuals), shares)
    laws = stats.t.ppf((1 + np.array(shares)[:, None]) / 2, _DEGREES)
    least = np.sqrt((_DEGREES - 2) / _DEGREES)
    best = np.abs(laws[1] / laws[0] - (tail / np.maximum(core, 1e-12))[:, None]).argmin(axis=1)
    return Tails(np.maximum(tail / laws[1, best], least[best]), _DEGREES[best])


def fit_equations(
    network: Network,
    points: Sequence[MeterPoint],
    metering: Metering,
    readings: Floats,
    seconds: Floats,
    names: Sequence[str],
) -> Fitting:
    """Fit to attack-free `readings` at the meters `points`, which the user knows by `names`."""
    equations, blocks = equations_of(network, points), Blocks.of(readings, seconds)
    comparison = Comparison(equations, blocks)
    if ((factors := comparison.factors(points)) != 1).any():
        readings = readings * factors
        blocks = Blocks.of(readings, seconds)
    full_scale, step_s = _full_scales(points, blocks.means()), float(np.median(np.diff(seconds)))
    nominal = np.outer(full_scale, np.maximum(metering.noise * np.abs(KNOTS), metering.noise_floor))
    history = History(readings, seconds, step_s, full_scale, nominal)
    prior, noise = Prior(equations, full_scale), Noise(history)
    levels = np.array([e.level for e in equations if e.level is not None], dtype=np.int64)
    # The curves show the noise, and the noise tells how to weigh the readings.
    fit, slopes = _regress(equations, prior, blocks, noise)
    noise.refine(fit.curves, slopes, levels)
    fit, slopes = _regress(equations, prior, blocks, noise)

    role = np.array([_role(point, k in levels) for k, point in enumerate(points)], dtype=np.int64)
    busy, ones = noise.busy(), np.ones(len(points))
    drifts = np.array([term.drift for term in prior.terms]) * np.abs(fit.slopes)
    fitted = FittedEquations(
        step_s,
        fit.curves,
        Errors(noise.deviation, slopes, drifts, fit.slow, fit.size, np.ones(len(equations))),
        Stores(levels, fit.lead, step_s / HOUR_S),
        Habits(
            role,
            np.unique([network.node(p.node).carrier for p in points], return_inverse=True)[1],
            full_scale,
            noise.jitter,
            noise.wander(busy, role),
            noise.memory,
            noise.largest_steps(role),
            busy,
        ),
        Tails(ones, ones),
    )
    residuals, sensitivity = _sample(fitted, history)
    steady = replace(fitted, errors=fitted.errors._replace(drift=0 * drifts))
    (usual,), (without_drift,) = (
        _quantiles(s, [0.5]) for s in (sensitivity, _sample(steady, history)[1])
    )
    drift = np.sqrt(
        np.maximum(1 - (usual / np.maximum(without_drift, 1e-300)) ** 2, 0) / DRIFT_WEIGHT
    )
    tails, checked = _tails(residuals), _checked(equations, len(points))
    kept = np.sqrt((1 - noise.memory) / (1 + noise.memory) * (1 - 2 / tails.degrees)) / tails.scale
    drift = np.maximum(drift * kept, _LEAST_DRIFT)
    # An error of the curves lasts, so it alarms once it is about five times the drift allowed for.
    allowed = np.array([(drift / kept)[each.coefficients != 0].min() for each in equations])
    caution = np.maximum(_TOLERATED / (5 * allowed), 1.0) ** 2
    return Fitting(
        replace(fitted, errors=fitted.errors._replace(caution=caution), tails=tails),
        fit.held_out,
        factors,
        comparison.far_off(factors, names, full_scale),
        usual * kept * checked,
        drift,
        kept,
        np.isin(np.arange(len(points)), [term.signal for term in prior.terms if term.flexible]),
    )


def _checked(equations: list[Equation], meters: int) -> Bools:
    checked = np.zeros(meters, dtype=bool)
    for equation in equations:
        checked |= equation.coefficients != 0
        checked[[] if equation.level is None else equation.level] = True
    return checked
