"""Runs fitted detectors through the same attacks and the same attack-free days."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hubsec.attacks.attack import Attack
from hubsec.attacks.injection import Injection
from hubsec.attacks.mimic import Insight
from hubsec.defence.probing import suspicion_of
from hubsec.detectors.calibration import tally_alarms
from hubsec.detectors.detector import Detector
from hubsec.detectors.residuals import Observer, ResidualModel, inputs_of
from hubsec.detectors.run import weighed, with_faults
from hubsec.detectors.training import WARM_UP, clean_days
from hubsec.envs.environment import Environment
from hubsec.errors import located
from hubsec.simulation.active.plant import ActivePlant, ProbedRun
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
        seen = {k: o.observe(stream.select(inputs_of(o.model))) for k, o in self._observers.items()}
        found = []
        for detector, memory in zip(self._detectors, self._memories, strict=True):
            scores, evidence = weighed(detector, seen[id(detector.model)], memory)
            suspects = evidence.suspects[:, 0] % len(detector.model.channels)
            if (faults := evidence._findings.faults) is not None:  # as an incident names them
                by_check = (faults > 0).any(axis=1) & (scores <= detector.threshold)
                suspects = np.where(by_check, faults.argmax(axis=1), suspects)
            found.append((with_faults(scores, evidence, detector), suspects))
        return found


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


def draw_start(environment: Environment, number: int, rng: np.random.Generator) -> tuple[int, int]:
    """The plant's sample at which a trial begins, and the trial's samples before the onset."""
    plant = environment.plant
    first = int(rng.integers(plant.clock.period))
    if plant.unseen:  # its days differ, and those before this one are the detectors' history
        first += plant.unseen + number // _TRIALS_A_DAY * plant.clock.period
    return first, WARM_UP + environment.trials.draw_onset(plant.clock.sample_s, rng)


class Trial:
    """One trial's readings. `evaluate` and the test set of `write_dataset` both come from here.

    `clean` begins at the plant's sample `first`, and any attack at its row `lead`.
    """

    def __init__(self, environment: Environment, number: int, seed: int) -> None:
        self._plant, self._number, self._seed = environment.plant, number, seed
        rng = generator(seed, "trial", number)
        self.first, self.lead = draw_start(environment, number, rng)
        self._before_readings = rng.bit_generator.state
        follow = followed(environment)
        self.clean = self._plant.stream(self.first, self._clean_values(self.lead + follow, rng))
        self._followed_times = self._plant.clock.times(self.first + self.lead, follow)

    def _clean_values(self, count: int, rng: np.random.Generator) -> Floats:
        return self._plant.readings(self.first, count, rng)

    def _injection(self, attack: Attack) -> Injection:
        plant, draws = self._plant, generator(self._seed, f"attack {attack.label}", self._number)
        insight = Insight.of(plant, self.first)
        return Injection(attack, plant.meters, plant.clock.sample_s, draws, self.lead, insight)

    def attacked(self, attack: Attack) -> tuple[Stream, Injection]:
        """The rows from the onset on under an attack whose `onset_s` is 0, and that attack."""
        clean, lead = self.clean, self.lead
        injection = self._injection(attack)
        # A replay records the rows before its onset.
        values = injection.falsify(clean.values[lead - WARM_UP :], lead - WARM_UP)[WARM_UP:]
        return Stream(self._followed_times, clean.channels, values), injection

    def truth(self) -> Floats:
        """What perfect meters would have read, if the plant draws the trial in one piece."""
        rng = generator(self._seed, "trial", self._number)
        rng.bit_generator.state = self._before_readings
        return self._plant.truth(self.first, len(self.clean), rng)


class _ProbedTrial(Trial):
    """Under an active defence the commands follow the readings, so each attack has its own.

    `clean` ends at the onset.
    """

    def __init__(
        self, environment: Environment, number: int, seed: int, model: ResidualModel
    ) -> None:
        self._model = model
        super().__init__(environment, number, seed)

    def _clean_values(self, count: int, rng: np.random.Generator) -> Floats:
        plant, onset = self._plant, self.first + self.lead
        assert isinstance(plant, ActivePlant)
        pieces = list(plant.unprobed(self.first, count, rng))
        self._run = ProbedRun(plant, self.first, suspicion_of(plant, self._model))
        self._after = [
            each.part(slice(max(onset - each.first, 0), None))
            for each in pieces
            if each.first + len(each.flows) > onset
        ]
        before = [each.part(slice(0, onset - each.first)) for each in pieces if each.first < onset]
        return np.vstack([self._run.feed(each) for each in before])

    def attacked(self, attack: Attack) -> tuple[Stream, Injection]:
        injection, run = self._injection(attack), self._run.fork()
        injection.falsify(self.clean.values[-WARM_UP:], self.lead - WARM_UP)

        def falsify(values: Floats, first: int) -> Floats:
            return injection.falsify(values, first - self.first)

        values = np.vstack([run.feed(each, falsify) for each in self._after])
        return Stream(self._followed_times, self.clean.channels, values), injection


def _probing_model(environment: Environment, detectors: Sequence[Detector]) -> ResidualModel | None:
    """Under an active defence, the model whose suspicion may start probes: the first detector's."""
    if not isinstance(plant := environment.plant, ActivePlant):
        return None
    for detector in detectors:
        with located(detector.label):
            suspicion_of(plant, detector.model)  # refuses a model that does not know these probes
    return detectors[0].model


def first_alarms(scores: Floats, limits: Floats) -> Ints:
    """For each limit, the first row whose score is above it; the number of rows if none is."""
    return np.searchsorted(np.maximum.accumulate(scores), limits, side="right")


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
    follow, limits = followed(environment), thresholds(detectors)
    shape = (len(numbers), len(attacks), len(detectors))
    outcomes = Outcomes(np.zeros((*shape, len(BUDGET_FACTORS)), np.int32), np.zeros(shape, bool))
    at_once = [attack.replace(onset_s=0.0) for attack in attacks]
    model = _probing_model(environment, detectors)
    make_trial = partial(_ProbedTrial, model=model) if model else Trial
    for row, number in enumerate(track(numbers, "Running trials")):
        trial, panel = make_trial(environment, number, seed), _Panel(detectors)
        before = panel.feed(trial.clean[: trial.lead])
        peaks = np.array([scores[WARM_UP:].max(initial=-np.inf) for scores, _ in before])
        for column, attack in enumerate(at_once):
            stream, injection = trial.attacked(attack)
            falsified = {stream.channels[k] for k in np.flatnonzero(injection.falsified)}
            for k, (scores, suspects) in enumerate(panel.fork().feed(stream)):
                delays = first_alarms(scores, limits[k])
                outcomes.delays[row, column, k] = np.where(peaks[k] > limits[k], EARLY, delays)
                named = detectors[k].model.channels[suspects[min(delays[0], follow - 1)]]
                outcomes.located[row, column, k] = delays[0] < follow and named in falsified
    return outcomes


def false_alarm_days(
    environment: Environment,
    days: float,
    seed: int,
    part: int = 0,
    model: ResidualModel | None = None,
) -> Iterator[Iterator[Stream]]:
    """The attack-free runs on which false alarms are counted, each in pieces."""
    plant, purpose, label = environment.plant, f"false alarms {part}", "Counting false alarms"

    def probed(first: int, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        assert isinstance(plant, ActivePlant)
        assert model
        run = ProbedRun(plant, first, suspicion_of(plant, model))
        return map(run.feed, plant.unprobed(first, count, rng))

    return clean_days(plant, days, seed, purpose, label, part * days, probed if model else None)


def count_false_alarms(
    environment: Environment, detectors: Sequence[Detector], days: float, seed: int, part: int = 0
) -> Ints:
    """Detectors by `BUDGET_FACTORS` by (alarms, samples in alarm), on fresh attack-free days.

    Each `part` of a longer count gets days of its own.
    """
    limits = thresholds(detectors)
    counts = np.zeros((*limits.shape, 2), dtype=np.int64)
    for run in false_alarm_days(
        environment, days, seed, part, _probing_model(environment, detectors)
    ):
        panel = _Panel(detectors)
        pieces = [[scores for scores, _ in panel.feed(piece)] for piece in run]
        for k, scores in enumerate(map(np.concatenate, zip(*pieces, strict=True))):
            counts[k] += [tally_alarms(scores, limit) for limit in limits[k]]
    return counts
