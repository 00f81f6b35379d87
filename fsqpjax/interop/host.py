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

    @jax.custom_jvp
    def function(x: Array) -> Array:
        return _call(values, x, (size,))

    @function.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return function(*primals), _call(jacobian, *primals, (size, primals[0].size)) @ tangents[0]

    return function


def _call(function: Vector, x: Array, shape: tuple[int, ...]) -> Array:
    def call(bits: Any) -> np.ndarray:
        return to_bits(function(from_bits(bits)))

    bits = lax.bitcast_convert_type(x, jnp.uint32)
    result = jax.ShapeDtypeStruct((*shape, 2), jnp.uint32)
    answer = jax.pure_callback(call, result, bits, vmap_method="sequential")
    return lax.bitcast_convert_type(answer, jnp.float64)


# A callback may run on a thread where x64 is off, which would round its floats to 32 bits.
def to_bits(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float64)[..., None].view(np.uint32)


def from_bits(bits: Any) -> np.ndarray:
    return np.array(bits, np.uint32).view(np.float64)[..., 0]


def finite_differences(
    function: Vector, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The Jacobian (k, n) to second order, from points inside the bounds (thesis, section 6.1)."""
    centre = function(x)

    def moved(j: int, step: float) -> tuple[float, np.ndarray]:
        point = x.copy()
        point[j] = np.clip(x[j] + step, lower[j], upper[j])
        return point[j] - x[j], function(point) - centre

    def column(j: int) -> np.ndarray:
        step = np.finfo(float).eps ** (1 / 3) * max(abs(x[j]), min(1.0, upper[j] - lower[j]))
        below, above = x[j] - lower[j], upper[j] - x[j]
        side = min(step, max(below, above) / 2) * (1 if above >= below else -1)
        steps = (-step, step) if min(below, above) >= step else (side, 2 * side)
        (a, rise_a), (b, rise_b) = (moved(j, size) for size in steps)
        if a * b * (b - a) == 0:
            return np.zeros_like(centre)
        return (rise_a * b / a - rise_b * a / b) / (b - a)

    return np.stack([column(j) for j in range(x.size)], axis=1)
