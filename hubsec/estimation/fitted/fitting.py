"""Fits a case's equations to a history of its meters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from hubsec.estimation.fitted import habits
from hubsec.estimation.fitted.blocks import Blocks
from hubsec.estimation.fitted.contradictions import Comparison
from hubsec.estimation.fitted.curves import KNOTS, look_up
from hubsec.estimation.fitted.equations import Equation, equations_of, rating_of
from hubsec.estimation.fitted.habits import Habits
from hubsec.estimation.fitted.model import FittedEquations, Tails, whiten
from hubsec.estimation.fitted.noise import History, Noise
from hubsec.estimation.fitted.prior import Prior
from hubsec.estimation.fitted.regression import FittedCurves, Regression
from hubsec.estimation.fitted.result import Fitting, quantiles
from hubsec.estimation.fitted.stores import Stores
from hubsec.estimation.fitted.weighing import DRIFT_WEIGHT, Errors
from hubsec.support import HOUR_S, Bools, Floats, Ints
from hubsec.system.metering import Metering, MeterPoint
from hubsec.system.network import Network
from hubsec.system.parts import Unit
from hubsec.system.uncertainty import WEATHER

_LEAST_DRIFT = 0.08  # deviations; a lasting shift this small is never significant
_TOLERATED = 3.0  # deviations of the curves' own uncertainty that raise no alarm
_STRETCHES, _STRETCH_ROWS = 60, 500  # of the history, on which the tails are measured
_DEGREES = np.array([3.0, 3.5, 4.0, 4.5, 5.0, 6.0, 7.0, 8.0, 10.0, 14.0, 20.0])


def _full_scales(points: Sequence[MeterPoint], means: Floats) -> Floats:
    """Each meter's rating, or where it has no real one, the peak of the meters beside it."""
    peaks = np.quantile(np.abs(np.nan_to_num(means)), 0.995, axis=0)
    scales = np.array([rating_of(point) for point in points])
    for k, point in enumerate(points):
        largest = max(peak for peak, p in zip(peaks, points, strict=True) if p.unit == point.unit)
        # A store may well hold far more than it is ever filled with.
        real = 0 < scales[k] < (np.inf if point.kind == "level" else 50 * largest)
        if point.kind == "demand" and peaks[k] > 0:
            scales[k] = 1.25 * peaks[k]
        elif not real:
            scales[k] = max(1.25 * peaks[k], largest / 4)
        scales[k] = max(scales[k], peaks[k] / 1.2) or 1.0
    return scales


def _role(point: MeterPoint, followed: bool) -> int:
    if isinstance(point.part, Unit) and point.part.weather:
        return habits.WEATHER + WEATHER.index(point.part.weather)
    roles = {"demand": habits.DEMAND, "line": habits.LINE}
    return habits.LEVEL if followed else roles.get(point.kind, habits.UNIT)


def _habits(
    network: Network, points: Sequence[MeterPoint], levels: Ints, noise: Noise, full_scale: Floats
) -> Habits:
    role = np.array([_role(point, k in levels) for k, point in enumerate(points)], dtype=np.int64)
    carrier = np.unique([network.node(p.node).carrier for p in points], return_inverse=True)[1]
    busy = noise.busy()
    walks = noise.jitter, noise.wander(busy, role), noise.memory
    return Habits(role, carrier, full_scale, *walks, noise.largest_steps(role), busy)


def _checked(equations: list[Equation], meters: int) -> Bools:
    checked = np.zeros(meters, dtype=bool)
    for equation in equations:
        checked |= equation.coefficients != 0
        if equation.level is not None:
            checked[equation.level] = True
    return checked


def _regress(
    equations: list[Equation], prior: Prior, blocks: Blocks, noise: Noise
) -> tuple[FittedCurves, Floats]:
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


def _drift(equations: FittedEquations, history: History, sensitivity: Floats) -> Floats:
    """Each residual's deviation from drift alone, by how much sharper it is without any."""
    errors = equations.errors._replace(drift=0 * equations.errors.drift)
    (sharper,) = quantiles(_sample(replace(equations, errors=errors), history)[1], [0.5])
    share = 1 - (sensitivity / np.maximum(sharper, 1e-300)) ** 2
    return np.asarray(np.sqrt(np.maximum(share, 0.0) / DRIFT_WEIGHT))


def fit_tails(residuals: Floats) -> Tails:
    """Match two quantiles with a Student t, which is never made narrower than a variance of 1."""
    shares = [0.7, float(np.clip(1 - 20 / len(residuals), 0.9, 0.998))]
    core, tail = quantiles(np.abs(residuals), shares)
    laws = stdtrit(_DEGREES, (1 + np.array(shares)[:, None]) / 2)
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

    checked = _checked(equations, len(points))
    slopes[:, ~checked] = 0.0  # a unit's own small draw is no check of its meter
    drifts = np.array([t.drift for t in prior.terms]) * np.abs(fit.slopes)
    ones = np.ones(len(points))
    draft = FittedEquations(
        step_s,
        fit.curves,
        Errors(noise.deviation, slopes, drifts, fit.slow, fit.size, np.ones(len(equations))),
        Stores(levels, fit.lead, step_s / HOUR_S),
        _habits(network, points, levels, noise, full_scale),
        Tails(ones, ones),
    )
    residuals, sensitivity = _sample(draft, history)
    tails, (usual,) = fit_tails(residuals), quantiles(sensitivity, [0.5])
    kept = np.sqrt((1 - noise.memory) / (1 + noise.memory) * (1 - 2 / tails.degrees)) / tails.scale
    drift = np.maximum(_drift(draft, history, usual) * kept, _LEAST_DRIFT)
    # An error of the curves lasts, so it alarms once it is about five times the drift allowed for.
    allowed = np.array([(drift / kept)[each.coefficients != 0].min() for each in equations])
    caution = np.maximum(_TOLERATED / (5 * allowed), 1.0) ** 2
    return Fitting(
        replace(draft, errors=draft.errors._replace(caution=caution), tails=tails),
        fit.held_out,
        factors,
        comparison.far_off(factors, names, full_scale),
        usual * kept * checked,
        drift,
        kept,
        np.isin(np.arange(len(points)), [term.signal for term in prior.terms if term.flexible]),
    )
