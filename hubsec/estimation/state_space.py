"""The linear state-space model that holds during one dispatch step."""

from dataclasses import dataclass

import numpy as np

from hubsec.support import Floats


@dataclass(frozen=True, eq=False)
class Regime:
    """True readings are `offset + observe @ state`. The state's last entries are store levels.

    Each sample the state is multiplied by `decay` and gets noise of covariance `noise`; the
    levels also gain `inflow @ state + drive`, and stay between 0 and `capacity`. With no
    history the state has `mean` and `spread`. Each row of `events` is a direction in which it
    may harmlessly jump. All of this follows from the case and the schedule, so an operator has it.
    """

    offset: Floats
    observe: Floats
    decay: Floats
    noise: Floats
    inflow: Floats
    drive: Floats
    capacity: Floats
    mean: Floats
    spread: Floats
    events: Floats

    def transition(self) -> Floats:
        matrix = np.diag(self.decay)
        matrix[len(matrix) - len(self.drive) :] += self.inflow
        return matrix
