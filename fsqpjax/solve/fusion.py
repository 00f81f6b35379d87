"""Compiling loops into single CPU kernels.

XLA's CPU runtime launches each operation on its own, which costs more than the arithmetic of a
small problem. A marked call becomes one kernel, provided that XLA hands nothing inside it to a
library. So operations that it would hand over are first restated, and a loop that holds anything
else is left as it is, apart from the loops inside it.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from fsqpjax.kernels import loops
from fsqpjax.kernels.numerics import entry, with_entry
from fsqpjax.model.jaxprs import equations
from fsqpjax.tune import T

# What XLA hands over changes between releases, and a wrong guess would be a compile error.
TESTED_BELOW = (0, 13)
PLAIN = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2
    expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not or pad pow reduce_and reduce_or rem reshape rev rsqrt scan select_n
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xor""".split()
)
LIBRARY_SIZE = 4096  # float reductions of this many entries go to a library
LARGEST_PRODUCT = T("lp", 1 << 18)  # multiplications, beyond which the library is worth its launch
LARGEST_FACTOR = 128  # likewise the order of a triangular factor


def fused(closed: core.ClosedJaxpr) -> Callable[..., list[Array]]:
    """The program as a function, with its largest fusable parts marked."""
    if jax.__version_info__[:2] >= TESTED_BELOW or os.environ.get("FSQPJAX_FUSE") == "0":
        return core.jaxpr_as_fun(closed)
    if not _can_fuse(closed.jaxpr):
        return core.jaxpr_as_fun(_rewritten(closed, _with_fused_loops))
    jaxpr = _rewritten(closed.jaxpr, _restated)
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
    ok = equation.primitive.name in PLAIN or _plain_form(equation) is not None
    if T("dbg", 0) and not ok: print("unfusable", equation.primitive.name, [v.aval for v in equation.invars])
    return ok


def _with_fused_loops(equation: core.JaxprEqn) -> core.JaxprEqn:
    inner = list(core.jaxprs_in_params(equation.params))
    if equation.primitive.name != "while" or not all(map(_can_fuse, inner)):
        return _descended(equation, _with_fused_loops)
    if not (_is_fusable(equation) and equation.outvars):
        return equation
    loop = _descended(equation, _restated)
    return _replaced(equation, _marked(functools.partial(loop.primitive.bind, **loop.params)))


def _restated(equation: core.JaxprEqn) -> core.JaxprEqn:
    form = None if equation.primitive.name in PLAIN else _plain_form(equation)
    if form is None or form is _AS_IT_IS:
        return _descended(equation, _restated)
    return _replaced(equation, form)


Rewrite = Callable[[core.JaxprEqn], core.JaxprEqn]


def _rewritten(value: Any, rewrite: Rewrite) -> Any:
    """`value`, with `rewrite` applied to the equations of any programs in it."""
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=[rewrite(equation) for equation in value.eqns])
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr, rewrite))
    if type(value) is tuple:
        return tuple(_rewritten(item, rewrite) for item in value)
    return value


def _descended(equation: core.JaxprEqn, rewrite: Rewrite) -> core.JaxprEqn:
    inner = core.jaxprs_in_params(equation.params)
    if all(e.primitive.name in PLAIN - {"while"} for j in inner for e in equations(j)):
        return equation  # untouched, so that JAX still shares the lowering of repeated calls
    return equation.replace(params={k: _rewritten(v, rewrite) for k, v in equation.params.items()})


def _replaced(equation: core.JaxprEqn, function: Callable[..., Any]) -> core.JaxprEqn:
    """An equation with the same inputs and outputs that calls `function`."""
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _AS_IT_IS() -> None:
    """Stands for an operation that XLA keeps for itself at these shapes."""


def _plain_form(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """The operation in a form that stays inside a kernel, if there is a good one."""
    name, params = equation.primitive.name, equation.params
    operands = [variable.aval for variable in equation.invars]
    if name in ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min"):
        if operands[0].size < LIBRARY_SIZE:
            return _AS_IT_IS
        return functools.partial(_own_reduction, name, tuple(params["axes"]))
    if name == "dot_general":
        return _plain_product(params["dimension_numbers"], *operands, equation.outvars[0].aval)
    if name == "cumsum" and operands[0].shape[params["axis"]] <= 4 * LARGEST_FACTOR:
        return functools.partial(loops.cumsum, axis=params["axis"], reverse=params["reverse"])
    if name in ("scatter", "scatter-add") and operands[0].size < 1 << 24:
        return functools.partial(_looped_scatter, name == "scatter-add", params)
    if name == "triangular_solve" and operands[0].ndim == 2 and params["left_side"]:
        plain = not (params["lower"] or params["transpose_a"] or params["unit_diagonal"])
        if plain and operands[0].size * operands[1].shape[1] <= LARGEST_FACTOR**3:
            return loops.solve_upper
    return None


def _looped_scatter(add: bool, params: Any, operand: Array, where: Array, updates: Array) -> Array:
    """One update at a time. The scatter's own transpose says where each of them goes."""

    def spread(marks: Array) -> Array:
        zeros = jnp.zeros(operand.shape, marks.dtype)
        return lax.scatter_add(zeros, where, marks, params["dimension_numbers"], mode=params["mode"])

    numbered = jnp.arange(1, operand.size + 1, dtype=jnp.float32).reshape(operand.shape)
    (places,) = jax.linear_transpose(spread, jax.ShapeDtypeStruct(updates.shape, jnp.float32))(numbered)

    def write(flat: Array, update: tuple[Array, Array]) -> tuple[Array, None]:
        place, value = update
        return with_entry(flat, place, value + entry(flat, place) if add else value), None

    flat = jnp.pad(operand.ravel(), (1, 0))  # place 0 takes the updates that are out of range
    flat = lax.scan(write, flat, (places.ravel().astype(jnp.int32), updates.ravel()))[0]
    return flat[1:].reshape(operand.shape)


def _own_reduction(name: str, axes: tuple[int, ...], operand: Array) -> Array:
    """The same reduction, with NaN passed on explicitly, which no library recognises."""
    floating = jnp.issubdtype(operand.dtype, jnp.floating)
    low, high = (-jnp.inf, jnp.inf) if floating else _integer_range(operand.dtype)
    combine, start = {
        "reduce_sum": (lambda a, b: lax.select(b != b, b, a + b), 0),
        "reduce_prod": (lambda a, b: lax.select(b != b, b, a * b), 1),
        "reduce_max": (lambda a, b: lax.select((b > a) | (b != b), b, a), low),
        "reduce_min": (lambda a, b: lax.select((b < a) | (b != b), b, a), high),
    }[name]
    return lax.reduce(operand, np.array(start, operand.dtype), combine, axes)


def _integer_range(dtype: Any) -> tuple[int, int]:
    return jnp.iinfo(dtype).min, jnp.iinfo(dtype).max


def _plain_product(numbers: Any, left: Any, right: Any, result: Any) -> Callable[..., Any] | None:
    (inner_left, inner_right), (batch_left, batch_right) = numbers
    batch = math.prod(left.shape[axis] for axis in batch_left)
    inner = math.prod(left.shape[axis] for axis in inner_left)
    if left.size == 0 or right.size == 0:
        return _AS_IT_IS
    rows, columns = left.size // (batch * inner), right.size // (batch * inner)
    if inner == 1 or batch * rows * inner * columns < 8:
        return _AS_IT_IS
    if batch == 1 and min(rows, columns) == 1 and rows * inner * columns <= LARGEST_PRODUCT:
        if max(rows, columns) > 1 or inner < LIBRARY_SIZE:
            return _AS_IT_IS
    if batch * rows * inner * columns > LARGEST_PRODUCT * (8 if batch == 1 else 1) or min(rows, columns) == batch == 1 and max(rows, columns) > 1:
        return None

    def arranged(array: Array, batch_axes: Any, inner_axes: Any) -> Array:
        free = [axis for axis in range(array.ndim) if axis not in (*batch_axes, *inner_axes)]
        array = array.transpose(*batch_axes, *free, *inner_axes).astype(result.dtype)
        return array.reshape(batch, -1, inner)

    def product(a: Array, b: Array) -> Array:
        a, b = arranged(a, batch_left, inner_left), arranged(b, batch_right, inner_right)
        if batch == 1 and inner > 4 and min(rows, columns) > 1 and rows * inner * columns > 512:
            if rows <= columns:
                return lax.map(lambda row: b[0] @ row, a[0]).reshape(result.shape)
            return lax.map(lambda column: a[0] @ column, b[0]).T.reshape(result.shape)
        if inner <= 4:
            terms = (a[:, :, None, k] * b[:, None, :, k] for k in range(inner))
            return functools.reduce(jnp.add, terms).reshape(result.shape)
        terms = a[:, :, None, :] * b[:, None, :, :]
        return _own_reduction("reduce_sum", (3,), terms).reshape(result.shape)

    return product
