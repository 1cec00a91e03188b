"""Preambles, from which a peer learns who its consensus was with (Eq. 20-25, 28-30).

Peer i starts with column i of a random matrix. If the consensus ran rightly on an island, it
ends with the mean of the members' columns, and no other set of columns has that mean.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from hubsec.optimize.decompositions import pseudo_inverse
from hubsec.support import Bools, Floats

_TOLERANCE = 1e-6  # of the sum of the members' columns; it also bounds the error in MW totals


class Preambles:
    """`length` below the number of peers compresses them, which suits runs of adjacent peers."""

    def __init__(self, peers: int, length: int | None, rng: np.random.Generator) -> None:
        self.columns = rng.standard_normal((peers, length or peers))
        self._inverse = pseudo_inverse(self.columns.T)

    def fits(self, members: Bools, heard: Floats) -> Bools:
        """Eq. 25, for each row: whether it is the mean of these members' columns."""
        missed = heard * members.sum() - self.columns[members].sum(axis=0)
        return np.asarray(np.abs(missed).max(axis=-1) < _TOLERANCE)

    def _least_variation(self, heard: Floats) -> Floats | None:
        """Eq. 28-30: the shares x >= 0 with sum 1 and the least sum of |x[i] - x[i-1]|."""
        peers = len(self.columns)
        same = sparse.eye_array(peers)
        change = same - sparse.eye_array(peers, k=1) - sparse.eye_array(peers, k=1 - peers)
        measured = np.vstack([self.columns.T, np.ones(peers)])
        found = linprog(
            np.repeat([0.0, 1.0, 1.0], peers),
            A_eq=sparse.block_array([[measured, None, None], [change, -same, same]]),
            b_eq=np.concatenate([heard * peers, [peers], np.zeros(peers)]),
        )
        return None if found.status else found.x[:peers]

    def recover(self, heard: Floats) -> Bools | None:
        """The members, or None if no answer passes the check."""
        everyone = np.ones(len(self.columns), dtype=bool)
        if self.fits(everyone, heard):
            return everyone
        full = len(heard) == len(everyone)
        shares = self._inverse @ heard if full else self._least_variation(heard)
        if shares is None:
            return None
        members = shares > shares.max() / 2
        return members if members.any() and self.fits(members, heard) else None

    def identify(self, heard: Floats) -> list[Bools | None]:
        """What each peer concludes from its own row. Equal rows are worked out once."""
        found: list[Bools | None] = [None] * len(heard)
        left = np.ones(len(heard), dtype=bool)
        while left.any():
            row = heard[left.argmax()]
            alike, members = left & (np.abs(heard - row).max(axis=1) < 1e-5), self.recover(row)
            if members is not None:
                for peer in np.flatnonzero(alike & members & self.fits(members, heard)):
                    found[peer] = members
            left &= ~alike
        return found
