import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fsqpjax.kernels.matrix import Pattern, Sparse, largest

RNG = np.random.default_rng(0)
MASKS = {
    "rows of one length": np.eye(60, 80, dtype=bool) | np.eye(60, 80, 7, dtype=bool),
    "full, short and empty rows": RNG.random((300, 80)) < RNG.choice([0, 0.03, 0.3, 1], (300, 1)),
    "no entries": np.zeros((3, 4), bool),
}


@pytest.mark.parametrize("name", MASKS)
def test_products_match_numpy_and_padding_spreads_no_infinity(name):
    mask = MASKS[name]
    dense, pattern = RNG.uniform(1, 2, mask.shape) * mask, Pattern(*np.nonzero(mask), mask.shape)
    y, x = (np.append(np.inf, RNG.normal(size=size - 1)) for size in mask.shape)

    @jax.jit
    def products(entries):
        matrix = Sparse(entries, pattern)
        return matrix @ x, y @ matrix, largest(matrix, entries, 1)

    with np.errstate(invalid="ignore"):
        expected = (dense * x).sum(1, where=mask), (dense.T * y).sum(1, where=mask.T), dense.max(1)
    for ours, theirs in zip(products(dense[mask]), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-12)
