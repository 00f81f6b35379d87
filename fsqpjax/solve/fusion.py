"""Compiling loops into single CPU kernels.

XLA's CPU runtime launches each operation on its own, which costs more than the arithmetic of a
small problem. A marked call becomes one kernel, provided that XLA hands nothing inside it to a
library. So operations that it would hand over are first restated, and a loop that holds anything
else is left as it is, apart from the loops inside it.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from fsqpjax.model.jaxprs import Rewrite, equations, rewritten, shapes_of
from fsqpjax.solve.plain_forms import plain_form

# What XLA hands over changes between releases, and a wrong guess would be a compile error.
TESTED_BELOW = (0, 13)
PLAIN = frozenset({
    "abs", "acos", "acosh", "add", "add_any", "and", "argmax", "argmin", "asin", "asinh", "atan",
    "atan2", "atanh", "bitcast_convert_type", "broadcast_in_dim", "cbrt", "ceil", "clamp",
    "closed_call", "concatenate", "cond", "convert_element_type", "copy", "cos", "cosh",
    "custom_jvp_call", "custom_vmap_call", "div", "dynamic_slice", "dynamic_update_slice", "eq",
    "erf", "erfc", "exp", "exp2", "expm1", "floor", "gather", "ge", "gt", "integer_pow", "iota",
    "is_finite", "jit", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg",
    "not", "or", "pad", "pow", "reduce_and", "reduce_or", "rem", "reshape", "retype", "rev",
    "rsqrt", "scan", "select_n", "shift_right_arithmetic", "shift_right_logical", "sign", "sin",
    "sinh", "slice", "split", "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub", "tan",
    "tanh", "tile", "transpose", "unstack", "while", "xor",
})  # fmt: skip


def fused(closed: core.ClosedJaxpr) -> Callable[..., list[Array]]:
    """The program as a function, with its largest fusable parts marked."""
    if jax.__version_info__[:2] >= TESTED_BELOW or os.environ.get("FSQPJAX_FUSE") == "0":
        return core.jaxpr_as_fun(closed)
    if not _can_fuse(closed.jaxpr):
        return core.jaxpr_as_fun(rewritten(closed, _with_fused_loops))
    jaxpr = rewritten(closed.jaxpr, _restated)
    # One traced constant would make `jit` pass them all behind the back of `_marked`.
    traced = [c for c in closed.consts if isinstance(c, jax.core.Tracer)]

    def program(*inputs: Array) -> list[Array]:
        given = iter(inputs)
        consts = [next(given) if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
        return jax.core.eval_jaxpr(jaxpr, consts, *given)

    return functools.partial(_marked(program), *traced)


def _marked(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    def call(*inputs: Array) -> list[Array]:
        # XLA aborts on a kernel that never reads one of its inputs, and its own simplifications
        # can bring that about. So every output depends, in name only, on every input, and a barrier
        # keeps constants from being folded in.
        @jax.jit
        def kernel(*passed: Array) -> list[Array]:
            count = sum((jnp.ravel(array)[0] != 0).astype(jnp.int32) for array in passed)
            given = iter(passed)
            outputs = function(*(next(given) if a.size else jnp.zeros_like(a) for a in inputs))
            never = count == len(passed) + 1
            return [lax.select(never, jnp.zeros_like(output), output) for output in outputs]

        marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
        outputs = kernel(*lax.optimization_barrier([array for array in inputs if array.size]))
        return [set_xla_metadata(output, **marks) for output in outputs]

    return call


def _can_fuse(jaxpr: core.Jaxpr) -> bool:
    return all(map(_is_fusable, equations(jaxpr)))


def _is_fusable(equation: core.JaxprEqn) -> bool:
    types = [getattr(v.aval, "dtype", None) for v in (*equation.invars, *equation.outvars)]
    if equation.effects or not all(getattr(dtype, "kind", "?") in "biuf" for dtype in types):
        return False
    return equation.primitive.name in PLAIN or bool(plain_form(equation))


def _with_fused_loops(equation: core.JaxprEqn) -> core.JaxprEqn:
    inner = list(core.jaxprs_in_params(equation.params))
    if equation.primitive.name != "while" or not all(map(_can_fuse, inner)):
        return _descended(equation, _with_fused_loops)
    if not (_is_fusable(equation) and equation.outvars):
        return equation
    loop = _descended(equation, _restated)
    return _replaced(equation, _marked(functools.partial(loop.primitive.bind, **loop.params)))


def _restated(equation: core.JaxprEqn) -> core.JaxprEqn:
    form = equation.primitive.name in PLAIN or plain_form(equation)
    return _replaced(equation, form) if callable(form) else _descended(equation, _restated)


def _descended(equation: core.JaxprEqn, rewrite: Rewrite) -> core.JaxprEqn:
    inner = core.jaxprs_in_params(equation.params)
    if all(e.primitive.name in PLAIN - {"while"} for j in inner for e in equations(j)):
        return equation  # untouched, so that JAX still shares the lowering of repeated calls
    return equation.replace(params={k: rewritten(v, rewrite) for k, v in equation.params.items()})


def _replaced(equation: core.JaxprEqn, function: Callable[..., Any]) -> core.JaxprEqn:
    """An equation with the same inputs and outputs that calls `function`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes_of(equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)
