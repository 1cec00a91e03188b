"""An attacker who knows the true plant, and makes all its meters tell of a change in demand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hubsec.attacks import vectors
from hubsec.attacks.attack import Attack
from hubsec.attacks.secrets import SecretEstimate
from hubsec.errors import InputError
from hubsec.estimation.probes import Probes
from hubsec.simulation.plant import Plant
from hubsec.support import Bools, Floats
from hubsec.system.meters import Meters

if TYPE_CHECKING:
    from hubsec.simulation.active.plant import ActivePlant

_UNNOTICED = 1e-3  # deviations; a meter that would change by less is left alone


def _answer_from(plant: Plant, first: int, sample: int, shares: Floats) -> Floats:
    return plant.answer(first + sample, shares)


def _effects_from(plant: "ActivePlant", first: int, sample: int) -> Floats:
    return plant.step_at(first + sample).effects


@dataclass(frozen=True, eq=False)
class Insight:
    """What such an attacker knows, at the samples by which its attack is timed.

    `answer` is as `Plant.answer`. `effects` gives those of the `probes` on the true plant.
    """

    answer: Callable[[int, Floats], Floats]
    probes: Probes | None = None
    effects: Callable[[int], Floats] | None = None

    @classmethod
    def of(cls, plant: Plant, first: int = 0) -> "Insight":
        """For an attack whose sample 0 is the plant's sample `first`."""
        from hubsec.simulation.active.plant import ActivePlant  # late, as it loads the solver

        answer = partial(_answer_from, plant, first)  # not a closure, so environments pickle
        if not isinstance(plant, ActivePlant):
            return cls(answer)
        return cls(answer, plant.probes, partial(_effects_from, plant, first))

    def __deepcopy__(self, memo: Any) -> "Insight":
        return self


class Mimic:
    """One such attack, from its onset at the `reading`. `hit` marks the meters changed so far."""

    def __init__(
        self,
        attack: Attack,
        meters: Meters,
        insight: Insight | None,
        reading: Floats,
        rng: np.random.Generator,
    ) -> None:
        if insight is None:
            raise InputError("mimic needs the true plant, so it cannot be an example to learn from")
        self._meters, self._insight, own = meters, insight, reading[: len(meters)]
        deviation, kinds = meters.deviation(own), np.array(meters.kinds)
        pool = vectors.pool_of(attack, meters) & (kinds == "demand")
        if not pool.any():
            raise InputError("mimic needs a metered demand among its meters")
        pool &= ~meters.protected & (np.abs(own) >= 10 * deviation)
        count = attack.count or ("all" if attack.meters else 1)
        chosen = rng.permutation(np.flatnonzero(pool))[: None if isinstance(count, str) else count]
        size = (
            rng.uniform(*attack.size, len(chosen))
            if attack.size
            else attack.deviations * deviation[chosen]
        )
        self._shares = np.zeros(len(meters))
        self._shares[chosen] = (
            size / own[chosen] * (attack.sign or rng.choice((-1, 1), len(chosen)))
        )
        self._levels, self._gained = kinds == "level", np.zeros(len(meters))
        self.hit: Bools = np.zeros(len(meters), dtype=bool)
        self._secrets = None
        if attack.knowledge == "probes" and insight.probes and len(reading) > len(meters):
            assert insight.effects
            self._secrets = SecretEstimate(insight.probes, insight.effects, meters)

    def watch(self, readings: Floats, first: int) -> None:
        """Take in honest rows from before the onset."""
        if self._secrets and len(readings):
            self._secrets.answer(readings, first, np.zeros((len(readings), len(self._meters))))

    def changes(self, readings: Floats, first: int, reached: Floats) -> Floats:
        """What to add to the meters, if the false change has `reached` these shares of its size."""
        changes = self._insight.answer(first, reached * self._shares) + self._gained
        self._gained = changes[-1] * self._levels
        if self._secrets:
            changes += self._secrets.answer(readings, first, changes)
        deviation = self._meters.deviation(readings[:, : len(self._meters)])
        changes *= (np.abs(changes) > _UNNOTICED * deviation) & ~self._meters.protected
        self.hit |= changes.any(axis=0)
        return np.asarray(changes)
