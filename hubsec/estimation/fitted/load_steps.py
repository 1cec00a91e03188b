"""Tells a real step in one demand from false data.

As soon as one demand jumps alone, units and lines are free to answer. A few rows later the step
is judged. It is false if it breaks the equations, if some flow moved by more than the step, or if
other demands moved to cover for it: a false step can keep the equations only by moving the meters
that they tie to this one, and a real step never moves another demand or the weather.
"""

import numpy as np

from hubsec.estimation.fitted.compiled import helper
from hubsec.estimation.fitted.habits import DEMAND, LINE, Habits, credible, limited
from hubsec.estimation.fitted.walks import LONGEST_HOLD, RECENT, Walks
from hubsec.estimation.fitted.weighing import weigh
from hubsec.support import Floats

CEILING = 1.6  # deviations that one row can count for
_STEP = 3.1  # deviations from which a demand may have stepped
_CONVINCING = 2.4  # deviations; real steps are rare, so about 1 in 50 may be misjudged
_IDLE = 0.01  # of full scale
_STILL = 0.003  # of the noise's variance


@helper
def _mean(ring: Floats, now: int, rows: int, i: int, limit: float) -> float:
    """Of the last rows, each held to the limit so that no outlier decides."""
    total = 0.0
    for back in range(rows):
        total += limited(ring[now - back, i], limit)
    return total / rows


@helper
def _free_followers(walks: Walks, habits: Habits, demand: int) -> None:
    now, noise, variance = walks.row[0], walks.noise, walks.variance
    step = abs(_mean(walks.moves, now, 3, demand, 100.0)) * np.sqrt(noise[demand])
    for i in range(len(noise)):
        if habits.role[i] <= LINE and habits.carrier[i] == habits.carrier[demand]:
            least = np.inf
            for back in range(3):
                least = min(least, abs(walks.moves[now - back, i]) * np.sqrt(noise[i]))
            if least > 1.05 * step + 1.5 * np.sqrt(noise[i] + variance[i] + noise[demand]):
                walks.convicted[demand] = LONGEST_HOLD
                return
    walks.pending[demand] = RECENT + 1
    # Each may move as far as it would wander in the time that the demand takes to wander so far.
    rows = step**2 / max(walks.wander[demand], 1e-3 * noise[demand])
    for i in range(len(noise)):
        # A tank or a link may be regulating around zero.
        running = abs(walks.level[i]) > _IDLE * habits.full_scale[i]
        running |= walks.wander[i] > _STILL * noise[i]
        if habits.role[i] == LINE or (habits.role[i] < LINE and running):
            variance[i], walks.age[i] = variance[i] + rows * walks.wander[i], 0.0
            walks.innovations[now, i] *= np.sqrt(noise[i] / (noise[i] + variance[i]))


@helper
def _cover(walks: Walks, habits: Habits, demand: int, slopes: Floats, model_error: Floats) -> float:
    """How far other demands and the weather have moved to make up for a rise, in deviations."""
    noise, meters = walks.noise, len(walks.noise)
    gain, known, ties = np.zeros((len(slopes), meters)), np.zeros(meters), np.zeros(meters)
    weigh(slopes, noise, model_error, gain, known)
    cover, variance = 0.0, 1e-300
    for i in range(meters):
        if habits.role[i] >= DEMAND and i != demand:
            for j in range(len(slopes)):
                ties[i] -= np.sqrt(noise[i]) * slopes[j, i] * gain[j, demand]
            cover += ties[i] * _mean(walks.moves, walks.row[0], RECENT, i, 3.0)
            variance += ties[i] ** 2
    for j in range(len(slopes)):  # less what reconciling takes out of the readings' noise
        forward, back = 0.0, 0.0
        for i in range(meters):
            forward += slopes[j, i] * np.sqrt(noise[i]) * ties[i]
            back += gain[j, i] * np.sqrt(noise[i]) * ties[i]
        variance -= forward * back
    return cover / np.sqrt(max(variance, 1e-300))


@helper
def judge_steps(walks: Walks, habits: Habits, slopes: Floats, model_error: Floats) -> None:
    """Look at the newest row of innovations. A real step restarts its demand's filter."""
    innovations, role, now = walks.innovations, habits.role, walks.row[0]
    pending, convicted, stepped, count = walks.pending, walks.convicted, 0, 0
    for i in range(len(role)):
        pending[i], convicted[i] = max(pending[i] - 1, 0.0), max(convicted[i] - 1, 0.0)
        # The first two tests only save time.
        if role[i] < DEMAND or abs(innovations[now, i]) < 0.5:
            continue
        if abs(_mean(innovations, now, 3, i, _STEP + 0.5)) > _STEP:
            stepped, count = i, count + 1
        shift = _mean(innovations, now, RECENT, i, CEILING)
        if role[i] == DEMAND and convicted[i] == 0 and abs(shift) > 0.91 * CEILING:
            step = _mean(walks.moves, now, 3, i, np.inf) * np.sqrt(walks.noise[i])
            memory, sign = habits.memory[i], 1.0 if shift > 0 else -1.0
            limit = _CONVINCING * np.sqrt((1 + memory) / (1 - memory) / RECENT)
            if (
                credible(habits.largest_step[i], step, walks.level[i])
                and sign * _mean(walks.breaches, now, RECENT, i, 2.5) < 0.87 * limit
                and sign * _cover(walks, habits, i, slopes, model_error) < 1.1 * limit
            ):
                walks.held[i] = LONGEST_HOLD
            else:
                convicted[i] = LONGEST_HOLD
    if count == 1 and role[stepped] == DEMAND and pending[stepped] + convicted[stepped] == 0:
        _free_followers(walks, habits, stepped)
