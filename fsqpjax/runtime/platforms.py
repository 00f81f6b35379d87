"""A call that becomes code only when it is lowered, and so knows which platform it is for.

`lax.platform_dependent` would trace the code of every platform, on each of them.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from fsqpjax.functions.jaxprs import descended, replaced, rewritten, without_tracers
from fsqpjax.kernels.numerics import full_precision
from fsqpjax.runtime.fusion.loops import fused

Code = Callable[..., list[Array]]

_call = core.Primitive("by_platform")
_call.multiple_results = True


@_call.def_effectful_abstract_eval
def _(*_: Any, jaxpr: core.ClosedJaxpr, **__: Any) -> Any:
    """The program was traced with no mesh, but its results are on the one that is set."""
    mesh, results = jax.sharding.get_abstract_mesh(), list[Any](jaxpr.out_avals)
    return [t.update(sharding=t.sharding.update(mesh=mesh)) for t in results], jaxpr.effects


def by_platform(closed: core.ClosedJaxpr, elsewhere: Code, *inputs: Array) -> list[Array]:
    """The program `closed`, fused on a CPU. Other platforms call `elsewhere`, which must agree."""
    return _call.bind(*inputs, jaxpr=closed, elsewhere=elsewhere, x64=jax.enable_x64.value)


def fused_on_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as one kernel with any solves in it. `vmap` and `jvp` open it."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    closed, captured = without_tracers(closed)
    inputs = *captured, *jax.tree.leaves(arguments)
    results = by_platform(closed, core.jaxpr_as_fun(closed), *inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _batched(axis: Any, inputs: Any, axes: Any, *, elsewhere: Code, **_: Any) -> Any:
    results = jax.vmap(elsewhere, tuple(axes), axis_size=axis.size)(*inputs)
    return results, [0] * len(results)


def _pushed_forward(primals: Any, tangents: Any, *, elsewhere: Code, **_: Any) -> Any:
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

    def of_moving(moved: dict[int, Array]) -> list[Array]:
        return elsewhere(*(moved.get(i, primal) for i, primal in enumerate(primals)))

    results, changes = jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if change.dtype == jax.float0 else change
        for result, change in zip(results, changes, strict=True)
    ]


def _lowering(platform: str | None) -> Any:
    @full_precision
    def code(*inputs: Array, jaxpr: core.ClosedJaxpr, elsewhere: Code, x64: bool) -> list[Array]:
        if platform == "tpu" and any(result.dtype == "float64" for result in jaxpr.out_avals):
            raise TypeError(
                "A TPU has no true float64, which the termination test would rely on. Give x0 in "
                "float32, or put it on the CPU with jax.device_put(x0, jax.devices('cpu')[0])."
            )
        with jax.enable_x64(x64):
            return (fused(rewritten(jaxpr, _opened)) if platform == "cpu" else elsewhere)(*inputs)

    return mlir.lower_fun(code, multiple_results=True)


def _opened(equation: core.JaxprEqn) -> core.JaxprEqn:
    """A solve inside a user's function joins the kernel of the solve round it."""
    equation = descended(equation, _opened)
    if equation.primitive is not _call:
        return equation
    return replaced(equation, core.jaxpr_as_fun(equation.params["jaxpr"]))


batching.fancy_primitive_batchers[_call], ad.primitive_jvps[_call] = _batched, _pushed_forward
for _platform in (None, "cpu", "tpu"):
    mlir.register_lowering(_call, _lowering(_platform), platform=_platform)
