"""The peers' communication during one time step, under the threats of that step."""

from dataclasses import dataclass, field

import numpy as np

from hubsec.sharing.consensus import Graph, breaks_rule, iteration_s, mix, under_jamming
from hubsec.support import HOUR_S, Floats
from hubsec.system.sharing import Sharing, Threat


@dataclass
class Channel:
    """`graph` loses links as threats strike and peers are excluded. Time ends with the step."""

    terms: Sharing
    graph: Graph
    step_size: float
    iterations: int
    step_h: float
    threats: list[Threat]
    rng: np.random.Generator
    rounds: int = 0
    seconds: float = 0.0
    out_of_time: bool = False
    exposed: set[int] = field(default_factory=set)

    def _affordable(self, values: int) -> int:
        """How many of the iterations fit into what is left of the step."""
        each = iteration_s(values, self.terms.bandwidth_mbps)
        needed, left = self.iterations * each, max(self.step_h * HOUR_S - self.seconds, 0.0)
        clear = passed = min(needed, left)
        for jam in (threat for threat in self.threats if threat.kind == "intermittent"):
            gained, spent = under_jamming(needed, left, jam.jammed_share, jam.burst_s, self.rng)
            clear, passed = min(clear, gained), max(passed, spent)
        self.seconds += passed
        return int(clear / each + 1e-6)

    def average(self, state: Floats, offers: slice) -> Floats:
        """One consensus. `offers` are the columns that a liar falsifies."""
        self.rounds += 1
        count, done = self._affordable(state.shape[1]), 0
        self.out_of_time = not count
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
                heard = [peer for peer in peers if any(peer in link for link in self.graph.links)]
                state[heard, offers] += threat.lie_mw
                self.exposed |= set(breaks_rule(self.graph, self.step_size, before, state))
                done += 1
        return mix(self.graph, self.step_size, state, count - done)
