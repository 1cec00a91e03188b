"""One attack under way."""

import math
from dataclasses import replace
from itertools import compress

import numpy as np

from hubsec.attacks import vectors
from hubsec.attacks.attack import CONSISTENT, MIMIC, Attack
from hubsec.attacks.false_state import FalseState
from hubsec.attacks.mimic import Insight, Mimic
from hubsec.errors import InputError
from hubsec.support import Bools, Floats, Ints
from hubsec.system.ac_meters import AcMeters
from hubsec.system.meters import Meters

_RAMPS_S = {"ramp": 60.0, "stealthy-ramp": 300.0, "coordinated-ramp": 300.0}
_REPLAYED = 60  # samples that the attacker records, and then loops


class Injection:
    """Falsifies consecutive pieces of a stream. The attack's times count from sample `origin`.

    Meters and signs are drawn at the onset, and sizes from the noise at the readings then.
    `falsified` marks the meters that have been changed so far. Columns after the meters, such as
    the operator's commands, stay as they are. Only "mimic" needs `insight`.
    """

    def __init__(
        self,
        attack: Attack,
        meters: Meters,
        sample_s: float,
        rng: np.random.Generator,
        origin: int = 0,
        insight: Insight | None = None,
    ) -> None:
        self.attack, self._meters, self._sample_s = attack, meters, sample_s
        self.onset = origin + round(attack.onset_s / sample_s)
        lasting = attack.duration_s and max(round(attack.duration_s / sample_s), 1)
        self._end = self.onset + lasting if lasting else math.inf
        self._rng, *others = rng.spawn(1 + len(attack.plus))
        pairs = zip(attack.plus, others, strict=True)
        self._parts = [
            Injection(each, meters, sample_s, r, self.onset, insight) for each, r in pairs
        ]
        self._recorded: Floats = np.zeros((0, 0))
        self._insight = insight
        self._mimic: Mimic | None = None
        self._begun, self._hit = False, np.zeros(len(meters), dtype=bool)
        # Each meter's full offset (for scaling, its share), and what a level gains per sample.
        self._vector: Floats = np.zeros(len(meters))
        self._accrual: Floats = np.zeros(len(meters))
        self._false_state: FalseState | None = None  # on an AC grid, with its signed size
        self._size = 0.0

    @property
    def falsified(self) -> Bools:
        return np.asarray(np.any([self._hit, *(part.falsified for part in self._parts)], axis=0))

    def active(self, first: int, count: int) -> Bools:
        """Which of these samples, all falsified already, were under attack."""
        samples = np.arange(first, first + count)
        own = (samples >= self.onset) & (samples < self._end) & self._hit.any()
        return np.asarray(
            np.any([own, *(part.active(first, count) for part in self._parts)], axis=0)
        )

    def falsify(self, readings: Floats, first: int) -> Floats:
        """Return what the meters report instead of `readings`, which begin at sample `first`."""
        begin, end = (int(min(max(at - first, 0), len(readings))) for at in (self.onset, self._end))
        if not self._begun and self.attack.kind in ("freeze", "replay", MIMIC):
            before = readings[max(begin - _REPLAYED, 0) : begin]
            earlier = self._recorded.reshape(-1, before.shape[1])
            self._recorded = np.vstack([earlier, before])[-_REPLAYED:]
        if begin < end:
            if not self._begun:
                self._begin(readings[begin], first + begin)
            hit = np.flatnonzero(self._hit)
            age = np.arange(first + begin, first + end) - self.onset
            readings = readings.copy()
            if self._mimic:
                changes = self._mimic.changes(
                    readings[begin:end], first + begin, self._reached(age)
                )
                readings[begin:end, : len(self._meters)] += changes
                self._hit = self._mimic.hit
            elif self._false_state:
                sizes = self._size * self._reached(age)[:, 0]
                readings[begin:end] += self._false_state.changes(readings[begin:end], sizes)
            else:
                readings[begin:end, hit] = self._changed(readings[begin:end, hit], hit, age)
        for part in self._parts:
            readings = part.falsify(readings, first)
        return readings

    def _begin(self, row: Floats, sample: int) -> None:
        """Choose the meters, sizes and signs, from the readings at the onset."""
        attack, meters, rng = self.attack, self._meters, self._rng
        reading = row[: len(meters)]
        self._begun, deviation = True, meters.deviation(reading)
        if attack.kind == MIMIC:
            self._mimic = Mimic(attack, meters, self._insight, row, rng)
            self._mimic.watch(self._recorded, sample - len(self._recorded))
            return
        if attack.kind.startswith(CONSISTENT):
            vector, linear = self._consistent(reading)
            scale = attack.deviations
            if attack.size:
                scale = rng.uniform(*attack.size) / (np.abs(vector).max() or 1.0)
            self._size = scale * (attack.sign or rng.choice((-1, 1)))
            self._vector, flows = vector * self._size, slice(len(linear))
            if linear.physics:  # the levels must keep up with the false flows
                self._accrual[flows] = linear.physics.accrual @ self._vector[flows] * self._sample_s
            self._hit = ((self._vector != 0) | (self._accrual != 0)) & ~meters.protected
            return
        usable = np.isfinite(reading)
        if attack.kind in ("scaling", "dropout"):  # neither changes a reading that is about 0
            usable &= np.abs(reading) >= 10 * deviation
        hit = vectors.pick(attack, meters, usable, rng)
        size = attack.deviations * deviation[hit]
        if attack.size:
            size = rng.uniform(*attack.size, len(hit))
        if attack.kind == "scaling":
            size = size / np.fmax(np.abs(reading[hit]), deviation[hit])
        signed = size * (attack.sign or rng.choice((-1, 1), len(hit)))
        self._hit[hit] = True
        self._vector[hit] = signed if attack.share is None else attack.share
        if not len(self._recorded):
            self._recorded = reading[None].copy()

    def _consistent(self, reading: Floats) -> tuple[Floats, Meters]:
        """A change of at most one deviation that keeps the equations, and the linear meters."""
        attack, meters, rng = self.attack, self._meters, self._rng
        deviation = meters.deviation(reading)
        if not isinstance(meters, AcMeters):
            if attack.knowledge == "dc" or attack.model_error:
                raise InputError('it needs an AC plant: set physics = "ac", or --physics ac')
            return vectors.consistent(attack, meters, deviation, rng), meters
        linear, vector = meters.linear, np.zeros(len(meters))
        pool, on_grid = vectors.pool_of(attack, meters), meters.places >= 0
        beyond = (pool & ~on_grid)[: len(linear)]
        if attack.kind == "load-redistribution" or attack.knowledge == "dc" or attack.model_error:
            beyond[:] = False
        # The meters beyond the grid have their share of the attacks, with the grid left as it is.
        if rng.random() * pool[: len(linear)].sum() < beyond.sum():
            if "beyond" not in meters.shared:
                meters.shared["beyond"] = replace(
                    linear, protected=linear.protected | on_grid[: len(linear)]
                )
            named = attack.replace(meters=tuple(compress(linear.names, beyond)))
            vector[: len(linear)] = vectors.consistent(
                named, meters.shared["beyond"], deviation[: len(linear)], rng
            )
        if not vector.any() and (state := FalseState(attack, meters, reading, rng)).peak.any():
            self._false_state, vector = state, state.peak
        return vector, linear

    @property
    def _ramp(self) -> float:
        """The samples that it takes to reach its full size."""
        seconds = self.attack.ramp_s or _RAMPS_S.get(self.attack.kind, 0.0)
        return max(seconds / self._sample_s, 1.0)

    def _reached(self, age: Ints) -> Floats:
        """The share of its full size that the attack has at each of these ages, as a column."""
        return np.asarray(np.minimum((age[:, None] + 1) / self._ramp, 1.0))

    def _changed(self, values: Floats, hit: Ints, age: Ints) -> Floats:
        """What the meters that are `hit` report in place of `values`."""
        attack, rng = self.attack, self._rng
        vector, reached = self._vector[hit], self._reached(age)
        match attack.kind:
            case "freeze":
                return np.broadcast_to(self._recorded[-1, hit], values.shape)
            case "replay":
                return np.asarray(self._recorded[age % len(self._recorded)][:, hit])
            case "dropout":
                return np.where(rng.random(values.shape) < attack.deviations / 10, 0.0, values)
            case "scaling":
                return np.asarray(values * (1 + vector * reached))
            case "noise":
                return np.asarray(values + vector * reached * rng.standard_normal(values.shape))
        if attack.redraw:
            draws = rng.uniform(-1, 1, values.shape)
            low, high = attack.size or (0.0, np.abs(vector))
            vector = (attack.sign or np.sign(draws)) * (low + (high - low) * np.abs(draws))
        # A level integrates its false flow, so it takes the sum of `reached` over the ages so far.
        summed = (age[:, None] + 1.5 - self._ramp * reached / 2) * reached
        return np.asarray(values + vector * reached + self._accrual[hit] * summed)
