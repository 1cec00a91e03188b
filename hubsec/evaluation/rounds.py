"""The defender's turn in a contest: learn from the strikes, and count what that costs."""

import copy
from collections.abc import Sequence
from functools import cached_property

import pandas as pd

from hubsec.agents.strikes import Strike
from hubsec.detectors.detector import Detector, fit_together
from hubsec.detectors.training import SIMPLE_ATTACKS, Training
from hubsec.envs.attacker import AttackerEnv
from hubsec.envs.environment import Environment
from hubsec.evaluation.evaluate import evaluate

# A strike lies just under the threshold, where it is hard to tell from noise, so it is also shown
# at larger sizes.
_FACTORS = (1.0, 1.5, 2.0)
_ATTACK_FREE = ("normal", "close_calls")  # what a training has cached that still holds


def retrained(env: AttackerEnv, training: Training, strikes: Sequence[Strike]) -> Detector:
    """The environment's detector, fitted anew with the `strikes` as half of its example attacks.

    It keeps its settings, its attack-free data and its false-alarm budget.
    """
    found = [a for each in strikes for factor in _FACTORS if (a := each.as_attack(env, factor))]
    usual, mixed = list(training.attacks), copy.copy(training)
    for name in vars(training):  # forget the examples that were drawn from the usual attacks
        cached = isinstance(getattr(type(training), name, None), cached_property)
        if cached and name not in _ATTACK_FREE:
            del vars(mixed)[name]
    mixed.attacks = usual * max(len(found), 1) + found * len(usual)
    detector = copy.deepcopy(env.detector, {id(env.detector.model): env.detector.model})
    detector.budget = detector.false_alarms_per_day
    fit_together([detector], mixed)
    return detector


def on_ordinary_attacks(
    environment: Environment, detectors: Sequence[Detector], trials: int, days: float, seed: int
) -> pd.DataFrame:
    """Each detector's means over the usual training attacks, and its false alarms in `days`.

    All meet the same fresh trials and the same attack-free days.
    """
    numbered = [copy.copy(detector) for detector in detectors]
    for number, detector in enumerate(numbered):
        detector.label = str(number)
    attacks = environment.training_attacks or SIMPLE_ATTACKS
    found = evaluate(environment, numbered, attacks, trials=trials, clean_days=days, seed=seed)
    return (
        found.results.groupby("detector", sort=False, as_index=False)
        .agg(
            ordinary_delay_s=("mean_delay_s", "mean"),
            ordinary_f_score=("f_score", "mean"),
            false_alarms_per_day=("false_alarms_per_day", "first"),
        )
        .drop(columns="detector")
    )
