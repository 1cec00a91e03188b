"""The learned attacker: policy search on the rewards of `hubsec/Attacker-v0` alone.

A policy is a step to strike before, and a vector of parameters: the logarithm of the largest
bias, the start and length of the rise, and each held meter's weight. The parameters are learned
by the cross-entropy method, which keeps refitting a Gaussian to the best of its own samples.
"""

from collections.abc import Sequence
from itertools import count

import numpy as np

from hubsec.agents.strikes import Strike, draw_approach, ramp
from hubsec.envs.attacker import MOVES, Approach, AttackerEnv
from hubsec.support import Floats, generator, track

_SIZE, _TIMING, _WEIGHTS = 0, slice(1, 3), slice(3, None)
_POPULATION, _ELITE = 20, 5
_INERTIA = 0.3  # the share of the old Gaussian that each generation keeps
# The shares of the episodes that the four stages get.
_EXPLORING, _TIMING_SHARE, _REFINING, _SIZING = 0.15, 0.15, 0.45, 0.25
_EXPLORING_DRAWS, _REFINING_DRAWS = 2, 5  # noise draws on which each sample is played
_SIZE_CHANGES = np.linspace(-0.3, 0.3, 9)  # of the logarithm


def _moves(parameters: Floats) -> Floats:
    weights = np.clip(parameters[_WEIGHTS], -1.0, 1.0)
    bias = np.exp(parameters[_SIZE]) * weights / max(np.abs(weights).max(), 1e-9)
    return ramp(np.clip(parameters[_TIMING], -1.0, 1.0), np.clip(bias, -1.0, 1.0))


class _CrossEntropy:
    """A normal distribution over the ways to attack, which moves towards those that pay."""

    def __init__(self, env: AttackerEnv, rng: np.random.Generator) -> None:
        self.env, self.rng, self._numbers = env, rng, count()
        held = len(env.meters)
        # It starts at a fifth of the amplitude, with a quick rise about half way, on no meter.
        self.mean = np.array([np.log(0.2), -0.3, -0.5, *np.zeros(held)])
        self.spread = np.array([0.8, 0.4, 0.4, *np.full(held, 0.6)])

    def draws(self, step: int, number: int) -> list[Approach]:
        seeds = self.rng.integers(2**31, size=max(number, 1)).tolist()
        return [draw_approach(self.env, seed, step, next(self._numbers)) for seed in seeds]

    def reward(self, parameters: Floats, draws: Sequence[Approach]) -> float:
        """The mean reward of one episode on each draw. A caught episode earns and tells nothing."""
        moves, total = _moves(parameters), 0.0
        # Noise decides who is caught, but hardly moves the damage, which takes far longer to find.
        damages: dict[int, float] = {}
        for approach in draws:
            if approach.fork().inject(moves) <= 0:
                if approach.day not in damages:
                    damages[approach.day] = self.env.damage(approach, moves)
                total += damages[approach.day]
        return total / len(draws)

    def generation(self, draws: Sequence[Sequence[Approach]]) -> None:
        """Play one sample on each list of draws, and move the Gaussian towards the best."""
        samples = self.rng.normal(self.mean, self.spread, (len(draws), len(self.mean)))
        rewards = np.array([self.reward(*pair) for pair in zip(samples, draws, strict=True)])
        best = np.argsort(-rewards, kind="stable")[:_ELITE]
        if rewards[best[0]] <= 0:  # nothing to imitate
            if not rewards.any():  # all were caught, so try smaller
                self.mean[_SIZE] -= self.spread[_SIZE]
            return
        weights = np.maximum(rewards[best], 0.0)
        # Measured from the old mean, the spread stays wide for as long as the mean is moving.
        variance = np.average((samples[best] - self.mean) ** 2, axis=0, weights=weights)
        self.spread = np.sqrt(_INERTIA * self.spread**2 + (1 - _INERTIA) * variance)
        self.mean += (1 - _INERTIA) * (np.average(samples[best], 0, weights) - self.mean)

    def resized(self, change: float) -> Floats:
        return self.mean + change * (np.arange(len(self.mean)) == _SIZE)


def learn_attacker(
    env: AttackerEnv, steps: int = 16_000, seed: int = 0, attempt: int = 0
) -> Strike:
    """Learn when and how to strike against the environment's detector, in about `steps` moves.

    Each `attempt` starts from scratch, on episodes of its own.
    """
    search = _CrossEntropy(env, generator(seed, "attacker", attempt))
    episodes, day_steps = steps / MOVES, env.clock.steps

    def generations(share: float, draws: int) -> range:
        return range(max(round(share * episodes / (_POPULATION * draws)), 1))

    # 1. Which meters pay, at any time of day.
    for _ in track(generations(_EXPLORING, _EXPLORING_DRAWS), "Training the attacker (meters)"):
        times = search.rng.integers(day_steps, size=_POPULATION).tolist()
        search.generation([search.draws(step, _EXPLORING_DRAWS) for step in times])

    # 2. When they pay best. The bias is kept small, so that luck with alarms does not decide.
    budget = max(round(_TIMING_SHARE * episodes), 1)
    tried = search.rng.permutation(day_steps)[:budget].tolist()
    cautious = search.resized(_SIZE_CHANGES[0])
    step = max(tried, key=lambda k: search.reward(cautious, search.draws(k, budget // len(tried))))

    # 3. The best moves at that step. A generation shares its noise, so that ranks are fair.
    for _ in track(generations(_REFINING, _REFINING_DRAWS), "Training the attacker (moves)"):
        search.generation([search.draws(step, _REFINING_DRAWS)] * _POPULATION)

    # 4. Their size, on many draws: picking the best on a few favours lucky, reckless samples.
    draws = search.draws(step, round(_SIZING * episodes / len(_SIZE_CHANGES)))
    sized = max(map(search.resized, _SIZE_CHANGES), key=lambda each: search.reward(each, draws))
    return Strike(step, _moves(sized))
