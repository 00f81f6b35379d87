"""Values and derivatives of the objectives, or of the constraints: what crosses the boundary."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fsqpjax.functions.code import FORWARD, REVERSE
from fsqpjax.functions.unit_vectors import on_unit_vectors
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


def renewed(
    blocks: Blocks, data: Data, x: Array, last: IndexSets
) -> tuple[IndexSets, Array, Array | None]:
    """The sites to use at a new point, the values (size,) there, and x if it has levels to set."""
    given, sites, tight = x, {}, {}
    for i, block in enumerate(blocks):
        if block.levels:
            x, sites[i], tight[i] = block.tightened(x, data, last[i])
    others = [(i, block) for i, block in enumerate(blocks) if i not in tight]
    sites |= {i: block.select(x, data, last[i]) for i, block in others}
    empty = x[:0]
    rows = tight | {i: block.values(x, data, sites[i]) for i, block in others}
    order = range(len(blocks))
    found = jnp.concatenate([empty, *(rows[i] for i in order)])
    return tuple(sites[i] for i in order), found, finite(x, given) if tight else None


def priced(blocks: Any, data: Data, x: Array, index_set: Array, step: Array, whole: Array) -> Array:
    """The sites of one working set, with the peaks of its linearisation along `step` (n,)."""
    return blocks[0].priced(x, data, index_set, step, whole)


def jacobian(blocks: Blocks, data: Data, x: Array, index_set: IndexSets) -> Array:
    """(size, n)"""
    pairs = zip(blocks, index_set, strict=True)
    return jnp.concatenate([x[None][:0], *(block.jacobian(x, data, at) for block, at in pairs)])


def gradient(blocks: Blocks, data: Data, x: Array, index_set: IndexSets, weights: Array) -> Array:
    """(n,) of the rows summed with these `weights` (size,), with no Jacobian formed."""
    total, start = jnp.zeros_like(x), 0
    for block, at in zip(blocks, index_set, strict=True):

        def weighted(
            x: Array, block: Block = block, at: IndexSet = at, start: int = start
        ) -> Array:
            return weights[start : start + block.size] @ block.values(x, data, at)

        if block.size:
            total += block.code.jacobian(weighted, x)
        start += block.size
    return total


def gauss_newton(squares: Blocks, data: Data, x: Array) -> Array:
    """(n, n) the Hessian of a sum of squares and any other terms, were its residuals affine."""
    slopes = squares[0].jacobian(x, data, None)
    matrix = finite(2 * slopes.T @ slopes)
    if len(squares) == 1:
        return matrix
    return matrix + hessian(squares[1:], data, x, (None,), jnp.ones(1, x.dtype), None)


def hessian(
    blocks: Blocks, data: Data, x: Array, index_set: IndexSets, weights: Array, active: Array | None
) -> Array:
    """(n, n) of the rows summed with these `weights` (size,).

    If the `active` rows (k,) are given, no others have any weight.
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

    def of_group(modes: Any, group: list[Any]) -> Array:
        function = functools.partial(total, group)
        if modes != (FORWARD, REVERSE):
            return modes[0](modes[1](function))(x)
        # `jax.hessian` would add an axis of length one and a transposition, which both slow XLA.
        return on_unit_vectors(
            lambda tangent: jax.jvp(jax.grad(function), (x,), (tangent,))[1], x.size, x.dtype
        )

    return finite(functools.reduce(jnp.add, itertools.starmap(of_group, by_modes.items())))
