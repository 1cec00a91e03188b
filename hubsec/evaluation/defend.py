"""What an attack costs, and how much of that a defence wins back."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hubsec.attacks.attack import Attack
from hubsec.attacks.scenarios import comes_too_late, middle_of, named_attack, usual_attack
from hubsec.catalogue import RECOMMENDED, DetectorLike, make_detector
from hubsec.defence import defaults
from hubsec.defence.audit import Audit, audit_meters
from hubsec.defence.defaults import Prices
from hubsec.defence.dispatchers import Dispatcher, make_dispatcher
from hubsec.defence.look_ahead import steps_ahead
from hubsec.defence.loop import Operation, operate
from hubsec.dispatch.flows import totals
from hubsec.envs.environment import Environment, EnvironmentLike, load_environment
from hubsec.errors import HubsecWarning
from hubsec.evaluation.evaluate import fitted
from hubsec.system.ac_meters import AcMeters


@dataclass(frozen=True, eq=False)
class Defence:
    """The same case three ways: without attack, attacked, and attacked but defended.

    Attributes
    ----------
    attack : Attack
    normal, attacked, defended : Operation
        Each run's bill, flows, readings and alarms.
    sample_s : float
        The time between readings, in seconds.
    look_ahead_h : float or None
        How far each re-plan looked, in hours; None if to the end of the case.
    default_prices : dict
        By carrier, the prices that the case lacked and that were assumed, per MWh or m3.
    notes : tuple of str
        What else was chosen for the user.
    """

    attack: Attack
    normal: Operation
    attacked: Operation
    defended: Operation
    sample_s: float
    look_ahead_h: float | None = None
    default_prices: Prices = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def runs(self) -> dict[str, Operation]:
        return {"normal": self.normal, "attacked": self.attacked, "defended": self.defended}

    @property
    def cost(self) -> dict[str, float]:
        """The realised cost of each run."""
        return {name: run.realised_cost for name, run in self.runs.items()}

    @property
    def recovered_share(self) -> float | None:
        """Of the attack's extra cost, the part that the defence avoids; None if it had none."""
        normal, attacked, defended = self.cost.values()
        return (
            (attacked - defended) / (attacked - normal)
            if attacked - normal > 1e-7 * abs(normal)
            else None
        )

    @property
    def delay_s(self) -> float | None:
        """From the attack's first sample to the first alarm during it; None if there was none."""
        run = self.defended
        caught = np.flatnonzero(run.alarm & run.attacked)
        return float(caught[0] - run.attacked.argmax()) * self.sample_s if len(caught) else None

    def by(self, column: str) -> pd.DataFrame:
        """Realised costs by "carrier", "party" or "kind", with a column for each run."""
        return pd.DataFrame({name: totals(run.bill, column) for name, run in self.runs.items()})

    def summary(self) -> dict[str, Any]:
        return {
            "attack": self.attack.label,
            "cost": self.cost,
            "recovered_share": self.recovered_share,
            "delay_s": self.delay_s,
            "falsified": list(self.defended.falsified),
            "events": self.defended.events.to_dict("records"),
            "look_ahead_h": self.look_ahead_h,
            "default_prices": self.default_prices,
            "notes": list(self.notes),
            "runs": {name: run.summary() for name, run in self.runs.items()},
        }


class _Unnamed(str):
    """Tells the default attack from the same name when it is asked for."""


USUAL_ATTACK = _Unnamed("heat-water")


def _prepared(
    environment: Environment, attack: str | Attack, settings: dict[str, Any], seed: int
) -> tuple[Environment, Attack, Prices, list[str]]:
    """The environment and the attack, with defaults for what they lack, and notes on those."""
    notes: list[str] = []
    if prices := defaults.missing_prices(environment.case):
        environment = environment.replace(case=defaults.with_prices(environment.case, prices))
    plant = environment.drawn(seed).scheduled_plant
    span_s = 0.0, plant.clock.period * plant.clock.sample_s
    if attack is USUAL_ATTACK and (attack := usual_attack(plant.meters)) != USUAL_ATTACK:
        notes.append(f'The case lacks a heat or a water demand, so the attack is "{attack}".')
    given = {key: value for key, value in settings.items() if value is not None}
    if isinstance(attack, str) and "onset_s" not in given and comes_too_late(attack, span_s[1]):
        settings = middle_of(span_s) | given
        notes.append(f'The case ends before "{attack}" begins in the paper, so it begins sooner.')
    if (prices or notes) and (
        case := defaults.in_short_steps(environment.case, plant.clock.sample_s)
    ):
        environment, minutes = environment.replace(case=case), 60 * case.time.step_h
        notes.append(f"The case has one step, so it is planned every {minutes:g} minutes.")
    if environment.case.time.steps == 1:
        notes.append("The case has one step, so no plan is made on false readings; shorten step_h.")
    if isinstance(attack, str):
        attack = named_attack(attack, plant.meters, span_s, **settings)
    else:
        attack = attack.replace(**settings)
    return environment.drawn(seed), attack, prices, notes


def defend(
    case: EnvironmentLike,
    attack: str | Attack = USUAL_ATTACK,
    detector: DetectorLike = RECOMMENDED,
    *,
    dispatcher: str | Dispatcher = "exact",
    look_ahead_h: float | None = None,
    seed: int = 0,
    physics: str | None = None,
    calibration_days: float | None = None,
    **attack_settings: Any,
) -> Defence:
    """Run a case in closed loop three times: without attack, attacked, and defended.

    Parameters
    ----------
    case : str, Path, Case or Environment
        Settlement prices that it lacks get defaults, with a warning.
    attack : str or Attack, optional
        By default "heat-water", or "largest-demand" if the case lacks one of those demands.
    detector : str or Detector
        It is fitted first, unless it is already.
    dispatcher : {"exact", "salp", "two-stage"} or callable
        Plans each step. A function takes a `Network` and returns its `Schedule`.
    look_ahead_h : float, optional
        How far each re-plan looks, in hours. It then ends on the day-ahead plan's store levels.
        By default a function, and any dispatcher on a case of up to a day, plans to the end.
        Otherwise the default is 6 hours or 24 steps, whichever is more.
    seed : int
        Draws the demands, weather, noise and attack, which all three runs share.
    physics, calibration_days : optional
        In place of the environment's, as for `load_environment`.
    **attack_settings
        Fields of the attack to change, such as `strength` or `onset_s`.

    Returns
    -------
    Defence

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=4)
    >>> hubsec.defend(hub, "heat").recovered_share > 0.95
    True
    """
    environment = load_environment(case, physics=physics, calibration_days=calibration_days)
    guard = make_detector(detector)
    environment, attack, prices, notes = _prepared(environment, attack, attack_settings, seed)
    environment.checked((attack,), allow_blocked=True)
    plant = environment.scheduled_plant
    network = plant.schedule.network
    whole = look_ahead_h is None and not isinstance(dispatcher, str)
    steps = network.steps if whole else steps_ahead(network, look_ahead_h)
    if look_ahead_h := steps * network.step_h if steps < network.steps else None:
        ending = ", to the day-ahead plan's store levels" if network.stores else ""
        notes.append(f"Each re-plan looks {look_ahead_h:g} h ahead{ending}.")
    planner = make_dispatcher(dispatcher, environment.case, seed, plant.schedule, steps)
    if prices:
        text = f"{environment.title}: {defaults.describe(prices)}"
        warnings.warn(text, HubsecWarning, stacklevel=2)
    fitted(environment, [guard], seed)
    defended = operate(plant, planner, attack, guard, seed)  # first, as it can refuse the model
    normal, attacked = (operate(plant, planner, each, None, seed) for each in (None, attack))
    return Defence(
        attack, normal, attacked, defended, plant.clock.sample_s, look_ahead_h, prices, tuple(notes)
    )


def audit(case: EnvironmentLike, *, time_limit_s: float = 5.0) -> Audit:
    """Each meter's security index, and a least set of meters to protect.

    The search for one meter stops after `time_limit_s`; its index is then marked as not proven.
    """
    meters = load_environment(case).plant.meters
    if isinstance(meters, AcMeters):
        text = "the audit is under DC power flow, so it leaves out the reactive and voltage meters"
        warnings.warn(text, HubsecWarning, stacklevel=2)
        meters = meters.linear
    return audit_meters(meters, time_limit_s)
