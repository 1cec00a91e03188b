"""Simulates the episodes of a data set: readings, residuals and labels."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from hubsec.attacks.attack import Attack
from hubsec.attacks.injection import Injection
from hubsec.attacks.mimic import Insight
from hubsec.detectors.residuals import Observer, ResidualModel
from hubsec.detectors.training import WARM_UP, clean_days
from hubsec.envs.environment import Environment
from hubsec.evaluation.trials import Trial, draw_start, false_alarm_days, followed
from hubsec.support import DAY_S, Bools, Floats, generator, track
from hubsec.system.stream import Stream


class EpisodeRows(NamedTuple):
    """Consecutive rows of an episode. `falsified` is rows by meters."""

    readings: Stream
    residuals: Floats
    attacked: Bools
    falsified: Bools


class Onset(NamedTuple):
    """The truth about an episode's attack. `attack` is its position among those of the split."""

    attack: int
    trial: int
    row: int
    meters: tuple[str, ...]


class Episode(NamedTuple):
    """One unbroken run of the plant, on which a detector starts afresh."""

    pieces: Iterable[EpisodeRows]
    onset: Onset | None = None


class Simulator:
    """Draws the splits one after the other; each must be used up before the next.

    An imperfect plant's days differ, so there each split begins on the day after the last one's
    end. The test set comes first, as its days are those of `evaluate`.
    """

    def __init__(self, environment: Environment, model: ResidualModel, seed: int) -> None:
        self._environment, self._model, self._seed = environment, model, seed
        self._plant, self._clock = environment.plant, environment.plant.clock
        self._follow = followed(environment)
        self._end = self._plant.unseen  # the sample after the latest that has been drawn

    def test(self, attacks: Sequence[Attack], trials: int, days: float) -> Iterator[Episode]:
        """The trials and the attack-free days of `evaluate`, with the attacks in random order."""
        at_once = [attack.replace(onset_s=0.0) for attack in attacks]
        for number in track(range(trials), "Simulating test trials"):
            yield from self._trial(number, at_once)
        yield from self._clean(false_alarm_days(self._environment, days, self._seed), 0, days)

    def examples(
        self, split: str, attacks: Sequence[Attack], trials: int, days: float
    ) -> Iterator[Episode]:
        """`trials` episodes of each attack, each on readings of its own, then attack-free days."""
        plant, clock, later = self._plant, self._clock, 0
        if plant.unseen:
            later = -(-self._end // clock.period) * clock.period - plant.unseen
        order = generator(self._seed, f"dataset {split} order").permutation(len(attacks) * trials)
        for number in track(range(len(order)), f"Simulating {split} episodes"):
            trial, index = divmod(int(order[number]), len(attacks))
            rng = generator(self._seed, f"dataset {split}", number)
            first, lead = draw_start(self._environment, number, rng)
            first, count = first + later, lead + self._follow + self._spare(lead, rng)
            self._end = max(self._end, first + count)
            honest = plant.stream(first, plant.readings(first, count, rng))
            attack = attacks[index].replace(onset_s=0.0)
            injection = Injection(
                attack, plant.meters, clock.sample_s, rng, lead, Insight.of(plant, first)
            )
            reported = injection.falsify(honest.values, 0)
            rows = self._rows(Observer(self._model), honest, reported, injection, 0)
            yield Episode([rows], Onset(index, trial, lead, self._names(injection)))
        # On an ideal plant, these are the days on which hubsec's own detectors are calibrated.
        purpose = "calibration" if split == "validation" else f"dataset {split} days"
        label, after_days = f"Simulating clean days ({split})", later * clock.sample_s / DAY_S
        yield from self._clean(
            clean_days(plant, days, self._seed, purpose, label, after_days), later, days
        )

    def _trial(self, number: int, attacks: Sequence[Attack]) -> Iterator[Episode]:
        trial = Trial(self._environment, number, self._seed)
        rng = generator(self._seed, "dataset test", number)
        lead, end, observer = trial.lead, len(trial.clean), Observer(self._model)
        filler = self._filler(trial, rng)
        beginning = self._rows(observer, trial.clean[:lead])
        values = np.vstack([trial.clean.values[lead:], filler])
        honest = self._plant.stream(trial.first + lead, values)
        self._end = max(self._end, trial.first + end + len(filler))
        for index in rng.permutation(len(attacks)).tolist():
            stream, injection = trial.attacked(attacks[index])
            onset = Onset(index, number, lead, self._names(injection))
            reported = np.vstack([stream.values, injection.falsify(filler, end)])
            rest = self._rows(observer.fork(), honest, reported, injection, lead)
            yield Episode([beginning, rest], onset)

    def _spare(self, lead: int, rng: np.random.Generator) -> int:
        """The rows to add after those that are scored, so that the length hides the onset."""
        trials, sample_s = self._environment.trials, self._clock.sample_s
        if trials.onset_rate:  # no onset is the latest, so the episodes cannot be equally long
            return 1 + trials.draw_onset(sample_s, rng)
        return WARM_UP + max(self._clock.samples(trials.max_onset_s), 1) - lead

    def _filler(self, trial: Trial, rng: np.random.Generator) -> Floats:
        """Honest readings to go on with. The trial's own draws end with its last row."""
        last, count = trial.first + len(trial.clean) - 1, 1 + self._spare(trial.lead, rng)
        # This run has drifted elsewhere, so it is shifted to meet the trial in that last row.
        jump = trial.truth()[-1] - self._plant.truth(last, count, copy.deepcopy(rng))[0]
        return np.asarray(self._plant.readings(last, count, rng)[1:] + jump)

    def _clean(
        self, runs: Iterator[Iterator[Stream]], later: int, days: float
    ) -> Iterator[Episode]:
        self._end = max(self._end, self._plant.unseen + later + self._clock.samples(days * DAY_S))
        for run in runs:
            observer = Observer(self._model)
            yield Episode(map(partial(self._rows, observer), run))

    def _rows(
        self,
        observer: Observer,
        honest: Stream,
        reported: Floats | None = None,
        injection: Injection | None = None,
        first_row: int = 0,
    ) -> EpisodeRows:
        """Label what is `reported` in place of the `honest` readings, and take its residuals."""
        attacked, falsified = np.zeros(len(honest), bool), np.zeros(honest.values.shape, bool)
        if reported is None:
            reported = honest.values
        if injection:
            attacked = injection.active(first_row, len(honest))
            both_missing = np.isnan(reported) & np.isnan(honest.values)
            falsified = (reported != honest.values) & ~both_missing & injection.falsified
        # The residuals are those of the readings as they are stored, in single precision.
        stored = Stream(honest.time, honest.channels, reported.astype(np.float32).astype(float))
        residuals = observer.observe(stored.select(self._model.channels)).residuals
        return EpisodeRows(stored, residuals, attacked, falsified)

    def _names(self, injection: Injection) -> tuple[str, ...]:
        return tuple(compress(self._plant.meters.names, injection.falsified))
