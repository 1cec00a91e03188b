"""What is normal for the residuals of fitted equations, from the history's held-out rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from hubsec.detectors.evidence import WINDOWS, Norms
from hubsec.detectors.training import PIECE
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, generator

# In quick rows, each block keeps to what it does best. Over more rows than this, the plant's own
# drift hides a jump. And as one error shows in all the meters of an equation, their residuals
# count for less, or chance outliers would set the threshold for both blocks.
_LONGEST_JUMP, _SHARED = 11, 1.3 + 0.4 / WINDOWS
_ENERGY_DRIFT = 0.2
_RARE = 4  # windows; fewer may be bad luck
_LEAST_WINDOWS = 8


@compiled(fastmath=True)
def _window_sizes(residuals: Floats, length: int) -> tuple[Floats, Floats]:
    """By column, over windows that do not overlap: the sums' root mean square, and a rare one."""
    count, width = len(residuals) // length, residuals.shape[1]
    squares, sums, largest = np.zeros(width), np.zeros(width), np.zeros((_RARE, width))
    for window in range(count):
        sums[:] = 0.0
        for row in range(window * length, (window + 1) * length):
            for i in range(width):
                sums[i] += residuals[row, i]
        for i in range(width):
            squares[i] += sums[i] ** 2
            size = abs(sums[i])
            if size > largest[-1, i]:
                for rank in range(_RARE):
                    if size > largest[rank, i]:
                        largest[rank, i], size = size, largest[rank, i]
    return np.sqrt(squares / count), largest[-1]


def sum_scales(residuals: Floats, drift: Floats) -> Floats:
    """Windows by columns: the size of a window's sum without attack, with room for `drift`."""
    scales = np.full((len(WINDOWS), residuals.shape[1]), np.inf)
    for w, length in enumerate(WINDOWS[len(residuals) / _LEAST_WINDOWS >= WINDOWS]):
        usual, rare = _window_sizes(residuals, length)
        # The same order statistic of a normal law, with a margin for its own scatter.
        expected = 0.4 - ndtri(_RARE / 2 / (len(residuals) // length + 1))
        spread = np.maximum(np.maximum(usual, rare / expected), np.sqrt(length))
        scales[w] = np.hypot(spread, drift * (length - 1))
    return scales


def window_scales(residuals: Floats, drift: Floats, quick: bool) -> Floats:
    """Windows by columns, for both blocks. `drift` is what the second must allow for."""
    meters = len(drift)
    scales = sum_scales(residuals, np.append(np.zeros(meters), drift))
    if quick:
        scales[_LONGEST_JUMP < WINDOWS, :meters] = np.inf
        scales[:, meters:] = np.maximum(scales[:, meters:], (_SHARED * np.sqrt(WINDOWS))[:, None])
    return scales


def drift_noise(residuals: Floats, quick: bool) -> Floats:
    """By column, the deviation of noise that stands in for errors which the history lacked.

    It brings the second block up to the standard size. In quick rows the first block has that
    size and holds the threshold up, so far less is needed.
    """
    variance = np.repeat([0.0, 0.3 if quick else 1.0], residuals.shape[1] // 2)
    some_rows = residuals[:: len(residuals) // 20_000 + 1]
    lacking = np.sqrt(np.maximum(variance - (some_rows**2).mean(axis=0), 0.0))
    return np.asarray(lacking * some_rows.any(axis=0))


def drifted(residuals: Floats, noise: Floats) -> Iterator[Floats]:
    """The residuals in pieces, with noise of these deviations added."""
    rng, columns = generator(0, "drift"), np.flatnonzero(noise)
    for first in range(0, len(residuals), PIECE):
        piece = residuals[first : first + PIECE].copy()
        piece[:, columns] += noise[columns] * rng.standard_normal((len(piece), len(columns)))
        yield piece


def norms_with_energy(pieces: Iterator[Floats], scales: Floats) -> Norms:
    """Add the energy's norms to the columns' `scales`."""
    squares = np.concatenate([np.einsum("ij,ij->i", piece, piece) for piece in pieces])
    root = np.cbrt(squares / scales.shape[1], dtype=float)
    norms = Norms(scales, float(root.mean()), max(float(root.std()), 0.01), softness=4.0)
    energy = norms.standard_energy(root)[:, None].astype(np.float32)
    return replace(norms, scales=np.hstack([scales, sum_scales(energy, np.array(_ENERGY_DRIFT))]))
