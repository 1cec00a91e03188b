"""One time step's rounds of scheduling, consensus and correction (Fig. 6, Eq. 16-19).

Each round can only lower an exchange, so the rounds converge.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hubsec.planning.sharing.channel import Channel
from hubsec.planning.sharing.peer import Scheduler
from hubsec.planning.sharing.preamble import Preambles
from hubsec.support import Bools, Floats, Ints

FALLBACK = "not converged, stands alone"
BALANCED_MW = 1e-4  # summed over the window
_STALLED = 0.02  # rounds end if the imbalance changes by less than this share in two of them
_MOST_RESTARTS = 4


def corrected(plans: Floats, priority: Ints, totals: Floats) -> Floats:
    """Eq. 16-19 in closed form: offers go to requests in order of priority, pro rata within one.

    `plans` is peers by (import, export) by steps. `totals` is what each peer takes to be asked
    for at each priority, highest first, and lastly offered.
    """
    totals, peers = np.maximum(totals, 0.0), np.arange(len(plans))
    asked, offered = totals[:, :-1], totals[:, -1]
    left = np.maximum(offered[:, None] - (asked.cumsum(axis=1) - asked), 0.0)
    have = np.stack([left[peers, priority], asked.sum(axis=1)], axis=1)
    want = np.stack([asked[peers, priority], offered], axis=1)
    return np.asarray(plans * np.minimum(have / np.maximum(want, 1e-12), 1.0))


def messages(plans: Floats, priority: Ints) -> Floats:
    """Each peer's request in the row of its priority, and its offer in the last row."""
    sent = np.zeros((len(plans), priority.max() + 2, plans.shape[2]))
    sent[np.arange(len(plans)), priority], sent[:, -1] = plans[:, 0], plans[:, 1]
    return sent


@dataclass
class Negotiation:
    """Without `preambles` the peers take it that all of them were heard."""

    peers: Sequence[Scheduler]
    priority: Ints
    channel: Channel
    preambles: Preambles | None
    events: list[tuple[str, Bools]] = field(default_factory=list)
    _islands: set[tuple[bool, ...]] = field(default_factory=set)

    def _totals(self, plans: Floats, patience: Ints) -> tuple[Floats, Floats]:
        """Each peer's belief about the totals, and how many it counts in them: 0 if in doubt."""
        sent, count = messages(plans, self.priority), len(plans)
        state, width = sent.reshape(count, -1), sent[0].size
        if self.preambles:
            state = np.hstack([state, self.preambles.columns])
        heard = self.channel.average(state, slice(width - plans.shape[2], width), patience)
        sizes = np.full(count, float(count))
        if self.preambles:
            found = self.preambles.identify(heard[:, width:])
            self._islands = {tuple(m.tolist()) for m in found if m is not None and not m.all()}
            sizes = np.array([0.0 if members is None else members.sum() for members in found])
        sizes *= not self.channel.out_of_time
        return (heard[:, :width] * sizes[:, None]).reshape(sent.shape), sizes

    def _replan(self, plans: Floats, agreed: Floats, which: Bools) -> Floats:
        plans = plans.copy()
        for k in np.flatnonzero(which & (np.abs(agreed - plans).max(axis=(1, 2)) > 1e-9)).tolist():
            plans[k] = self.peers[k].plan(agreed[k])[0]
        return plans

    def _told_to_restart(self, doubt: Bools) -> tuple[Bools, Bools]:
        """Who hears of a doubt, and who of a liar. Both travel over the links that are left."""
        seen = self.channel.expose()
        heard = self.channel.flood(np.column_stack([doubt, seen]))
        of_liar = np.asarray(heard[:, 1:].any(axis=1))
        if seen.any():
            self.events.append(("liar excluded", np.asarray(seen.any(axis=0))))
        # A doubt that a lie has caused needs no more iterations.
        of_doubt = heard[:, 0] & ~of_liar
        if (doubt & of_doubt).any():
            self.events.append(("consensus rejected", doubt & of_doubt))
        return of_doubt, of_liar

    def _rounds(self) -> tuple[Floats, Bools]:
        """The last plans, and who reached balance. A peer that restarts goes back to its first."""
        first = plans = np.array([peer.plan()[0] for peer in self.peers])
        count, most = len(plans), self.channel.terms.max_rounds
        before, known = np.full((2, count), np.inf), np.full(count, np.nan)
        rounds, restarts = np.zeros((2, count), dtype=int)
        patience = np.ones(count, dtype=int)
        while True:
            totals, sizes = self._totals(plans, patience)
            doubt = (sizes == 0) | ((sizes != known) & ~np.isnan(known))
            again, rounds = np.zeros(count, dtype=bool), rounds + 1
            if self.preambles:
                of_doubt, of_liar = self._told_to_restart(doubt & (restarts < _MOST_RESTARTS))
                again = (of_doubt & (restarts < _MOST_RESTARTS)) | of_liar
                patience[again & of_doubt] *= 2  # an island mixes more slowly than the whole
            imbalance = np.abs(totals[:, :-1].sum(axis=1) - totals[:, -1]).sum(axis=1)
            balanced = (imbalance < BALANCED_MW) & ~doubt
            moving = (np.abs(imbalance - before) > _STALLED * imbalance).any(axis=0)
            active = ~balanced & ~doubt & moving & ~again & (rounds < most)
            if not (active | again).any():
                break
            plans = self._replan(plans, corrected(plans, self.priority, totals), active)
            before, known = np.array([before[1], imbalance]), sizes.astype(float)
            for k in np.flatnonzero(again & (plans != first).any(axis=(1, 2))).tolist():
                plans[k] = self.peers[k].plan()[0]
            before[:, again], known[again], rounds[again] = np.inf, np.nan, 0
            restarts += again
        self.events += [("island identified", np.array(each)) for each in sorted(self._islands)]
        return plans, balanced

    def run(self) -> None:
        """Leave each peer with its plan. One that reached no balance plans to stand alone."""
        plans, balanced = self._rounds()
        if not balanced.all():
            self.events.append((FALLBACK, ~balanced))
        self._settle(self._replan(plans, 0.0 * plans, ~balanced))

    def _settle(self, plans: Floats) -> None:
        """Cut the first step to what can flow in each island, whatever the peers believe."""
        islands = self.channel.graph.islands
        together = islands[:, None] == islands
        for _ in range(self.channel.terms.max_rounds):
            now, agreed = plans[:, :, :1], plans.copy()
            totals = np.tensordot(together, messages(now, self.priority), 1)
            wrong = np.abs(totals[:, :-1].sum(axis=1) - totals[:, -1])[:, 0] > BALANCED_MW / 100
            if not wrong.any():
                return
            agreed[:, :, :1] = corrected(now, self.priority, totals)
            plans = self._replan(plans, agreed, wrong)
        self._replan(plans, 0.0 * plans, np.ones(len(plans), dtype=bool))
