"""The days of a plant on which the attacker's and the operator's episodes run."""

from functools import cached_property
from typing import Any

import numpy as np

from hubsec.defence.hourly import coarse
from hubsec.envs.arguments import whole_number
from hubsec.envs.environment import Environment
from hubsec.errors import InputError
from hubsec.simulation.imperfect import ImperfectPlant
from hubsec.simulation.scheduled import ScheduledPlant

DAYS = 14


class Days:
    """`count` days that follow any history which detectors were given, numbered from 0.

    A day is one horizon of the case. An ideal plant repeats its only day. Agents learn on the days
    in `training`, and are scored on those in `scoring`.
    """

    def __init__(self, environment: Environment, count: int = DAYS) -> None:
        count = whole_number("days", count, least=1)
        if environment.physics != "dc":
            raise InputError(
                f"{environment.title}: the attacker's and the operator's environments need "
                'physics = "dc"'
            )
        environment._require_passive("the attacker's and the operator's environments")
        self.environment, differences = environment, environment.differences
        self.count = count if differences and differences.days_differ else 1
        self.training = range(max(self.count // 2, 1))
        self.scoring = range(self.count // 2, self.count)

    def choose(self, asked: Any, rng: np.random.Generator) -> int:
        """The day that `reset` was asked for, or else a random one."""
        drawn = int(rng.integers(self.count)) if self.count > 1 else 0
        return drawn if asked is None else whole_number("day", asked) % self.count

    def first_sample(self, day: int) -> int:
        """Where the day begins on the clock of `environment.plant`."""
        plant = self.environment.plant
        # An attack on a day's first step begins the evening before, which must be unseen too.
        return plant.unseen and plant.unseen + (day + 1) * plant.clock.period

    def coarse(self, day: int) -> ScheduledPlant:
        """The true plant on that day, on the coarse clock. Its `schedule` is the operator's."""
        if isinstance(plant := self._coarse, ImperfectPlant):
            return plant.day(self.first_sample(day) // self.environment.plant.clock.period)
        return plant

    @cached_property
    def _coarse(self) -> ScheduledPlant | ImperfectPlant:
        environment = self.environment
        if isinstance(plant := environment.plant, ImperfectPlant):
            # The same seed draws the same differences and the same days on any clock.
            nominal = coarse(plant.nominal)
            return ImperfectPlant(environment.case, nominal, plant.differences, plant.seed)
        return coarse(environment.scheduled_plant)

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its plants again from the definition."""
        kept = {name: value for name, value in vars(self).items() if name != "_coarse"}
        return kept | {"environment": self.environment.replace()}
