"""Average consensus on a graph (Eq. 13-15, 26, 27), and the time that it takes.

    state <- (identity - step_size * Laplacian) @ state

Each row of `state` is one peer's, and an iteration mixes it with its neighbours' rows alone.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from hubsec.support import Floats, Ints

ACCURACY = 1e-4  # the spread after the iterations of Eq. 26, as a share of the first
_BITS = 64
_FEW = 16


@dataclass(frozen=True)
class PeerGraph:
    """Who talks to whom. A link is a pair of peers' positions, the lower first."""

    peers: int
    links: frozenset[tuple[int, int]]

    @classmethod
    def ring(cls, peers: int) -> "PeerGraph":
        return cls(peers, frozenset([*((k, k + 1) for k in range(peers - 1)), (0, peers - 1)]))

    def without(
        self, peers: Iterable[int] = (), links: Iterable[tuple[int, int]] = ()
    ) -> "PeerGraph":
        silent = set(peers)
        return PeerGraph(
            self.peers, frozenset(k for k in self.links - set(links) if not silent & {*k})
        )

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        ends = np.array(sorted(self.links), dtype=int).reshape(-1, 2).T
        one_way = sparse.coo_array((np.ones(len(self.links)), tuple(ends)), (self.peers,) * 2)
        return sparse.csr_array(laplacian(one_way + one_way.T))

    @cached_property
    def islands(self) -> Ints:
        """Each peer's island, from 0. Peers do not know this; it serves to judge them."""
        return np.asarray(connected_components(self.laplacian)[1])

    @cached_property
    def _spectrum(self) -> Floats:
        return np.linalg.eigvalsh(self.laplacian.toarray())

    @property
    def step_size(self) -> float:
        """The fastest for a connected graph. It also converges on any part of it (Eq. 27)."""
        return float(2 / (self._spectrum[-1] + self._spectrum[1]))

    @property
    def iterations(self) -> int:
        """Eq. 26."""
        rate = max(1 - self.step_size * self._spectrum[1], 1e-12)
        return math.ceil(math.log(ACCURACY) / math.log(rate))


@lru_cache(maxsize=32)
def _iterated(graph: PeerGraph, step_size: float, count: int) -> Floats:
    once = sparse.eye_array(graph.peers, format="csr") - step_size * graph.laplacian
    return np.linalg.matrix_power(once.toarray(), count)  # its powers fill in


def mix(graph: PeerGraph, step_size: float, state: Floats, count: int) -> Floats:
    """The state after `count` iterations. Many are taken at once, by squaring the update."""
    if count > _FEW:
        return _iterated(graph, step_size, count) @ state
    for _ in range(count):
        state = state - step_size * (graph.laplacian @ state)
    return state


def breaks_rule(graph: PeerGraph, step_size: float, before: Floats, after: Floats) -> list[int]:
    """The peers whose update is not Eq. 13, as a neighbour who hears its inputs can tell.

    That cannot see a false first value, nor a liar whose neighbours all cover for it.
    """
    missed = np.abs(after - mix(graph, step_size, before, 1)).max(axis=1)
    return np.flatnonzero(missed > 1e-9).tolist()


def iteration_s(values: float, bandwidth_mbps: float) -> float:
    """The time to send one message of so many double-precision values."""
    return values * _BITS / (bandwidth_mbps * 1e6)


def under_jamming(
    needed_s: float, limit_s: float, share: float, burst_s: float, rng: np.random.Generator
) -> tuple[float, float]:
    """The clear seconds gained, and the seconds passed, until `needed_s` are or time is up.

    Jammed and clear spells alternate, with exponential lengths.
    """
    clear = passed = 0.0
    jammed = rng.random() < share
    while clear < needed_s and passed < limit_s:
        mean = burst_s if jammed else burst_s * (1 - share) / share
        spell = min(rng.exponential(mean), limit_s - passed)
        if not jammed and clear + spell >= needed_s:
            return needed_s, passed + needed_s - clear
        if not jammed:
            clear += spell
        passed, jammed = passed + spell, not jammed
    return clear, passed
