"""How the filter's predicted covariance P develops during one regime.

One sample takes P to `Q + A P (I + G P)^-1 A'`, with the transition A, the process noise Q and the
meters' information G. Any number of samples does so too, with other A, G and Q. Those for twice as
many samples follow in one step (the doubling algorithm), so 128 samples cost as much as about 20.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.state_space import StateSpace
from hubsec.support import Floats

# After a start or a new schedule the gain changes fast, then ever more slowly. It is exact at
# these ages, in samples, and held in between.
AGES = (0, 1, 2, 3, 5, 8, 12, 18, 28, 44, 70, 128)
_FEWER_AGES = (0, 1, 3, 7, 15, 31, 63, 128)  # each a single leap from the one before


class _Leap(NamedTuple):
    """What some number of samples does to the predicted covariance."""

    transition: Floats
    information: Floats
    noise: Floats

    def applied(self, predicted: Floats) -> Floats:
        updated = np.linalg.solve(np.eye(len(predicted)) + predicted @ self.information, predicted)
        return _symmetric(self.transition @ updated @ self.transition.T + self.noise)

    def doubled(self) -> "_Leap":
        transition, information, noise = self
        coupling = np.eye(len(noise)) + noise @ information
        moved, kept = np.hsplit(np.linalg.solve(coupling, np.hstack([transition, noise])), 2)
        return _Leap(
            transition @ moved,
            _symmetric(information + transition.T @ information @ moved),
            _symmetric(noise + transition @ kept @ transition.T),
        )


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2


class Riccati:
    """The Riccati recursion of a regime whose meters have these noise deviations."""

    def __init__(self, regime: StateSpace, deviation: Floats) -> None:
        scaled = regime.observation / deviation[:, None]
        # Over 1, 2, 4 and so on up to 128 samples.
        self._leaps = [_Leap(regime.transition(), scaled.T @ scaled, regime.process_noise)]
        while 2 ** len(self._leaps) <= AGES[-1]:
            self._leaps.append(self._leaps[-1].doubled())

    def after(self, samples: int, predicted: Floats) -> Floats:
        """The predicted covariance so many samples later, up to 255."""
        for power, leap in enumerate(self._leaps):
            if samples >> power & 1:
                predicted = leap.applied(predicted)
        return predicted

    def settled(self, start: Floats) -> Floats:
        """The predicted covariance at the last of `AGES`."""
        return self.after(AGES[-1], start)

    def ladder(self, start: Floats, tolerance: float = 0.0) -> dict[int, Floats]:
        """The predicted covariance from each of `AGES` on.

        With a `tolerance` there are fewer. The settled one then takes over as soon as using it
        misjudges the variance of no sum of the next 128 samples' residuals by more than that share.
        """
        settled, information = self.settled(start), self._leaps[-1].information
        weight = np.linalg.solve(np.eye(len(start)) + information @ settled, information)
        found: dict[int, Floats] = {}
        predicted, reached = start, 0
        for age in (_FEWER_AGES if tolerance else AGES)[:-1]:
            predicted, reached = self.after(age - reached, predicted), age
            if tolerance and _spectral_bound((predicted - settled) @ weight) < tolerance:
                return found | {age: settled}
            found[age] = predicted
        return found | {AGES[-1]: settled}


def _spectral_bound(matrix: Floats) -> float:
    """A little more than the largest of a matrix's real eigenvalues, in size: their 8-norm."""
    fourth = np.linalg.matrix_power(matrix, 4)
    return float(abs(np.sum(fourth * fourth.T)) ** (1 / 8))
