"""From an agent's choice between stopping and continuing to a score that a budget can cut."""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from hubsec.support import Floats

Preference: TypeAlias = Callable[[Floats], Floats]
"""For rows of observations, how much the agent prefers stopping. It stops above 0."""

_SCALES = np.linspace(0.1, 1.1, 11)
_LOUD = 1.2  # an observation, which is 4.8 standard deviations


def first_stop(prefers: Preference, seen: Floats, scales: Floats) -> Floats:
    """For each row, the least of the rising `scales` at which the agent stops, or infinity.

    It is interpolated between them. At the first, the agent is taken to continue.
    """
    found, rows = np.full(len(seen), np.inf), np.arange(len(seen))
    before = np.full(len(seen), -1.0)
    for smaller, scale in pairwise(scales):
        if not len(rows):
            break
        now = prefers(seen[rows] * scale)
        stops = now > 0
        share = before[stops] / (before[stops] - now[stops])
        found[rows[stops]] = smaller + (scale - smaller) * share
        rows, before = rows[~stops], now[~stops]
    return found


def margin(prefers: Preference, seen: Floats) -> Floats:
    """How far the evidence could shrink before the agent would wait.

    That is 1 on its own boundary, and 2 where half of the evidence would still make it stop.
    Rows that would not make it stop even at the largest scale have a margin of 0.
    """
    scores = np.zeros(len(seen))
    rows = np.flatnonzero((prefers(seen * _SCALES[-1]) > 0) | (seen.max(axis=1) > _LOUD))
    scores[rows] = 1 / first_stop(prefers, seen[rows], _SCALES)
    return scores
