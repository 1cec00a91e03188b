"""Attack success in money: attackers of three kinds against one detector, in rounds."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from hubsec.agents import attackers
from hubsec.agents.strikes import Strike
from hubsec.catalogue import DetectorLike, make_detector
from hubsec.detectors.detector import Detector, fit_together
from hubsec.detectors.training import Training
from hubsec.envs.attacker import AttackerEnv
from hubsec.envs.days import Days
from hubsec.envs.environment import Environment
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.errors import InputError, located
from hubsec.evaluation import metrics
from hubsec.evaluation.rounds import on_ordinary_attacks, retrained
from hubsec.system.definition import Count, Definition, Name, NonNegative, Positive


class Contest(Definition):
    """The attacker's budget, and the effort spent on a contest.

    Parameters
    ----------
    meters : list of str, optional
        The meters that the attacker holds.
    amplitude : float, optional
        The largest bias, in noise deviations.
    damage : float, optional
        The damage of an episode that counts as a success, in the case's money.
    training_steps : int, optional
        Those of the learned attacker.
    search_iterations : int, optional
        Those of the optimised attacker.
    episodes : int, optional
        The fresh episodes on which each attacker is scored.
    rounds : int, optional
        How often detector and attacker are trained against each other.
    trials, clean_days : int, optional
        Each round's detector is also tested in so many trials of each ordinary attack, and on so
        many days without attack.
    """

    meters: tuple[Name, ...] = ()
    amplitude: Positive = 3.0
    damage: NonNegative = 20.0
    training_steps: Count = 16_000
    search_iterations: Count = 25
    episodes: Count = 200
    rounds: Annotated[int, Field(strict=True, ge=0, le=1000)] = 0
    trials: Count = 50
    clean_days: Annotated[Positive, Field(ge=0.01, le=1e5)] = 2.0


def _figures(played: pd.DataFrame, settings: Contest) -> dict[str, Any]:
    damage = played["damage"]
    half = 1.96 * float(damage.std(ddof=0)) / len(damage) ** 0.5
    mean, over = float(damage.mean()), int((damage > settings.damage).sum())
    return {
        **metrics.with_interval("mean_damage", (mean, mean - half, mean + half)),
        **metrics.with_interval("success", metrics.wilson(over, len(damage))),
        "caught": float(played["caught"].mean()),
        "worst_unseen": float(damage.max()),
    }


def contest(
    environment: EnvironmentLike,
    detector: DetectorLike,
    settings: Contest | Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
) -> pd.DataFrame:
    """Pit random, learned and optimised attackers against a detector, on fresh episodes.

    A detector that learns from example attacks is then retrained with half of them replaced by
    what the attackers found, and meets the same attackers again. With `rounds`, it goes on to meet
    an attacker that is trained from scratch against it, and learns from that one in turn.

    Parameters
    ----------
    environment : str, Path, Case or Environment
        A DC plant, ideal or imperfect.
    detector : str or Detector
        It is fitted first, unless it is already. The rounds retrain copies of it.
    settings : dict, optional
        `meters` that the attacker holds; their `amplitude` in noise deviations (3); the `damage`
        that counts as a success, in the case's currency (20); the learner's `training_steps`
        (16,000); the swarm's `search_iterations` (25); the `episodes` that are scored (200);
        `rounds` (0); and for the rounds' other costs, `trials` (50) and `clean_days` (2).
    seed : int
        Draws the training, the episodes, and an imperfect plant.

    Returns
    -------
    DataFrame
        A row for each `stage` and `attacker`, with the `mean_damage` of an episode, the shares of
        `success` and `caught`, and the damage of the `worst_unseen` episode. `round` counts the
        detector's retrainings, and `step` is when the attacker strikes, or -1 for at random.
        Rounds add `ordinary_delay_s`, `ordinary_f_score` and `false_alarms_per_day`.

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=4)
    >>> effort = {"training_steps": 1000, "search_iterations": 2, "episodes": 5}
    >>> hubsec.contest(hub, "chi2", effort)["attacker"].tolist()
    ['random', 'random-timed', 'learned', 'optimised']
    """
    if not isinstance(settings, Contest):
        with located("settings"):
            if not isinstance(settings, Mapping | None):
                raise InputError(f"must be a dict, not {type(settings).__name__}")
            settings = Contest.parse(settings or {})
    drawn = load_environment(environment).drawn(seed)
    training = cache(lambda: drawn.training(seed))
    return run_contest(drawn, make_detector(detector), training, settings, seed)


def run_contest(
    environment: Environment,
    detector: Detector,
    training: Callable[[], Training],
    settings: Contest,
    seed: int,
) -> pd.DataFrame:
    """The same on a plant that is drawn. `training` is called only if something must be fitted."""
    Days(environment)  # refuses an AC plant before the long fit
    if not detector.is_fitted:
        fit_together([detector], training())
    env = AttackerEnv(environment, detector, settings.meters, settings.amplitude)
    dearest, detectors = attackers.dearest_step(env), [detector]
    learned = attackers.learn_attacker(env, settings.training_steps, seed)
    optimised = attackers.optimise_attacker(env, dearest, settings.search_iterations, seed)

    def row(
        stage: str, name: str, attacker: attackers.Attacker, step: int | None
    ) -> dict[str, Any]:
        played = attackers.play(env, attacker, settings.episodes, seed, step)
        keys = {"detector": detector.label, "stage": stage, "attacker": name}
        when = {"round": len(detectors) - 1, "step": -1 if step is None else step}
        return keys | _figures(played, settings) | when

    def all_four(stage: str) -> list[dict[str, Any]]:
        return [
            row(stage, "random", attackers.random_attacker(seed), None),
            row(stage, "random-timed", attackers.random_attacker(seed), dearest),
            row(stage, "learned", learned, learned.step),
            row(stage, "optimised", optimised, dearest),
        ]

    rows = all_four("trained")
    if not detector.learns_from_attacks:
        return pd.DataFrame(rows)
    strikes: list[Strike] = [learned, optimised]
    for number in range(1, max(settings.rounds, 1) + 1):
        env.detector = retrained(env, training(), strikes)
        detectors.append(env.detector)
        if number == 1:
            rows += all_four("retrained")
        if settings.rounds:
            fresh = attackers.learn_attacker(env, settings.training_steps, seed, number)
            rows.append(row(f"round {number}", "learned", fresh, fresh.step))
            strikes.append(fresh)
    if not settings.rounds:
        return pd.DataFrame(rows)
    costs = on_ordinary_attacks(environment, detectors, settings.trials, settings.clean_days, seed)
    return pd.DataFrame(rows).join(costs, on="round")
