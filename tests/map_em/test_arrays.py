import numpy as np
import pytest

from map_em.arrays import matrix_rank, orthonormalise


@pytest.mark.parametrize("rank", [3, 11, 12])
def test_orthonormal_basis_spans_columns_of_any_units(rank):
    rng = np.random.default_rng(rank)
    matrix = rng.normal(size=(80, rank)) @ rng.normal(size=(rank, 12)) * np.logspace(-9, 9, 12)
    basis, weights = orthonormalise(matrix)
    np.testing.assert_allclose(basis.T @ basis, np.eye(rank), atol=1e-8)
    np.testing.assert_allclose(matrix @ weights, basis, atol=1e-8)
    np.testing.assert_allclose(basis @ (basis.T @ matrix), matrix, rtol=1e-5)


def test_rank_survives_a_failure_of_the_fast_svd(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    assert matrix_rank(np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 5]])) == 2
