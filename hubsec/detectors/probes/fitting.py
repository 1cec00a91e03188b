"""Fits the probes' effects, and the gains of the meters that they depend on, to a history.

Both are ridge regressions on the change from one round to the next, which start from the case.
A move that is worked out from noisy readings would bias them, so its instrument is the same move
worked out from the readings of two rounds before, and with no limits.
"""

import warnings
from dataclasses import replace

import numpy as np
import scipy  # it loads `ndimage`, which is slow, on first use

from hubsec.detectors.probes.check import ProbeCheck
from hubsec.detectors.training import PIECE
from hubsec.errors import HubsecWarning, InputError, some
from hubsec.estimation.probes import Probes
from hubsec.support import DAY_S, Floats, track
from hubsec.system.meters import Meters
from hubsec.system.stream import Stream

_OWN, _OTHER = 0.15, 0.1  # how far an effect may be off: of itself, and of its carrier's largest
_GAIN, _OFFSET = 0.01, 1.0  # and a meter's gain, and its offset in noise floors
_LEAST_SCALE_ERROR = 0.004  # as effects change a little with the plan
_INFLATION = 3.0  # neighbouring changes share a round, so the fits know less than they seem to
_LOCAL_ROUNDS, _OUTLIER = 120, 4.0
_MOST_ROUNDS = 150_000
_BUDGET_SHARE = 0.05
_MARGIN, _MISFIT = 1.1, 2.0  # over a test's peak in the history; and over its usual threshold


class _Rounds:
    """The history as means over rounds. `usable` marks the changes after set points settled."""

    def __init__(self, probes: Probes, values: Floats, meters: int) -> None:
        firsts = np.flatnonzero(np.diff(values[:, -1], prepend=np.nan))
        # Short rounds are many, so whole stretches of them are skipped.
        every = -(-len(firsts) // _MOST_ROUNDS)
        kept = np.arange(len(firsts)) // 256 % every == 0
        rows = np.diff(firsts, append=len(values))
        means = np.add.reduceat(values[:, :meters], firsts)[kept] / rows[kept, None].astype(
            np.float32
        )
        self.commands, self.rows = probes.split(values[firsts[kept], meters:]), rows.max()
        self.readings, self.earlier = means, np.roll(means, 2, axis=0)
        sound = (self.commands.tick > 0) & (np.diff(np.flatnonzero(kept), prepend=-2) == 1)
        self.usable = np.all([np.roll(sound, lag) for lag in range(4)], axis=0)

    def changes(self, values: Floats) -> Floats:
        return np.asarray((values - np.roll(values, 1, axis=0))[self.usable], dtype=np.float32)


def _residuals(check: ProbeCheck, history: _Rounds, moves: Floats) -> tuple[Floats, Floats]:
    """The changes that the probes leave unexplained, held in bounds, and their precision."""
    left = history.changes(check.without(history.readings, moves))
    known, left = np.isfinite(left), np.nan_to_num(left)
    sigma = np.fmax(check.share * np.abs(history.readings[history.usable]), check.floor)
    local = scipy.ndimage.uniform_filter1d(np.abs(left), _LOCAL_ROUNDS, axis=0) * np.sqrt(np.pi / 2)
    spread = np.fmax(local, sigma * np.sqrt(2 / history.rows)).astype(np.float32)
    return np.clip(left, -_OUTLIER * spread, _OUTLIER * spread), known / spread**2


def _with_effects(check: ProbeCheck, history: _Rounds, prior: Floats, spread: Floats) -> ProbeCheck:
    """One step for what each lever does to each meter, with the case's effects as the prior."""
    moves = check.moves(history.readings, history.commands)
    left, precision = _residuals(check, history, moves)
    unclipped = history.commands._replace(lowest=np.array(-np.inf), highest=np.array(np.inf))
    earlier = check.moves(history.earlier, unclipped)
    changes, instruments = (np.nan_to_num(history.changes(each)) for each in (moves, earlier))
    effects = check.probes.effects.copy()
    for meter in np.flatnonzero(spread.any(axis=0)):
        levers = spread[:, meter] > 0
        weighted = (instruments * precision[:, meter, None]).T
        ridge = _INFLATION / spread[levers, meter] ** 2
        pull = (weighted @ left[:, meter])[levers] + ridge * (prior - effects)[levers, meter]
        normal = (weighted @ changes)[np.ix_(levers, levers)] + np.diag(ridge)
        effects[levers, meter] += np.linalg.solve(normal, pull)
    moving = check.probes.moving
    told = (
        instruments[:, moving] ** 2 * (precision @ (effects[moving] * check.probes.local).T ** 2)
    ).sum(axis=0)
    errors = np.maximum((told / _INFLATION + _OWN**-2) ** -0.5, _LEAST_SCALE_ERROR)
    return replace(check, probes=replace(check.probes, effects=effects), scale_errors=errors)


def _with_corrections(check: ProbeCheck, history: _Rounds) -> ProbeCheck:
    """One Gauss-Newton step for the gains and offsets of the regulating units' meters."""
    probes, commands, count = check.probes, history.commands, check.corrections.shape[1]
    left, precision = _residuals(check, history, check.moves(history.readings, commands))
    sensors = probes.sensors[:count]
    slopes = commands.levers[:, probes.shares] * commands.moving_time
    terms = np.hstack(
        [commands.weights * np.nan_to_num(history.earlier[:, sensors]), commands.weights]
    )
    ridge = _INFLATION / np.append(np.full(count, _GAIN), _OFFSET * check.floor[sensors]) ** 2
    normal, pull = np.diag(ridge), -ridge * check.corrections.ravel()
    for share, effect in enumerate(probes.effects[probes.shares] * probes.local[: slopes.shape[1]]):
        own = np.tile(probes.regulator_areas == probes.share_areas[share], 2)
        features = history.changes(slopes[:, share, None] * terms[:, own]).astype(float)
        normal[np.ix_(own, own)] += features.T * (precision @ effect**2) @ features
        pull[own] += features.T @ ((precision * left) @ effect)
    corrections = check.corrections + np.linalg.solve(normal, pull).reshape(2, count)
    return replace(check, corrections=corrections, covariance=_INFLATION * np.linalg.inv(normal))


def _prior_spread(probes: Probes, meters: Meters) -> Floats:
    """Levers by meters. It is 0 for the meters that no lever reaches, such as demands."""
    sizes, carriers = np.abs(probes.effects), np.array(meters.carriers)
    sizes = np.where(sizes > 1e-6 * sizes.max(axis=1, keepdims=True), sizes, 0.0)
    spread, reached = _OWN * sizes, sizes.any(axis=0)
    for carrier in set(meters.carriers):
        own = (carriers == carrier) & reached
        spread[:, own] += _OTHER * sizes[:, own].max(axis=1, keepdims=True, initial=0.0)
    return np.asarray(spread * ~probes.fixed)


def fit_check(
    probes: Probes, meters: Meters, history: Stream, false_alarms_per_day: float
) -> tuple[ProbeCheck, Stream]:
    """Return the check, and the history's readings as they would be without probes.

    `history` has the meters and then the commands. The check takes a twentieth of the budget:
    a CUSUM passes a threshold h in at most one of exp(h) rounds (Lorden 1971). A test that came
    higher in the history gets a threshold above that, so that it costs the others nothing.
    """
    count, regulators = len(meters), len(probes.regulator_areas)
    check = ProbeCheck(
        probes,
        np.zeros((2, regulators)),
        np.zeros((2 * regulators, 2 * regulators)),
        np.full(len(probes.effects) - probes.shifts, _OWN),
        meters.floor,
        meters.share,
        np.flatnonzero(np.array(meters.kinds) == "demand"),
        np.full(count + probes.sensed_flows, np.inf),
    )
    means, spread = _Rounds(probes, history.values, count), _prior_spread(probes, meters)
    if means.usable.sum() < _LOCAL_ROUNDS:
        raise InputError(f"it has fewer than {_LOCAL_ROUNDS} secrets to learn the probes from")
    for _ in track(range(2), "Fitting the probes"):
        check = _with_corrections(_with_effects(check, means, probes.effects, spread), means)
    check, memory = _with_corrections(check, means), check.start()
    readings = np.empty_like(history.values[:, :count])
    for rows in (slice(first, first + PIECE) for first in range(0, len(history), PIECE)):
        values = history.values[rows]
        readings[rows] = check.run(values[:, :count], values[:, count:], memory)[0]
    tests_a_day = 2 * max(probes.sensed_flows, 1) * DAY_S / (means.rows * history.step_s)
    usual = np.log(max(tests_a_day / (_BUDGET_SHARE * false_alarms_per_day), 1000.0))
    check = replace(check, thresholds=np.maximum(usual, _MARGIN * memory["peaks"]))
    if (misfit := check.thresholds > _MISFIT * usual).any():
        flows = [
            *probes.commands[-1 - probes.members.shape[1] : -1],
            *probes.commands[probes.shares.stop :],
        ]
        names = np.array([*meters.names, *flows][: len(misfit)])[misfit]
        text = f"the history does not answer the probes as fitted, so these see less: {some(names)}"
        warnings.warn(text, HubsecWarning, stacklevel=2)
    return check, Stream(history.time, meters.names, readings)
