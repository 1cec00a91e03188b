"""Kalman gains for one regime. They do not depend on the readings, so they are computed once."""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.regime import Regime
from hubsec.support import Floats

# After a start or a new schedule the gain changes fast, then ever more slowly. It is exact at
# these ages, in samples, and held in between.
AGES = np.array([0, 1, 2, 3, 5, 8, 12, 18, 28, 44, 70, 128])


class Gains(NamedTuple):
    """For innovations divided by their deviation. Matrices multiply row vectors.

    All but the first two have one entry for each of `AGES`.
    """

    observe: Floats
    inflow: Floats
    model_variance: Floats  # the part of each innovation's variance that is not meter noise
    whiten: Floats  # the symmetric inverse root of the innovations' correlation
    gain: Floats  # from whitened innovations to the state
    along: Floats  # from whitened innovations to their size in each event's direction
    directions: Floats  # whitened unit vectors: a bias on each meter, then each harmless event
    lengths: Floats  # what was divided out of them
    noise_share: Floats  # of what each meter alone adds to the others, the share that is its noise


def covariances(regime: Regime, deviation: Floats, start: Floats) -> list[Floats]:
    """The predicted state covariance at each of `AGES`, by the Riccati recursion."""
    scaled = regime.observe / deviation[:, None]
    information, transition, identity = scaled.T @ scaled, regime.transition(), np.eye(len(start))
    found, predicted = [], start
    for age in range(AGES[-1] + 1):
        if age in AGES:
            found.append(predicted)
        updated = np.linalg.solve(identity + predicted @ information, predicted)
        predicted = transition @ updated @ transition.T + regime.noise
        predicted = (predicted + predicted.T) / 2
    return found


def gains(regime: Regime, deviation: Floats, predicted: list[Floats]) -> Gains:
    rungs = []
    for covariance in predicted:
        cross = covariance @ regime.observe.T
        explained = regime.observe @ cross
        model_variance = np.maximum(np.diag(explained), 0.0)
        total = np.sqrt(model_variance + deviation**2)
        values, vectors = np.linalg.eigh(
            (explained + np.diag(deviation**2)) / np.outer(total, total)
        )
        whiten = (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T
        directions = np.vstack([whiten, (regime.events @ regime.observe.T / total) @ whiten])
        lengths = np.linalg.norm(directions, axis=1)
        unit = directions / np.where(lengths > 1e-6, lengths, np.inf)[:, None]
        matrices = whiten, whiten @ (cross / total).T, unit[len(whiten) :].T
        rungs.append(
            (
                model_variance,
                *map(_single, matrices),
                unit,
                lengths,
                (lengths[: len(total)] * deviation / total) ** 2,
            )
        )
    stacked = (np.array(each, order="C") for each in zip(*rungs, strict=True))
    return Gains(_single(regime.observe.T), _single(regime.inflow.T), *stacked)


def _single(matrix: Floats) -> Floats:
    # Numbers too small for single precision would slow every product down.
    return np.ascontiguousarray(np.where(np.abs(matrix) > 1e-20, matrix, 0.0), dtype=np.float32)
