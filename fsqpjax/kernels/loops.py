"""Library operations as plain loops, which a fused CPU kernel can hold."""

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.numerics import entry, indices, with_entry


def cumsum(array: Array, axis: int, reverse: bool) -> Array:
    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return total + term, total + term

    terms = jnp.moveaxis(array, axis, 0)
    sums = lax.scan(add, jnp.zeros(terms.shape[1:], array.dtype), terms, reverse=reverse)[1]
    return jnp.moveaxis(sums, 0, axis)


def solve_upper(matrix: Array, right: Array) -> Array:
    """Back substitution with the upper triangle of `matrix` (n, n) on `right` (n, k)."""

    def substitute(solution: Array, i: Array) -> tuple[Array, None]:
        row = entry(matrix, i)
        return with_entry(solution, i, (entry(right, i) - row @ solution) / entry(row, i)), None

    return lax.scan(substitute, jnp.zeros_like(right), indices(len(matrix)), reverse=True)[0]
