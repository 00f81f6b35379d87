"""An orthonormal basis of the active rows, updated as rows come and go.

There are k slots: n + 1, or one for each row if those are fewer. With N the (k, n + 1) matrix of
active rows, T N = Q, and the rows of Q are orthonormal. Empty slots are zero, and have no order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.control import choose
from fsqpjax.kernels.first_rows import FirstRows
from fsqpjax.kernels.numerics import entry, epsilon, indices, norm, ratio, where, with_entry

EMPTY = -1
FEW_SLOTS = 64  # with more, it pays to skip the empty ones
CANCELLED = 0.5**0.5  # a longer remainder needs no second pass (Daniel, Gragg, Kaufman and Stewart)


class Basis(NamedTuple):
    q: Array  # (k, n + 1)
    t: Array  # (k, k)
    rows: Array  # (k,) the row that each slot holds, or EMPTY
    lengths: Array  # (k,) the length of that row before it was scaled to one


class Split(NamedTuple):
    """A unit row as `weights @ N + remainder`."""

    weights: Array  # (k,)
    remainder: Array  # (n + 1,) orthogonal to the active rows

    @property
    def dependent(self) -> Array:
        threshold = epsilon(self.weights) ** 0.75 * (1 + jnp.max(jnp.abs(self.weights)))
        return ~(norm(self.remainder) > threshold)


def empty_basis(k: int, n: int, dtype: jnp.dtype) -> Basis:
    q, t = jnp.zeros((k, n + 1), dtype), jnp.zeros((k, k), dtype)
    return Basis(q, t, jnp.full(k, EMPTY, jnp.int32), jnp.ones(k, dtype))


def _in_use(basis: Basis, wanted: Array | bool = True) -> tuple[Any, Any]:
    """Q and T, for products that skip the last empty slots; or all slots, unless `wanted`."""
    if basis.rows.size <= FEW_SLOTS:
        return basis.q, basis.t
    used = wanted * jnp.max(where(basis.rows == EMPTY, 0, indices(basis.rows.size) + 1))
    return FirstRows(basis.q, used), FirstRows(basis.t, used)


def split(basis: Basis, row: Array) -> Split:
    """Gram-Schmidt, applied twice, on a unit `row` (n + 1,)."""

    def project(count: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        q, _ = _in_use(basis, (count == 0) | (norm(parts[1]) < CANCELLED))
        along = q @ parts[1]
        return parts[0] + along, parts[1] - along @ q

    coordinates, remainder = lax.fori_loop(0, 2, project, (jnp.zeros_like(basis.lengths), row))
    return Split(coordinates @ _in_use(basis)[1], remainder)


def add(basis: Basis, slot: Array, part: Split, row: Array, length: Array) -> Basis:
    """Put an independent row, already split, in an empty slot. EMPTY changes nothing."""
    scale, unit = 1 / norm(part.remainder), indices(basis.rows.size) == slot
    new = Basis(part.remainder * scale, (unit - part.weights) * scale, row, length)
    held = choose(row == EMPTY, jax.tree.map(lambda slots: entry(slots, slot), basis), new)
    return jax.tree.map(lambda slots, own: with_entry(slots, slot, own), basis, held)


def drop(basis: Basis, slot: Array) -> Basis:
    """Empty a slot, by the Householder reflection that maps its column of T onto it."""
    unit = indices(basis.rows.size) == slot
    column = entry(basis.t.T, slot)
    mirror = column + unit * jnp.copysign(norm(column), entry(column, slot))
    scaled, (q, t) = 2 * mirror / (mirror @ mirror), _in_use(basis)
    q, t = basis.q - jnp.outer(scaled, mirror @ q), basis.t - jnp.outer(scaled, mirror @ t)
    return Basis(
        where(unit[:, None], 0.0, q),
        where(unit[:, None] | unit, 0.0, t),
        where(unit, EMPTY, basis.rows),
        basis.lengths,
    )


def normal_space(basis: Basis) -> Array:
    """(k, n) N, such that I - N'N projects onto the moves of w[:-1] along the active rows."""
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

    def starts(self, gradient: Array, generic: Array) -> tuple[Array, Array]:
        """The move `downhill`, at unit length; and some move from a `generic` unit vector (n,)."""
        downhill = self.downhill(gradient)
        return self.projected(ratio(downhill, norm(downhill))), self.projected(generic)

    def projected(self, move: Array) -> Array:
        return move - (self.normals @ move) @ self.normals

    def dot(self, first: Array, second: Array) -> Array:
        return first @ second

    def step(self, move: Array) -> Array:
        """(n,) in x."""
        return self.factor @ move


def shortest(basis: Basis, rhs: Array) -> Array:
    """(n,) the shortest w[:-1] with N w = `rhs` (k,)."""
    (q, t), last = _in_use(basis), basis.q[:, -1]
    y = t @ rhs
    return ((y - (last @ y) / (last @ last) * last) @ q)[:-1]


def minimiser(basis: Basis, rhs: Array, slope: Array) -> tuple[Array, Array]:
    """Minimise |w[:-1]|²/2 + slope·w[-1] subject to N w = `rhs` (k,); returns w and the duals."""
    (q, t), last, width = _in_use(basis), basis.q[:, -1], basis.q.shape[1]
    y, free = t @ rhs, (indices(width) == width - 1) - last @ q
    # Projecting twice keeps the error in the active rows at eps·|w| rather than eps·slope.
    size = (last @ y - slope) / (last @ last)
    w = (y - size * (q @ free)) @ q + size * free
    return w, (size * last - y) @ t
