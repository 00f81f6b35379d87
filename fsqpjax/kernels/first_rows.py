"""Products with a matrix whose last rows are zero, at the cost of the others alone."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.numerics import indices, where

BLOCK = 16  # rows, which stay in the cache while they are used


@dataclass(frozen=True)
class FirstRows:
    matrix: Array  # (k, n) with k >= BLOCK
    count: Array  # of rows, after which all are zero

    def __matmul__(self, vector: Array) -> Array:
        def step(block: Array, product: Array) -> Array:
            start = self._start(block)
            return lax.dynamic_update_slice(product, self._rows(start) @ vector, (start,))

        return lax.fori_loop(0, self._blocks, step, jnp.zeros(len(self.matrix), vector.dtype))

    def __rmatmul__(self, vector: Array) -> Array:
        def step(block: Array, product: Array) -> Array:
            start = self._start(block)
            new = start + indices(BLOCK) >= block * BLOCK
            weights = lax.dynamic_slice(vector, (start,), (BLOCK,), allow_negative_indices=False)
            return product + where(new, weights, 0.0) @ self._rows(start)

        return lax.fori_loop(0, self._blocks, step, jnp.zeros_like(self.matrix[0]))

    @property
    def _blocks(self) -> Array:
        return lax.div(self.count + (BLOCK - 1), jnp.int32(BLOCK))

    def _start(self, block: Array) -> Array:
        """The last block may overlap the one before."""
        return jnp.minimum(block * BLOCK, len(self.matrix) - BLOCK)

    def _rows(self, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(self.matrix, start, BLOCK, allow_negative_indices=False)
