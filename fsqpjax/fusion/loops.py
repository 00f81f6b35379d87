"""Finding the largest parts of a program that can be fused."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from fsqpjax.fusion.marking import marked
from fsqpjax.fusion.plain_forms import RESTATED, plain_form
from fsqpjax.fusion.probe import is_kept, marks_work
from fsqpjax.model.jaxprs import descended, equations, rewritten, shapes_of

# These are not worth a probe each.
PLAIN = frozenset({
    "abs", "acos", "acosh", "add", "add_any", "and", "argmax", "argmin", "asin", "asinh", "atan",
    "atan2", "atanh", "bitcast_convert_type", "broadcast_in_dim", "cbrt", "ceil", "clamp",
    "closed_call", "concatenate", "cond", "convert_element_type", "copy", "cos", "cosh",
    "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "div", "dynamic_slice",
    "dynamic_update_slice", "eq", "erf", "erfc", "exp", "exp2", "expm1", "floor", "gather", "ge",
    "gt", "integer_pow", "iota", "is_finite", "jit", "le", "log", "log1p", "logistic", "lt", "max",
    "min", "mul", "ne", "neg", "not", "or", "pad", "pow", "reduce_and", "reduce_or", "rem",
    "reshape", "retype", "rev", "rsqrt", "scan", "select_n", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sin", "sinh", "slice", "split", "sqrt", "square", "squeeze",
    "stack", "stop_gradient", "sub", "tan", "tanh", "tile", "transpose", "unstack", "while", "xor",
})  # fmt: skip


def fused(closed: core.ClosedJaxpr) -> Callable[..., list[Array]]:
    """The program as a function, with its largest fusable parts marked."""
    if os.environ.get("FSQPJAX_FUSE") == "0" or not marks_work():
        return core.jaxpr_as_fun(closed)
    if not _can_fuse(closed.jaxpr):
        return core.jaxpr_as_fun(rewritten(closed, _with_fused_loops))
    jaxpr = rewritten(closed.jaxpr, _restated)
    # One traced constant would make `jit` pass them all behind the back of `marked`.
    traced = [c for c in closed.consts if isinstance(c, jax.core.Tracer)]

    def program(*inputs: Array) -> list[Array]:
        given = iter(inputs)
        consts = [next(given) if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
        return jax.core.eval_jaxpr(jaxpr, consts, *given)

    return functools.partial(marked(program), *traced)


def _can_fuse(jaxpr: core.Jaxpr) -> bool:
    return all(map(_is_fusable, equations(jaxpr)))


def _is_fusable(equation: core.JaxprEqn) -> bool:
    types = [getattr(v.aval, "dtype", None) for v in (*equation.invars, *equation.outvars)]
    if equation.effects or not all(getattr(dtype, "kind", "?") in "biuf" for dtype in types):
        return False
    if equation.primitive.name in RESTATED:
        return bool(plain_form(equation))
    if equation.primitive.name in PLAIN:
        return True
    return "callback" not in equation.params and is_kept(equation)


def _with_fused_loops(equation: core.JaxprEqn) -> core.JaxprEqn:
    inner = list(core.jaxprs_in_params(equation.params))
    if equation.primitive.name != "while" or not all(map(_can_fuse, inner)):
        return descended(equation, _with_fused_loops)
    if not (_is_fusable(equation) and equation.outvars):
        return equation
    loop = descended(equation, _restated)
    return _replaced(equation, marked(functools.partial(loop.primitive.bind, **loop.params)))


def _restated(equation: core.JaxprEqn) -> core.JaxprEqn:
    form = equation.primitive.name in RESTATED and plain_form(equation)
    return _replaced(equation, form) if callable(form) else descended(equation, _restated)


def _replaced(equation: core.JaxprEqn, function: Callable[..., Any]) -> core.JaxprEqn:
    """An equation with the same inputs and outputs that calls `function`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes_of(equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)
