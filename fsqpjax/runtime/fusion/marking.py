"""Asking XLA to compile a call as one kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

MARK = "xla_cpu_small_call"


def marked(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    def call(*inputs: Array) -> list[Array]:
        # XLA aborts on a kernel that never reads one of its inputs, and its own simplifications
        # can bring that about. So every output depends, in name only, on every input, and a barrier
        # keeps constants from being folded in.
        @jax.jit
        def kernel(*passed: Array) -> list[Array]:
            count = sum(((jnp.ravel(v)[0] != 0).astype(jnp.int32) for v in passed), jnp.int32(0))
            given = iter(passed)
            outputs = function(*(next(given) if a.size else jnp.zeros_like(a) for a in inputs))
            never = count == len(passed) + 1
            return [count, *(lax.select(never, jnp.zeros_like(v), v) for v in outputs)]

        marks = {MARK: "true", "inlineable": "false"}
        results = kernel(*lax.optimization_barrier([array for array in inputs if array.size]))
        count, *outputs = (set_xla_metadata(result, **marks) for result in results)
        # XLA would share a large, lone result among threads, and then miscompile the call.
        return [lax.optimization_barrier((output, count))[0] for output in outputs]

    return call
