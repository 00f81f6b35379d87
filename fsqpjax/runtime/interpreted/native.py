"""What XLA compiles for an interpreted program: the user's functions, odd operations, and loops."""

import functools
import time
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from fsqpjax.functions.layout import is_key
from fsqpjax.kernels.numerics import full_precision
from fsqpjax.runtime.fusion.loops import fused

CHEAP: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
SLOW_EMITTERS = jax.__version_info__ >= (0, 11)  # only a fused kernel escapes those
if not SLOW_EMITTERS:
    CHEAP["xla_cpu_use_fusion_emitters"] = False
MAX_CALLS = 256


def jitted(function: Callable[..., Any], name: str, *, cheap: bool, fuse: bool = True) -> Any:
    """`function`, of pytrees and to a list of arrays, for a CPU."""

    @full_precision
    def call(*inputs: Any) -> list[Any]:
        if not fuse:
            return function(*inputs)
        closed: core.ClosedJaxpr = jax.make_jaxpr(function)(*inputs)
        return fused(closed, cheap)(*jax.tree.leaves(inputs))

    call.__name__ = call.__qualname__ = name
    return jax.jit(call, compiler_options=CHEAP if cheap else None)


def seconds_to_compile(code: Any, *inputs: Any) -> float:
    """Those that XLA takes. JAX keeps the result for the call that follows."""
    lowered, start = code.lower(*inputs), time.perf_counter()
    lowered.compile()
    return time.perf_counter() - start


@functools.lru_cache(maxsize=MAX_CALLS)
def known_calls(key: Hashable) -> list[Any]:
    """Room for one compiled call, which every program that makes it shares."""
    return []


def on_host(results: Any) -> list[Any]:
    return [result if is_key(result) else np.asarray(result) for result in results]
