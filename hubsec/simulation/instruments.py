"""Meters as they really read: off in gain and offset, with awkward noise and gaps."""

import math

import numpy as np
import scipy  # it loads `signal`, which is slow, on first use

from hubsec.simulation.differences import Differences
from hubsec.support import Floats
from hubsec.system.meters import Meters


class Instruments:
    """Each meter reports `gain * truth + offset + noise`. The noise keeps its nominal size."""

    def __init__(
        self,
        meters: Meters,
        full_scale: Floats,
        differences: Differences,
        sample_s: float,
        rng: np.random.Generator,
    ) -> None:
        self._meters, self._differences = meters, differences
        self._gap_samples = max(differences.gap_s / sample_s, 1.0)
        self.gain = 1 + differences.gain * rng.uniform(-1, 1, len(meters))
        self.offset = differences.offset * full_scale * rng.uniform(-1, 1, len(meters))

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """Samples by meters, of unit variance; NaN where a meter reports nothing."""
        differences, shape = self._differences, (len(self._meters), count)
        if degrees := differences.noise_degrees:
            # Student's t by the polar method of Bailey (1994), scaled to a variance of 1.
            radius, angle = rng.random((2, *shape), dtype=np.float32)
            squared = (degrees - 2) * np.expm1(np.log(1 - radius) * (-2 / degrees))
            noise = np.sqrt(squared) * np.cos(2 * math.pi * angle)
        else:
            noise = rng.standard_normal(shape, dtype=np.float32)
        if correlation := differences.noise_correlation:
            noise[:, 1:] *= math.sqrt(1 - correlation**2)
            noise = scipy.signal.lfilter(
                *(np.array(c, np.float32) for c in ([1], [1, -correlation])), noise
            )
        if differences.gaps:
            # Gaps may begin before the first sample. Where they overlap, they count once.
            span = count + round(5 * self._gap_samples)
            rate = -math.log1p(-differences.gaps) / self._gap_samples
            for meter in np.repeat(range(shape[0]), rng.poisson(rate * span, shape[0])):
                first = int(rng.integers(count - span, count))
                end = first + int(rng.geometric(1 / self._gap_samples))
                noise[meter, max(first, 0) : max(end, 0)] = np.nan
        return np.asarray(noise.T)

    def report(self, truth: Floats, noise: Floats) -> Floats:
        reported = self._meters.deviation(truth)
        reported *= noise
        reported += self.offset
        reported += truth * self.gain
        return reported
