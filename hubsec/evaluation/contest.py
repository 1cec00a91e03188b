"""Attack success in money: attackers of three kinds against one detector."""

from typing import Any

import numpy as np
import pandas as pd

from hubsec.agents import attackers
from hubsec.catalogue import DetectorLike, make_detector
from hubsec.detectors.detector import fit_together
from hubsec.envs.attacker import MOVES, AttackerEnv
from hubsec.envs.environment import EnvironmentLike, load_environment
from hubsec.evaluation import metrics
from hubsec.evaluation.evaluate import fitted
from hubsec.system.definition import Count, Definition, Name, NonNegative, Positive


class Contest(Definition):
    """The attacker's budget, the effort spent, and the `damage` that counts as a success."""

    meters: tuple[Name, ...] = ()
    amplitude: Positive = 3.0
    damage: NonNegative = 20.0
    training_steps: Count = 16_000
    search_iterations: Count = 25
    episodes: Count = 200


def _row(played: pd.DataFrame, settings: Contest) -> dict[str, Any]:
    damage = played["damage"]
    half = 1.96 * float(damage.std(ddof=0)) / len(damage) ** 0.5
    mean, over = float(damage.mean()), int((damage > settings.damage).sum())
    return {
        **metrics.with_interval("mean_damage", (mean, mean - half, mean + half)),
        **metrics.with_interval("success", metrics.wilson(over, len(damage))),
        "caught": float(played["caught"].mean()),
        "worst_unseen": float(damage.max()),
    }


def _dearest_step(env: AttackerEnv, steps: int) -> int:
    """The step in which a modest bias on all held meters, up or down, does the most damage."""

    def damage(step: int, share: float) -> float:
        env.reset(seed=0, options={"step": step})
        env.inject(np.full((MOVES, len(env.meters)), share))
        return env.earned()

    return max(range(steps), key=lambda step: max(damage(step, 0.3), damage(step, -0.3)))


def contest(
    environment: EnvironmentLike,
    detector: DetectorLike,
    settings: Contest | None = None,
    *,
    seed: int = 0,
) -> pd.DataFrame:
    """Pit a random, a learned and an optimised attacker against a detector, on fresh episodes.

    The first two strike before a random step, the optimised one before the step that suits it
    best. If the detector learns from example attacks, it is retrained with half of them replaced
    by what the attackers found, and meets the same attackers again.
    """
    environment, settings = load_environment(environment), settings or Contest()
    made = make_detector(detector)
    fitted(environment, [made], seed)
    env = AttackerEnv(environment, made, settings.meters, settings.amplitude)
    step = _dearest_step(env, environment.plant.clock.steps)
    learned = attackers.learn_attacker(env, settings.training_steps, seed)
    optimised = attackers.optimise_attacker(env, step, settings.search_iterations, seed)

    def round_of_play(stage: str) -> list[dict[str, Any]]:
        rivals = {
            "random": (attackers.random_attacker(seed), None),
            "learned": (learned, None),
            "optimised": (optimised, step),
        }
        played = {
            n: attackers.play(env, a, settings.episodes, seed, at) for n, (a, at) in rivals.items()
        }
        keys = {"detector": made.label, "stage": stage}
        return [keys | {"attacker": n} | _row(p, settings) for n, p in played.items()]

    rows = round_of_play("trained")
    # Episodes other than the ones that are scored supply the examples.
    samples = [
        attackers.play(env, a, 30, seed + 1, at) for a, at in ((learned, None), (optimised, step))
    ]
    found = [attack for played in samples for attack in attackers.as_attacks(env, played)]
    if made.learns_from_attacks and found:
        training = environment.training(seed)
        usual = list(training.attacks)
        training.attacks = usual * len(found) + found * len(usual)
        env.detector = type(made)(
            false_alarms=made.false_alarms_per_day, **made.settings.model_dump()
        )
        fit_together([env.detector], training)
        rows += round_of_play("retrained")
    return pd.DataFrame(rows)
