"""What a detector learns from: a residual model, attack-free evidence, and example attacks."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hubsec.attacks.attack import KINDS, STRENGTHS, Attack
from hubsec.attacks.injection import Injection
from hubsec.detectors.calibration import Calibration, default_budget
from hubsec.detectors.checks.checks import Checks
from hubsec.detectors.checks.screening import Stretch, describe, screen
from hubsec.detectors.close_calls import PLAIN, STEPS, CloseCalls, peaks
from hubsec.detectors.coverage import Coverage
from hubsec.detectors.evidence import Evidence
from hubsec.detectors.leaders import Leaders
from hubsec.detectors.learned.fitting import fit_model
from hubsec.detectors.learned.history import MOST_CHANNELS, usable
from hubsec.detectors.residuals import Observer, ResidualModel
from hubsec.detectors.topology import Topology
from hubsec.errors import HubsecWarning
from hubsec.simulation.plant import Plant
from hubsec.support import DAY_S, Floats, Ints, copied, generator, track
from hubsec.system.meters import Meters
from hubsec.system.stream import Stream

EPISODE = 128  # samples
EXAMPLES = 2000
WARM_UP = 64
PIECE = 2048  # rows handled at once, which keeps the arrays in the cache
_CLOSE_CALL_DAYS = 7.0  # of 86,400 samples
_LONG_RUN = 256  # samples before an onset and after it, which fill the longest window
_SHARING = 10  # attacks that continue one attack-free beginning
SIMPLE_ATTACKS = tuple(
    Attack.parse({"kind": kind, "strength": strength})
    for kind in KINDS[:4]
    for strength in STRENGTHS
)


@dataclass(frozen=True, eq=False)
class Examples:
    """Episodes by samples by inputs, with the sample at which each attack begins.

    The inputs are `Evidence.features`, or those of `Leaders`, in standard deviations. An onset
    may lie before an episode's first sample, or after its last.
    """

    features: Floats
    onsets: Ints

    def __len__(self) -> int:
        return len(self.onsets)

    @property
    def age(self) -> Ints:
        """Episodes by samples: the time since the onset, negative before it."""
        return np.arange(self.features.shape[1]) - self.onsets[:, None]


class Training(ABC):
    """Shared by all detectors that are fitted together, so that they learn from the same data."""

    model: ResidualModel
    meters: Meters
    attacks: Sequence[Attack]
    false_alarms_per_day: float
    seed: int
    topology: Topology | None = None
    # Under an active defence, rules learn on readings without the probes, and then run on this.
    probed: ResidualModel | None = None
    # The purposes of clean data that a threshold must hold on. They have the same rows.
    calibrations: tuple[str, ...] = ("calibration",)

    @abstractmethod
    def clean(self, purpose: str, days: float | None = None) -> Iterator[Iterator[Evidence]]:
        """Yield attack-free runs, each in pieces. Simulated ones differ for each `purpose`."""

    @abstractmethod
    def _excerpt(self, count: int, rng: np.random.Generator) -> Stream:
        """Attack-free readings from a random time."""

    def coverage(self, false_alarms_per_day: float) -> Coverage | None:
        """What the model can see at this budget, if it was fitted to a history."""
        return None

    def _attacked(self, clean: Stream, onset: int, rng: np.random.Generator) -> Stream:
        attack = self.attacks[int(rng.integers(len(self.attacks)))].replace(onset_s=0.0)
        injection = Injection(attack, self.meters, self.model.step_s, rng, onset)
        return Stream(clean.time, clean.channels, injection.falsify(clean.values, 0))

    def episode(
        self, rng: np.random.Generator, length: int = EPISODE, leaders: Leaders | None = None
    ) -> tuple[Floats, int]:
        """Return the features of a run in which a random attack begins, and its onset.

        With `leaders`, their inputs take the place of the features.
        """
        clean = self._excerpt(WARM_UP + length, rng)
        onset = int(rng.integers(max(length * 3 // 4, 1)))
        evidence = Observer(self.model).observe(self._attacked(clean, WARM_UP + onset, rng))
        rows = leaders.inputs(evidence, leaders.start()) if leaders else evidence.features
        return rows[WARM_UP:], onset

    def draw_examples(self, count: int, purpose: str) -> Examples:
        numbers = track(range(count), "Simulating attacks")
        features, onsets = zip(
            *(self.episode(generator(self.seed, purpose, n)) for n in numbers), strict=True
        )
        return Examples(np.array(features, dtype=np.float32), np.array(onsets))

    @cached_property
    def examples(self) -> Examples:
        """The episodes that every learning rule trains on."""
        return self.draw_examples(EXAMPLES, "examples")

    @cached_property
    def close_calls(self) -> CloseCalls:
        """How high the leading meters' inputs come without attack."""
        leaders, rows = Leaders.of(self.model), list[Floats]()
        # Where the threshold must also hold on rows with drift added, so must the levels.
        purpose = self.calibrations[-1] if len(self.calibrations) > 1 else "close calls"
        for run in self.clean(purpose, _CLOSE_CALL_DAYS):
            memory = leaders.start()
            rows += [leaders.inputs(piece, memory) for piece in run]
        return CloseCalls.of(np.vstack(rows))

    def _long_attacks(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the leaders' inputs under several attacks, from the onset until each is plain."""
        leaders, clean = Leaders.of(self.model), self._excerpt(2 * _LONG_RUN, rng)
        before, remembered = Observer(self.model), leaders.start()
        leaders.inputs(before.observe(clean[:_LONG_RUN]), remembered)
        for _ in range(_SHARING):
            stream = self._attacked(clean, _LONG_RUN, rng)[_LONG_RUN:]
            observer, memory, rows = before.fork(), copied(remembered), []
            for part in (slice(0, 24), slice(24, 96), slice(96, None)):
                rows.append(leaders.inputs(observer.observe(stream[part]), memory))
                if peaks(rows[-1], self.close_calls.levels).max() >= PLAIN:
                    break
            yield np.vstack(rows)

    def draw_hard_examples(self, count: int, purpose: str) -> Examples:
        """Short episodes from about `count` attacks, and as many from the hardest clean rows."""
        calls, found = self.close_calls, []
        for number in track(range(math.ceil(count / _SHARING)), "Simulating long attacks"):
            rng = generator(self.seed, purpose, number)
            found += [calls.under_attack(rows, rng) for rows in self._long_attacks(rng)]
        attacked, onsets = (np.concatenate(each) for each in zip(*found, strict=True))
        # The hardest come last, and are repeated first.
        clean = np.resize(calls.clean[::-1], (max(len(attacked), 1), *calls.clean.shape[1:]))
        never = np.full(len(clean), STEPS + 1)
        return Examples(np.concatenate([attacked, clean]), np.append(onsets, never))

    @cached_property
    def hard_examples(self) -> Examples:
        """The episodes that agents train on in `Detection-v1`."""
        return self.draw_hard_examples(EXAMPLES, "hard examples")

    @cached_property
    def normal(self) -> Floats:
        """Attack-free rows of features, for rules that learn what is normal."""
        return np.vstack([piece.features for run in self.clean("normal", 1.0) for piece in run])


def clean_days(
    plant: Plant,
    days: float,
    seed: int,
    purpose: str,
    label: str,
    after_days: float = 0.0,
    readings: Callable[[int, int, np.random.Generator], Iterator[Floats]] | None = None,
) -> Iterator[Iterator[Stream]]:
    """Yield a plant's attack-free readings, day by day, each day in pieces.

    They begin `after_days` past the end of any history that detectors were given. `readings`
    replaces the plant's `reading_pieces`.
    """
    clock, readings = plant.clock, readings or plant.reading_pieces
    total, per_run = clock.samples(days * DAY_S), min(max(clock.samples(DAY_S), 10_000), 200_000)
    # Only a plant whose days differ has to keep its runs apart in time.
    begin = plant.unseen and plant.unseen + clock.samples(after_days * DAY_S)
    runs = list(range(math.ceil(total / per_run)))
    if clock.has_days_of_short_steps and not plant.unseen:
        runs.sort(key=lambda run: run * per_run % clock.period)  # while that day's gains are cached
    for run in track(runs, label):
        first, count = begin + run * per_run, min(per_run, total - run * per_run)
        yield _streams(plant, first, readings(first, count, generator(seed, purpose, run)))


def _streams(plant: Plant, first: int, pieces: Iterator[Floats]) -> Iterator[Stream]:
    """Consecutive readings from sample `first` on, at most `PIECE` rows at a time."""
    for values in pieces:
        for k in range(0, len(values), PIECE):
            yield plant.stream(first + k, values[k : k + PIECE])
        first += len(values)


class PlantTraining(Training):
    """Simulated: the residual model is the plant's estimator, and clean data is made as needed."""

    def __init__(
        self,
        plant: Plant,
        attacks: Sequence[Attack] = SIMPLE_ATTACKS,
        *,
        seed: int = 0,
        false_alarms_per_day: float = 1.0,
        calibration_days: float = 10.0,
        estimator: ResidualModel | None = None,
    ) -> None:
        self.plant, self.meters, self.model = plant, plant.meters, estimator or plant.estimator()
        self.attacks, self.seed, self.false_alarms_per_day = attacks, seed, false_alarms_per_day
        self._days = calibration_days

    def clean(self, purpose: str, days: float | None = None) -> Iterator[Iterator[Evidence]]:
        label = f"Simulating clean days ({purpose})"
        # `days` is a count of 86,400 samples, so that slow meters give as much to learn from.
        wanted = self._days if days is None else days * self.model.step_s
        for run in clean_days(self.plant, wanted, self.seed, purpose, label):
            yield map(Observer(self.model).observe, run)

    def _excerpt(self, count: int, rng: np.random.Generator) -> Stream:
        first = int(rng.integers(self.plant.clock.period))
        return self.plant.stream(first, self.plant.readings(first, count, rng))


def screened(
    stream: Stream, most_channels: int = MOST_CHANNELS
) -> tuple[Stream, Checks, tuple[Stretch, ...]]:
    """A recorded history without its stuck stretches, the checks that it gives, and those."""
    stream = usable(stream, most_channels)
    clean, stretches = screen(stream)
    for text in describe(stretches):
        warnings.warn(text, HubsecWarning, stacklevel=3)
    clean = usable(clean, most_channels)
    return clean, Checks.fit(stream.select(clean.channels), clean), stretches


class HistoryTraining(Training):
    """From attack-free rows. Clean evidence comes from fits that left those rows out."""

    def __init__(self, stream: Stream, seed: int = 0) -> None:
        stream, checks, self._left_out = screened(stream)
        model, held_out = fit_model(stream, checks)
        self._learned = model
        self._adopt(
            stream, model, held_out, Meters.unknown(model.channels, model.deviation()), seed
        )

    @cached_property
    def _largest_shift(self) -> Calibration:
        """The calibration of a rule that looked at the largest shift alone."""
        shifts = [piece.suspicion[:, 0] for run in self.clean("calibration") for piece in run]
        return Calibration.of(shifts, self.model.step_s)

    def coverage(self, false_alarms_per_day: float) -> Coverage:
        needed = self._largest_shift.threshold(false_alarms_per_day)
        biases = self._learned.smallest_bias(needed).tolist()
        return Coverage(
            dict(zip(self.model.channels, biases, strict=True)), left_out=self._left_out
        )

    def _adopt(
        self, stream: Stream, model: ResidualModel, held_out: Floats, meters: Meters, seed: int
    ) -> None:
        self.model, self.seed, self.attacks, self.meters = model, seed, SIMPLE_ATTACKS, meters
        self._stream, self._held_out = stream.advancing().select(model.channels), held_out
        self.false_alarms_per_day = default_budget(model.step_s)

    def _last_rows(self, days: float | None) -> Floats:
        return self._held_out if days is None else self._held_out[-round(days * DAY_S) :]

    def clean(self, purpose: str, days: float | None = None) -> Iterator[Iterator[Evidence]]:
        rows, observer = self._last_rows(days), Observer(self.model)
        yield (observer.weigh(rows[k : k + PIECE]) for k in range(0, len(rows), PIECE))

    def _excerpt(self, count: int, rng: np.random.Generator) -> Stream:
        stream = self._stream
        if len(stream) >= count:
            first = int(rng.integers(len(stream) - count + 1))
            return stream[first : first + count]
        # Too short for one episode: play it forwards and backwards, which leaves no seam.
        rows = np.pad(np.arange(len(stream)), (0, count - len(stream)), mode="reflect")
        steps = (np.arange(count) * self.model.step_s * 1e6).astype("m8[us]")
        return Stream(stream.time[:1].repeat(count) + steps, stream.channels, stream.values[rows])
