"""The inverse Cholesky factor of a symmetric matrix."""

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.numerics import entry, full_precision, indices, with_entry

LOOP_SIZE = 48  # up to here a loop of products beats two library calls


@full_precision
def inverse_cholesky(matrix: Array) -> Array:
    """R⁻¹ (n, n), where `matrix` = R'R. It is not finite unless the matrix is positive definite."""
    n = len(matrix)
    if n > LOOP_SIZE:
        upper, identity = lax.linalg.cholesky(matrix).T, jnp.eye(n, dtype=matrix.dtype)
        return lax.linalg.triangular_solve(upper, identity, left_side=True)

    def border(columns: Array, i: Array) -> tuple[Array, None]:
        row = entry(matrix, i)
        above = columns @ row
        column = (indices(n) == i) - above @ columns
        return with_entry(columns, i, column * lax.rsqrt(entry(row, i) - above @ above)), None

    return lax.scan(border, jnp.zeros_like(matrix), indices(n))[0].T
