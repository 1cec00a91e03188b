"""Time continuity in quick rows, which shows a small jump within seconds.

Each meter is predicted from its own past. The predictions are reconciled with the equations, and
each reading is compared with the result. The plant's own moves must not count, so the filters
give way to

- the times of the hour at which set points moved in the history,
- a step in one demand, with the response of units and lines,
- a gradual move of one kind of weather, or of many meters together.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted.checking import Checked
from hubsec.estimation.fitted.curves import Curves, deviation_at
from hubsec.estimation.fitted.habits import LEVEL, ROLES, Habits, limited
from hubsec.estimation.fitted.kernels import kernel
from hubsec.estimation.fitted.load_steps import judge_steps
from hubsec.estimation.fitted.walks import RECENT, Walks, agility, update
from hubsec.estimation.fitted.weighing import (
    DRIFT_WEIGHT,
    UNKNOWN,
    Errors,
    model_errors,
    pull_on,
    weigh,
)
from hubsec.support import Floats, Ints

_LONGEST_BRIDGE = 8.5  # steps without a row; after more, the filters start afresh
# The equations are weighed anew when a variance has changed by this factor, as seen every few
# rows, or by the second in any row.
_REWEIGH, _REWEIGH_AT_ONCE = 1.5, 4.0
_BUSY_SHARE = 0.8  # of the equations' residuals, which move together and so add up more easily
# A step that is yet to be judged stays well below an alarm, and a false one catches up.
_PENDING_WEIGHT, _CONVICTED_WEIGHT, _PLAIN_WEIGHT = 0.6, 1.4, 2.0
_PLAIN = 4.5  # deviations


class Weighed(NamedTuple):
    """The predictions and their variances, as they were when the equations were last weighed."""

    level: Floats
    variance: Floats


@kernel
def follow(
    readings: Floats,
    steps: Floats,
    slots: Ints,
    checked: Checked,
    curves: Curves,
    errors: Errors,
    static: int,
    habits: Habits,
    walks: Walks,
    weighed: Weighed,
    found: Floats,
    weights: Floats,
) -> None:
    """Fill `found` with the innovations, in deviations, and `weights` with how much they count.

    `steps` is each row's distance from the one before, in usual steps, and `checked` is what the
    equations made of the same rows. The first `static` equations hold within one row.
    """
    level, variance, noise, wander = walks.level, walks.variance, walks.noise, walks.wander
    innovations = walks.innovations
    moves = walks.moves
    breaches = walks.breaches
    pending = walks.pending
    (residuals, sensitivity, reconciled), (weighed_level, weighed_variance) = checked, weighed
    role = habits.role
    scale = habits.full_scale
    jitter_table = habits.jitter
    wander_table = habits.wander
    slopes, meters, ready = errors.slopes[:static], len(role), False
    predicted, doubt, factors = np.zeros(len(curves.full_scale)), np.zeros(meters), np.zeros(ROLES)
    sums, model_error = np.zeros(len(errors.slopes)), np.zeros(len(errors.slopes))
    gain, pull, known = np.zeros((static, meters)), np.zeros(meters), np.zeros(meters)
    for t in range(len(readings)):
        walks.row[0] = now = (walks.row[0] + 1) % RECENT
        if habits.busy[slots[t]] > 0 or not steps[t] < _LONGEST_BRIDGE:
            for i in range(meters):  # only the equations can tell now
                level[i], found[t, i] = np.nan, _BUSY_SHARE * residuals[t, i]
                moves[now, i] = breaches[now, i] = walks.trend[i] = walks.convicted[i] = 0.0
            continue

        agility(role, walks.trend, factors)
        moved, allowed = False, _REWEIGH if now == 0 else _REWEIGH_AT_ONCE
        for i in range(meters):
            guess = reconciled[t, i] if np.isnan(level[i]) else level[i]
            predicted[i] = 0.0 if np.isnan(guess) else guess
            noise[i] = deviation_at(jitter_table, i, predicted[i] / scale[i]) ** 2
            wander[i] = deviation_at(wander_table, i, predicted[i] / scale[i]) ** 2
            variance[i] += wander[i] * steps[t] * factors[role[i]]
            unknown = np.isnan(level[i]) or pending[i] > 0
            doubt[i] = (UNKNOWN * scale[i]) ** 2 if unknown else variance[i]
            change = (doubt[i] + noise[i] / 50) / (weighed_variance[i] + noise[i] / 50)
            moved |= not 1 / allowed < change < allowed
            moved |= abs(predicted[i] - weighed_level[i]) > 0.1 * scale[i]
        if moved or not ready:
            for i in range(meters if moved else 0):
                weighed_level[i], weighed_variance[i] = predicted[i], doubt[i]
            model_errors(curves, errors, weighed_level, model_error)
            for j in range(static):  # these residuals are added up over a few rows only
                model_error[j] /= DRIFT_WEIGHT
            weigh(slopes, weighed_variance, model_error, gain, known)
            ready = True

        pull_on(curves, predicted, gain, sums, pull)
        for i in range(meters):
            weight = 0.0 if pending[i] > 0 else weighed_variance[i]
            spread = np.sqrt(noise[i] + variance[i] * max(1 - weight * known[i], 0.0))
            innovation = (readings[t, i] - level[i] + weight * pull[i]) / spread
            move = (reconciled[t, i] - level[i]) / np.sqrt(noise[i])
            usable = abs(innovation) + abs(move) < np.inf
            innovations[now, i] = limited(innovation, 1e6) if usable else 0.0
            moves[now, i], breaches[now, i] = move if usable else 0.0, residuals[t, i]
        judge_steps(walks, habits, slopes, model_error)
        update(walks, habits, readings[t], sensitivity[t])
        for i in range(meters):
            found[t, i] = residuals[t, i] if role[i] == LEVEL else innovations[now, i]
            if walks.convicted[i] > 0 and abs(found[t, i]) > _PLAIN:
                weights[t, i] = _PLAIN_WEIGHT
            elif pending[i] > 0:
                weights[t, i] = _CONVICTED_WEIGHT if walks.convicted[i] > 0 else _PENDING_WEIGHT
