"""Eigenvalues, singular values and what follows from them, with a second method in reserve.

LAPACK's usual divide and conquer now and then fails to converge on a sound matrix whose values
come in clusters, as those of many like meters do. The slower QR iteration then takes over.
"""

import numpy as np
import scipy

from hubsec.support import Floats


def eigh(matrices: Floats) -> tuple[Floats, Floats]:
    """The rising eigenvalues and the eigenvectors of a symmetric matrix, or of each in a stack."""
    try:
        values, vectors = np.linalg.eigh(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim > 2:
            values, vectors = map(np.array, zip(*map(eigh, matrices), strict=True))
        else:
            values, vectors = scipy.linalg.eigh(matrices, driver="ev")
    return values, vectors


def generalised_eigh(matrix: Floats, metric: Floats) -> tuple[Floats, Floats]:
    """The same for `matrix @ v = value * metric @ v`, with a positive definite `metric`."""
    try:
        values, vectors = scipy.linalg.eigh(matrix, metric)
    except np.linalg.LinAlgError:
        values, vectors = scipy.linalg.eigh(matrix, metric, driver="gv")
    return values, vectors


def svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """U, the falling singular values, and V transposed, with no more vectors than values."""
    try:
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        left, sizes, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, sizes, right


def null_space(matrix: Floats, rcond: float) -> Floats:
    """Orthonormal columns that span it. Singular values below `rcond` of the largest count as 0."""
    try:
        return np.asarray(scipy.linalg.null_space(matrix, rcond))
    except np.linalg.LinAlgError:
        return np.asarray(scipy.linalg.null_space(matrix, rcond, lapack_driver="gesvd"))


def column_space(matrix: Floats, rcond: float) -> Floats:
    """The same for the span of the matrix's columns."""
    try:
        return np.asarray(scipy.linalg.orth(matrix, rcond))
    except np.linalg.LinAlgError:
        left, sizes, _ = svd(matrix)
        return np.asarray(left[:, sizes > rcond * sizes[0]])


def pseudo_inverse(matrix: Floats, rcond: float = 1e-15) -> Floats:
    try:
        return np.asarray(np.linalg.pinv(matrix, rcond))
    except np.linalg.LinAlgError:
        left, sizes, right = svd(matrix)
        kept = sizes > rcond * sizes[0]
        return np.asarray(right[kept].T / sizes[kept] @ left[:, kept].T)


def least_norm_solution(matrix: Floats, values: Floats) -> Floats:
    """The shortest x among those that bring `matrix @ x` nearest to `values`."""
    try:
        return np.asarray(np.linalg.lstsq(matrix, values)[0])
    except np.linalg.LinAlgError:
        return pseudo_inverse(matrix, np.finfo(float).eps * max(matrix.shape)) @ values
