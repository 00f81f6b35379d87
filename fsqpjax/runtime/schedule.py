"""How a solve, and a `vmap` of solves, is laid out on the device.

A CPU runs the members one after another, so that none waits for another and branches are real
branches. An accelerator runs them in lockstep, and refills the lanes of those that have finished.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.sharding import PartitionSpec

from fsqpjax.functions.jaxprs import without_tracers
from fsqpjax.functions.sharding import explicit_axes, mesh_of, no_mesh, unplaced
from fsqpjax.runtime.lockstep.queue import in_lockstep
from fsqpjax.runtime.platforms import by_platform

Levels = tuple[list[bool], ...]  # for each `vmap`, the outermost first, the inputs that it maps


def scheduled(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`, such that it and any `vmap` of it suit the platform."""
    with no_mesh():
        trace = jax.make_jaxpr(function, return_shape=True)
        closed, shapes = trace(*jax.tree.map(unplaced, arguments))
    member, captured = without_tracers(closed)
    results = _batchable(member, ())([*captured, *jax.tree.leaves(arguments)])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _batchable(member: core.ClosedJaxpr, levels: Levels) -> Any:
    @custom_vmap
    def call(leaves: list[Array]) -> list[Array]:
        in_turn = functools.partial(_in_turn, member, levels)
        # Effects, such as a callback's, must happen once for each member and in order.
        together = levels and not member.effects
        elsewhere = functools.partial(_together, member, levels) if together else in_turn
        return by_platform(jax.make_jaxpr(in_turn)(*leaves), elsewhere, *leaves)

    @call.def_vmap
    def batched(size: int, mapped: Any, leaves: list[Array]) -> Any:
        wider = _batchable(member, (mapped[0], *levels))
        results = _on_own_devices(wider, leaves, mapped[0])
        return results, [True] * len(results)

    return call


def _in_turn(member: core.ClosedJaxpr, levels: Levels, *leaves: Array) -> list[Array]:
    if not levels:
        return core.jaxpr_as_fun(member)(*leaves)

    def one(own: list[Any]) -> list[Array]:
        inputs = (shared if o is None else o for o, shared in zip(own, leaves, strict=True))
        return _in_turn(member, levels[1:], *inputs)

    return lax.map(one, [x if has else None for x, has in zip(leaves, levels[0], strict=True)])


def _together(member: core.ClosedJaxpr, levels: Levels, *leaves: Array) -> list[Array]:
    """All the levels as one batch."""
    flags = list(zip(*levels, strict=True))  # of each leaf
    sizes = [
        next(x.shape[sum(has[:i])] for x, has in zip(leaves, flags, strict=True) if has[i])
        for i in range(len(levels))
    ]
    if not (size := math.prod(sizes)):
        return _in_turn(member, levels, *leaves)

    def flat(leaf: Array, has: tuple[bool, ...]) -> Array:
        shape, missing = leaf.shape[sum(has) :], [i for i, h in enumerate(has) if not h]
        whole = jnp.broadcast_to(jnp.expand_dims(leaf, missing), (*sizes, *shape))
        return whole.reshape(size, *shape) if any(has) else leaf

    results = in_lockstep(member, size, *map(flat, leaves, flags))
    return [result.reshape(*sizes, *result.shape[1:]) for result in results]


def _on_own_devices(function: Any, leaves: list[Array], mapped: list[bool]) -> list[Array]:
    """If the batch axis is explicitly sharded, each device loops over its own members."""
    split = [x for x, has in zip(leaves, mapped, strict=True) if has and any(explicit_axes(x)[:1])]
    if not split:
        return function(leaves)
    mesh, members = mesh_of(split[0]), PartitionSpec(explicit_axes(split[0])[0])
    specs = [members if has else PartitionSpec() for has in mapped]
    leaves = jax.reshard(leaves, [jax.NamedSharding(mesh, spec) for spec in specs])
    sharded = jax.shard_map(
        function, mesh=mesh, in_specs=(specs,), out_specs=members, check_vma=False
    )
    return sharded(leaves)
