"""Solving inside `jax.shard_map`, and on arrays whose types carry a sharding."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import PartitionSpec

T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which some leaf is known to vary."""
    types = [jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)]
    return frozenset().union(*(t.mat.varying for t in types if hasattr(t, "mat")))


def varying(tree: T, axes: frozenset[str]) -> T:
    """`tree`, marked as varying along these `axes`."""

    def marked(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree)


def unchecked(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, free of an enclosing `shard_map`'s check that both sides of a branch vary alike.

    Its results vary as its inputs do. They must not be differentiated.
    """

    def call(*inputs: Any) -> T:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*inputs)
        whole = PartitionSpec()
        free = jax.shard_map(
            function, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False
        )
        return varying(free(*inputs), varying_axes(inputs))

    return call


def no_mesh() -> AbstractContextManager[Any]:
    """Trace as if no mesh were set, so that the program may later run inside a `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:
        return nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def explicit_axes(leaf: Any) -> tuple[Any, ...]:
    """The mesh axes, or None, that the type of `leaf` gives for each of its dimensions."""
    return tuple(jax.typeof(leaf).sharding.spec) if isinstance(leaf, jax.Array) else ()


def replicated(leaf: Any) -> Any:
    """One problem is solved whole on each device, so none of its arrays is split between them."""
    if not any(explicit_axes(leaf)):
        return leaf
    return jax.reshard(leaf, jax.NamedSharding(mesh_of(leaf), PartitionSpec()))


def unplaced(leaf: Any) -> jax.ShapeDtypeStruct:
    """The type of `leaf`, with no mesh in it."""
    known = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(known.shape, known.dtype, weak_type=known.weak_type)


def mesh_of(leaf: Any) -> Any:
    return (jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf).sharding.mesh
