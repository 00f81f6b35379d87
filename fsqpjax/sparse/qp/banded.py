"""The Cholesky factor of a band matrix, as a loop over rows or, for a wide band, over blocks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.kernels.numerics import full_precision, indices, with_entry

NARROW = 32  # up to this half-bandwidth, a fused loop beats calls to a library


class Band(NamedTuple):
    """The layout of a symmetric matrix of this order, with no entry further than `width` out."""

    order: int
    width: int

    @property
    def is_narrow(self) -> bool:
        return self.width <= NARROW

    @property
    def padded(self) -> int:
        """The order, filled up with rows of the identity to whole blocks."""
        return self.order if self.is_narrow else -(-self.order // self.width) * self.width

    @property
    def shape(self) -> tuple[int, ...]:
        if self.is_narrow:
            return self.order, self.width + 1
        return self.padded // self.width, self.width, 2 * self.width

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where, in the flattened layout, the entries on or below the diagonal are kept."""
        if self.is_narrow:
            return columns * (self.width + 1) + rows - columns
        return rows * 2 * self.width + columns - (rows // self.width - 1) * self.width

    @full_precision
    def cholesky(self, band: Array) -> Array:
        """The factor, for `solve`. It is not finite unless `band` is positive definite."""
        if not self.is_narrow:
            return _by_blocks(band)
        return _by_rows(band) if self.width else lax.rsqrt(band)

    @full_precision
    def solve(self, factor: Array, right: Array, *, transposed: bool) -> Array:
        """L⁻¹·`right` or L⁻ᵀ·`right`, for a right side (padded, ...)."""
        if not self.is_narrow:
            return _substitute_blocks(factor, right, transposed)
        factor = factor.reshape(*factor.shape, *[1] * (right.ndim - 1))
        if not self.width:
            return factor[:, 0] * right
        return _substitute_rows(factor[int(transposed)], right, transposed)


def _by_rows(band: Array) -> Array:
    """(2, order, width + 1) the rows of L and of L', as the weights of their substitutions."""
    order, size = band.shape

    def eliminate(window: Array, column: Array) -> tuple[Array, Array]:
        column = column - window[0]
        pivot = lax.rsqrt(column[0])
        below = jnp.pad(column[1:] * pivot, (0, 1))
        moved = jnp.pad(window[1:, 1:], ((0, 1), (0, 1)))
        return moved + jnp.outer(below, below), jnp.append(pivot, below[:-1])

    found = lax.scan(eliminate, jnp.zeros((size, size), band.dtype), band)[1]
    # Column j holds L[j + k, j] at k, so rows that are one entry shorter delay each diagonal by k.
    delayed = jnp.pad(found.T, ((0, 0), (0, size))).ravel()[:-size].reshape(size, -1)[:, :order].T
    rows, columns = jnp.where(np.arange(size) == 0, 1, -jnp.stack([delayed, found])) * found[:, :1]
    return jnp.stack([rows[:, ::-1], columns])


def _substitute_rows(weights: Array, right: Array, transposed: bool) -> Array:
    """In place, since a window that moves through memory stalls a CPU at every row."""
    order, width = len(weights), weights.shape[1] - 1
    first = 0 if transposed else width

    def substitute(x: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        window = lax.dynamic_slice_in_dim(x, row[0], width + 1, allow_negative_indices=False)
        return with_entry(x, row[0] + first, jnp.sum(row[1] * window, axis=0)), None

    x = jnp.pad(right, [(first, width - first), *[(0, 0)] * (right.ndim - 1)])
    x = lax.scan(substitute, x, (indices(order), weights), reverse=transposed)[0]
    return x[first : first + order]


def _by_blocks(band: Array) -> Array:
    """Each row of blocks holds the one left of the diagonal, and the one on it."""
    width = band.shape[1]

    def eliminate(last: Array, row: Array) -> tuple[Array, Array]:
        left = lax.linalg.triangular_solve(last, row[:, :width], lower=True, transpose_a=True)
        middle = lax.linalg.cholesky(row[:, width:] - left @ left.T, symmetrize_input=False)
        return middle, jnp.concatenate([left, middle], axis=1)

    return lax.scan(eliminate, jnp.eye(width, dtype=band.dtype), band)[1]


def _substitute_blocks(factor: Array, right: Array, transposed: bool) -> Array:
    width = factor.shape[1]

    def substitute(carried: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        (left, middle), block = jnp.split(inputs[0], 2, axis=1), inputs[1]
        block = block - (carried if transposed else left @ carried)
        found = lax.linalg.triangular_solve(
            middle, block, left_side=True, lower=True, transpose_a=transposed
        )
        return left.T @ found if transposed else found, found

    blocks = right.reshape(len(factor), width, -1)
    found = lax.scan(substitute, jnp.zeros_like(blocks[0]), (factor, blocks), reverse=transposed)[1]
    return found.reshape(right.shape)
