"""An environment definition: a case, its meters, and a mix of attacks."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hubsec.attacks.attack import AC_VARIANTS, KINDS, MIMIC, Attack, at_each_strength
from hubsec.attacks.injection import Injection
from hubsec.attacks.mimic import Insight
from hubsec.cases import load_case
from hubsec.detectors.calibration import per_day
from hubsec.detectors.grid_training import GridTraining
from hubsec.detectors.physics import PhysicsModel
from hubsec.detectors.physics_training import PhysicsTraining
from hubsec.detectors.probes.fitting import fit_check
from hubsec.detectors.probes.model import ProbedModel
from hubsec.detectors.residuals import ResidualModel
from hubsec.detectors.topology import Topology
from hubsec.detectors.training import SIMPLE_ATTACKS, PlantTraining, Training
from hubsec.dispatch.exact import solve_dispatch
from hubsec.envs.load_shapes import Shape, with_load_shapes
from hubsec.envs.trials import Trials
from hubsec.errors import InputError, located
from hubsec.estimation.estimator import Estimator
from hubsec.simulation.ac import IdealAcPlant
from hubsec.simulation.active.plant import ActivePlant
from hubsec.simulation.active.settings import Active
from hubsec.simulation.differences import Differences
from hubsec.simulation.imperfect import ImperfectPlant
from hubsec.simulation.plant import Plant
from hubsec.simulation.random_walk import RandomWalk, RandomWalkPlant
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.simulation.settings import Dynamics
from hubsec.support import DAY_S, generator
from hubsec.system.ac_grid import AcGrid
from hubsec.system.ac_meters import AcMeters
from hubsec.system.case import Case
from hubsec.system.definition import Definition, Name, Positive
from hubsec.system.metering import Metering
from hubsec.system.stream import Stream

_GRID_HISTORY = 2048  # samples from which the usual size of the residuals is taken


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


class Environment(Definition):
    """What detectors are trained and tested in: a case, its meters and a mix of attacks.

    Its parameters are the keys of an environment file. Tables may be given as dicts.

    Parameters
    ----------
    case : str, Path or Case
        The energy system.
    name : str, optional
        What tables call it; by default the case's name.
    meters : Metering, optional
        The sampling time and noise of the meters, and which there are.
    dynamics : Dynamics, optional
        How true flows move around the schedule.
    random_walk : RandomWalk, optional
        The plant of Kurt et al., in place of a dispatched one.
    differences : Differences, optional
        How the true plant departs from the case. Detectors then get only the case and some days of
        that plant's history. Without it, the plant is ideal.
    trials : Trials, optional
        When an attack begins, and for how long it is followed.
    attacks : list of Attack, optional
        What is tested. By default every kind that the plant allows, at all three strengths; "mimic"
        only if the environment is `active`.
    training_attacks : list of Attack, optional
        What learning rules see. By default bias, scaling, ramp and noise.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day.
    calibration_days : float, optional
        The attack-free days that set the thresholds on an ideal plant.
    physics : {"dc", "ac"}, optional
        With "ac" the grid follows AC power flow, and has reactive and voltage meters too.
    load_shapes : list of list of float, optional
        Factors over a day, which the loads of a one-step case take in turn.
    active : Active, optional
        The operator probes the plant with secret commands.

    Attributes
    ----------
    title : str
        The name, or else the case's.
    plant : Plant
        What really flows. Detectors never see it.
    scheduled_plant : ScheduledPlant
        The plant with a schedule behind it; an imperfect one on the day after its history.
    estimator : Estimator
        The Kalman filter around the case's own schedule.
    tested : tuple of Attack
        The attacks that `evaluate` runs by default.

    Examples
    --------
    >>> field = hubsec.Environment(case="single-hub", differences={"gain": 0.01})
    >>> field.title
    'single-hub'
    """

    case: Case
    name: Name | None = None
    meters: Metering = Field(default_factory=Metering)
    dynamics: Dynamics = Field(default_factory=Dynamics)
    random_walk: RandomWalk | None = None
    differences: Differences | None = None
    trials: Trials = Field(default_factory=Trials)
    attacks: Attacks = ()
    training_attacks: Attacks = ()
    false_alarms: Budget = "1/day"
    calibration_days: Annotated[Positive, Field(ge=0.01, le=10_000)] = 20.0
    physics: Literal["dc", "ac"] = "dc"
    load_shapes: tuple[Shape, ...] = ()
    active: Active | None = None

    @model_validator(mode="before")
    @classmethod
    def _load_case(cls, data: Any) -> Any:
        named = isinstance(data, dict) and isinstance(data.get("case"), str | Path)
        return data | {"case": load_case(data["case"])} if named else data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.differences and self.random_walk:
            raise ValueError("differences need a scheduled plant, so random_walk cannot be set too")
        if self.random_walk and self.physics == "ac":
            raise ValueError('random_walk is a DC plant, so physics cannot be "ac"')
        if self.active and (self.random_walk or self.physics == "ac"):
            raise ValueError('active needs a scheduled plant and physics = "dc"')
        if self.active and self.differences is None:
            vars(self)["differences"] = Differences()
        if self.load_shapes:
            with located("load_shapes"):  # the instance is frozen, but not yet in anyone's hands
                vars(self)["case"] = with_load_shapes(self.case, self.load_shapes)
        return self

    @property
    def title(self) -> str:
        return self.name or self.case.name

    def drawn(self, seed: int) -> "Environment":
        """Return the environment with the true plant that a run with this seed works on.

        Parameters
        ----------
        seed : int
            Draws the differences, unless there are none or they have a seed of their own.

        Examples
        --------
        >>> field = hubsec.Environment(case="single-hub", differences={"gain": 0.01})
        >>> field.drawn(3).differences.seed, field.drawn(3).drawn(4).differences.seed
        (3, 3)
        """
        if self.differences is None or self.differences.seed is not None:
            return self
        if seed not in self._draws:
            generator(seed, "check")  # refuses a negative seed in the usual words
            self._draws.clear()
            self._draws[seed] = self.replace(differences=self.differences.replace(seed=seed))
        return self._draws[seed]

    @cached_property
    def _draws(self) -> dict[int, "Environment"]:
        return {}

    @cached_property
    def plant(self) -> Plant:
        """What really flows. Differences that have no seed yet are drawn from 0."""
        case, time = self.case, self.case.time
        # With quadratic costs one model of many days is slow, and free steps can go one by one.
        curved = time.hours > 24 and any(each.cost_per_mw2h for each in case.generators)
        apart = curved and not case.network().steps_are_tied
        schedule = solve_dispatch(case, window_h=time.step_h if apart else None)
        with located(self.title):
            if self.random_walk:
                return RandomWalkPlant(schedule, self.random_walk, self.meters.sample_s)
            if self.physics == "ac":
                ideal: ScheduledPlant = IdealAcPlant(
                    self.case, schedule, self.meters, self.dynamics
                )
            else:
                protected = self.case.protected_meters
                ideal = ScheduledPlant(schedule, self.meters, self.dynamics, protected)
            if self.differences is None:
                return ideal
            drawn = self.case, ideal, self.differences, self.differences.seed or 0
            return ActivePlant(*drawn, self.active) if self.active else ImperfectPlant(*drawn)

    @property
    def scheduled_plant(self) -> ScheduledPlant:
        """The plant with a schedule behind it; an imperfect one on the day after its history."""
        return self._on_day(0)

    def _on_day(self, number: int) -> ScheduledPlant:
        """The same on a later day, or below 0 on a day of the history."""
        if isinstance(plant := self.plant, ImperfectPlant):
            return plant.day(plant.unseen // plant.clock.period + number)
        if not isinstance(plant, ScheduledPlant):
            raise InputError(f"{self.title}: a random walk has no schedule to re-plan or settle")
        return plant

    def _require_passive(self, what: str) -> None:
        if self.active:
            raise InputError(f"{self.title}: {what} cannot have probes; leave out [active]")

    @cached_property
    def estimator(self) -> Estimator:
        """The Kalman filter around the case's own schedule, which knows of no differences."""
        return self.plant.estimator()

    @cached_property
    def tested(self) -> tuple[Attack, ...]:
        if self.attacks:
            return self.checked(self.attacks)
        names = (*KINDS, *AC_VARIANTS, *([MIMIC] if self.active else []))
        every = [attack for name in names for attack in at_each_strength(name)]
        return tuple(attack for attack in every if self._allows(attack))

    def _allows(self, attack: Attack) -> bool:
        try:
            return bool(self.checked((attack,)))
        except InputError:
            return False

    def checked(
        self, attacks: tuple[Attack, ...], *, allow_blocked: bool = False
    ) -> tuple[Attack, ...]:
        """Return the attacks, or refuse one that names no meter or that protection blocks.

        Parameters
        ----------
        attacks : list of Attack
            Those to check.
        allow_blocked : bool, optional
            Let an attack pass that the protected meters leave nothing to falsify.
        """
        plant, rng = self.plant, generator(0, "check")
        # An imperfect plant's readings may have gaps, which would hide meters from the check.
        readings = plant.truth(0, 1, rng) if self.differences else plant.readings(0, 1, rng)
        for attack in attacks:
            with located(f'{self.title}: attack "{attack.label}"'):
                at_once = attack.replace(onset_s=0.0)
                injection = Injection(at_once, plant.meters, 1e9, rng, insight=Insight.of(plant))
                injection.falsify(readings, 0)
                if not allow_blocked and not injection.falsified.any():
                    raise InputError("the protected meters leave it nothing to falsify")
        return attacks

    @property
    def _shown(self) -> tuple[Attack, ...]:
        return self.checked(self.training_attacks) or SIMPLE_ATTACKS

    def training(self, seed: int = 0) -> Training:
        """Return the data to fit detectors on.

        Parameters
        ----------
        seed : int, optional
            Draws it. Tests draw from other streams, whatever the seed is.
        """
        training = self._training(seed)
        training.topology = None if self.random_walk else Topology.of(self.case, training.model)
        return training

    def _training(self, seed: int) -> Training:
        if isinstance(plant := self.drawn(seed).plant, ImperfectPlant):
            with located(f"{self.title}: its history"):
                training = self._on_recorded(plant, plant.recorded(), seed)
            training.attacks = self._shown
            training.false_alarms_per_day = per_day(self.false_alarms)
            # Example attacks can then follow the case's equations, unless gaps cost a meter.
            if training.model.channels == plant.meters.names:
                training.meters = plant.nominal.meters
            return training
        return PlantTraining(
            self.plant,
            self._shown,
            seed=seed,
            false_alarms_per_day=per_day(self.false_alarms),
            calibration_days=self.calibration_days,
            estimator=self._exact_grid_model if self.physics == "ac" else self.estimator,
        )

    def _on_recorded(self, plant: ImperfectPlant, history: Stream, seed: int) -> PhysicsTraining:
        if not isinstance(plant, ActivePlant):
            return self._on_history(history, seed, plant.seed)
        meters = plant.nominal.meters
        check, history = fit_check(plant.probes, meters, history, per_day(self.false_alarms))
        training = self._on_history(history, seed, plant.seed)
        assert isinstance(training.model, PhysicsModel)
        training.probed = ProbedModel.of(training.model, check, meters.names)
        return training

    def _on_history(self, history: Stream, seed: int, plant_seed: int | None) -> PhysicsTraining:
        network, exact = self.case.network(), self.differences is None
        if self.physics == "dc":
            return PhysicsTraining(history, network, self.meters, None, seed, plant_seed)
        grid = AcGrid.of(self.case, network)
        return GridTraining(
            history, network, grid, self.meters, None, seed, plant_seed, exact=exact
        )

    @cached_property
    def _exact_grid_model(self) -> ResidualModel:
        """The state estimator of an ideal AC plant. Hubs on it get equations fitted to two days."""
        plant = self.plant
        assert isinstance(plant.meters, AcMeters)
        hubs = (plant.meters.places < 0).any()
        count = max(_GRID_HISTORY, plant.clock.samples(2 * DAY_S) if hubs else 0)
        history = plant.stream(0, plant.readings(0, count, generator(0, "grid history")))
        return self._on_history(history, 0, None).model
