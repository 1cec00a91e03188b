"""An environment definition: a case, its meters, and a mix of attacks."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hubsec.attacks.attack import KINDS, STRENGTHS, Attack
from hubsec.attacks.injection import Injection
from hubsec.cases import is_built_in, load_case
from hubsec.detectors.calibration import per_day
from hubsec.detectors.training import SIMPLE_ATTACKS, PlantTraining
from hubsec.dispatch.exact import solve_dispatch
from hubsec.errors import InputError, located
from hubsec.estimation.estimator import Estimator
from hubsec.formats.documents import read_document
from hubsec.formats.files import PathLike, reading
from hubsec.simulation.plant import Plant
from hubsec.simulation.random_walk import RandomWalk, RandomWalkPlant
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.simulation.settings import Dynamics
from hubsec.support import generator
from hubsec.system.case import Case
from hubsec.system.definition import Count, Definition, Name, Positive
from hubsec.system.metering import Metering

FORMAT_VERSION = 1

Rate = Annotated[float, Field(strict=True, ge=1e-6, le=1)]


def _each_strength(entries: Any) -> Any:
    """Let one entry with a list of strengths stand for one attack of each."""
    if not isinstance(entries, list | tuple):
        return entries
    expanded = []
    for entry in entries:
        strengths = entry.get("strength") if isinstance(entry, dict) else None
        listed = isinstance(strengths, list) and strengths
        expanded += [entry | {"strength": each} for each in listed] if listed else [entry]
    return expanded


def _budget(text: str) -> str:
    try:
        per_day(text)
    except InputError:
        raise ValueError('must be a positive rate such as "1/day" or "2/week"') from None
    return text


Attacks = Annotated[tuple[Attack, ...], BeforeValidator(_each_strength)]
Budget = Annotated[Name, AfterValidator(_budget)]


class Trials(Definition):
    """A trial starts at a random time of day, and follows its attack for `follow_s`.

    The attack begins within `max_onset_s`. With `onset_rate`, it begins instead at each sample
    with a chance drawn from that range. An alarm within `hit_samples` is a hit.
    """

    max_onset_s: Annotated[Positive, Field(le=1e6)] = 600.0
    onset_rate: tuple[Rate, Rate] | None = None
    follow_s: Annotated[Positive, Field(le=1e6)] = 300.0
    hit_samples: Count = 10

    def draw_onset(self, sample_s: float, rng: np.random.Generator) -> int:
        if self.onset_rate:
            return int(rng.geometric(rng.uniform(min(self.onset_rate), max(self.onset_rate)))) - 1
        return int(rng.integers(max(round(self.max_onset_s / sample_s), 1)))


class Environment(Definition):
    """What detectors are trained and tested in. Its fields are the keys of an environment file.

    `attacks` are tested, and `training_attacks` are shown to rules that learn. By default they
    are every kind that the plant allows, and the first four kinds, at all three strengths.
    """

    case: Case
    name: Name | None = None
    meters: Metering = Field(default_factory=Metering)
    dynamics: Dynamics = Field(default_factory=Dynamics)
    random_walk: RandomWalk | None = None
    trials: Trials = Field(default_factory=Trials)
    attacks: Attacks = ()
    training_attacks: Attacks = ()
    false_alarms: Budget = "1/day"
    calibration_days: Annotated[Positive, Field(ge=0.01, le=10_000)] = 20.0

    @model_validator(mode="before")
    @classmethod
    def _load_case(cls, data: Any) -> Any:
        named = isinstance(data, dict) and isinstance(data.get("case"), str | Path)
        return data | {"case": load_case(data["case"])} if named else data

    @property
    def title(self) -> str:
        return self.name or self.case.name

    @cached_property
    def plant(self) -> Plant:
        schedule = solve_dispatch(self.case)
        with located(self.title):
            if self.random_walk:
                return RandomWalkPlant(schedule, self.random_walk, self.meters.sample_s)
            return ScheduledPlant(schedule, self.meters, self.dynamics, self.case.protected_meters)

    @property
    def scheduled_plant(self) -> ScheduledPlant:
        """The plant, for work that needs a schedule behind it."""
        if not isinstance(plant := self.plant, ScheduledPlant):
            raise InputError(f"{self.title}: a random walk has no schedule to re-plan or settle")
        return plant

    @cached_property
    def estimator(self) -> Estimator:
        return self.plant.estimator()

    @cached_property
    def tested(self) -> tuple[Attack, ...]:
        if self.attacks:
            return self.checked(self.attacks)
        every = [Attack.parse({"kind": k, "strength": s}) for k in KINDS for s in STRENGTHS]
        return tuple(attack for attack in every if self._allows(attack))

    def _allows(self, attack: Attack) -> bool:
        try:
            return bool(self.checked((attack,)))
        except InputError:
            return False

    def checked(
        self, attacks: tuple[Attack, ...], *, allow_blocked: bool = False
    ) -> tuple[Attack, ...]:
        """Refuse attacks that name no meter of the plant, or that protection blocks."""
        plant, rng = self.plant, generator(0, "check")
        readings = plant.readings(0, 1, rng)
        for attack in attacks:
            with located(f'{self.title}: attack "{attack.label}"'):
                injection = Injection(attack.replace(onset_s=0.0), plant.meters, 1e9, rng)
                injection.falsify(readings, 0)
                if not allow_blocked and not injection.falsified.any():
                    raise InputError("the protected meters leave it nothing to falsify")
        return attacks

    def training(self, seed: int = 0) -> PlantTraining:
        """The data to fit detectors on. Tests draw from other streams, whatever `seed` is."""
        return PlantTraining(
            self.plant,
            self.checked(self.training_attacks) or SIMPLE_ATTACKS,
            seed=seed,
            false_alarms_per_day=per_day(self.false_alarms),
            calibration_days=self.calibration_days,
            estimator=self.estimator,
        )


EnvironmentLike: TypeAlias = Environment | Case | PathLike


def load_environment(source: EnvironmentLike) -> Environment:
    """Read an environment file. A case, by name or file, gets the default meters and attacks."""
    if isinstance(source, Environment):
        return source
    if isinstance(source, Case) or is_built_in(source) or Path(source).suffix.lower() in ("", ".m"):
        return Environment(case=load_case(source))
    with reading(source) as path:
        data = read_document(path, "environment", FORMAT_VERSION)
        if "case" not in data and not set(data) & (set(Environment.model_fields) - {"name"}):
            return Environment(case=load_case(path))
        if isinstance(case := data.get("case"), str) and not is_built_in(case):
            data["case"] = load_case(path.parent / case)
        elif "case" in data and not isinstance(case, str):
            raise InputError("case must be the name of a built-in case, or a file")
        return Environment.parse({"name": path.stem} | data)
