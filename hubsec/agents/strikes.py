"""What a learned or an optimised attacker settles on: when to strike, and its moves."""

from dataclasses import dataclass

import numpy as np

from hubsec.attacks.attack import Attack
from hubsec.envs.attacker import MOVE_S, MOVES, Approach, AttackerEnv
from hubsec.support import Floats


@dataclass(frozen=True, eq=False)
class Strike:
    """The `moves`, by held meters, to make before dispatch step `step`.

    The observation tells nothing of the detector, so a fixed list of moves loses nothing against
    a policy that reacts.
    """

    step: int
    moves: Floats

    def __call__(self, observation: Floats) -> Floats:
        return np.asarray(self.moves[round(float(observation[0]) * MOVES)])

    def as_attack(self, env: AttackerEnv, factor: float = 1.0) -> Attack | None:
        """The same ramp, `factor` times as large, for a detector to train on. None if it is 0."""
        sizes = np.abs(self.moves).max(axis=1)
        rising = int(((sizes > 0) & (sizes < sizes[-1])).sum())
        biases = (self.moves[-1] * env.amplitude * factor).tolist()
        parts = [
            Attack(
                kind="ramp",
                ramp_s=max(rising * MOVE_S, 1.0),
                meters=(name,),
                strength=abs(bias),
                sign=1 if bias > 0 else -1,
            )
            for name, bias in zip(env.meters, biases, strict=True)
            if bias
        ]
        return parts[0].replace(plus=tuple(parts[1:])) if parts else None


def ramp(timing: Floats, bias: Floats) -> Floats:
    """Moves by meters: a rise to `bias`. `timing` is its start and length, each from -1 to 1."""
    start, length = (timing + 1) / 2 * MOVES
    return np.clip((np.arange(MOVES) + 1 - start) / max(length, 1.0), 0, 1)[:, None] * bias


def draw_approach(env: AttackerEnv, seed: int, step: int, number: int) -> Approach:
    """Begin an episode to practise on. Consecutive numbers take the training days in turn."""
    days = env.days.training
    env.reset(seed=seed, options={"step": step, "day": days[number % len(days)]})
    return env.approach
