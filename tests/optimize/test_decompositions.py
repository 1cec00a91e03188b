"""Each decomposition meets its definition, also when LAPACK's usual method gives up."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from hubsec.optimize import decompositions


@pytest.fixture(params=["converging", "failing"])
def _lapack(request, monkeypatch):
    def failing(function):
        def call(*arguments, **keywords):
            if not {"driver", "lapack_driver"} & set(keywords):
                raise np.linalg.LinAlgError("did not converge")
            return function(*arguments, **keywords)

        return call

    if request.param == "failing":
        for name in ("eigh", "svd", "pinv", "lstsq"):
            monkeypatch.setattr(np.linalg, name, failing(getattr(np.linalg, name)))
        for name in ("eigh", "svd", "null_space", "orth"):
            monkeypatch.setattr(scipy.linalg, name, failing(getattr(scipy.linalg, name)))


def test_the_correlation_of_smart_islands_innovations_is_decomposed():
    """It arises in a defended day of paper.toml, and OpenBLAS's dsyevd fails on it."""
    lower = np.load(Path(__file__).with_name("clustered.npz"))["lower"]
    matrices = np.array([np.eye(len(lower)), lower + np.tril(lower, -1).T])
    values, vectors = decompositions.eigh(matrices)
    assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=1e-12)
    assert_allclose(vectors.mT @ vectors, matrices[[0, 0]], atol=1e-12)


@pytest.mark.usefixtures("_lapack")
def test_eigenvectors():
    roots = np.random.default_rng(0).normal(size=(2, 5, 8))
    matrix, metric = matrices = roots @ roots.mT
    values, vectors = decompositions.eigh(matrices)
    assert_allclose(matrices @ vectors, vectors * values[:, None], atol=1e-10)
    values, vectors = decompositions.generalised_eigh(matrix, metric)
    assert_allclose(matrix @ vectors, metric @ vectors * values, atol=1e-10)
    assert_allclose(vectors.T @ metric @ vectors, np.eye(5), atol=1e-10)


@pytest.mark.usefixtures("_lapack")
@pytest.mark.parametrize("shape", [(7, 5), (5, 7)])
def test_a_matrix_of_rank_three(shape):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    left, sizes, right = decompositions.svd(matrix)
    assert_allclose(left * sizes @ right, matrix, atol=1e-10)

    null = decompositions.null_space(matrix, 1e-9)
    assert null.shape == (shape[1], shape[1] - 3)
    assert_allclose(matrix @ null, 0, atol=1e-10)

    span = decompositions.column_space(matrix, 1e-9)
    assert span.shape == (shape[0], 3)
    assert_allclose(span @ span.T @ matrix, matrix, atol=1e-10)

    inverse = decompositions.pseudo_inverse(matrix, 1e-9)
    assert_allclose(matrix @ inverse, span @ span.T, atol=1e-10)
    assert_allclose(null.T @ inverse, 0, atol=1e-10)

    values = rng.normal(size=shape[0])
    solution = decompositions.least_norm_solution(matrix, values)
    assert_allclose(solution, inverse @ values, atol=1e-10)
