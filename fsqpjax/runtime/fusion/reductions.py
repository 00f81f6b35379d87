"""Reductions in forms that XLA's CPU backend keeps, and that LLVM vectorises."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LIBRARY_SIZE = 4096  # reductions of this many entries go to a library
LARGEST_PRODUCT = 1 << 18  # multiplications, beyond which the library is worth its launch
WINDOW = 32  # XLA cuts a longer axis into windows, which takes three loops in place of one
LONGEST_SUM = 512  # of terms added in turn; beyond it, the windows' smaller rounding is worth more
BLOCK = 128  # terms, from which a vectorised loop is several times faster

Combine = Callable[[Array, Array], Array]
REDUCTIONS: dict[str, Combine] = {
    # Passing NaN on explicitly changes no result, but no library recognises it.
    "reduce_sum": lambda a, b: lax.select(b != b, b, a + b),
    "reduce_prod": lambda a, b: lax.select(b != b, b, a * b),
    "reduce_max": lambda a, b: lax.select((b > a) | (b != b), b, a),
    "reduce_min": lambda a, b: lax.select((b < a) | (b != b), b, a),
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def reduction(name: str, axes: tuple[int, ...], operand: Array) -> Array:
    floats = jnp.issubdtype(operand.dtype, jnp.floating)
    if floats and name in ("reduce_max", "reduce_min") and _is_along_rows(axes, operand):
        return _by_bits(name == "reduce_max", axes, operand)
    if floats and name == "reduce_sum" and _is_long_total(axes, operand):
        kept = [length for axis, length in enumerate(operand.shape) if axis not in axes]
        return _by_blocks(operand.ravel()).reshape(kept)
    if name == "reduce_sum" and _is_long_rows(axes, operand):
        ones = jnp.ones(operand.shape[axes[0]], operand.dtype)
        return operand @ ones if axes[0] else ones @ operand
    low, high = (False, True) if operand.dtype == bool else (-math.inf, math.inf)
    if jnp.issubdtype(operand.dtype, jnp.integer):
        low, high = jnp.iinfo(operand.dtype).min, jnp.iinfo(operand.dtype).max
    first = {"reduce_sum": 0, "reduce_or": 0, "reduce_max": low, "reduce_min": high}.get(name, 1)
    if is_one_loop(name, axes, operand):
        combine = lax.add if name == "reduce_sum" else REDUCTIONS[name]
        return _in_one_loop(combine, first, axes, operand)
    return lax.reduce(operand, np.array(first, operand.dtype), REDUCTIONS[name], axes)


def is_one_loop(name: str, axes: tuple[int, ...], operand: Any) -> bool:
    """Whether a reduction that XLA would cut into windows is better left whole."""
    lengths = [operand.shape[axis] for axis in axes]
    rounds = name in ("reduce_sum", "reduce_prod") and math.prod(lengths) > LONGEST_SUM
    return max(lengths, default=0) > WINDOW and not rounds


def _is_along_rows(axes: tuple[int, ...], operand: Array) -> bool:
    long = [axis for axis, length in enumerate(operand.shape) if length > 1]
    return bool(long) and long[-1] in axes and operand.shape[long[-1]] > 2 * BLOCK


def _is_long_total(axes: tuple[int, ...], operand: Array) -> bool:
    return math.prod(operand.shape[axis] for axis in axes) == operand.size >= LIBRARY_SIZE


def _is_long_rows(axes: tuple[int, ...], operand: Array) -> bool:
    """Whether to sum by a product with ones, which XLA vectorises. It rounds more than windows."""
    one_end = operand.ndim == 2 and len(axes) == 1 and min(operand.shape) > 1
    in_range = LIBRARY_SIZE <= operand.size <= LARGEST_PRODUCT
    return one_end and in_range and operand.shape[axes[0]] > WINDOW and operand.dtype == np.float64


def _in_one_loop(combine: Combine, first: Any, axes: tuple[int, ...], operand: Array) -> Array:
    """XLA leaves a reduction of two arrays whole, if the second seems to matter. LLVM drops it."""

    def paired(so_far: Any, term: Any) -> tuple[Array, Array]:
        (a, idle), (b, _) = so_far, term
        return lax.select(idle, b, combine(a, b)), idle

    start = np.array(first, operand.dtype), False
    return lax.reduce((operand, jnp.zeros(operand.shape, bool)), start, paired, axes)[0]


def _by_bits(greatest: bool, axes: tuple[int, ...], operand: Array) -> Array:
    """An extreme of floats as one of integers in the same order, with NaN beyond all others."""
    integers = np.iinfo(f"int{8 * operand.dtype.itemsize}")
    ends = integers.min, integers.max
    first, nan = ends if greatest else ends[::-1]

    def ordered(bits: Array) -> Array:
        return lax.select(bits < 0, bits ^ integers.max, bits)

    keys = ordered(lax.bitcast_convert_type(operand, integers.dtype))
    keys = lax.select(operand != operand, lax.full_like(keys, nan), keys)
    found = _in_one_loop(lax.max if greatest else lax.min, first, axes, keys)
    return lax.bitcast_convert_type(ordered(found), operand.dtype)


def _by_blocks(terms: Array) -> Array:
    """The sum of (n,) terms, with no more than a block of them added in turn."""
    if terms.size <= BLOCK:
        return _in_one_loop(lax.add, 0, (0,), terms)
    blocks, rest = jnp.split(terms, [terms.size - terms.size % BLOCK])
    total = _by_blocks(_in_one_loop(lax.add, 0, (1,), blocks.reshape(-1, BLOCK)))
    return total + _by_blocks(rest) if rest.size else total
