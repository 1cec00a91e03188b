"""Chooses the cheapest probes that tell an honest meter from a false one."""

from collections.abc import Sequence

import numpy as np

from hubsec.simulation.active.candidates import Candidate
from hubsec.support import Bools, Floats, Ints

# What one secret should show, in deviations, for an alarm within a few minutes.
_ENOUGH_REPLAY, _ENOUGH_MIMIC = 1.5, 1.2
_LEAST_GAIN = (0.002, 0.05)  # of a demand that is fully shown, and of a meter
_NUISANCE = 0.01  # what a probe counts for, as a share of the budget, even if it is free


def choose(
    candidates: Sequence[Candidate], claims: Ints, room: Floats, budget: float, suspects: Bools
) -> list[Candidate]:
    """Take the probe that shows most of the `suspects` for its cost, until none adds anything.

    Mimics come first, as nothing else can show them, and then replays. Together the probes cost
    at most `budget` an hour, and fit in the flows' `room`. One replaces any other whose lever has
    the same entry of `claims`.
    """
    if not candidates or not suspects.any():
        return []
    levers, costs, uses, replay, mimic = (
        np.array([getattr(each, name) for each in candidates])
        for name in ("lever", "cost", "use", "replay", "mimic")
    )
    mimics = -np.expm1(-((mimic[:, suspects] / _ENOUGH_MIMIC) ** 1.5))
    replays = np.minimum(replay[:, suspects] / _ENOUGH_REPLAY, 1.0) ** 2
    held, rivals = np.zeros(len(candidates), dtype=bool), claims[levers][:, None] == claims[levers]
    # In the second turn, what has been won against mimics counts for too much to be given up.
    turns = mimics, np.hstack([mimics / _LEAST_GAIN[0] * _LEAST_GAIN[1], replays])
    for shown, least in zip(turns, _LEAST_GAIN, strict=True):
        while True:
            kept = ~rivals[:, held]  # candidates by those that are held
            others = (kept[:, :, None] * shown[held]).max(axis=1, initial=0.0)
            gain = (
                np.maximum(others, shown).sum(axis=1) - shown[held].max(axis=0, initial=0.0).sum()
            )
            cost, used = costs + kept @ costs[held], uses + np.tensordot(kept, uses[held], axes=1)
            possible = (gain > least) & (cost <= budget) & (used <= room + 1e-9).all(axis=(1, 2))
            if not possible.any():
                break
            dearer = np.maximum(cost - costs[held].sum(), 0.0) + _NUISANCE * budget
            best = np.where(possible, gain / np.maximum(dearer, 1e-9), 0.0).argmax()
            held &= ~rivals[best]
            held[best] = True
    return [each for each, chosen in zip(candidates, held, strict=True) if chosen]
