"""What every stopping rule is shown: the residuals, and their sums over recent windows."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hubsec.detectors.findings import Findings
from hubsec.detectors.windows import RANKS, RING, SUSPECTS, WINDOWS, Detail, Weights, scan
from hubsec.formats.archive import shaped
from hubsec.support import Floats, Ints, Memory

__all__ = ["FULL", "SUSPECTS", "WINDOWS", "Evidence", "Norms", "gather", "soften", "start"]

FEATURE_WINDOWS = np.searchsorted(WINDOWS, [1, 2, 4, 8, 16, 32, 64])
FEATURES = tuple(
    f"{k}-{w}" for k in ("shift", "second", "energy") for w in WINDOWS[FEATURE_WINDOWS]
)
FEATURE_RANGE = (-6.0, 12.0)
FULL = Detail()
# Real plants drift, so a lasting shift this small, in deviations, is never significant there.
_DRIFT = 0.2
_LONGEST = 16
# The size that this many attack-free windows reach counts as so many deviations, at most. That
# keeps a channel with heavy tails from setting the threshold for all.
_RARE_WINDOWS, _RARE_SIZE = 8, 3.3


@dataclass(frozen=True, eq=False)
class Norms:
    """What is normal for a residual model.

    `scales` is windows by columns: what to divide a window's sum by to get standard deviations.
    Its last column is for the energy, the cube root of a row's mean square (Wilson and Hilferty
    1931), which has the given mean and deviation. Beyond about `softness` it is compressed.
    """

    scales: Floats
    energy_mean: float
    energy_deviation: float
    softness: float = 1e9
    focus: Floats | None = None

    @property
    def width(self) -> int:
        """The number of residuals in a row."""
        return int(self.scales.shape[1]) - 1

    @cached_property
    def weights(self) -> Weights:
        return Weights.of(self.scales)

    @classmethod
    def gaussian(cls, width: int, focus: Floats | None = None) -> "Norms":
        """For independent standard normal residuals, whose energy is taken after `focus`."""
        weights = np.ones(width) if focus is None else np.linalg.svd(focus, compute_uv=False) ** 2
        variance = 2 * (weights**2).sum() / (9 * weights.sum() ** 2)  # Satterthwaite's
        scales, root = np.sqrt(WINDOWS)[:, None] * np.ones(width + 1), np.cbrt(weights.mean())
        return cls(scales, root * (1 - variance), root * variance**0.5, focus=focus)

    @classmethod
    def measured(cls, residuals: Floats, softness: float) -> "Norms":
        """For residuals with tails and memory of their own, from attack-free rows."""
        root = np.cbrt(np.mean(residuals**2, axis=1))
        norms = cls(np.zeros(0), float(root.mean()), max(float(root.std()), 0.01), softness)
        columns = np.column_stack([residuals, norms.energy(residuals)])
        totals = np.vstack([np.zeros(columns.shape[1]), np.cumsum(columns, axis=0)])
        scales = np.full((len(WINDOWS), columns.shape[1]), np.inf)
        # A window's normal size cannot be told from fewer than ten of them.
        for w, width in enumerate(WINDOWS[np.clip(len(residuals) / 10, 1, _LONGEST) >= WINDOWS]):
            sums = np.abs(totals[width:] - totals[:-width])[:: max(len(totals) // 20_000, 1)]
            rare = np.quantile(sums, max(1 - _RARE_WINDOWS * width / len(residuals), 0.5), axis=0)
            spread = np.maximum(np.sqrt((sums**2).mean(axis=0)), rare / _RARE_SIZE)
            scales[w] = np.hypot(np.maximum(spread, np.sqrt(width)), _DRIFT * (width - 1))
        return cls(scales, norms.energy_mean, norms.energy_deviation, softness)

    @classmethod
    def restore(cls, stored: dict[str, Any], width: int) -> "Norms":
        """Rebuild measured norms from a model file."""
        scales = shaped(stored["scales"], len(WINDOWS), width + 1, finite=False)
        figures = (float(stored[key]) for key in ("energy_mean", "energy_deviation", "softness"))
        mean, deviation, softness = figures
        if not min(scales.min(), deviation, softness) > 0:
            raise ValueError("the norms must be positive")
        return cls(scales, mean, deviation, softness)

    def energy(self, residuals: Floats) -> Floats:
        residuals = residuals if self.focus is None else residuals @ self.focus
        mean_square = np.einsum("ij,ij->i", residuals, residuals) / residuals.shape[1]
        return self.standard_energy(np.cbrt(mean_square))

    def standard_energy(self, root: Floats) -> Floats:
        return soften((root - self.energy_mean) / self.energy_deviation, self.softness)


def soften(values: Floats, softness: float | Floats) -> Floats:
    """Leave small values alone and compress large ones, keeping their order."""
    return np.asarray(softness * np.arcsinh(values / softness))


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a stopping rule sees: the residuals and their statistics, in standard deviations.

    Each row depends on that row and earlier ones only. The windows are the last 1 to 256 samples. A
    shift that has clearly ended is forgotten at once, so that alarms clear when an attack stops.

    Parameters
    ----------
    residuals : ndarray
        Rows by columns. Column k belongs to channel `k % len(model.channels)`.
    shifts : ndarray
        Rows by windows by 3: the three largest distinct mean shifts of any column.
    energy : ndarray
        Rows by windows: the rise in variance over all columns.
    suspects : ndarray
        For each row, the columns in the order of their largest shift in any window.
    suspicion : ndarray
        The size of those shifts.

    Attributes
    ----------
    squared : ndarray
        Each row's sum of squared residuals, the paper's Eq. 29.
    features : ndarray
        The two largest shifts and the energy in seven windows: the input of learned rules.

    Examples
    --------
    >>> class Largest(hubsec.Detector):
    ...     def judge(self, evidence: hubsec.Evidence, memory):
    ...         return abs(evidence.residuals).max(axis=1)
    """

    residuals: Floats
    shifts: Floats
    energy: Floats
    suspects: Ints
    suspicion: Floats
    _findings: Findings = field(default=Findings(np.zeros((0, 0))), repr=False, kw_only=True)

    def __len__(self) -> int:
        return len(self.residuals)

    @cached_property
    def squared(self) -> Floats:
        """Each row's sum of squared residuals, the paper's Eq. 29."""
        return np.asarray(np.einsum("ij,ij->i", self.residuals, self.residuals))

    @cached_property
    def features(self) -> Floats:
        """The two largest shifts and the energy in seven windows: the input of learned rules."""
        shifts = self.shifts[:, FEATURE_WINDOWS]
        joined = np.hstack([shifts[..., 0], shifts[..., 1], self.energy[:, FEATURE_WINDOWS]])
        return np.clip(joined, *FEATURE_RANGE)


def start(norms: Norms) -> Memory:
    columns = norms.scales.shape[1]
    return {
        "totals": np.zeros((RING, columns)),
        "watch": np.zeros((2, columns)),
        "count": np.zeros(1, dtype=np.int64),
    }


def gather(findings: Findings, norms: Norms, memory: Memory, detail: Detail = FULL) -> Evidence:
    """Continue a run over further rows."""
    residuals, rows = np.ascontiguousarray(findings.residuals, dtype=float), len(findings.residuals)
    out = (
        np.zeros((rows, len(WINDOWS), RANKS)),
        np.empty((rows, len(WINDOWS))),
        np.zeros((rows, SUSPECTS), dtype=np.int64),
        np.zeros((rows, SUSPECTS)),
    )
    state = memory["totals"], memory["watch"], int(memory["count"][0])
    scan(residuals, norms.energy(residuals), norms.weights, state, detail, out)
    memory["count"] += rows
    return Evidence(residuals, *out, _findings=findings)
