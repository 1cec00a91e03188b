"""Two tests on each round of probes, which is the rows of one secret.

The readings come with the probes' expected effect taken out. Let `y` be a meter's mean over a
round, less its level before. The secret was drawn after that level was known, so on honest
meters `y` has nothing to do with it, whatever the plant does.

- A meter that fails to show an effect `u` has `y = -u`.
- If the flow that some levers depend on is falsified, each expected move is wrong by its command
  times that error. So the error can be estimated from `y` along those levers' effects. There is
  one such *sensed* flow for each area's regulation, and one for each moved device.

Each test is Page's CUSUM of the log-likelihood ratio, on values that are held to 3 deviations.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted.kernels import helper, kernel
from hubsec.support import Bools, Floats, Ints, Memory

_LEVEL_ROWS, _PAST_ROWS = 15.0, 600.0  # the memory of a meter's level, and of its past level
# A level that lags a real step for many short rounds gives the secret many chances to match it.
_LEAST_GAIN = 0.25
_SCATTER_ROUNDS, _WARM_UP_ROUNDS, _FIRST_SCATTER = 48.0, 8, 2.2
_CLIP, _JUMP = 3.0, 5.0  # deviations
_FAINT, _LOUD = 0.4, 2.0  # an effect is tested from this size, and counts for at most that
_SOUGHT, _MOST_SOUGHT = 0.37, 1.5  # the error in a flow that is sought: in one row, and in a round
_CEILING, _FADE = 1.5, 0.98  # of the threshold; and of evidence, in a round with no probe
MOVED = 3.5  # deviations from which a demand has left its past level
# Honest demands do so for about a twentieth of the time, so such a move is evidence itself.
_MOVED_ODDS = 3.0
_MOUNTING = 0.25  # of the threshold
_TICK, _ROWS = range(2)  # of the current round: its tick, and its rows so far


class ProbedRows(NamedTuple):
    """`readings`, the expected `effect` and its `blur` are by meter, and `tick` is by row alone.

    The others are by moving lever, and in the unit of its sensed flow where they have one.
    """

    readings: Floats
    effect: Floats
    blur: Floats  # the deviation that the sensed flows' noise has added to the readings
    slope: Floats  # the mean move for a sensed flow of 1, with the secret's sign
    one_way: Floats  # 1 if it rests half of the time
    noise: Floats  # the variance of the sensed flow's reading
    doubt: Floats  # the lasting error that this reading may have
    tick: Floats


class Known(NamedTuple):
    """The moving levers' `effects`, and the meters' nominal accuracy."""

    effects: Floats
    sensed: Ints  # by lever
    partners: Ints  # by lever: the meter that shows it best
    floor: Floats
    share: float
    demands: Ints
    thresholds: Floats  # for each meter, and then for each sensed flow


class MeterState(NamedTuple):
    """By meter: the sums over the current round, its level before, and its test."""

    total: Floats  # over this round
    effect_total: Floats
    rows: Floats
    level: Floats
    effect_level: Floats
    past: Floats
    scatter: Floats  # the variance of y, as a multiple of that of white noise
    rounds: Floats
    lack: Floats  # the CUSUM


class LeverState(NamedTuple):
    """As in the last of the `ProbedRows`."""

    slope: Floats
    one_way: Floats
    noise: Floats
    doubt: Floats


class SensedState(NamedTuple):
    """By sensed flow: the test for an error in its reading, and whom that test blames."""

    mean: Floats  # of the estimated error
    scatter: Floats
    rounds: Floats
    above: Floats  # the CUSUMs
    below: Floats
    score: Floats
    named: Floats  # the meter that is held to be false, or -1
    demand: Floats  # the one that has moved furthest since the evidence began to mount, or -1
    demand_moved: Floats  # in deviations


def start(meters: int, levers: int, sensed: int) -> Memory:
    def zeros(names: tuple[str, ...], count: int) -> Memory:
        return {name: np.zeros(count) for name in names}

    first = {name: np.full(sensed, -1.0) for name in ("named", "demand")}
    first["scatter"] = np.full(sensed, _FIRST_SCATTER)
    return {
        "meters": zeros(MeterState._fields, meters),
        "levers": zeros(LeverState._fields, levers),
        "sensed": zeros(SensedState._fields, sensed) | first,
        "peaks": np.zeros(meters + sensed),
        "round": np.zeros(2),
    }


@helper
def _clipped(value: float) -> float:
    return min(max(value, -_CLIP), _CLIP)


@helper
def _close_meters(
    known: Known, state: MeterState, settling: bool, changes: Floats, white: Floats
) -> None:
    """Test each meter, and leave its `y` and the variance of white noise; NaN if it has none."""
    for i in range(len(changes)):
        changes[i], count = np.nan, state.rows[i]
        if not count:
            continue
        mean, effect = state.total[i] / count, state.effect_total[i] / count
        white[i] = max(known.share * abs(mean), known.floor[i]) ** 2 / count
        change, missing = mean - state.level[i], state.effect_level[i] - effect
        if settling or not state.rounds[i]:  # set points move, so there is no level to go by
            state.past[i] += change
            state.level[i], state.effect_level[i] = mean, effect
            state.rounds[i] = max(state.rounds[i], 1.0)
            continue
        deviation = np.sqrt(white[i] * max(state.scatter[i], 1.0))
        warm, size = state.rounds[i] > _WARM_UP_ROUNDS, abs(missing) / deviation
        if warm and size > _FAINT:
            scale = deviation * max(size / _LOUD, 1.0)
            ratio = missing / scale * (_clipped(change / scale) - missing / scale / 2)
            state.lack[i] = min(max(state.lack[i] + ratio, 0.0), _CEILING * known.thresholds[i])
        else:
            state.lack[i] *= _FADE
        changes[i] = change if warm else np.nan
        square = min(change**2, (_CLIP * deviation) ** 2) if warm else change**2
        remembered = min(state.rounds[i], _SCATTER_ROUNDS)
        state.scatter[i] += (square / white[i] - state.scatter[i]) / remembered
        state.rounds[i] += 1
        # After a real step, the old level would drown the rounds that follow.
        jumped = abs(change) > _JUMP * deviation + abs(missing)
        usual = max(count / (count + _LEVEL_ROWS), _LEAST_GAIN)
        gain = 1.0 if jumped else max(usual, 1 / state.rounds[i])
        state.level[i] += gain * change
        state.effect_level[i] -= gain * missing
        gain = count / (count + _PAST_ROWS) if warm else 1.0
        state.past[i] += gain * (state.level[i] - state.past[i])


@helper
def _estimate(
    flow: int, known: Known, meters: MeterState, levers: LeverState, changes: Floats, white: Floats
) -> tuple[float, float, float, float, int]:
    """A sensed flow's error in this round, by least squares over its levers; NaN if it has none.

    With it come two variances, from the meters that show it and from one row of its own reading,
    the lasting error to allow for, and the meter that shows it best.
    """
    error = total = noise = doubt = resting = most = 0.0
    partner = -1
    for k in range(len(levers.slope)):
        if known.sensed[k] != flow or not abs(levers.slope[k]) > 0:
            continue
        along = weight = 0.0
        for i in range(len(changes)):
            if known.effects[k, i] and np.isfinite(changes[i]):
                precision = known.effects[k, i] / (white[i] * max(meters.scatter[i], 1.0))
                along += precision * changes[i]
                weight += precision * known.effects[k, i]
        if weight > 0:
            # The meters' scatter grows under attack, so it only weighs them against each other.
            best = known.partners[k]
            told = levers.slope[k] ** 2 * max(weight, known.effects[k, best] ** 2 / white[best])
            error, total = error + told * along / weight / levers.slope[k], total + told
            resting, doubt = resting + levers.one_way[k] * told**2, doubt + told * levers.doubt[k]
            noise = levers.noise[k]
            if told > most:
                most, partner = told, best
    if not total:
        return np.nan, 0.0, noise, doubt, partner
    return error / total, 1 / total, noise * (1 + resting / total**2), doubt / total, partner


@helper
def _weigh(
    flow: int, state: SensedState, error: float, doubt: float, rows: float, most: float
) -> None:
    """Take in an error, which is given in deviations of white noise, as is the `doubt`."""
    deviation = np.sqrt(max(state.scatter[flow], 1.0))
    value, sought = _clipped(error / deviation), min(_SOUGHT * np.sqrt(rows), _MOST_SOUGHT)
    allowed = sought / 2 + doubt / deviation
    state.above[flow] = min(max(state.above[flow] + sought * (value - allowed), 0.0), most)
    state.below[flow] = min(max(state.below[flow] - sought * (value + allowed), 0.0), most)
    off = _clipped((error - state.mean[flow]) / deviation) * deviation
    state.rounds[flow] += 1
    state.mean[flow] += off / 8
    remembered = min(state.rounds[flow] + _WARM_UP_ROUNDS, _SCATTER_ROUNDS)
    state.scatter[flow] += (off**2 - state.scatter[flow]) / remembered


@helper
def _moved_demand(known: Known, meters: MeterState) -> tuple[int, float]:
    """The demand that has left its past level furthest, or -1, and by how many deviations."""
    found, largest = -1, MOVED
    for i in known.demands:
        sigma = max(known.share * abs(meters.level[i]), known.floor[i])
        if abs(meters.level[i] - meters.past[i]) > largest * sigma:
            found, largest = i, abs(meters.level[i] - meters.past[i]) / sigma
    return int(found), largest


@helper
def _close_round(
    known: Known, meters: MeterState, levers: LeverState, state: SensedState, current: Floats
) -> None:
    """At a new secret: run both tests on the round that has ended, and name the suspects."""
    changes, white, rows = np.empty(len(known.floor)), np.ones(len(known.floor)), current[_ROWS]
    _close_meters(known, meters, current[_TICK] < 0, changes, white)
    demand, moved = _moved_demand(known, meters)
    for flow in range(len(state.score)):
        error, shown, noise, doubt, partner = _estimate(flow, known, meters, levers, changes, white)
        threshold = known.thresholds[len(changes) + flow]
        if np.isfinite(error):
            least = np.sqrt(shown + noise / rows)
            _weigh(flow, state, error / least, doubt / least, rows, _CEILING * threshold)
        else:
            state.above[flow] *= _FADE
            state.below[flow] *= _FADE
        evidence = max(state.above[flow], state.below[flow])
        state.score[flow] = evidence + _MOVED_ODDS * (demand >= 0)
        # A mimicked demand soon looks settled again, so it is remembered while the evidence lasts.
        if evidence < _MOUNTING * threshold or moved > state.demand_moved[flow]:
            state.demand[flow], state.demand_moved[flow] = demand, moved
        if state.score[flow] <= threshold:
            state.named[flow] = -1
        elif state.demand[flow] >= 0:
            state.named[flow] = state.demand[flow]
        elif state.named[flow] < 0:
            state.named[flow] = partner
    meters.total[:], meters.effect_total[:], meters.rows[:] = 0.0, 0.0, 0.0


@kernel
def follow(
    rows: ProbedRows,
    known: Known,
    states: tuple[MeterState, LeverState, SensedState],
    current: Floats,
    peaks: Floats,
) -> Bools:
    """Return the meters that fail in each row, and keep each test's highest score in `peaks`.

    The readings are drawn in towards their levels, until their noise is as without the blur.
    """
    (meters, levers, sensed), count = states, len(known.floor)
    failed = np.zeros(rows.readings.shape, dtype=np.bool_)
    for t in range(len(rows.tick)):
        if rows.tick[t] != current[_TICK] and np.isfinite(rows.tick[t]):
            _close_round(known, meters, levers, sensed, current)
            current[_TICK], current[_ROWS] = rows.tick[t], 0.0
            peaks[:] = np.maximum(peaks, np.concatenate((meters.lack, sensed.score)))
        current[_ROWS] += 1
        for i in range(count):
            if np.isfinite(rows.readings[t, i]):
                meters.total[i] += rows.readings[t, i]
                meters.effect_total[i] += rows.effect[t, i]
                meters.rows[i] += 1
                if rows.blur[t, i] and meters.rounds[i]:
                    sigma = max(known.share * abs(meters.level[i]), known.floor[i])
                    kept = sigma / np.hypot(sigma, rows.blur[t, i])
                    rows.readings[t, i] += (1 - kept) * (meters.level[i] - rows.readings[t, i])
            failed[t, i] = meters.lack[i] > known.thresholds[i]
        for k in range(len(levers.slope)):
            levers.slope[k], levers.one_way[k] = rows.slope[t, k], rows.one_way[t, k]
            levers.noise[k], levers.doubt[k] = rows.noise[t, k], rows.doubt[t, k]
        for named in sensed.named:
            if named >= 0:
                failed[t, int(named)] = True
    return failed
