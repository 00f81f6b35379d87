"""A call that becomes code only when it is lowered, and so knows which platform it is for.

`lax.platform_dependent` would trace the code of every platform, on each of them.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import mlir

from fsqpjax.functions.jaxprs import descended, replaced, rewritten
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


for _platform in (None, "cpu", "tpu"):
    mlir.register_lowering(_call, _lowering(_platform), platform=_platform)
