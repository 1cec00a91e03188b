"""The peers' communication during one time step, under the threats of that step."""

import math
from dataclasses import dataclass, field

import numpy as np

from hubsec.planning.sharing.consensus import (
    PeerGraph,
    breaks_rule,
    iteration_s,
    mix,
    under_jamming,
)
from hubsec.support import HOUR_S, Bools, Floats, Ints
from hubsec.system.sharing import Sharing, Threat


@dataclass
class Channel:
    """`graph` loses links as threats strike and as peers drop liars. Time ends with the step."""

    terms: Sharing
    graph: PeerGraph
    step_size: float
    iterations: int
    step_h: float
    threats: list[Threat]
    rng: np.random.Generator
    rounds: int = 0
    seconds: float = 0.0
    out_of_time: bool = False
    exposed: set[int] = field(default_factory=set)

    def _affordable(self, values: float, wanted: int) -> int:
        """How many of the `wanted` messages of so many values fit into what is left of the step."""
        each = iteration_s(values, self.terms.bandwidth_mbps)
        needed, left = wanted * each, max(self.step_h * HOUR_S - self.seconds, 0.0)
        clear = passed = min(needed, left)
        for jam in (threat for threat in self.threats if threat.kind == "intermittent"):
            gained, spent = under_jamming(needed, left, jam.jammed_share, jam.burst_s, self.rng)
            clear, passed = min(clear, gained), max(passed, spent)
        self.seconds += passed
        return int(clear / each + 1e-6)

    def flood(self, flags: Bools) -> Bools:
        """Pass flags, as peers by kinds, from neighbour to neighbour. Return who has each.

        No peer knows how far the farthest is, so it takes as many hops as the longest path could.
        """
        hops = self._affordable(math.ceil(flags.shape[1] / 64), self.graph.peers - 1)
        neighbours = abs(self.graph.laplacian)
        for _ in range(hops):
            if ((heard := flags | (neighbours @ flags > 0)) == flags).all():
                break
            flags = heard
        return flags

    def expose(self) -> Bools:
        """Peers by liars: who has seen whom break the rule. Each witness drops its own link."""
        seen = np.zeros((self.graph.peers,) * 2, dtype=bool)
        links = [link for link in self.graph.links if self.exposed & set(link)]
        for witness, liar in (pair for link in links for pair in (link, link[::-1])):
            seen[witness, liar] = liar in self.exposed
        self.graph, self.exposed = self.graph.without(links=links), set()
        return seen

    def average(self, state: Floats, offers: slice, patience: Ints) -> Floats:
        """One consensus. `offers` are the columns that a liar falsifies.

        Each peer reads its result after its `patience` times the usual iterations.
        """
        self.rounds += 1
        most = self._affordable(state.shape[1], self.iterations * int(patience.max()))
        counts, done = np.minimum(self.iterations * patience, most), 0
        count, self.out_of_time = int(counts.min()), not most
        striking = [t for t in self.threats if t.kind != "intermittent" and t.round <= self.rounds]
        for threat in sorted(striking, key=lambda each: each.iteration):
            peers = [self.terms.names.index(name) for name in threat.peers]
            until = max(min(threat.iteration, count), done)
            state, done = mix(self.graph, self.step_size, state, until - done), until
            if threat.kind != "lie":
                cut = self.terms.pairs(threat.links) if threat.links else ()
                self.graph = self.graph.without(peers, cut)
            elif done < count:
                before, state = state, mix(self.graph, self.step_size, state, 1)
                linked = [peer for peer in peers if any(peer in link for link in self.graph.links)]
                state[linked, offers] += threat.lie_mw
                self.exposed |= set(breaks_rule(self.graph, self.step_size, before, state))
                done += 1
        heard = np.empty_like(state)
        for own in np.unique(counts).tolist():
            heard[counts == own] = mix(self.graph, self.step_size, state, own - done)[counts == own]
        return heard
