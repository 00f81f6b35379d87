import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fsqpjax.sparse.qp.banded import Band


@pytest.mark.parametrize("width", [0, 3, 40])
def test_solves_match_numpy_and_an_indefinite_matrix_shows(width):
    band, rng = Band(100, width), np.random.default_rng(width)
    lower = np.triu(np.tril(rng.normal(size=(band.padded,) * 2)), -width)
    rows, columns = np.nonzero(lower)
    right = rng.normal(size=(band.padded, 2))

    @jax.jit
    def solve(stored):
        factor = band.cholesky(stored)
        return band.solve(factor, band.solve(factor, right, transposed=False), transposed=True)

    for shift in (50, -1):
        matrix, stored = lower + lower.T + shift * np.eye(band.padded), np.zeros(band.shape)
        stored.ravel()[band.place(rows, columns)] = matrix[rows, columns]
        expected = np.linalg.solve(matrix, right) if shift > 0 else np.nan
        assert_allclose(solve(stored).sum(), np.sum(expected), atol=1e-12)
