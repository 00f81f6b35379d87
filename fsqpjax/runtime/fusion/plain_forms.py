"""Operations that XLA's CPU backend would hand to a library, in forms that it keeps for itself."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from fsqpjax.functions.jaxprs import MOST_PLACES, scatter_places
from fsqpjax.kernels.numerics import entry, indices, with_entry

LIBRARY_SIZE = 4096  # reductions of this many entries go to a library
LARGEST_PRODUCT = 1 << 18  # multiplications, beyond which the library is worth its launch
LARGEST_FACTOR = 128  # likewise the order of a triangular factor

# Only these dtypes are tested. Narrower floats would round their partial sums differently.
NUMBERS = frozenset(map(np.dtype, ["float32", "float64", "int32", "int64"]))
DTYPES = NUMBERS | {np.dtype(bool)}

Form = Callable[..., Any]
REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    # Passing NaN on explicitly changes no result, but no library recognises it.
    "reduce_sum": lambda a, b: lax.select(b != b, b, a + b),
    "reduce_prod": lambda a, b: lax.select(b != b, b, a * b),
    "reduce_max": lambda a, b: lax.select((b > a) | (b != b), b, a),
    "reduce_min": lambda a, b: lax.select((b < a) | (b != b), b, a),
}
RESTATED = {*REDUCTIONS, "dot_general", "cumsum", "scatter", "scatter-add", "triangular_solve"}


def plain_form(equation: core.JaxprEqn) -> Form | bool:
    """The operation restated; or True if it is plain at these shapes, False if it cannot be."""
    name, params = equation.primitive.name, equation.params
    operands: list[Any] = [variable.aval for variable in equation.invars]
    if name in REDUCTIONS and operands[0].size < LIBRARY_SIZE:
        return True
    if not _is_tested(equation):
        return False
    if name in REDUCTIONS:
        return functools.partial(reduction, name, tuple(params["axes"]))
    if name == "dot_general":
        return _product(
            params["dimension_numbers"], operands[0], operands[1], equation.outvars[0].aval
        )
    if name == "cumsum" and operands[0].shape[params["axis"]] <= 4 * LARGEST_FACTOR:
        return functools.partial(_cumsum, params["axis"], params["reverse"])
    if name in ("scatter", "scatter-add") and 0 < operands[0].size < MOST_PLACES:
        return functools.partial(_scatter, name == "scatter-add", params)
    if name == "triangular_solve" and operands[0].ndim == 2 and params["left_side"]:
        upper = not (params["lower"] or params["transpose_a"] or params["unit_diagonal"])
        if upper and operands[0].size * operands[1].shape[1] <= LARGEST_FACTOR**3:
            return _back_substitution
    return False


def _is_tested(equation: core.JaxprEqn) -> bool:
    """Whether its dtypes and parameters are among those that the restated forms are tested on."""
    name, params = equation.primitive.name, equation.params
    variables: list[Any] = [*equation.invars, *equation.outvars]
    *given, result = (variable.aval.dtype for variable in variables)
    if not {*given, result} <= DTYPES:
        return False
    if name == "dot_general":
        plain = params["precision"] is None or isinstance(params["precision"], tuple)
        return plain and result in NUMBERS and jnp.result_type(*given, result) == result
    if name == "scatter":  # it may apply a function, in place of writing its updates
        return params["update_jaxpr"] is None
    return result in NUMBERS or name in ("reduce_max", "reduce_min")


def reduction(name: str, axes: tuple[int, ...], operand: Array) -> Array:
    low, high = (False, True) if operand.dtype == bool else (-math.inf, math.inf)
    if jnp.issubdtype(operand.dtype, jnp.integer):
        low, high = jnp.iinfo(operand.dtype).min, jnp.iinfo(operand.dtype).max
    start = {"reduce_sum": 0, "reduce_prod": 1, "reduce_max": low, "reduce_min": high}[name]
    return lax.reduce(operand, np.array(start, operand.dtype), REDUCTIONS[name], axes)


def _product(numbers: Any, left: Any, right: Any, result: Any) -> Form | bool:
    """XLA keeps products of a matrix and a vector. Others become loops of those, or reductions."""
    (inner_left, inner_right), (batch_left, batch_right) = numbers
    if left.size == 0 or right.size == 0:
        return True
    batch = math.prod(left.shape[axis] for axis in batch_left)
    inner = math.prod(left.shape[axis] for axis in inner_left)
    rows, columns = left.size // (batch * inner), right.size // (batch * inner)
    work = batch * rows * inner * columns
    if batch == 1 and min(rows, columns) == 1 < max(rows, columns):
        return work <= LARGEST_PRODUCT
    if work > LARGEST_PRODUCT * (8 if batch == 1 else 1):
        return False
    if batch == rows == columns == 1 and inner < LIBRARY_SIZE:
        return True

    def arranged(array: Array, batch_axes: Any, inner_axes: Any) -> Array:
        free = [axis for axis in range(array.ndim) if axis not in (*batch_axes, *inner_axes)]
        array = array.transpose(*batch_axes, *free, *inner_axes).astype(result.dtype)
        return array.reshape(batch, -1, inner)

    def product(a: Array, b: Array) -> Array:
        a, b = arranged(a, batch_left, inner_left), arranged(b, batch_right, inner_right)
        if inner <= 4:
            terms = (a[:, :, None, k] * b[:, None, :, k] for k in range(inner))
            return functools.reduce(jnp.add, terms).reshape(result.shape)
        if batch > 1 or rows == 1 or work <= 512:
            return reduction("reduce_sum", (3,), a[:, :, None] * b[:, None]).reshape(result.shape)
        if rows <= columns:
            return lax.map(lambda row: b[0] @ row, a[0]).reshape(result.shape)
        return lax.map(lambda column: a[0] @ column, b[0]).T.reshape(result.shape)

    return product


def _cumsum(axis: int, reverse: bool, array: Array) -> Array:
    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return total + term, total + term

    terms = jnp.moveaxis(array, axis, 0)
    sums = lax.scan(add, jnp.zeros(terms.shape[1:], array.dtype), terms, reverse=reverse)[1]
    return jnp.moveaxis(sums, 0, axis)


def _scatter(add: bool, params: Any, operand: Array, where: Array, updates: Array) -> Array:
    """One update at a time."""
    places = scatter_places(params, operand.shape, where, updates.shape).ravel()

    def write(flat: Array, update: tuple[Array, Array]) -> tuple[Array, None]:
        place, value = update
        return with_entry(flat, place, value + entry(flat, place) if add else value), None

    flat = jnp.pad(operand.ravel(), (1, 0))  # place 0 takes the updates that are out of range
    return lax.scan(write, flat, (places, updates.ravel()))[0][1:].reshape(operand.shape)


def _back_substitution(matrix: Array, right: Array) -> Array:
    def substitute(solution: Array, i: Array) -> tuple[Array, None]:
        row = entry(matrix, i)
        known = jnp.where(indices(row.size) > i, row, 0.0) @ solution  # the rest may be NaN
        return with_entry(solution, i, (entry(right, i) - known) / entry(row, i)), None

    return lax.scan(substitute, jnp.zeros_like(right), indices(len(matrix)), reverse=True)[0]
