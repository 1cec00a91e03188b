"""What the network learns from: meters under the environment's attacks, and sound ones."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from hubsec.attacks.injection import Injection
from hubsec.detectors.residuals import Observer
from hubsec.detectors.rules.neural import filters
from hubsec.detectors.rules.neural.filters import Unusual
from hubsec.detectors.rules.neural.reader import InputReader
from hubsec.detectors.training import WARM_UP, Training
from hubsec.detectors.windows import Detail
from hubsec.support import Bools, Floats, Memory, copied, generator, track
from hubsec.system.stream import Stream

_LONGEST_FOLLOWED, _SHORTEST_FOLLOWED = 300, 48  # samples after the onset
_LEAD = 3  # the samples between warm-up and onset are up to so many times those
_ENDING = 0.3  # the share of attacks that end within their episode
_GRACE = 6  # samples after the end in which an alarm may go on
_SHARING = 6  # attacks that continue one attack-free beginning
_KEPT_ROWS = 48  # of an episode, on average
_EARLY = 30.0  # samples of delay within which a row counts several times
_MOST_SOUND = 100_000
_LEAST_DETAIL = Detail(np.inf, suspects=False)

Importance: TypeAlias = Callable[[Floats], Floats]
"""From features, to a positive number for each meter."""


class Attacked(NamedTuple):
    """Features of `falsified` meters, of `bystanders` in the same rows, and after an attack."""

    falsified: Floats
    bystanders: Floats
    recovered: Floats


class Sound(NamedTuple):
    """Features of meters in attack-free rows, and how many such each stands for in one row."""

    features: Floats
    weights: Floats


def _aged(ageing: Floats, rng: np.random.Generator) -> Memory:
    """A new run, in which each meter is off by some of what the residual model allows for."""
    memory = filters.start(len(ageing))
    memory["offset"][:] = rng.random() * ageing * rng.standard_normal(len(ageing))
    return memory


def _followed(reader: InputReader) -> int:
    return int(np.clip(4 * reader.longest_tau, _SHORTEST_FOLLOWED, _LONGEST_FOLLOWED))


def attacked_meters(training: Training, reader: InputReader, episodes: int) -> Attacked:
    """Put the training attacks on attack-free readings, and keep some rows of each."""
    ageing, found = reader.ageing(training), []
    chances = 1 + 5 * _EARLY / (_EARLY + 4 * np.arange(_followed(reader)))
    chances *= _KEPT_ROWS / chances.sum()
    for number in track(range(-(-episodes // _SHARING)), "Simulating attacks"):
        rng = generator(training.seed, "neural attacks", number)
        for unusual, hit, active in _episodes(training, reader, _aged(ageing, rng), rng):
            rows, features = unusual.rows, unusual.features
            kept = (rng.random(len(chances)) < chances)[rows]
            guilty = hit[unusual.meters] & active[rows]
            # A bystander matters only in rows where there is a falsified meter to tell it from.
            beside = np.isin(rows, rows[guilty]) & ~guilty & (rng.random(len(rows)) < 0.1)
            last = np.flatnonzero(active)[-1] if active.any() else len(active)
            over = rows > last + _GRACE
            found.append([features[kept & each] for each in (guilty, beside, over)])
    return Attacked(*map(np.concatenate, zip(*found, strict=True)))


def _episodes(
    training: Training, reader: InputReader, memory: Memory, rng: np.random.Generator
) -> Iterator[tuple[Unusual, Bools, Bools]]:
    """Yield what follows an onset, which meters are falsified, and in which rows."""
    followed, step_s = _followed(reader), training.model.step_s
    lead = WARM_UP + int(rng.integers(_LEAD * followed))
    clean, observer = training._excerpt(lead + followed, rng), Observer(training.model)
    reader.follow(observer.observe(clean[:lead], _LEAST_DETAIL).residuals, memory)
    for choice in rng.integers(len(training.attacks), size=_SHARING):
        attack = training.attacks[choice].replace(onset_s=0.0)
        if attack.duration_s is None and not attack.plus and rng.random() < _ENDING:
            attack = attack.replace(duration_s=rng.uniform(0.1, 0.8) * followed * step_s)
        injection = Injection(attack, training.meters, step_s, rng, WARM_UP)
        values = injection.falsify(clean.values[lead - WARM_UP :], 0)[WARM_UP:]
        stream = Stream(clean.time[lead:], clean.channels, values)
        residuals = observer.fork().observe(stream, _LEAST_DETAIL).residuals
        active = injection.active(WARM_UP, followed)
        yield reader.follow(residuals, copied(memory)), injection.falsified, active


class _Drawn(NamedTuple):
    features: Floats
    sizes: Floats  # their importance
    priorities: Floats


def _thinned(drawn: list[_Drawn], bar: float) -> tuple[_Drawn, float]:
    """Those of the highest priority, and the bar that later ones must pass."""
    features, sizes, priorities = map(np.concatenate, zip(*drawn, strict=True))
    if len(priorities) > _MOST_SOUND:
        bar = float(np.sort(priorities)[-_MOST_SOUND - 1])
    kept = priorities > bar
    return _Drawn(features[kept], sizes[kept], priorities[kept]), bar


def sound_meters(
    pieces: Iterator[Floats],
    reader: InputReader,
    ageing: Floats,
    importance: Importance,
    rng: np.random.Generator,
) -> Sound:
    """Draw from the unusual meters of attack-free rows, in proportion to their `importance`.

    This is priority sampling (Duffield, Lund and Thorup 2007): it takes one pass and bounded
    memory, and the weights undo the preference. Runs are restarted often, so that they are as
    young as those with attacks.
    """
    drawn: list[_Drawn] = []
    bar, rows, held = 0.0, 0, 0
    for piece in pieces:
        for part in np.array_split(piece, -(-len(piece) // ((_LEAD + 1) * _followed(reader)))):
            features = reader.follow(part, _aged(ageing, rng)).features
            sizes = importance(features)
            priorities = sizes / (1 - rng.random(len(sizes)))
            kept = priorities > bar
            drawn.append(_Drawn(features[kept], sizes[kept], priorities[kept]))
            held += int(kept.sum())
            if held > 2 * _MOST_SOUND:
                remaining, bar = _thinned(drawn, bar)
                drawn, held = [remaining], _MOST_SOUND
        rows += len(piece)
    (features, sizes, _), bar = _thinned(drawn, bar)
    return Sound(features, np.maximum(bar / sizes, 1.0) / rows)
