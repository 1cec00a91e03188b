"""What an agent in the detection environment sees."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from hubsec.detectors.evidence import FEATURES
from hubsec.errors import suggest
from hubsec.support import Floats, Ints
from hubsec.system.definition import Definition, Number


def _feature(name: str) -> str:
    if name not in FEATURES:
        raise ValueError(f"must name a feature; {suggest(name, FEATURES)}")
    return name


def _rising(levels: tuple[float, ...]) -> tuple[float, ...]:
    if not 1 <= len(levels) <= 7 or list(levels) != sorted(set(levels)):
        raise ValueError("must hold one to seven rising numbers")
    return levels


class Quantiser(Definition):
    """Cuts one feature at `levels`, and numbers the last `window` results as one state.

    The default feature is the paper's: each sample's squared residual, here in standard
    deviations. Three levels and a window of four give the 256 states of Kurt et al.
    """

    feature: Annotated[str, AfterValidator(_feature)] = "energy-1"
    levels: Annotated[tuple[Number, ...], AfterValidator(_rising)] = (2.0, 3.3, 4.6)
    window: Annotated[int, Field(strict=True, ge=1, le=6)] = 4

    @property
    def states(self) -> int:
        return int((len(self.levels) + 1) ** self.window)

    def encode(self, features: Floats, before: int = 0) -> Ints:
        """The state at each sample, which is the last axis but one, after the state `before`."""
        base = len(self.levels) + 1
        digits = np.searchsorted(self.levels, features[..., FEATURES.index(self.feature)])
        states, count = digits.astype(np.int64), digits.shape[-1]
        for back in range(1, min(self.window, count + 1)):
            states[..., back:] += digits[..., : count - back] * base**back
            states[..., back - 1] += before * base**back % self.states
        return states
