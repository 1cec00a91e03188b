"""Kalman gains for one regime. They do not depend on the readings, so they are computed once."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hubsec.estimation.state_space import StateSpace
from hubsec.optimize.decompositions import eigh
from hubsec.optimize.lanes import padded_rows
from hubsec.optimize.packed import Packed, packed
from hubsec.support import Floats, Ints

# Rounding leaves such traces between carriers that are not coupled.
_NEGLIGIBLE = 1e-9


class Gains(NamedTuple):
    """For innovations divided by their deviation. Matrices multiply row vectors.

    Rows that the filter loads as lanes are padded.
    All that follow `ages` have an entry for each age, in samples, from which that entry holds.
    """

    offset: Floats
    noise: float  # of a meter, as a share of its reading
    noise_floor: Floats
    decay: Floats
    observation: Packed  # H
    inflow: Packed
    drive: Floats
    capacity: Floats
    jumps: Floats  # the regime's events
    ages: Ints
    model_variance: Floats  # the part of each innovation's variance that is not meter noise
    whiten: Packed  # the symmetric inverse root of the innovations' correlation
    gain: Packed  # from whitened innovations to the state
    direct: Packed  # from scaled innovations to the state: `whiten`, and then `gain`
    along: Packed  # from whitened innovations to their size in each event's direction
    directions: Floats  # whitened unit vectors: a bias on each meter, then each harmless event
    lengths: Floats  # what was divided out of them
    noise_share: Floats  # of what each meter alone adds to the others, the share that is its noise

    @property
    def nbytes(self) -> int:
        return sum(getattr(part, "nbytes", 0) for part in self)


def gains(
    regime: StateSpace, deviation: Floats, noise: tuple[float, Floats], ladder: Mapping[int, Floats]
) -> Gains:
    """The gains for a `ladder` of predicted state covariances P, by age.

    The Kalman gain is K = P H' S^-1, where S = H P H' + R is the innovations' covariance and R
    holds the meters' variances. With D the root of S's diagonal, and W the inverse root of the
    correlation D^-1 S D^-1, that is K = (P H' D^-1 W) W D^-1: scale, `whiten`, and then `gain`.
    """
    meters = len(deviation)
    cross = np.array(list(ladder.values())) @ regime.observation.T  # P H'
    explained = regime.observation @ cross  # H P H'
    model_variance = np.maximum(np.diagonal(explained, axis1=1, axis2=2), 0.0)
    total = np.sqrt(model_variance + deviation**2)[:, None]  # D
    values, vectors = eigh((explained + np.diag(deviation**2)) / (total * total.mT))
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-14))[:, None]) @ vectors.mT
    directions = np.hstack([whiten, (regime.events @ regime.observation.T / total) @ whiten])
    lengths = np.linalg.norm(directions, axis=2)
    unit = directions / np.where(lengths > 1e-6, lengths, np.inf)[..., None]
    gain = whiten @ (cross / total).mT
    return Gains(
        offset=padded_rows(regime.offset),
        noise=float(noise[0]),
        noise_floor=padded_rows(noise[1], fill=1.0),  # so that no lane divides 0 by 0
        decay=padded_rows(regime.decay),
        observation=packed(regime.observation.T[None]),
        inflow=packed(regime.inflow.T[None]),
        drive=regime.drive.copy(),
        capacity=regime.capacity.copy(),
        jumps=regime.events.copy(),
        ages=np.array(list(ladder)),
        model_variance=padded_rows(model_variance),
        whiten=packed(whiten, _NEGLIGIBLE),
        gain=packed(gain, _NEGLIGIBLE),
        direct=packed(whiten @ gain, _NEGLIGIBLE),
        along=packed(unit[:, meters:].mT, _NEGLIGIBLE),
        directions=padded_rows(unit),
        lengths=lengths,
        noise_share=(lengths[:, :meters] * deviation / total[:, 0]) ** 2,
    )
