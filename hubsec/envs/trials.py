"""How an environment's trials are timed."""

from typing import Annotated

import numpy as np
from pydantic import Field

from hubsec.system.definition import Count, Definition, Positive

Rate = Annotated[float, Field(strict=True, ge=1e-6, le=1)]


class Trials(Definition):
    """A trial starts at a random time of day, and follows one attack.

    Parameters
    ----------
    max_onset_s : float, optional
        The attack begins within so many seconds.
    onset_rate : (float, float), optional
        It begins instead at each sample with a chance that is drawn from this range.
    follow_s : float, optional
        For how many seconds it is followed. If it is not caught by then, it has succeeded.
    hit_samples : int, optional
        An alarm within so many samples of the onset is a hit.
    """

    max_onset_s: Annotated[Positive, Field(le=1e6)] = 600.0
    onset_rate: tuple[Rate, Rate] | None = None
    follow_s: Annotated[Positive, Field(le=1e6)] = 300.0
    hit_samples: Count = 10

    def draw_onset(self, sample_s: float, rng: np.random.Generator) -> int:
        if self.onset_rate:
            return int(rng.geometric(rng.uniform(min(self.onset_rate), max(self.onset_rate)))) - 1
        return int(rng.integers(max(round(self.max_onset_s / sample_s), 1)))
