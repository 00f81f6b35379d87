"""An orthonormal basis of the active rows, updated as rows come and go.

There are k = n + 1 slots. With N the (k, k) matrix of active rows, T N = Q, and the rows of Q are
orthonormal. Empty slots are zero, and slots have no order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.numerics import entry, epsilon, indices, norm, with_entry

EMPTY = -1


class Basis(NamedTuple):
    q: Array  # (k, k)
    t: Array  # (k, k)
    rows: Array  # (k,) the row that each slot holds, or EMPTY
    lengths: Array  # (k,) the length of that row before it was scaled to one


class Split(NamedTuple):
    """A unit row as `coordinates @ q + remainder`."""

    coordinates: Array  # (k,)
    remainder: Array  # (k,)
    weights: Array  # (k,) the same part in the span, as a combination of the active rows

    @property
    def dependent(self) -> Array:
        threshold = epsilon(self.weights) ** 0.75 * (1 + jnp.max(jnp.abs(self.weights)))
        return ~(norm(self.remainder) > threshold)


def empty_basis(k: int, dtype: jnp.dtype) -> Basis:
    square = jnp.zeros((k, k), dtype)
    return Basis(square, square, jnp.full(k, EMPTY, jnp.int32), jnp.ones(k, dtype))


def split(basis: Basis, row: Array) -> Split:
    """Gram-Schmidt, applied twice, on a unit `row` (k,)."""

    def project(_: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        along = basis.q @ parts[1]
        return parts[0] + along, parts[1] - along @ basis.q

    coordinates, remainder = lax.fori_loop(0, 2, project, (jnp.zeros_like(row), row))
    return Split(coordinates, remainder, coordinates @ basis.t)


def add(basis: Basis, slot: Array, part: Split, row: Array, length: Array) -> Basis:
    """Put an independent row, already split, in an empty slot. EMPTY leaves the slot empty."""
    scale = jnp.where(row == EMPTY, 0.0, 1 / norm(part.remainder))
    unit = indices(basis.rows.size) == slot
    return Basis(
        with_entry(basis.q, slot, part.remainder * scale),
        with_entry(basis.t, slot, (unit - part.weights) * scale),
        with_entry(basis.rows, slot, row),
        with_entry(basis.lengths, slot, jnp.where(row == EMPTY, 1.0, length)),
    )


def drop(basis: Basis, slot: Array) -> Basis:
    """Empty a slot, by the Householder reflection that maps its column of T onto it."""
    unit = indices(basis.rows.size) == slot
    column = entry(basis.t.T, slot)
    mirror = column + unit * jnp.copysign(norm(column), entry(column, slot))
    scaled = 2 * mirror / (mirror @ mirror)
    q = basis.q - jnp.outer(scaled, mirror @ basis.q)
    t = basis.t - jnp.outer(scaled, mirror @ basis.t)
    return Basis(
        jnp.where(unit[:, None], 0.0, q),
        jnp.where(unit[:, None] | unit, 0.0, t),
        jnp.where(unit, EMPTY, basis.rows),
        basis.lengths,
    )


def normal_space(basis: Basis) -> Array:
    """(k, k - 1) N, such that I - N'N projects onto the moves of w[:-1] along the active rows."""
    q, last = basis.q[:, :-1], basis.q[:, -1]
    return q - jnp.outer(last, (last @ q) / (last @ last))


class Tangents(NamedTuple):
    """Moves (n,) along the active rows, in the variables u = Rd."""

    factor: Array  # (n, n) R⁻¹
    normals: Array  # from `normal_space`

    def downhill(self, gradient: Array, start: Array | None = None) -> Array:
        """The QP's step for this `gradient` (n,), added to a `start`."""
        move = -gradient @ self.factor
        return self.projected(move if start is None else start + move)

    def generic(self, vector: Array) -> Array:
        """Some move, from a `vector` (n,) of unit length."""
        return self.projected(vector)

    def projected(self, move: Array) -> Array:
        return move - (self.normals @ move) @ self.normals

    def dot(self, first: Array, second: Array) -> Array:
        return first @ second

    def step(self, move: Array) -> Array:
        """(n,) in x."""
        return self.factor @ move


def shortest(basis: Basis, rhs: Array) -> Array:
    """(k - 1,) the shortest w[:-1] with N w = `rhs` (k,)."""
    y, last = basis.t @ rhs, basis.q[:, -1]
    return (y - (last @ y) / (last @ last) * last) @ basis.q[:, :-1]


def minimiser(basis: Basis, rhs: Array, slope: Array) -> tuple[Array, Array]:
    """Minimise |w[:-1]|²/2 + slope·w[-1] subject to N w = rhs; returns w and multipliers, (k,)."""
    y = basis.t @ rhs
    last = basis.q[:, -1]
    free = (indices(rhs.size) == rhs.size - 1) - last @ basis.q
    # Projecting twice keeps the error in the active rows at eps·|w| rather than eps·slope.
    size = (last @ y - slope) / (last @ last)
    w = (y - size * (basis.q @ free)) @ basis.q + size * free
    return w, (size * last - y) @ basis.t
