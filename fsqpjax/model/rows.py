"""Values and derivatives of the objectives, or of the constraints: what crosses the boundary."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from fsqpjax.kernels.numerics import finite
from fsqpjax.model.block import Block, Data, IndexSet

Blocks = tuple[Block, ...]
IndexSets = tuple[IndexSet, ...]


def values(blocks: Blocks, data: Data, x: Array, index_set: IndexSets) -> Array:
    """(size,)"""
    pairs = zip(blocks, index_set, strict=True)
    return jnp.concatenate([x[:0], *(block.values(x, data, at) for block, at in pairs)])


def exact_values(blocks: Blocks, data: Data, x: Array, index_set: IndexSets) -> Array:
    """(size,) fit for higher derivatives."""
    pairs = zip(blocks, index_set, strict=True)
    return jnp.concatenate([x[:0], *(block.exact_values(x, data, at) for block, at in pairs)])


def renewed(blocks: Blocks, data: Data, x: Array, last: IndexSets) -> tuple[IndexSets, Array]:
    """The sites to use at a new point, and the values (size,) there."""
    index_set = tuple(block.select(x, data, at) for block, at in zip(blocks, last, strict=True))
    return index_set, values(blocks, data, x, index_set)


def priced(blocks: Any, data: Data, x: Array, index_set: Array, step: Array, whole: Array) -> Array:
    """The sites of one working set, with the peaks of its linearisation along `step` (n,)."""
    return blocks[0].priced(x, data, index_set, step, whole)


def jacobian(blocks: Blocks, data: Data, x: Array, index_set: IndexSets) -> Array:
    """(size, n)"""
    pairs = zip(blocks, index_set, strict=True)
    return jnp.concatenate([x[None][:0], *(block.jacobian(x, data, at) for block, at in pairs)])


def hessian(
    blocks: Blocks, data: Data, x: Array, index_set: IndexSets, weights: Array, active: Array | None
) -> Array:
    """(n, n) of the rows summed with these `weights` (size,).

    If the `active` rows (n + 1,) are given, no others have any weight.
    """
    by_modes: dict[Any, list[Any]] = {}
    start = 0
    for block, at in zip(blocks, index_set, strict=True):
        own = weights[start : start + block.size]
        if active is not None:
            at, own = block.narrowed(at, own, active - start)
        if not block.affine:
            by_modes.setdefault(block.second_order, []).append((block, at, own))
        start += block.size

    def total(group: list[Any], x: Array) -> Any:
        return sum(jnp.sum(w * block.exact_values(x, data, at)) for block, at, w in group)

    parts = [
        outer(inner(functools.partial(total, group)))(x)
        for (outer, inner), group in by_modes.items()
    ]
    return finite(functools.reduce(jnp.add, parts))
