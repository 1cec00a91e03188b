"""The network's causal front end: running means of each meter's residuals and its neighbours'.

Each row gives nine series for each meter. A running mean m of a series x follows
m += (x - m) / tau, for several time constants tau in samples, and is divided by its deviation on
attack-free rows. That is why the weights behind it can serve any meter of any plant. Only meters
with an unusual mean are passed on to them, which saves nine tenths of the work.
"""

from typing import Any, NamedTuple

import numpy as np

from hubsec.detectors.rules.neural.graph import TRAITS, MeterGraph
from hubsec.detectors.windows import ENDED
from hubsec.formats.archive import shaped
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, Ints, Memory

# The meter's two residuals and their squares; the same from its neighbours; the product of
# successive rows, which added noise changes; and the mean square over the whole plant.
SUDDEN, LASTING, SUDDEN_POWER, LASTING_POWER = range(4)
NEAR_SUDDEN, NEAR_LASTING, NEAR_POWER, PRODUCT, PLANT_POWER = range(4, 9)
SERIES = 9
CENTRED = ~np.isin(np.arange(SERIES), (SUDDEN, LASTING, NEAR_SUDDEN, NEAR_LASTING))
_TAUS = {
    SUDDEN: (1, 2, 4, 8, 16, 32, 64, 128),
    LASTING: (1, 2, 4, 8, 16, 32, 64, 128, 512),
    NEAR_SUDDEN: (2, 8, 32, 128),
    NEAR_LASTING: (4, 32, 128),
    SUDDEN_POWER: (4, 16, 64, 192),
    LASTING_POWER: (4, 16, 64, 192),
    PRODUCT: (16, 64, 192),
    NEAR_POWER: (4, 32, 192),
    PLANT_POWER: (2, 16),
}
_SOURCE = np.array([series for series, taus in _TAUS.items() for _ in taus])
TAUS = np.concatenate(list(_TAUS.values()))
_RATE = (1 / TAUS).astype(np.float32)
MEANS = len(_SOURCE)
_SIGNED = int((~CENTRED[_SOURCE]).sum())  # come first
_OWN_SIGNED = len(_TAUS[SUDDEN]) + len(_TAUS[LASTING])
# These means of the lasting residual are taken against its slowest, which removes an offset that
# was there all along and leaves a step.
_BASELINE = _OWN_SIGNED - 1
_STEPS = np.arange(_BASELINE - 5, _BASELINE)
FEATURES = MEANS + len(_STEPS) + TRAITS
# The four series that are watched for the end of an attack, and the one that each mean follows.
_WATCHED = 4
_FOLLOWS = np.array([0, 1, 2, 3, SUDDEN, LASTING, SUDDEN_POWER, SUDDEN_POWER, -1])[_SOURCE]

_LARGEST_RESIDUAL = 4.0  # larger ones are left to the likelihood ratio
_UNUSUAL = 3.0  # deviations that one of a meter's own means must reach
_COUNTS = ((_SOURCE < _WATCHED) & (np.arange(MEANS) != _BASELINE)).astype(np.float32)
_NOTABLE = 5.0  # deviations from which a mean is watched for its end
_LARGEST_MEAN, _UNIT = 12.0, 4.0  # deviations; the second is one unit of the network's input


# The deviation of each mean, if the residuals are independent and standard normal.
NOMINAL = np.sqrt(np.array([1, 1, 2, 2, 1, 1, 0.5, 1, 0.05])[_SOURCE] * _RATE / (2 - _RATE))


class Scales(NamedTuple):
    """By meter: each series' attack-free mean, and what turns a running mean into deviations."""

    centre: Floats
    gain: Floats

    @classmethod
    def restore(cls, stored: dict[str, Any], count: int) -> "Scales":
        centre, gain = shaped(stored["centre"], SERIES, count), shaped(stored["gain"], MEANS, count)
        return cls(centre.astype(np.float32), gain.astype(np.float32))


class _FilterState(NamedTuple):
    """All but `filled` have a column for each meter."""

    means: Floats
    filled: Floats  # what each mean of a constant 1 would have reached
    level: Floats  # of each watched series that is notable, or else 0
    ending: Floats  # the case for its end
    last: Floats  # the sudden residual of the row before
    offset: Floats  # added to the lasting residual in training, to imitate a meter's ageing


def start(count: int) -> Memory:
    """The memory of a run over `count` meters."""
    shapes = (MEANS, count), MEANS, (_WATCHED, count), (_WATCHED, count), count, count
    return _FilterState(*(np.zeros(shape, np.float32) for shape in shapes))._asdict()


class Unusual(NamedTuple):
    """One entry for each row and meter that the network is to look at, in the order of the rows."""

    rows: Ints
    meters: Ints
    features: Floats


def follow(residuals: Floats, graph: MeterGraph, scales: Scales, memory: Memory) -> Unusual:
    """Continue a run over further rows."""
    most = len(residuals) * graph.inputs.shape[1]
    rows, meters = np.empty((2, most), np.int64)
    room = Unusual(rows, meters, np.empty((most, FEATURES), np.float32))
    residuals = np.ascontiguousarray(residuals, dtype=float)
    count = _follow(residuals, graph, scales, _FilterState(**memory), room)
    return Unusual(rows[:count], meters[:count], room.features[:count])


@compiled(fastmath=True)
def moments(residuals: Floats, graph: MeterGraph, centre: Floats) -> tuple[Floats, Floats]:
    """Over consecutive rows, by meter: the sum of each series, and of each mean's square."""
    count = centre.shape[1]
    series, means = np.zeros((SERIES, count), np.float32), np.zeros((MEANS, count), np.float32)
    last, offset = np.zeros(count, np.float32), np.zeros(count, np.float32)
    sums, squares = np.zeros((SERIES, count)), np.zeros((MEANS, count))
    for row in residuals:
        _fill_series(row, graph, last, offset, series)
        sums += series
        for k in range(MEANS):
            for i in range(count):
                means[k, i] += _RATE[k] * (
                    series[_SOURCE[k], i] - centre[_SOURCE[k], i] - means[k, i]
                )
                squares[k, i] += means[k, i] ** 2
    return sums, squares


@compiled(fastmath=True)
def _fill_series(
    row: Floats, graph: MeterGraph, last: Floats, offset: Floats, series: Floats
) -> None:
    """Work out each meter's own series for one row, and then those of its neighbours."""
    count, power = len(last), 0.0
    for i in range(count):
        sudden = min(max(row[graph.inputs[0, i]], -_LARGEST_RESIDUAL), _LARGEST_RESIDUAL)
        lasting = min(
            max(row[graph.inputs[1, i]] + offset[i], -_LARGEST_RESIDUAL), _LARGEST_RESIDUAL
        )
        series[SUDDEN, i], series[SUDDEN_POWER, i] = sudden, sudden * sudden
        series[LASTING, i], series[LASTING_POWER, i] = lasting, lasting * lasting
        series[PRODUCT, i], last[i] = sudden * last[i], sudden
        power += sudden * sudden
    for i in range(count):  # one round of message passing
        near_sudden = near_lasting = near_power = np.float32(0.0)
        for k in range(len(graph.neighbours)):
            other, weight = graph.neighbours[k, i], graph.weights[k, i]
            near_sudden += weight * series[SUDDEN, other]
            near_lasting += weight * series[LASTING, other]
            near_power += weight * weight * series[SUDDEN_POWER, other]
        series[NEAR_SUDDEN, i], series[NEAR_LASTING, i] = near_sudden, near_lasting
        series[NEAR_POWER, i], series[PLANT_POWER, i] = near_power, power / count


@compiled(fastmath=True)
def _forget_ended(series: Floats, centre: Floats, state: _FilterState) -> None:
    """Run a CUSUM for the end of each notable shift or variance; then empty its means."""
    means, level, ending = state.means, state.level, state.ending
    for s in range(_WATCHED):
        for i in range(series.shape[1]):
            size, level[s, i] = level[s, i], 0.0
            if size == 0:
                ending[s, i] = 0.0
                continue
            if s < SUDDEN_POWER:
                ratio = size * (size / 2 - series[s, i])
            else:
                usual, size = max(centre[s, i], 1.0), max(size, 0.0)
                ratio = (
                    np.log1p(size / usual) - series[s, i] * size / (usual * (usual + size))
                ) / 2
            ending[s, i] = max(ending[s, i] + ratio, 0.0)
            if ending[s, i] > ENDED:
                ending[s, i] = 0.0
                for k in range(MEANS):
                    if _FOLLOWS[k] == s:
                        means[k, i] = 0.0


@compiled(fastmath=True)
def _follow(
    residuals: Floats, graph: MeterGraph, scales: Scales, state: _FilterState, found: Unusual
) -> int:
    """Update the running means, and collect the features of each meter that is unusual."""
    (means, filled, level, _, last, offset), (rows, meters, features) = state, found
    count, entries, centre, traits = len(last), 0, scales.centre, graph.traits
    series, largest = np.zeros((SERIES, count), np.float32), np.zeros(count, np.float32)
    gain, notable = scales.gain, np.zeros(_WATCHED)
    for t in range(len(residuals)):
        _fill_series(residuals[t], graph, last, offset, series)
        _forget_ended(series, centre, state)
        largest[:] = 0.0
        for k in range(MEANS):
            s, rate, counts = _SOURCE[k], _RATE[k], _COUNTS[k]
            filled[k] += rate * (1 - filled[k])
            for i in range(count):
                mean = means[k, i] + rate * (series[s, i] - centre[s, i] - means[k, i])
                size = abs(mean) * gain[k, i] * counts
                means[k, i], largest[i] = mean, size if size > largest[i] else largest[i]
        for i in range(count):
            if largest[i] <= _UNUSUAL:
                continue
            rows[entries], meters[entries], upward, notable[:] = t, i, 0.0, _NOTABLE
            for k in range(MEANS):
                s, size = _SOURCE[k], means[k, i] * gain[k, i]
                features[entries, k] = _as_input(size)
                upward += features[entries, k] * (k < _OWN_SIGNED)
                if s < _WATCHED and _RATE[k] < 0.3 and abs(size) > notable[s]:  # no lone outlier
                    level[s, i], notable[s] = means[k, i], abs(size)
            sign = 1.0 if upward >= 0 else -1.0  # an attack may have either, so turn it upwards
            for k in range(_SIGNED):
                features[entries, k] *= sign
            for place in range(len(_STEPS)):
                k = _STEPS[place]
                step = means[k, i] - filled[k] / filled[_BASELINE] * means[_BASELINE, i]
                features[entries, MEANS + place] = _as_input(sign * step * gain[k, i])
            for k in range(TRAITS):
                features[entries, FEATURES - TRAITS + k] = traits[k, i]
            entries += 1
    return entries


@compiled(inline="always")
def _as_input(deviations: float) -> float:
    return min(max(deviations, -_LARGEST_MEAN), _LARGEST_MEAN) / _UNIT
