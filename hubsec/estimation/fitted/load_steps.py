"""Tells a real step in one demand from false data.

As soon as one demand jumps alone, units and lines are free to answer, and the step is pending.
It is false if it breaks the equations, if some flow moved by more than the step, or if other
demands moved to cover for it: a false step can keep the equations only by moving the meters that
they tie to this one, and a real step never moves another demand or the weather.
"""

import numpy as np

from hubsec.estimation.fitted.habits import DEMAND, LINE, Habits, credible, limited
from hubsec.estimation.fitted.kernels import helper
from hubsec.estimation.fitted.walks import LONGEST_HOLD, RECENT, Walks
from hubsec.estimation.fitted.weighing import weigh
from hubsec.support import Floats

_STEP = 3.1  # deviations from which a demand may have stepped
_STEP_ROWS = 3  # in which that shows
_SHIFT, _SHIFT_ROWS = 1.6, 7  # a smaller shift, and the rows in which it shows before it alarms
_CONVINCING = 2.6  # deviations; real steps are rare, so 1 in 100 may be misjudged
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
    """Let units and lines follow a step in demand, unless one has moved by more than the step."""
    now, noise, variance = walks.row[0], walks.noise, walks.variance
    step = abs(_mean(walks.moves, now, _STEP_ROWS, demand, 100.0)) * np.sqrt(noise[demand])
    for i in range(len(noise)):
        if habits.role[i] <= LINE and habits.carrier[i] == habits.carrier[demand]:
            least = np.inf
            for back in range(_STEP_ROWS):
                least = min(least, abs(walks.moves[now - back, i]) * np.sqrt(noise[i]))
            if least > 1.05 * step + 1.5 * np.sqrt(noise[i] + variance[i] + noise[demand]):
                walks.convicted[demand] = LONGEST_HOLD
                return
    walks.pending[demand] = RECENT - _STEP_ROWS + 1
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
    cover, scatter, wandered = 0.0, 0.0, 1e-300
    for i in range(meters):
        if habits.role[i] >= DEMAND and i != demand:
            for j in range(len(slopes)):
                ties[i] -= np.sqrt(noise[i]) * slopes[j, i] * gain[j, demand]
            # Each is weighed by how well its mean move is known.
            unsure = walks.variance[i] / noise[i]
            ties[i] /= max(1 - noise[i] * known[i], 0.0) + RECENT * unsure / 2
            cover += ties[i] * _mean(walks.moves, walks.row[0], RECENT, i, 3.0)
            scatter, wandered = scatter + ties[i] ** 2, wandered + ties[i] ** 2 * unsure
    for j in range(len(slopes)):  # less what reconciling takes out of the readings' noise
        forward, back = 0.0, 0.0
        for i in range(meters):
            forward += slopes[j, i] * np.sqrt(noise[i]) * ties[i]
            back += gain[j, i] * np.sqrt(noise[i]) * ties[i]
        scatter -= forward * back
    memory = habits.memory[demand]
    return cover / np.sqrt(
        max(scatter, 0.0) * (1 + memory) / (1 - memory) / RECENT * 0.85 + wandered
    )


@helper
def judge_steps(walks: Walks, habits: Habits, slopes: Floats, model_error: Floats) -> None:
    """Look at the newest row of innovations. A real step restarts its demand's filter."""
    innovations, role, now = walks.innovations, habits.role, walks.row[0]
    pending, convicted, stepped, count = walks.pending, walks.convicted, len(role), 0
    for i in range(len(role)):
        due, convicted[i] = pending[i] == 2, max(convicted[i] - 1, 0.0)
        pending[i] = max(pending[i] - 1, 0.0)
        if role[i] < DEMAND or (abs(innovations[now, i]) < 0.5 and not due):
            continue
        if abs(_mean(innovations, now, _STEP_ROWS, i, _STEP + 0.5)) > _STEP:
            stepped, count = i, count + 1
        shift = _mean(innovations, now, _SHIFT_ROWS, i, _SHIFT)
        if role[i] != DEMAND or convicted[i] > 0 or abs(shift) < (0.75 if due else 0.91) * _SHIFT:
            continue
        step = _mean(walks.moves, now, _STEP_ROWS, i, np.inf) * np.sqrt(walks.noise[i])
        memory, sign = habits.memory[i], 1.0 if shift > 0 else -1.0
        breach = sign * _mean(walks.breaches, now, _SHIFT_ROWS, i, 2.5)
        # A large false step breaks the equations plainly, so there the benefit of doubt is cheap.
        limit = _CONVINCING + limited(abs(step) / np.sqrt(walks.noise[i]) - 3.5, 1.5) / 2
        if breach > max(limit, _CONVINCING - 0.2) * np.sqrt(
            0.7 * (1 + memory) / (1 - memory) / _SHIFT_ROWS
        ):
            convicted[i] = LONGEST_HOLD
        elif due or pending[i] == 0:
            covered = sign * _cover(walks, habits, i, slopes, model_error) > _CONVINCING
            if covered or not credible(habits.largest_step[i], step, walks.level[i]):
                convicted[i] = LONGEST_HOLD
            else:
                walks.held[i] = LONGEST_HOLD
    if count == 1 and role[stepped] == DEMAND and pending[stepped] + convicted[stepped] == 0:
        _free_followers(walks, habits, stepped)
