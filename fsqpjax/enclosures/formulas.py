"""Operations that are enclosed as short programs, of operations that have rules of their own."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def power(base: Array, y: Array) -> Array:
    return jnp.exp(y * jnp.log(base))


def whole_power(base: Array, centre: Array, y: Array) -> Array:
    """Of a complex `base`, with the logarithm's cut turned away from its `centre`."""
    return jnp.exp(y * (jnp.log(base / centre) + jnp.log(centre + 0 * base)))


def _minimum(a: Array, b: Array) -> Array:
    return -jnp.maximum(-a, -b)


def _remainder(a: Array, b: Array) -> Array:
    return a - b * jnp.sign(a / b) * jnp.floor(jnp.abs(a / b))


def _reduction(combine: Callable[..., Array], neutral: float) -> Callable[..., Array]:
    def reduced(a: Array, *, axes: Any = ()) -> Array:
        a = jnp.moveaxis(a, axes, range(len(axes)))
        a = a.reshape(math.prod(a.shape[: len(axes)]), *a.shape[len(axes) :])
        while (half := len(a) // 2) > 0:
            a = jnp.concatenate([combine(a[:half], a[half : 2 * half]), a[2 * half :]])
        return a[0] if len(a) else jnp.full(a.shape[1:], neutral, a.dtype)

    return reduced


def _running_product(a: Array, *, axis: int = 0, reverse: bool = False) -> Array:
    rows = jnp.moveaxis(a, axis, 0)
    one = jnp.ones(rows.shape[1:], a.dtype)
    made = lax.scan(lambda last, row: (last * row,) * 2, one, rows, reverse=reverse)[1]
    return jnp.moveaxis(made, 0, axis)


def _polynomial(a: Array, *coefficients: Array) -> Array:
    """By Horner's rule in a loop, since a model's product is long to trace."""
    rows = jnp.stack(jnp.broadcast_arrays(*coefficients))
    first = jnp.broadcast_arrays(rows[-1], a)[0]
    return lax.scan(lambda p, c: (p * a + c, None), first, rows[:-1], reverse=True)[0]


def _log(z: Array) -> Array:
    return lax.complex(jnp.log(jnp.abs(z)), lax.atan2(z.imag, z.real))


def _sinh(z: Array) -> Array:
    return (jnp.exp(z) - jnp.exp(-z)) / 2


def _cosh(z: Array) -> Array:
    return (jnp.exp(z) + jnp.exp(-z)) / 2


EITHER: dict[str, Any] = {
    "cumprod": _running_product,
    "exp2": lambda a: jnp.exp(a * math.log(2)),
    "polynomial": _polynomial,
    "reduce_prod": _reduction(lax.mul, 1),
    "tan": lambda a: jnp.sin(a) / jnp.cos(a),
}
REAL: dict[str, Any] = {
    "clamp": lambda low, a, high: _minimum(jnp.maximum(a, low), high),
    "fmuladd": lambda a, b, c: a * b + c,
    "log2": lambda a: jnp.log(a) / math.log(2),
    "min": _minimum,
    "one_minus_square": lambda a: (1 - a) * (1 + a),
    "reduce_max": _reduction(lax.max, -math.inf),
    "reduce_min": _reduction(lax.min, math.inf),
    "rem": _remainder,
}
COMPLEX: dict[str, Any] = {
    "cos": lambda z: _cosh(1j * z),
    "cosh": _cosh,
    "expm1": lambda z: jnp.exp(z) - 1,
    "log": _log,
    "log1p": lambda z: _log(1 + z),
    "rsqrt": lambda z: jnp.exp(_log(z) / -2),
    "sin": lambda z: -1j * _sinh(1j * z),
    "sinh": _sinh,
    "sqrt": lambda z: jnp.exp(_log(z) / 2),
    "tanh": lambda z: _sinh(z) / _cosh(z),
}
