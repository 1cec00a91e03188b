"""The operator's linear model of a plant at an operating point: dense, or sparse if it is large.

No linear model follows a unit that moves one way only. Its moves are taken for a drift of its own,
so quick that it can make any of them in one sample. Of a joined pair of generators, that leaves
the sum to be predicted.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from hubsec.estimation.sparse.state_space import SparseStateSpace
from hubsec.estimation.state_space import StateSpace
from hubsec.optimize.sparse import Matrix
from hubsec.simulation.disturbance import Disturbance
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.wiring import Wiring
from hubsec.support import Floats

_LEVEL_SPREAD = 0.05  # how far from plan an unseen level may be, as a share of capacity
_LEVEL_NOISE = 1e-5  # per sample; lets the estimate follow a store that overflows


class LevelDynamics(NamedTuple):
    """Each sample, a level becomes `keep * level + per_flow * net discharge`."""

    levels: Floats
    keep: Floats
    per_flow: Floats
    capacity: Floats


def _halved(point: OperatingPoint) -> tuple[Floats, list[float]]:
    """The flows' centre with each joined pair sharing its sum, and half of each pair's range."""
    centre, halves = point.centre.copy(), []
    for buyer, seller in point.joined:
        centre[[buyer, seller]] = centre[buyer] / 2
        halves.append((point.upper[buyer] - point.lower[buyer]) / 2)
    return centre, halves


def dense_regime(
    wiring: Wiring, disturbance: Disturbance, point: OperatingPoint, storage: LevelDynamics
) -> StateSpace:
    """The state is each demand's and unit's relative deviation, then the levels."""
    drifts, stores, covariance = len(disturbance.own), len(storage.levels), disturbance.covariance
    noise = covariance * (1 - disturbance.decay**2)
    per_sample = np.maximum(np.sqrt(np.diag(noise)), 1e-12)
    (centre, halves), response = _halved(point), point.response.copy()
    if point.backup:
        response += point.backup.moves()[:, :drifts] / per_sample
    for (buyer, seller), half in zip(point.joined, halves, strict=True):
        response[[buyer, seller]] = response[buyer] / 2
        response[[buyer, seller], seller] += np.array([half, -half]) / per_sample[seller]
    response = block_diag(response, np.eye(stores)).reshape(-1, drifts + stores)

    def beside(of_drifts: Floats, share: float) -> Floats:
        joined = np.diag(np.append(np.zeros(drifts), (share * storage.capacity) ** 2))
        joined[:drifts, :drifts] = of_drifts
        return joined

    return StateSpace(
        offset=np.append(centre, np.zeros(stores))[wiring.metered] * point.ratios,
        observation=response[wiring.metered] * point.ratios[:, None],
        decay=np.append(np.full(drifts, disturbance.decay), storage.keep),
        process_noise=beside(noise, _LEVEL_NOISE),
        inflow=storage.per_flow[:, None] * response[wiring.stores],
        drive=storage.per_flow * point.centre[wiring.stores],
        capacity=storage.capacity,
        mean=np.append(np.zeros(drifts), storage.levels),
        initial_covariance=beside(covariance, _LEVEL_SPREAD),
        events=np.pad(disturbance.events.toarray(), ((0, 0), (0, stores))),
    )


def sparse_regime(
    wiring: Wiring, disturbance: Disturbance, point: OperatingPoint, storage: LevelDynamics
) -> SparseStateSpace:
    """The state is each flow's departure from its centre, then the levels."""
    rule, stores, meters = point.participation, len(storage.levels), len(wiring.metered)
    states, (centre, halves) = wiring.size + stores, _halved(point)

    def padded(values: Floats) -> Floats:
        return np.append(values, np.zeros(states - len(values)))

    def widened(matrix: Matrix) -> Matrix:
        zeros = sparse.csr_array((matrix.shape[0], states - matrix.shape[1]))
        return sparse.hstack([matrix, zeros], format="csr")

    # Besides its common drift, each group's own drifts add up to a total that the units follow.
    pushed = disturbance.groups * (rule.push * disturbance.own)[:, None]
    totals = pushed * disturbance.own[:, None] / np.maximum(np.linalg.norm(pushed, axis=0), 1e-300)
    drifts = np.hstack([disturbance.common, totals, np.zeros((len(totals), int(not totals.size)))])
    modes = np.pad(rule.response @ drifts, ((0, stores), (0, 0)))

    lines, quick = np.zeros(states), padded(point.backup.most if point.backup else np.zeros(0))
    lines[wiring.lines] = 1.0
    for pair, half in zip(point.joined, halves, strict=True):
        quick[list(pair)] += half
    drifting = padded(disturbance.own_effects(rule.response)[0]) * (1 - lines)
    spread, noise = drifting + quick**2, drifting * (1 - disturbance.decay**2) + quick**2
    spread[wiring.size :] = (_LEVEL_SPREAD * storage.capacity) ** 2
    noise[wiring.size :] = (_LEVEL_NOISE * storage.capacity) ** 2
    noise[wiring.size :] += storage.per_flow**2 * spread[wiring.stores]
    return SparseStateSpace(
        offset=padded(centre)[wiring.metered] * point.ratios,
        observation=sparse.csr_array(
            (point.ratios, (np.arange(meters), wiring.metered)), shape=(meters, states)
        ),
        decay=np.append(np.full(wiring.size, disturbance.decay), storage.keep),
        process_noise=noise,
        inflow=sparse.diags_array(storage.per_flow).tocsr()
        @ sparse.eye_array(states, format="csr")[wiring.stores],
        drive=storage.per_flow * point.centre[wiring.stores],
        capacity=storage.capacity,
        mean=np.append(np.zeros(wiring.size), storage.levels),
        initial_covariance=spread,
        events=widened(disturbance.events @ sparse.diags_array(rule.push)),
        balance=widened(point.balance),
        imbalance=disturbance.own_effects(rule.imbalance)[0],
        lines=lines,
        modes=modes,
        weight=padded(rule.weight),
        slack=rule.slack,
        push=padded(rule.push * disturbance.groups.any(axis=1)),
    )
