"""Whether a traced function is affine or quadratic, read from its operations.

It must never be too low: the termination test and the proof of unboundedness rely on it.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from fsqpjax.functions.jaxprs import scan_parts

LINEAR = frozenset({
    "add", "add_any", "broadcast_in_dim", "complex", "concatenate", "conj", "copy", "cumsum",
    "imag", "neg", "pad", "real", "reduce_sum", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "sub", "tile", "transpose", "unstack",
})  # fmt: skip
PRODUCTS = frozenset({"conv_general_dilated", "dot_general", "mul"})
# An index or a condition that varies has no degree, so these are linear like the others.
SELECTING = frozenset({
    "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "select_n",
})  # fmt: skip
UNKNOWN = math.inf


def degree(jaxpr: core.Jaxpr, leading: Sequence[float] = (1,)) -> float:
    """An upper bound on its degree as a polynomial, or inf. Its `leading` inputs have those."""
    return max(_of_program(jaxpr, [*leading] + [0] * (len(jaxpr.invars) - len(leading))), default=0)


def _of_program(jaxpr: core.Jaxpr, inputs: Sequence[float]) -> list[float]:
    known: dict[Any, float] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[float]:
        return [0 if isinstance(v, core.Literal) else known.get(v, 0) for v in variables]

    for equation in jaxpr.eqns:
        degrees, name = read(equation.invars), equation.primitive.name
        if not any(degrees):
            continue
        if name == "jit":
            results = _of_program(equation.params["jaxpr"].jaxpr, degrees)
        elif name == "scan":
            results = _of_scan(equation, degrees)
        else:
            results = [_of_operation(equation, degrees)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _of_operation(equation: core.JaxprEqn, degrees: list[float]) -> float:
    name, params = equation.primitive.name, equation.params
    if name == "scatter" and params["update_jaxpr"] is not None:  # it applies a function
        return UNKNOWN
    if name in LINEAR | SELECTING or (name == "div" and not degrees[1]):
        return max(degrees)
    if name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.inexact):
        return degrees[0]
    if name in PRODUCTS:
        return sum(degrees)
    if name == "polynomial":  # of its first operand, with the others as coefficients
        return max(own + (k and k * degrees[0]) for k, own in enumerate(degrees[1:]))
    if name == "pow" and isinstance(power := equation.invars[1], core.Literal):
        return degrees[0] * 2 if jnp.ndim(power.val) == 0 and power.val == 2 else UNKNOWN
    power = {"square": 2, "integer_pow": params.get("y", 0)}.get(name, 0)
    return degrees[0] * power if power > 0 else UNKNOWN


def _of_scan(equation: core.JaxprEqn, degrees: list[float]) -> list[float]:
    """Follow the carry until its degrees settle, as those of linear dynamics do."""
    first, count, _ = map(len, scan_parts(equation, degrees))
    for _ in range(2 * count + 1):
        results = _of_program(equation.params["jaxpr"].jaxpr, degrees)
        carry = list(map(max, degrees[first : first + count], results))
        if carry == degrees[first : first + count]:
            return carry + results[count:]
        degrees = degrees[:first] + carry + degrees[first + count :]
    return [UNKNOWN] * len(equation.outvars)
