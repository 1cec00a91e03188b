"""Runs fitted detectors through the same attacks and the same attack-free days."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hubsec.attacks.attack import Attack
from hubsec.attacks.injection import Injection
from hubsec.detectors.calibration import tally_alarms
from hubsec.detectors.detector import Detector
from hubsec.detectors.residuals import Observer
from hubsec.detectors.run import checked_scores, with_faults
from hubsec.detectors.training import WARM_UP, clean_days
from hubsec.envs.environment import Environment
from hubsec.support import Bools, Floats, Ints, copied, generator, track
from hubsec.system.stream import Stream

# Each detector is also scored at these multiples of its budget. The first is the budget itself.
BUDGET_FACTORS = (1.0, 0.1, 10.0, 100.0, 1000.0)
EARLY = -1
_TRIALS_A_DAY = 10


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Trials by attacks by detectors. `delays` has a last axis for `BUDGET_FACTORS`.

    A delay is in samples: `EARLY` for an alarm before the onset, and the number followed for
    none at all. `located` says whether the first suspect was a falsified meter.
    """

    delays: Ints
    located: Bools


class _Panel:
    """Several detectors on one stream. Those that share a residual model share its evidence."""

    def __init__(self, detectors: Sequence[Detector]) -> None:
        self._detectors = detectors
        self._observers = {id(d.model): Observer(d.model) for d in detectors}
        widths = [self._observers[id(d.model)].norms.width for d in detectors]
        self._memories = [d.begin(width) for d, width in zip(detectors, widths, strict=True)]

    def fork(self) -> "_Panel":
        twin = _Panel.__new__(_Panel)
        twin._detectors = self._detectors
        twin._observers = {key: observer.fork() for key, observer in self._observers.items()}
        twin._memories = [copied(memory) for memory in self._memories]
        return twin

    def feed(self, stream: Stream) -> list[tuple[Floats, Ints]]:
        """Each detector's scores, and its likeliest suspects among its own channels."""
        seen = {k: o.observe(stream.select(o.model.channels)) for k, o in self._observers.items()}
        pairs = [(detector, seen[id(detector.model)]) for detector in self._detectors]
        return [
            (
                with_faults(checked_scores(d, evidence, memory), evidence, d),
                evidence.suspects[:, 0] % len(d.model.channels),
            )
            for (d, evidence), memory in zip(pairs, self._memories, strict=True)
        ]


def thresholds(detectors: Sequence[Detector]) -> Floats:
    """Detectors by `BUDGET_FACTORS`."""
    return np.array(
        [
            [d.calibration.threshold(d.false_alarms_per_day * f) for f in BUDGET_FACTORS]
            for d in detectors
        ]
    )


def followed(environment: Environment) -> int:
    """The samples for which a trial follows its attack."""
    trials = environment.trials
    return max(environment.plant.clock.samples(trials.follow_s), trials.hit_samples + 1)


def run_trials(
    environment: Environment,
    detectors: Sequence[Detector],
    attacks: Sequence[Attack],
    numbers: range,
    seed: int,
) -> Outcomes:
    """Run the trials with these numbers, with every attack in each.

    A trial depends on the seed, its number and the attack alone, so trials can be split up at
    will. All attacks in a trial continue the same attack-free beginning.
    """
    plant, follow, limits = environment.plant, followed(environment), thresholds(detectors)
    shape = (len(numbers), len(attacks), len(detectors))
    outcomes = Outcomes(np.zeros((*shape, len(BUDGET_FACTORS)), np.int32), np.zeros(shape, bool))
    at_once = [attack.replace(onset_s=0.0) for attack in attacks]
    for row, number in enumerate(track(numbers, "Running trials")):
        rng = generator(seed, "trial", number)
        first = int(rng.integers(plant.clock.period))
        if plant.unseen:  # its days differ, and those before this one are the detectors' history
            first += plant.unseen + number // _TRIALS_A_DAY * plant.clock.period
        lead = WARM_UP + environment.trials.draw_onset(plant.clock.sample_s, rng)
        clean = plant.stream(first, plant.readings(first, lead + follow, rng))
        panel, times = _Panel(detectors), clean.time[lead:]
        peaks = np.array([s[WARM_UP:].max(initial=-np.inf) for s, _ in panel.feed(clean[:lead])])
        for column, attack in enumerate(at_once):
            draws = generator(seed, f"attack {attack.label}", number)
            injection = Injection(attack, plant.meters, plant.clock.sample_s, draws, lead)
            values = injection.falsify(clean.values[lead - WARM_UP :], lead - WARM_UP)[WARM_UP:]
            falsified = {clean.channels[k] for k in np.flatnonzero(injection.falsified)}
            results = panel.fork().feed(Stream(times, clean.channels, values))
            for k, (scores, suspects) in enumerate(results):
                delays = np.searchsorted(np.maximum.accumulate(scores), limits[k], side="right")
                outcomes.delays[row, column, k] = np.where(peaks[k] > limits[k], EARLY, delays)
                named = detectors[k].model.channels[suspects[min(delays[0], follow - 1)]]
                outcomes.located[row, column, k] = delays[0] < follow and named in falsified
    return outcomes


def count_false_alarms(
    environment: Environment, detectors: Sequence[Detector], days: float, seed: int, part: int = 0
) -> Ints:
    """Detectors by `BUDGET_FACTORS` by (alarms, samples in alarm), on fresh attack-free days.

    Each `part` of a longer count gets days of its own.
    """
    limits = thresholds(detectors)
    counts = np.zeros((*limits.shape, 2), dtype=np.int64)
    for run in clean_days(
        environment.plant, days, seed, f"false alarms {part}", "Counting false alarms", part * days
    ):
        panel = _Panel(detectors)
        pieces = [[scores for scores, _ in panel.feed(piece)] for piece in run]
        for k, scores in enumerate(map(np.concatenate, zip(*pieces, strict=True))):
            counts[k] += [tally_alarms(scores, limit) for limit in limits[k]]
    return counts
