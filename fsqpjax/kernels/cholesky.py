"""The inverse Cholesky factor of a symmetric matrix."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.control import blank
from fsqpjax.kernels.numerics import entry, full_precision, indices, where, with_entry

T = TypeVar("T")

LOOP_SIZE = 48  # up to here a loop of products beats two library calls
HALVED_SIZE = 256
MAX_CANDIDATES = 32


@full_precision
def inverse_cholesky(matrix: Array) -> Array:
    """R⁻¹ (n, n), where `matrix` = R'R. It is not finite unless the matrix is positive definite."""
    n = len(matrix)
    if n > LOOP_SIZE:
        return _inverse(lax.linalg.cholesky(matrix, symmetrize_input=False).T)

    def border(columns: Array, i: Array) -> tuple[Array, None]:
        row = entry(matrix, i)
        above = columns @ row
        column = (indices(n) == i) - above @ columns
        return with_entry(columns, i, column * lax.rsqrt(entry(row, i) - above @ above)), None

    return lax.scan(border, jnp.zeros_like(matrix), indices(n))[0].T


def _inverse(upper: Array) -> Array:
    """Of a triangle (n, n). A solve gains nothing from the zeros of I, so a large one is halved."""
    n, half = len(upper), len(upper) // 2
    if n <= HALVED_SIZE:
        return lax.linalg.triangular_solve(upper, jnp.eye(n, dtype=upper.dtype), left_side=True)
    first, last = _inverse(upper[:half, :half]), _inverse(upper[half:, half:])
    corner = -first @ upper[:half, half:] @ last
    return jnp.block([[first, corner], [jnp.zeros_like(corner.T), last]])


def is_safe(factor: Array, least: Array) -> Array:
    """Whether an inverse factor is finite, with no sign of an eigenvalue below `least`."""
    return jnp.all(factor * factor * least <= 1)


def rising_shift(k: Array, floor: Array, size: Array) -> Array:
    """Multiples of the identity to try on a matrix of this `size`: `floor`, and more if k > 0."""
    return where(k > 0, (floor + 2e-4 * size) * 5 ** k.astype(size.dtype), floor)


def first_definite(
    candidate: Callable[[Array, T], tuple[Array, Array, T]], state: T
) -> tuple[Array, Array]:
    """Try candidates 0, 1, ... until one is safely positive definite.

    Each gives a matrix (n, n), the least pivot to accept, and the `state` for the next. Returns the
    inverse factor, which is not finite if none passed, and the number of the candidate.
    """

    def attempt(carry: tuple[Array, Array, Array, T]) -> tuple[Array, Array, Array, T]:
        matrix, least, state = candidate(carry[0] + 1, carry[3])
        factor = inverse_cholesky(matrix)
        return carry[0] + 1, factor, is_safe(factor, least), state

    candidate = jax.jit(candidate)
    first = jnp.int32(-1), blank(candidate, jnp.int32(0), state)[0], jnp.bool_(False), state
    k, factor, ok, _ = lax.while_loop(lambda c: ~c[2] & (c[0] < MAX_CANDIDATES), attempt, first)
    return where(ok, factor, jnp.nan), k
