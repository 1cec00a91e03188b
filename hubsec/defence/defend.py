"""What an attack costs, and how much of that a defence wins back."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hubsec.attacks.attack import Attack
from hubsec.attacks.scenarios import comes_too_late, middle_of, named_attack, usual_attack
from hubsec.catalogue import RECOMMENDED, DetectorLike, fitted, make_detector
from hubsec.defence import defaults
from hubsec.defence.belief import NO_MARGINS, Margins
from hubsec.defence.defaults import Prices
from hubsec.defence.dispatchers import DISPATCHERS, Dispatcher, exact, make_dispatcher
from hubsec.defence.look_ahead import steps_ahead
from hubsec.defence.loop import Operation, operate
from hubsec.defence.margins import learned_send_out, refill_prices
from hubsec.defence.probing import ProbedDay
from hubsec.defence.range_check import tuned_band
from hubsec.detectors.detector import Detector
from hubsec.dispatch.flows import totals
from hubsec.envs.arguments import whole_number
from hubsec.envs.environment import Environment
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.errors import HubsecWarning, choose
from hubsec.simulation.active.plant import ActivePlant
from hubsec.simulation.imperfect import ImperfectPlant
from hubsec.support import generator
from hubsec.system.definition import keys_given

RUNS = ("attacked", "range_check", "ignore_meters", "defended")
"""The runs of a day whose costs are set against the normal one."""

_MOST_CLEAN_DAYS = 60  # horizons of the case, on which a range check is tuned


@dataclass(frozen=True, eq=False)
class Defence:
    """The same case three ways: without attack, attacked, and attacked but defended.

    Costs are realised, in the money of the case's prices.

    Attributes
    ----------
    cost : dict of float
        That of the "normal", "attacked" and "defended" run.
    recovered_share : float or None
        Of the attack's extra cost, the part that the defence avoids; None if it had none.
    delay_s : float or None
        The seconds from the attack's onset to the first alarm during it; None if there was none.
    baselines : dict of float
        The cost under the same attack, with no detector. "range_check" takes a demand as forecast
        if it reads outside the band, and "ignore_meters" always does.
    range_check_band : float
        That band, as a share of the forecast. It is tuned on clean days to the detector's budget.
    replanning_saving : float
        What the demand meters are worth: without attack, the cost of ignoring them less the normal
        cost.
    attack : Attack
        The attack that was run.
    normal, attacked, defended : Operation
        Each run's bill, flows, readings and alarms.
    runs : dict of Operation
        The same three, by name.
    sample_s : float
        The time between readings, in seconds.
    look_ahead_h : float or None
        How far each re-plan looked, in hours; None if to the end of the case.
    default_prices : dict
        By carrier, the prices that the case lacked and that were assumed, per MWh or m3.
    notes : tuple of str
        What else was chosen for the user.

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> cost = hubsec.defend(hub, "heat").cost
    >>> cost["defended"] < cost["attacked"]
    True
    """

    attack: Attack
    normal: Operation
    attacked: Operation
    defended: Operation
    sample_s: float
    look_ahead_h: float | None = None
    default_prices: Prices = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    baselines: dict[str, float] = field(default_factory=dict)
    range_check_band: float = math.inf
    replanning_saving: float = 0.0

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
        if attacked - normal <= 1e-7 * abs(normal):
            return None
        return (attacked - defended) / (attacked - normal)

    @property
    def delay_s(self) -> float | None:
        """From the attack's first sample to the first alarm during it; None if there was none."""
        run = self.defended
        caught = np.flatnonzero(run.alarm & run.attacked)
        return float(caught[0] - run.attacked.argmax()) * self.sample_s if len(caught) else None

    def by(self, column: str) -> pd.DataFrame:
        """Return the realised costs, with a column for each run.

        Parameters
        ----------
        column : {"carrier", "party", "kind"}
            What to add them up by.
        """
        return pd.DataFrame({name: totals(run.bill, column) for name, run in self.runs.items()})

    def summary(self) -> dict[str, Any]:
        """What `hubsec defend --json` prints."""
        return {
            "attack": self.attack.label,
            "cost": self.cost,
            "recovered_share": self.recovered_share,
            "baselines": self.baselines,
            "range_check_band": self.range_check_band,
            "replanning_saving": self.replanning_saving,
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


class _Unchanged:
    """The default of a keyword for which None has a meaning, such as an attack with no end."""

    def __repr__(self) -> str:
        return "unchanged"


_UNCHANGED: Any = _Unchanged()


def _prepared(
    environment: Environment, attack: str | Attack, settings: dict[str, Any], seed: int
) -> tuple[Environment, Attack, Prices, list[str]]:
    """The environment and the attack, with defaults for what they lack, and notes on those."""
    notes: list[str] = []
    if prices := defaults.missing_prices(environment.case):
        environment = environment.replace(case=defaults.with_prices(environment.case, prices))
    plant = environment.drawn(seed).scheduled_plant
    span_s = 0.0, plant.clock.period * plant.clock.sample_s
    if attack is USUAL_ATTACK:
        attack = usual_attack(plant.meters)
        if attack != USUAL_ATTACK:
            notes.append(f'The case lacks a heat or a water demand, so the attack is "{attack}".')
    given = {key: value for key, value in settings.items() if value is not None}
    if isinstance(attack, str) and "onset_s" not in given and comes_too_late(attack, span_s[1]):
        settings = middle_of(span_s) | given
        notes.append(f'The case ends before "{attack}" begins in the paper, so it begins sooner.')
    adapted = prices or notes  # so the case was not written for the closed loop
    if adapted and (case := defaults.in_short_steps(environment.case, plant.clock.sample_s)):
        environment, minutes = environment.replace(case=case), 60 * case.time.step_h
        notes.append(f"The case has one step, so it is planned every {minutes:g} minutes.")
    if environment.case.time.steps == 1:
        notes.append("The case has one step, so no plan is made on false readings; shorten step_h.")
    if isinstance(attack, str):
        attack = named_attack(attack, plant.meters, span_s, **settings)
    else:
        attack = attack.replace(**settings)
    return environment.drawn(seed), attack, prices, notes


def _range_band(environment: Environment, detector: Detector, seed: int) -> float:
    """The band of a range check that is tuned on the days that calibrate the detector."""
    plant = environment.plant
    if plant.unseen:
        numbers: Sequence[int] = range(-(plant.unseen // plant.clock.period), 0)
    else:
        count = math.ceil(environment.calibration_days * 24 / environment.case.time.hours)
        numbers = [0] * count
    days = [environment._on_day(number) for number in numbers[-_MOST_CLEAN_DAYS:]]
    return tuned_band(days, detector.false_alarms_per_day, seed)


def defend_day(
    environment: Environment,
    attacks: Sequence[Attack],
    detector: Detector,
    day: int,
    seed: int,
    dispatcher: str | Dispatcher = "exact",
    steps: int | None = None,
) -> Iterator[Defence]:
    """Run one day under each attack in turn. Each plan looks `steps` ahead."""
    plant = environment._on_day(day)
    forecast, day_ahead = plant.forecast, plant.schedule
    steps, margins = steps or steps_ahead(forecast), NO_MARGINS
    # An imperfect plant's schedule knows its true demands and losses, so the operator makes one.
    if isinstance(environment.plant, ImperfectPlant):
        send_out = learned_send_out(environment.plant)
        day_ahead = exact(forecast.with_demand(forecast.demand * send_out))
        margins = Margins(send_out, refill_prices(day_ahead))
    planner = make_dispatcher(dispatcher, environment.case, seed, day_ahead, steps)
    fitted(environment, [detector], seed)
    band = _range_band(environment, detector, seed)
    draws = int(generator(seed, "closed-loop day", day).integers(2**31)) if day else seed
    run = partial(operate, plant, planner, seed=draws, margins=margins)
    normal, unmetered = None, 0.0
    meters = zip(plant.meters.names, plant.meters.kinds, strict=True)
    levels = {name for name, kind in meters if kind == "level"}
    for attack in attacks:
        probing = None
        if isinstance(active := environment.plant, ActivePlant):
            probing = ProbedDay(active, detector.model, active.unseen + day * active.clock.period)
        defended = run(attack, detector, probing=probing)  # first, as it can refuse the model
        if normal is None:
            normal, unmetered = run(), run(band=0.0).realised_cost
        attacked = run(attack)
        # Without the demand meters, only a false level can still reach a plan.
        reaches = levels.intersection(attacked.falsified)
        baselines = {
            "range_check": run(attack, band=band).realised_cost,
            "ignore_meters": run(attack, band=0.0).realised_cost if reaches else unmetered,
        }
        yield Defence(
            attack,
            normal,
            attacked,
            defended,
            plant.clock.sample_s,
            baselines=baselines,
            range_check_band=band,
            replanning_saving=unmetered - normal.realised_cost,
        )


def defend(
    case: EnvironmentLike,
    attack: str | Attack = USUAL_ATTACK,
    detector: DetectorLike = RECOMMENDED,
    *,
    dispatcher: str | Dispatcher = "exact",
    look_ahead_h: float | None = None,
    seed: int = 0,
    day: int = 0,
    physics: str | None = None,
    calibration_days: float | None = None,
    kind: str | None = _UNCHANGED,
    strength: str | float | None = _UNCHANGED,
    meters: Sequence[str] | None = _UNCHANGED,
    carrier: str | None = _UNCHANGED,
    count: int | str | None = _UNCHANGED,
    onset_s: float | None = _UNCHANGED,
    duration_s: float | None = _UNCHANGED,
    ramp_s: float | None = _UNCHANGED,
    sign: int | None = _UNCHANGED,
    size: float | tuple[float, float] | None = _UNCHANGED,
    share: float | None = _UNCHANGED,
    redraw: bool | None = _UNCHANGED,
    plus: Sequence[Attack] | None = _UNCHANGED,
    name: str | None = _UNCHANGED,
    knowledge: str | None = _UNCHANGED,
    model_error: float | None = _UNCHANGED,
) -> Defence:
    """Run a case in closed loop without attack, attacked, and defended, beside two baselines.

    Parameters
    ----------
    case : str, Path, Case or Environment
        Settlement prices that it lacks get defaults, with a warning. An environment's active
        defence runs in the defended run alone, whose cost includes it.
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
        Draws the demands, weather, noise and attack, which all runs share.
    day : int
        Which day to run on that plant, counted from the first after an imperfect plant's history.
    physics, calibration_days : optional
        In place of the environment's, as for `load_environment`.
    kind, strength, meters, carrier, count, onset_s, duration_s, ramp_s : optional
        Change these keys of the attack; `Attack` explains each. None clears a key of an `Attack`
        that is passed, and leaves that of a named one as it is.
    sign, size, share, redraw, plus, name, knowledge, model_error : optional
        Likewise.

    Returns
    -------
    Defence

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=4)
    >>> hubsec.defend(hub, "heat").recovered_share > 0.95
    True
    """
    attack_settings = keys_given(Attack, locals(), absent=_UNCHANGED)
    environment = load_environment(case, physics=physics, calibration_days=calibration_days)
    guard, day = make_detector(detector), whole_number("day", day, least=0)
    environment, attack, prices, notes = _prepared(environment, attack, attack_settings, seed)
    environment.checked((attack,), allow_blocked=True)
    network = environment.scheduled_plant.forecast
    whole = look_ahead_h is None and not isinstance(dispatcher, str)
    steps = network.steps if whole else steps_ahead(network, look_ahead_h)
    look_ahead_h = steps * network.step_h if steps < network.steps else None
    if look_ahead_h:
        ending = ", to the day-ahead plan's store levels" if network.stores else ""
        notes.append(f"Each re-plan looks {look_ahead_h:g} h ahead{ending}.")
    if isinstance(dispatcher, str):
        choose("dispatcher", dispatcher, DISPATCHERS)
    if prices:
        text = f"{environment.title}: {defaults.describe(prices)}"
        warnings.warn(text, HubsecWarning, stacklevel=2)
    (result,) = defend_day(environment, [attack], guard, day, seed, dispatcher, steps)
    return replace(result, look_ahead_h=look_ahead_h, default_prices=prices, notes=tuple(notes))
