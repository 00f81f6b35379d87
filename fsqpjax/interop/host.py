"""NumPy functions as JAX functions with one derivative, in float64 whatever JAX's settings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Vector = Callable[[np.ndarray], np.ndarray]


def on_host(values: Vector, jacobian: Vector, size: int) -> Callable[[Array], Array]:
    """The function from (n,) to (size,) whose values and Jacobian (size, n) the host gives."""
    values, jacobian = _on_bits(values), _on_bits(jacobian)

    @jax.custom_jvp
    def function(x: Array) -> Array:
        return _call(values, x, (size,))

    @function.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return function(*primals), slopes(*primals) @ tangents[0]

    @jax.custom_jvp
    def slopes(x: Array) -> Array:
        return _call(jacobian, x, (size, x.size))

    @slopes.defjvp
    def _(*_: Any) -> Any:
        raise TypeError("The host gives no second derivative.")  # that of the bits would be zero

    return function


def _on_bits(function: Vector) -> Vector:
    """Made once for each function, since a program is known by its callbacks."""
    return lambda bits: to_bits(function(from_bits(bits)))


def _call(function: Vector, x: Array, shape: tuple[int, ...]) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.uint32)
    result = jax.ShapeDtypeStruct((*shape, 2), jnp.uint32)
    answer = jax.pure_callback(function, result, bits, vmap_method="sequential")
    return lax.bitcast_convert_type(answer, jnp.float64)


# A callback may run on a thread where x64 is off, which would round its floats to 32 bits.
def to_bits(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float64)[..., None].view(np.uint32)


def from_bits(bits: Any) -> np.ndarray:
    return np.array(bits, np.uint32).view(np.float64)[..., 0]
