"""The linearised KKT equations of a solution, which may be singular."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from fsqpjax.kernels.numerics import epsilon, norm, ratio, where

REFINEMENTS = 2
INCONSISTENT = 1e-2  # the share of a right side that refinement may leave in the rows


def solve_kkt(
    hessian: Array, jacobian: Array, e: Array, free: Array, length: Array, residual: Array,
    right: tuple[Array, Array],
) -> tuple[Array, Array, Array]:  # fmt: skip
    """The changes of the `free` variables (n,) and multipliers (k,), and the undetermined ones.

    The equations are scaled to size one and shifted off singularity, which refinement then undoes.
    So duplicate rows share their multiplier, and give NaN if they part. A variable is undetermined
    (n,) if it moves along a direction with no more curvature than the gradient's `residual` (n,)
    can fake.
    """
    n, k = length.size, e.size
    length = where(free, length, 0.0)
    curvature = where(jnp.outer(free, free), hessian * jnp.outer(length, length), 0.0)
    slopes = where(free[None], jacobian * length[None], 0.0)
    size = lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(curvature)), jnp.max(e @ jnp.abs(slopes))))
    size = where(size > 0, size, 1.0)
    normals = jnp.concatenate([slopes, -size * e[:, None]], axis=1)
    row_scale = lax.stop_gradient(ratio(1.0, jnp.max(jnp.abs(normals), axis=1)))
    normals = row_scale[:, None] * normals
    corner = jnp.zeros((k, k), e.dtype)
    matrix = jnp.block([[jnp.pad(curvature / size, (0, 1)), normals.T], [normals, corner]])
    shift = epsilon(e) ** 0.75 * where(jnp.arange(n + 1 + k) < n, 1.0, -1.0).astype(e.dtype)
    factors = lu_factor(lax.stop_gradient(matrix) + jnp.diag(shift))

    def solve(product: Any, vector: Array) -> Array:
        result = lu_solve(factors, vector)
        for _ in range(REFINEMENTS):
            left = vector - product(result)
            result += lu_solve(factors, left)
        parted = norm(left[n + 1 :]) > INCONSISTENT * norm(vector)
        return where(parted, jnp.nan, result)

    def inverse_iteration(vector: Array) -> Array:
        return free * lu_solve(factors, jnp.pad(ratio(vector, norm(vector)), (0, 1 + k)))[:n]

    generic = np.random.default_rng(0).uniform(0.5, 1.5, n).astype(e.dtype)
    softest = inverse_iteration(inverse_iteration(free * generic))
    unseen = 4 * (shift[0] + lax.stop_gradient(jnp.max(jnp.abs(residual) * length) / size))
    undetermined = (norm(softest) * unseen > 1) & (jnp.abs(softest) > 1e-3 * norm(softest))

    top = where(free, length * right[0] / size, 0.0)
    vector = jnp.concatenate([jnp.pad(top, (0, 1)), row_scale * right[1]])
    result = lax.custom_linear_solve(lambda v: matrix @ v, vector, solve, symmetric=True)
    return length * result[:n], size * row_scale * result[n + 1 :], undetermined
