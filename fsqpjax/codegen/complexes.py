"""Operations on complex arrays, as programs on their real and imaginary parts.

Zeros and infinities give what they give in XLA, so that 1/(1 + 1/s) is 0 at s = 0.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from fsqpjax.functions.jaxprs import MOVED, bound, shapes_of
from fsqpjax.functions.layout import is_complex
from fsqpjax.kernels.control import choose


class Parts(NamedTuple):
    real: Array
    imag: Array


def on_parts(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """A program with two arrays for each complex operand and result, or None if there is none."""
    name, params = equation.primitive.name, equation.params
    fills = name == "gather" and params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if name not in RULES or (name == "scatter" and params["update_jaxpr"]):
        return None
    rule = _filled_gather if fills else RULES[name]
    return jax.make_jaxpr(functools.partial(rule, equation))(
        *map(_typed, shapes_of(equation.invars))
    )


@functools.lru_cache(maxsize=256)
def repacking(shape: tuple[int, ...], dtype: Any) -> tuple[core.ClosedJaxpr, core.ClosedJaxpr]:
    """From two parts to the array (*shape, 2) that memory holds, and back."""
    part, whole = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct((*shape, 2), dtype)
    packed = jax.make_jaxpr(lambda *parts: jnp.stack(parts, axis=-1))(part, part)
    return packed, jax.make_jaxpr(lambda array: (array[..., 0], array[..., 1]))(whole)


def _typed(kind: Any) -> Any:
    if not is_complex(kind):
        return kind
    part: Any = jax.ShapeDtypeStruct(kind.shape, jnp.finfo(kind.dtype).dtype)
    return Parts(part, part)


def _parts(z: Any, dtype: Any) -> Parts:
    z = z if isinstance(z, Parts) else Parts(z, jnp.zeros_like(z))
    return Parts(*(part.astype(jnp.finfo(dtype).dtype) for part in z))


def _each(equation: core.JaxprEqn, *operands: Any) -> list[Parts]:
    """Of an operation that is linear, with real weights."""
    real, imag = (
        bound(equation, [z[i] if isinstance(z, Parts) else z for z in operands]) for i in range(2)
    )
    return list(map(Parts, real, imag))


def _filled_gather(equation: core.JaxprEqn, z: Parts, places: Array) -> Parts:
    fill = complex(equation.params["fill_value"])
    return Parts(*(
        bound(equation.replace(params=equation.params | {"fill_value": own}), [part, places])[0]
        for part, own in zip(z, (fill.real, fill.imag), strict=True)
    ))  # fmt: skip


def _scatter_add(equation: core.JaxprEqn, z: Parts, places: Array, updates: Parts) -> Parts:
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    return jax.tree.map(lambda a, u: lax.scatter_add(a, places, u, numbers, mode=mode), z, updates)


def _converted(equation: core.JaxprEqn, z: Any) -> Any:
    dtype = equation.params["new_dtype"]
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return _parts(z, dtype)
    return (z.real != 0) | (z.imag != 0) if dtype == np.bool_ else z.real.astype(dtype)


def _times(z: Parts, w: Parts, by: Callable[..., Array] = lax.mul) -> Parts:
    return Parts(by(z.real, w.real) - by(z.imag, w.imag), by(z.real, w.imag) + by(z.imag, w.real))


def _dot(equation: core.JaxprEqn, *operands: Any) -> Parts:
    dtype, numbers = shapes_of(equation.outvars)[0].dtype, equation.params["dimension_numbers"]
    z, w = (_parts(operand, dtype) for operand in operands)
    return _times(z, w, lambda u, v: lax.dot_general(u, v, numbers, precision="highest"))


@jax.jit
def _quotient(z: Parts, w: Parts) -> Parts:
    """By Smith's method; and where that gives NaN, by the rules of C for zeros and infinities."""
    wide = jnp.abs(w.real) >= jnp.abs(w.imag)
    major, minor, a, b = choose(wide, (*w, *z), (w.imag, w.real, z.imag, z.real))
    slope = minor / major
    length, turned = major + minor * slope, b - a * slope
    found = Parts((a + b * slope) / length, jnp.where(wide, turned, -turned) / length)

    def direction(v: Parts) -> Parts:
        return Parts(*(jnp.where(jnp.isinf(part), jnp.sign(part), 0) for part in v))

    large_z, large_w = (jnp.isinf(v.real) | jnp.isinf(v.imag) for v in (z, w))
    top, bottom = choose(large_z, direction(z), z), choose(large_w, direction(w), w)
    size = jnp.where(large_z == large_w, np.nan, jnp.where(large_z, np.inf, 0)).astype(a.dtype)
    limit = Parts(*(size * part for part in _times(top, Parts(bottom.real, -bottom.imag))))
    pole = Parts(*(jnp.copysign(np.inf, w.real) * part for part in z))
    limit = choose((w.real == 0) & (w.imag == 0), pole, limit)
    return choose(jnp.isnan(found.real) & jnp.isnan(found.imag), limit, found)


@jax.jit
def _modulus(z: Parts) -> Array:
    sizes = jnp.abs(z.real), jnp.abs(z.imag)
    major, minor = jnp.maximum(*sizes), jnp.minimum(*sizes)
    length = major * jnp.sqrt(1 + (minor / major) ** 2)
    return jnp.where(jnp.isnan(length), minor, length)


@jax.jit
def _exp(z: Parts) -> Parts:
    size = jnp.exp(z.real)
    return Parts(size * jnp.cos(z.imag), jnp.where(z.imag == 0, 0, size * jnp.sin(z.imag)))


def _integer_power(equation: core.JaxprEqn, z: Parts) -> Parts:
    y, one = equation.params["y"], Parts(jnp.ones_like(z.real), jnp.zeros_like(z.real))
    factors = []
    for bit in range(abs(y).bit_length()):
        z = _times(z, z) if bit else z
        factors += [z] * (abs(y) >> bit & 1)
    product = functools.reduce(_times, factors or [one])
    return product if y >= 0 else _quotient(one, product)


def _polynomial(z: Parts, *coefficients: Parts) -> Parts:
    return functools.reduce(lambda p, c: Parts(*map(lax.add, _times(p, z), c)), coefficients[::-1])


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    def rule(equation: core.JaxprEqn, *operands: Sequence[Array]) -> Any:
        shape = shapes_of(equation.outvars)[0].shape
        return function(*jax.tree.map(lambda part: jnp.broadcast_to(part, shape), operands))

    return rule


PLAIN: dict[str, Any] = {
    "abs": _modulus, "complex": Parts, "div": _quotient, "exp": _exp, "mul": _times,
    "conj": lambda z: Parts(z.real, -z.imag), "imag": lambda z: z.imag, "real": lambda z: z.real,
    "eq": lambda z, w: (z.real == w.real) & (z.imag == w.imag),
    "ne": lambda z, w: (z.real != w.real) | (z.imag != w.imag),
    "polynomial": _polynomial, "square": lambda z: _times(z, z),
}  # fmt: skip
LINEAR = "add", "add_any", "cumsum", "neg", "reduce_sum", "select_n", "sub"
RULES: dict[str, Any] = {
    **dict.fromkeys([*MOVED, *LINEAR], _each),
    **{name: _plain(function) for name, function in PLAIN.items()},
    "convert_element_type": _converted,
    "dot_general": _dot,
    "integer_pow": _integer_power,
    "scatter-add": _scatter_add,
}
