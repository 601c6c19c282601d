"""The sparse Cholesky factor against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from qlbayes.linalg.sparse_cholesky import MOST_INVERTED_DENSELY, SparseCholesky


def random_precision(size, rng):
    root = sparse.csr_array(rng.normal(size=(size, size)) * (rng.random((size, size)) < 1.2 / size))
    return sparse.csc_array(root @ root.T + sparse.diags_array(rng.uniform(0.1, 1, size)))


@pytest.mark.parametrize("size", [2, 60, MOST_INVERTED_DENSELY + 1])
@pytest.mark.parametrize("reordered", [False, True])
def test_it_matches_the_dense_inverse(size, reordered):
    rng = np.random.default_rng(size)
    matrix = random_precision(size, rng)
    factor = SparseCholesky(matrix, SparseCholesky(matrix).order if reordered else None)
    inverse = np.linalg.inv(matrix.toarray())
    right = rng.normal(size=(size, 2))
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-10)
    assert_allclose(factor.logdet, -np.linalg.slogdet(inverse)[1])
    assert_allclose(factor.variances(), np.diag(inverse))
    # These rows combine entries that the matrix does not link.
    rows = sparse.csr_array(rng.normal(size=(30, size)) * (rng.random((30, size)) < 2 / size))
    assert_allclose(factor.variances(rows), np.diag(rows @ inverse @ rows.T), atol=1e-10)
    selected = factor.selected_inverse(matrix).toarray()
    assert_allclose(selected, inverse * (matrix.toarray() != 0), atol=1e-10)


def test_draws_have_the_inverse_as_their_covariance():
    matrix = random_precision(40, np.random.default_rng(1))
    root = SparseCholesky(matrix).draw(np.eye(40))
    assert_allclose(root @ root.T, np.linalg.inv(matrix.toarray()), atol=1e-10)


@pytest.mark.parametrize("entries", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[0, 1], [1, 0]]])
def test_a_matrix_that_is_not_positive_definite_is_refused(entries):
    with pytest.raises(np.linalg.LinAlgError):
        SparseCholesky(sparse.csc_array(np.array(entries)))
