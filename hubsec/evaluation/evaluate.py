"""One fair table: detectors against attacks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hubsec.attacks.attack import KINDS, VARIANTS, Attack, at_each_strength
from hubsec.catalogue import DetectorLike, fitted, make_detector
from hubsec.detectors.training import SIMPLE_ATTACKS
from hubsec.envs.environment import Environment
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.errors import InputError, choose
from hubsec.evaluation import metrics
from hubsec.evaluation.probe_cost import added_cost_share
from hubsec.evaluation.trials import (
    BUDGET_FACTORS,
    EARLY,
    Outcomes,
    count_false_alarms,
    followed,
    run_trials,
)
from hubsec.support import DAY_S, Ints

QUICK_DETECTORS = ("chi2", "cusum", "glr", "sarsa")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Detectors against attacks. Each figure has its 95% interval in `_low` and `_high`.

    Attributes
    ----------
    results : DataFrame
        A row for each detector, attack and strength, with `precision`, `recall`, `f_score`,
        `mean_delay_s`, `attack_success` (the share never caught), `false_alarms_per_day`,
        `time_in_alarm` (the share of attack-free time), `located` and `in_training`.
    survival : DataFrame
        The share of those attacks that are still undetected at each `time_s`, with a third of it as
        the paper's Eq. 62.
    tradeoff : DataFrame
        The figures of `results` at looser and stricter thresholds.
    added_cost_share : float
        What an active defence adds to the realised cost of attack-free days.

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> found = hubsec.evaluate(hub, ["cusum"], ["bias"], trials=10, clean_days=0.1)
    >>> found.results["strength"].tolist()
    ['weak', 'medium', 'strong']
    """

    results: pd.DataFrame
    survival: pd.DataFrame
    tradeoff: pd.DataFrame
    added_cost_share: float = field(default=0.0, kw_only=True)

    def tables(self) -> dict[str, pd.DataFrame]:
        """What `hubsec evaluate --out` writes."""
        return {"results": self.results, "survival": self.survival, "tradeoff": self.tradeoff}

    def summary(self) -> dict[str, Any]:
        """What `hubsec evaluate --json` prints."""
        return {
            "results": self.results.to_dict("records"),
            "added_cost_share": self.added_cost_share,
        }


@dataclass(frozen=True)
class Bench:
    """What the tables need to know besides the outcomes. `attacks` is (name, strength, trained)."""

    detectors: tuple[str, ...]
    attacks: tuple[tuple[str, str, bool], ...]
    hit_samples: int
    follow: int
    sample_s: float

    @classmethod
    def of(
        cls, environment: Environment, labels: Sequence[str], attacks: Sequence[Attack]
    ) -> "Bench":
        if len(set(labels)) < len(labels):
            twice = max(labels, key=labels.count)
            raise InputError(f'two detectors are called "{twice}"; give each recipe its own name')
        trained = {a.kind for a in environment.training_attacks or SIMPLE_ATTACKS}
        return cls(
            tuple(labels),
            tuple((a.label, a.strength_label, a.kind in trained) for a in attacks),
            environment.trials.hit_samples,
            followed(environment),
            environment.plant.clock.sample_s,
        )

    def score(self, delays: Ints) -> dict[str, Any]:
        return metrics.trial_metrics(delays, self.hit_samples, self.follow, self.sample_s)

    def tabulate(self, outcomes: Outcomes, false_alarms: Ints, days: float) -> Evaluation:
        results, survival, tradeoff = [], [], []
        for (k, detector), (column, (attack, strength, trained)) in (
            (d, a) for d in enumerate(self.detectors) for a in enumerate(self.attacks)
        ):
            keys = {"detector": detector, "attack": attack, "strength": strength}
            delays, rows = outcomes.delays[:, column, k], []
            for level, factor in enumerate(BUDGET_FACTORS):
                alarms, samples = false_alarms[k, level].tolist()
                rate = metrics.poisson(alarms, days)
                row = self.score(delays[:, level]) | metrics.with_interval(
                    "false_alarms_per_day", rate
                )
                row["time_in_alarm"] = min(samples * self.sample_s / (days * DAY_S), 1.0)
                rows.append(keys | row)
                tradeoff.append(rows[-1] | {"budget_factor": factor})
            caught = (delays[:, 0] != EARLY) & (delays[:, 0] < self.follow)
            located = metrics.wilson(
                int(outcomes.located[caught, column, k].sum()), int(caught.sum())
            )
            results.append(
                rows[0] | metrics.with_interval("located", located) | {"in_training": trained}
            )
            curve = metrics.survival(delays[:, 0], self.follow)
            times = {"time_s": np.arange(self.follow) * self.sample_s}
            shares = metrics.with_interval("undetected", tuple(curve.T)) | {
                "eq_62": curve[:, 0] / 3
            }
            survival.append(pd.DataFrame(keys | times | shares))
        return Evaluation(
            pd.DataFrame(results), pd.concat(survival, ignore_index=True), pd.DataFrame(tradeoff)
        )


def select_attacks(
    environment: Environment,
    attacks: Sequence[str | Attack] | None,
    strengths: Sequence[str] | None,
) -> tuple[Attack, ...]:
    """The environment's attacks, or those named; a kind that it lacks comes at each strength."""
    chosen: list[Attack] = [] if attacks else list(environment.tested)
    for attack in attacks or ():
        if isinstance(attack, Attack):
            chosen.append(attack)
            continue
        known = [*(each.label for each in environment.attacks), *KINDS, *VARIANTS]
        choose("attack", attack, dict.fromkeys(known))
        listed = [each for each in environment.attacks if each.label == attack]
        chosen += listed or at_each_strength(attack)
    for strength in strengths or ():
        choose("strength", strength, dict.fromkeys(attack.strength_label for attack in chosen))
    return environment.checked(
        tuple(a for a in chosen if not strengths or a.strength_label in strengths)
    )


def evaluate(
    environment: EnvironmentLike,
    detectors: Sequence[DetectorLike] = QUICK_DETECTORS,
    attacks: Sequence[str | Attack] | None = None,
    *,
    strengths: Sequence[str] | None = None,
    trials: int = 200,
    clean_days: float = 10.0,
    seed: int = 0,
    physics: str | None = None,
    calibration_days: float | None = None,
) -> Evaluation:
    """Compare detectors on the same attacks and attack-free days, at one false-alarm budget.

    Parameters
    ----------
    environment : str, Path, Case or Environment
        The plant, its meters and the budget. A case alone gets the defaults.
    detectors : list, optional
        Names, recipes, model files or objects, as `make_detector` takes them. Those that are not
        fitted yet are all fitted on the same data.
    attacks : list of str or Attack, optional
        By default the environment's. A kind that it lacks comes at each strength.
    strengths : list of str, optional
        Only these, such as "strong".
    trials : int, optional
        The number of trials of each attack.
    clean_days : float, optional
        The attack-free days on which false alarms are counted.
    seed : int, optional
        Draws the plant's differences, the training data and the trials.
    physics, calibration_days : optional
        In place of the environment's, as for `load_environment`.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> found = hubsec.evaluate(hub, ["chi2", "glr"], ["bias"], trials=20, clean_days=0.1)
    >>> delay_s = found.results.groupby("detector")["mean_delay_s"].mean()
    >>> bool(delay_s["glr"] < delay_s["chi2"])
    True
    """
    if trials < 1 or not 0.01 <= clean_days <= 1e5 or not detectors:
        raise InputError("evaluate needs a detector, 1 or more trials, and 0.01 or more clean days")
    made = [make_detector(detector) for detector in detectors]
    environment = load_environment(environment, physics=physics, calibration_days=calibration_days)
    environment = environment.drawn(seed)
    chosen = select_attacks(environment, attacks, strengths)
    bench = Bench.of(environment, [detector.label for detector in made], chosen)
    fitted(environment, made, seed)
    outcomes = run_trials(environment, made, chosen, range(trials), seed)
    false_alarms = count_false_alarms(environment, made, clean_days, seed)
    cost = added_cost_share(environment, made[0].model, clean_days, seed)
    return replace(bench.tabulate(outcomes, false_alarms, clean_days), added_cost_share=cost)
