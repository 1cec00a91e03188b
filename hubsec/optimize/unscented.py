"""The unscented transform (Eq. 52-57 of Alnowibet et al. 2021)."""

import numpy as np
from numpy.typing import ArrayLike

from hubsec.errors import InputError
from hubsec.optimize.decompositions import eigh
from hubsec.support import Floats


def symmetric_root(covariance: Floats) -> Floats:
    """The square root that, unlike Cholesky's, does not depend on the order of the factors."""
    values, vectors = eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def sigma_points(
    mean: ArrayLike, covariance: ArrayLike, centre_weight: float | None = None
) -> tuple[Floats, Floats]:
    """Return the points and weights of the unscented transform (Eq. 52-57 of Alnowibet et al.).

    Parameters
    ----------
    mean : array_like
        That of p variables.
    covariance : array_like
        Theirs, p by p.
    centre_weight : float, optional
        The weight of the mean itself; by default all weights are equal. The other points lie
        `sqrt(p / (1 - centre_weight))` deviations out.

    Returns
    -------
    points : ndarray
        2 p + 1 rows, which have this mean and covariance under the weights.
    weights : ndarray
        One for each row.

    Examples
    --------
    >>> points, weights = hubsec.sigma_points([10.0], [[4.0]], centre_weight=0.75)
    >>> points.ravel().tolist(), weights.tolist()
    ([10.0, 14.0, 6.0], [0.75, 0.125, 0.125])
    """
    centre, spread = np.array(mean, dtype=float, ndmin=1), np.array(covariance, float, ndmin=2)
    size = len(centre)
    weight = 1 / (2 * size + 1) if centre_weight is None else centre_weight
    if spread.shape != (size, size) or not np.allclose(spread, spread.T):
        raise InputError(f"covariance must be a symmetric {size} x {size} matrix")
    if np.linalg.eigvalsh(spread).min() < -1e-9 * np.abs(spread).max():
        raise InputError("covariance must be positive semidefinite")
    if not 0 <= weight < 1:
        raise InputError(f"centre_weight is {weight:g}, but must be at least 0 and below 1")
    reach = symmetric_root(spread * size / (1 - weight))
    weights = np.append(weight, np.full(2 * size, (1 - weight) / (2 * size)))
    return np.vstack([centre, centre + reach, centre - reach]), weights


def weighted_moments(outputs: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of the rows of `outputs` (Eq. 56, 57)."""
    mean = weights @ outputs
    return mean, (outputs - mean).T * weights @ (outputs - mean)
