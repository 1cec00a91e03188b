"""Plants: what is really flowing at each sample. Detectors never see this."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hubsec.errors import InputError
from hubsec.estimation.estimator import Estimator
from hubsec.estimation.sparse.estimator import SparseEstimator
from hubsec.estimation.sparse.state_space import SparseStateSpace
from hubsec.estimation.state_space import StateSpace
from hubsec.support import Floats
from hubsec.system.clock import Clock
from hubsec.system.meters import Meters
from hubsec.system.stream import Stream


class Plant(ABC):
    """A source of meter readings, with the model of them that an operator would have."""

    meters: Meters
    clock: Clock
    unseen = 0  # the first sample that is no part of a history given to detectors

    @property
    def channels(self) -> tuple[str, ...]:
        """The columns of its readings, which begin with the meters."""
        return self.meters.names

    @property
    @abstractmethod
    def regimes(self) -> list[StateSpace]:
        """The operator's model of the readings in each dispatch step."""

    @abstractmethod
    def truth(self, first: int, count: int, rng: np.random.Generator) -> Floats:
        """What perfect meters would read over `count` samples from sample `first`."""

    def answer(self, first: int, shares: Floats) -> Floats:
        """What the meters would read more, from sample `first` on, if demands were higher.

        `shares` is samples by meters, and counts for the demands' meters alone.
        """
        raise InputError("it needs a plant whose units answer a change in demand")

    def estimator(self) -> Estimator:
        """The Kalman filter of an operator who knows the schedule and the plant's equations."""
        meters, regimes = self.meters, self.regimes
        kind = SparseEstimator if isinstance(regimes[0], SparseStateSpace) else Estimator
        return kind(meters.names, self.clock, regimes, (meters.share, meters.floor))

    def stream(self, first: int, values: Floats) -> Stream:
        return Stream(self.clock.times(first, len(values)), self.channels, values)

    def readings(self, first: int, count: int, rng: np.random.Generator) -> Floats:
        """What the honest meters report."""
        return self.meters.read(self.truth(first, count, rng), rng)

    def reading_pieces(self, first: int, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        """The same readings in consecutive pieces, so that a long run need not be held at once."""
        yield self.readings(first, count, rng)
