"""Where the detection environments get their episodes."""

from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from hubsec.detectors.evidence import FEATURES
from hubsec.detectors.leaders import INPUTS, LIMIT, Leaders
from hubsec.detectors.training import Examples, Training
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.envs.observation import SCALE, View
from hubsec.errors import InputError

Source: TypeAlias = EnvironmentLike | Training | Examples

CONTINUE, STOP = 0, 1
_NEAR = 8


def first_sample(onset: Any, draw: Any, length: int) -> Any:
    """Where an episode begins, given a uniform `draw`: half at 0, half around the onset.

    Late onsets alone teach an agent too little about attacks, and immediate ones alone make it
    forget the cost of a false stop.
    """
    near = onset + np.floor((4 * draw - 3) * _NEAR).astype(np.int64)
    return np.where(draw < 0.5, 0, np.clip(near, 0, length - 2))


def _within(value: Any, kind: type, low: float, high: float) -> bool:
    return isinstance(value, kind) and bool(low <= value <= high)  # type: ignore[operator]


class Episodes:
    """The episodes and the space that the plain and the vectorised environment share."""

    def __init__(
        self, source: Source, view: View, delay_cost: float, horizon: int, jitter: float = 0.0
    ) -> None:
        if not _within(delay_cost, Real, 1e-300, 1e300) or not _within(horizon, Integral, 4, 1e6):
            raise InputError("delay_cost must be above 0, and horizon from 4 to 1,000,000 samples")
        if not _within(jitter, Real, 0, 1):
            raise InputError(f"jitter is {jitter!r}, but must be from 0 to 1")
        self.delay_cost, self.length, self.space = float(delay_cost), int(horizon), view.space()
        self._view, self._jitter, self._by_meter = view, jitter, view.observation == "meters"
        if isinstance(source, Examples):
            if source.features.shape[2] != len(INPUTS if self._by_meter else FEATURES):
                raise InputError(
                    "the bank of episodes is for the other version: Detection-v0 takes a "
                    "training's `examples`, and Detection-v1 its `hard_examples`"
                )
            self._seen, self._onsets = view.encode(source.features), source.onsets
            self._training, self.length = None, source.features.shape[1]
        elif isinstance(source, Training):
            self._training = source
        else:
            self._training = load_environment(source).training()

    def draw(self, rng: np.random.Generator) -> tuple[Any, int, int]:
        """Return an episode's observations, its onset, and its first sample."""
        which, where = rng.random(2)
        if self._training:
            leaders = Leaders.of(self._training.model) if self._by_meter else None
            own = np.random.default_rng(rng.integers(2**63))
            inputs, onset = self._training.episode(own, self.length, leaders)
            seen = self._view.encode(inputs)
        else:
            index = int(which * len(self._onsets))
            seen, onset = self._seen[index], int(self._onsets[index])
        if self._jitter:
            gains = 1 + self._jitter * rng.standard_normal(seen.shape[1], np.float32)
            seen = np.maximum(np.minimum(seen * gains, LIMIT / SCALE), -LIMIT / SCALE)
        if self._by_meter and not self._training:  # these are cut to their telling rows already
            return seen, onset, 0
        return seen, onset, int(first_sample(onset, where, self.length))
