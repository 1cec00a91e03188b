"""The Kalman update of a large plant, as a weighted least-squares problem with sparse factors.

The predicted state's covariance is taken as `diag(P) + U K U'` given the balance `B x = 0`, where
U are the regime's modes. With innovations e and readout H in noise deviations, and no modes,

    V = 1 / (1 / P + diag(H' H))                  since each meter reads one flow
    change = V g - V B' (B V B')^-1 B V g         for g = H' e

and the modes are added by Woodbury's identity. What the update leaves, `e - H change`, is `S^-1 e`
for the innovations' covariance S. Divided by the root of S^-1's diagonal, it is the normalised
residual of bad-data analysis.

Each flow's P follows a scalar Riccati equation, `P <- a^2 P / (1 + j P) + Q`, in which j is the
information that all meters together give on that flow. K follows the matrix one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hubsec.estimation.sparse.state_space import SparseStateSpace
from hubsec.optimize.sparse import Entries, Factor, least_change, own_reactions
from hubsec.support import Floats, Ints

# After a start or a new schedule the gain changes fast, then ever more slowly. It is worked out
# at these ages, in samples, and held in between.
AGES = np.array([0, 1, 2, 4, 8, 16, 32, 64, 128])

_UNBOUNDED = 100.0  # a line's prior variance, against that of all other flows together
_ROUNDING = 1e-13  # of a balance row's variance; lets a factorisation pass dependent rows
_MOST_WIDENING = 4.0


class Covariance(NamedTuple):
    """The predicted covariance, in the symbols of this module."""

    own: Floats  # P
    modes: Floats  # K


class PackedModel(NamedTuple):
    """A regime, as the compiled loop takes it."""

    offset: Floats
    states: Ints  # the one that each meter reads
    ratios: Floats  # from that state to the reading
    deviation: Floats  # each meter's noise on schedule
    decay: Floats
    inflow: Entries
    drive: Floats
    capacity: Floats
    events: Entries
    weight: Floats
    regulation: Factor

    @classmethod
    def of(cls, regime: SparseStateSpace, deviation: Floats) -> "PackedModel":
        observe = sparse.coo_array(regime.observation)
        states, ratios = np.zeros(len(deviation), dtype=np.uint32), np.zeros(len(deviation))
        states[observe.row], ratios[observe.row] = observe.col, observe.data
        return cls(
            regime.offset,
            states,
            ratios,
            deviation,
            regime.decay,
            Entries.of(regime.inflow),
            regime.drive,
            regime.capacity,
            Entries.of(regime.events),
            regime.weight,
            Factor.of(regime.balance, regime.weight, regime.slack),
        )


class Gain(NamedTuple):
    """The update at one age. The last two have a row for each mode."""

    readout: Floats  # each meter's entry of H
    variance: Floats  # V
    factor: Factor  # of B V B'
    noise_share: Floats  # S^-1's diagonal: how much of a meter's own error stays in its residual
    inverse_lengths: Floats  # 1 / sqrt(d' S^-1 d) for each cause d: the meters, then the events
    mode_weights: Floats  # from innovations to the change in each mode
    mode_changes: Floats  # what each adds to the change in the state


def _given_balance(regime: SparseStateSpace, variance: Floats) -> tuple[Factor, Floats, Floats]:
    """For independent flows: the factor, its slack, and their variances given the balance."""
    slack = regime.imbalance + _ROUNDING * (regime.balance.power(2) @ variance)
    slack[slack == 0] = 1.0  # a row in which nothing can move
    factor = Factor.of(regime.balance, variance, slack)
    left = 1 - variance * own_reactions(factor, len(variance))
    return factor, slack, variance * np.clip(left, _ROUNDING, 1.0)


def _with_lines(regime: SparseStateSpace, own: Floats) -> Floats:
    flows = len(own) - len(regime.drive)
    return own + regime.lines * _UNBOUNDED * (own[:flows].sum() + regime.imbalance.sum())


def _widened(regime: SparseStateSpace, own: Floats) -> Floats:
    """The balance narrows a prior, by half for a demand with one source. This makes up for it."""
    narrowed = _given_balance(regime, _with_lines(regime, own))[2]
    return own * np.clip(own / np.where(own > 0, narrowed, 1.0), 1.0, _MOST_WIDENING)


def _information(regime: SparseStateSpace, metered: Floats) -> Floats:
    """What one sample of all meters tells of each flow, beyond what the balance does.

    A line's meter tells much of a demand if the demands beside it are known. But they drift too,
    so it is reckoned with each of them anywhere in its usual spread.
    """
    prior = _with_lines(regime, regime.initial_covariance)
    moving = regime.initial_covariance > 0
    information = metered.copy()
    before = _given_balance(regime, prior)[2][moving]
    after = _given_balance(regime, prior / (1 + prior * metered))[2][moving]
    information[moving] = np.maximum(1 / after - 1 / before, metered[moving])
    return information


def ladder(
    regime: SparseStateSpace, model: PackedModel, start: Covariance
) -> tuple[list[Gain], Covariance]:
    """The gain at each of `AGES`, and the covariance at the last.

    The events' entries of `inverse_lengths` are left at 1, for `update.measure_events`.
    """
    readout, states, meters = model.ratios / model.deviation, model.states, len(model.states)
    observe = sparse.diags_array(1 / model.deviation) @ regime.observation
    metered = observe.power(2).sum(axis=0)
    decay, identity = float(regime.decay[0]), np.eye(regime.modes.shape[1])
    (own, modes), gains = start, []
    information = _information(regime, metered)
    for samples in np.diff(AGES, append=AGES[-1]):
        prior = _with_lines(regime, _widened(regime, own))
        variance = prior / (1 + prior * metered)
        factor, slack, after = _given_balance(regime, variance)

        # The update without modes, of innovations that look like each mode.
        seen = observe @ regime.modes
        followed = variance[:, None] * (observe.T @ seen)
        followed += least_change(regime.balance, variance, slack)(regime.balance @ followed)
        left = seen - observe @ followed
        mode_information = seen.T @ left
        weights = left @ np.linalg.solve(identity + modes @ mode_information, modes)
        noise_share = 1 - readout**2 * after[states] - (weights * left).sum(axis=1)
        noise_share = np.maximum(noise_share, 1e-9)
        inverse_lengths = np.ones(meters + regime.events.shape[0])
        inverse_lengths[:meters] = noise_share**-0.5
        per_mode = (np.ascontiguousarray(m.T) for m in (weights, regime.modes - followed))
        gains.append(Gain(readout, variance, factor, noise_share, inverse_lengths, *per_mode))

        for _ in range(samples):
            own = regime.decay**2 * own / (1 + information * own) + regime.process_noise
            modes = np.linalg.solve(identity + modes @ mode_information, modes)
            modes = decay**2 * modes + (1 - decay**2) * identity
    return gains, Covariance(own, modes)
