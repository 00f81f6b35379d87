"""The numeric half of a sparse LDL', with no pivoting: one loop over the tiles of the factor.

A kernel keeps a small tile in registers. XLA runs the same loops, on larger tiles.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.kernels.elimination import Elimination
from fsqpjax.kernels.numerics import entry, full_precision, indices, where

IN_REGISTERS = 8  # the largest tile whose products are best written out


class LDL(NamedTuple):
    tiles: Array  # (tiles·b·b,) of L, transposed; on the diagonal, of I less L's inverse
    pivots: Array  # (size,) D, whose signs are the matrix's inertia


def _part(flat: Array, number: Array, *shape: int) -> Array:
    size = int(np.prod(shape))
    return lax.dynamic_slice_in_dim(
        flat, number * size, size, allow_negative_indices=False
    ).reshape(shape)


def _with_part(flat: Array, number: Array, part: Array) -> Array:
    start = number * part.size
    return lax.dynamic_update_slice_in_dim(
        flat, part.ravel(), start, 0, allow_negative_indices=False
    )


@full_precision
def factorised(plan: Elimination, tiles: Array) -> LDL:
    """Of the matrix whose entries are at the plan's `slots` in these `tiles`."""
    b, (*own, products) = plan.tile, plan.schedule
    table = jnp.asarray(products.ravel())

    def one_tile(carry: Any, own: Any) -> tuple[Any, None]:
        (tiles, pivots, start, number), (row, column, diagonal, end) = carry, own

        def less_product(k: Array, rest: Array) -> Array:
            upper, lower, earlier = _part(table, k, 3)
            weighted = _part(pivots, earlier, b)[:, None] * _part(tiles, lower, b, b)
            return _less(rest, _part(tiles, upper, b, b), weighted)

        def below(rest: Array, head: Array, own: Array) -> tuple[Array, Array]:
            return _less(rest, head, rest) * (1 / own)[:, None], own

        rest = lax.fori_loop(start, end, less_product, _part(tiles, number, b, b))
        known = rest, _part(tiles, diagonal, b, b), _part(pivots, column, b)
        tile, found = lax.cond(row == column, lambda rest, *_: _dense(rest), below, *known)
        tiles, pivots = _with_part(tiles, number, tile), _with_part(pivots, column, found)
        return (tiles, pivots, end, number + 1), None

    first = tiles, jnp.zeros(plan.size, tiles.dtype), jnp.int32(0), jnp.int32(0)
    return LDL(*lax.scan(one_tile, first, own)[0][:2])


def _less(rest: Array, left: Array, right: Array) -> Array:
    """`rest - left.T @ right`"""
    if len(rest) > IN_REGISTERS:
        return rest - left.T @ right
    for column, row in zip(left, right, strict=True):
        rest -= column[:, None] * row
    return rest


def _dense(upper: Array) -> tuple[Array, Array]:
    """A diagonal tile as it is kept, and its pivots, from its `upper` triangle."""
    places = indices(len(upper))

    def eliminate(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        rest, inverse = carry
        row = entry(rest, i)
        ratios = where(places > i, row / entry(row, i), 0.0)
        column = lax.dynamic_slice_in_dim(inverse, i, 1, 1, allow_negative_indices=False)
        return (rest - ratios[:, None] * row, inverse - column * ratios), entry(row, i)

    identity = jnp.eye(len(upper), dtype=upper.dtype)
    (_, inverse), pivots = lax.scan(eliminate, (upper, identity), places)
    return identity - inverse, pivots


@full_precision
def solved(plan: Elimination, factor: LDL, right: Array) -> Array:
    """(size,) for a `right` side in the plan's order."""
    b, (rows, columns, *_) = plan.tile, plan.schedule

    def forward(x: Array, own: Any) -> tuple[Array, None]:
        number, row, column = own
        change = _part(x, column, b) @ _part(factor.tiles, number, b, b)
        return _with_part(x, row, _part(x, row, b) - change), None

    def backward(x: Array, own: Any) -> tuple[Array, None]:
        number, row, column = own
        change = _part(factor.tiles, number, b, b) @ _part(x, row, b)
        return _with_part(x, column, _part(x, column, b) - change), None

    tiles = indices(rows.size), rows, columns
    middle = lax.scan(forward, right, tiles)[0] / factor.pivots
    return lax.scan(backward, middle, tiles, reverse=True)[0]
