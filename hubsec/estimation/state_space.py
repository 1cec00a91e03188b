"""The linear state-space model that holds during one dispatch step."""

from dataclasses import dataclass

import numpy as np

from hubsec.support import Floats

# What model files call these fields.
_STORED_AS = {"observation": "observe", "process_noise": "noise", "initial_covariance": "spread"}


def stored_name(field: str) -> str:
    return _STORED_AS.get(field, field)


@dataclass(frozen=True, eq=False)
class StateSpace:
    """How the plant moves and what its meters read, in one *regime*: a step of the schedule.

        x' = A x + drive + w        w ~ N(0, Q)
        z  = offset + H x + v       v is the meters' noise

    The state x is each flow's deviation from its schedule, and then the store levels. All of this
    follows from the case and the schedule, so an operator has it.
    """

    offset: Floats  # the readings on schedule
    observation: Floats  # H
    decay: Floats  # the diagonal of A
    process_noise: Floats  # Q
    inflow: Floats  # the rows that A has besides for the levels
    drive: Floats  # what the schedule adds to each level in a sample
    capacity: Floats  # the levels stay between 0 and this
    mean: Floats  # x0, the state of a run with no history
    initial_covariance: Floats  # P0
    events: Floats  # each row is a direction in which the state may harmlessly jump

    def transition(self) -> Floats:
        """A."""
        matrix = np.diag(self.decay)
        matrix[len(matrix) - len(self.drive) :] += self.inflow
        return matrix
