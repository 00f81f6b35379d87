"""Solving inside `jax.shard_map`, and on arrays whose types carry a sharding."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from fsqpjax.functions.jaxprs import descended, equations

T = TypeVar("T")


# `shard_map` checks that both sides of a branch, and both ends of a loop, vary along the same axes.
# The solver on one device never talks to another, so it sheds those types, and restores them after.
RETYPE = core.Primitive("retype")
RETYPE.def_impl(lambda x, axes: x)
ad.deflinear2(RETYPE, lambda bar, x, axes: [retyped(bar, x.aval.mat.varying)])
batching.defvectorized(RETYPE)
mlir.register_lowering(RETYPE, lambda _, x, axes: [x])


@RETYPE.def_abstract_eval
def _(x: Any, axes: frozenset[str]) -> Any:
    sharding = x.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return x.update(sharding=sharding, manual_axis_type=x.mat.update(varying=axes))


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which some leaf is known to vary."""
    types = [jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)]
    return frozenset().union(*(t.mat.varying for t in types if hasattr(t, "mat")))


def checked_axes() -> frozenset[str]:
    """The axes of an enclosing `shard_map`, if it checks types."""
    axes = tuple(jax.sharding.get_abstract_mesh().manual_axes)
    return varying_axes(lax.pcast(np.float32(0), axes, to="varying")) if axes else frozenset()


def retyped(tree: T, axes: frozenset[str] = frozenset()) -> T:
    """`tree`, said to vary along just these `axes`. Unlike `pcast`, this transposes to no sum."""
    return jax.tree.map(lambda x: x if varying_axes(x) == axes else RETYPE.bind(x, axes=axes), tree)


def unchecked(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, free of an enclosing `shard_map`'s checks. Its results vary as its inputs do."""

    def call(*inputs: Any) -> T:
        def shed(leaf: Any) -> Any:
            missing = tuple(sorted(axes - varying_axes(leaf)))
            return retyped(lax.pcast(leaf, missing, to="varying") if missing else leaf)

        if not (axes := varying_axes(inputs)):
            return function(*inputs)
        return retyped(function(*jax.tree.map(shed, inputs)), axes)

    return call


def kept_local(equation: core.JaxprEqn) -> core.JaxprEqn:
    """A user's equation, such that no derivative through it is summed over the devices."""
    if equation.primitive.name != "pvary":
        return descended(equation, kept_local)
    result: Any = equation.outvars[0].aval
    return equation.replace(primitive=RETYPE, params={"axes": result.mat.varying})


def talks_to_other_devices(jaxpr: core.Jaxpr) -> bool:
    manual = set(jax.sharding.get_abstract_mesh().manual_axes)
    local = (RETYPE.name, "pvary", "axis_index")
    return any(
        manual & set(jax.tree.leaves([eqn.params.get("axes"), eqn.params.get("axis_name")]))
        for eqn in equations(jaxpr)
        if eqn.primitive.name not in local
    )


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
