"""Operations that XLA's CPU backend would hand to a library or make much of, in plainer forms."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from fsqpjax.functions.jaxprs import MOST_PLACES, is_matrix_product, scatter_places, shapes_of
from fsqpjax.kernels.numerics import entry, indices, with_entry
from fsqpjax.runtime.fusion.reductions import (
    LARGEST_PRODUCT,
    LIBRARY_SIZE,
    REDUCTIONS,
    is_one_loop,
    reduction,
)

SHORT_SUM = 4  # terms, up to which any product is best written as a sum
FEW_TERMS = 8  # of a reduction that may be written out
SMALL_MATRIX = 512  # multiplications, up to which any product is best written as a sum
LONGEST_CUMSUM = 512  # terms added in turn
WIDE = 32  # columns of a product, beside which a copy of its left factor is cheap

# Only these dtypes are tested. Narrower floats would round their partial sums differently.
NUMBERS = frozenset(map(np.dtype, ["float32", "float64", "int32", "int64"]))
DTYPES = NUMBERS | {np.dtype(bool)}

Form = Callable[..., Any]
RESTATED = {
    *REDUCTIONS, "dot_general", "cumsum", "scatter", "scatter-add", "triangular_solve",
    "optimization_barrier",
}  # fmt: skip


def plain_form(equation: core.JaxprEqn, cheap: bool = False) -> Form | bool:
    """The operation restated; or True if it is plain at these shapes, False if it cannot be.

    In `cheap` code LLVM vectorises no sum, so XLA's own products with a vector are the faster.
    """
    name, params = equation.primitive.name, equation.params
    operands: list[Any] = [variable.aval for variable in equation.invars]
    if name in REDUCTIONS:
        axes, logical = tuple(params["axes"]), name in ("reduce_and", "reduce_or")
        plain = logical or operands[0].size < LIBRARY_SIZE
        if _is_tested(equation) and (not plain or is_one_loop(name, axes, operands[0])):
            return functools.partial(reduction, name, axes)
        return plain
    if name == "optimization_barrier":
        return _stored if len(operands) == 1 and operands[0].size and _is_tested(equation) else True
    if not _is_tested(equation):
        return False
    if name == "dot_general":
        left, right, result = *operands, equation.outvars[0].aval
        small = 0 if cheap else SMALL_MATRIX
        return _product(params["dimension_numbers"], left, right, result, small)
    if name == "cumsum" and operands[0].shape[params["axis"]] <= LONGEST_CUMSUM:
        return functools.partial(_cumsum, params["axis"], params["reverse"])
    if name in ("scatter", "scatter-add") and 0 < operands[0].size < MOST_PLACES:
        return functools.partial(_scatter, name == "scatter-add", params)
    if name == "triangular_solve" and operands[0].ndim == 2 and params["left_side"]:
        upper = not (params["lower"] or params["transpose_a"] or params["unit_diagonal"])
        if upper and operands[0].size * operands[1].shape[1] <= 2 * LARGEST_PRODUCT:
            return _back_substitution
    return False


def written_out(equation: core.JaxprEqn) -> Form | None:
    """A short reduction, term by term. That is a little slower, but needs no buffers."""
    name = equation.primitive.name
    if name not in REDUCTIONS or not _is_tested(equation):
        return None
    (operand,) = shapes_of(equation.invars)
    if operand.ndim != 1 or not (equation.params["axes"] and 0 < operand.size <= FEW_TERMS):
        return None
    return lambda vector: functools.reduce(REDUCTIONS[name], jnp.unstack(vector))


def library_form(equation: core.JaxprEqn, given: list[core.Var]) -> Form | None:
    """A large product, with its left factor written out by rows unless it is `given` so.

    XLA may lay that out by columns, and some of its releases then take three times as long.
    """
    if not (is_matrix_product(equation) and _is_tested(equation)):
        return None
    (left, right), params = shapes_of(equation.invars), equation.params
    inner, batch = params["dimension_numbers"]
    by_rows, columns = inner[0][0] == 1, right.shape[1 - inner[1][0]]
    if left.dtype != np.float64 or columns < WIDE or (by_rows and equation.invars[0] in given):
        return None
    params = params | {"dimension_numbers": (((1,), inner[1]), batch)}
    return lambda a, b: equation.primitive.bind(_stored(a if by_rows else a.T), b, **params)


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
    if name in ("reduce_and", "reduce_or"):
        return result == np.dtype(bool)
    return result in NUMBERS or name in ("reduce_max", "reduce_min")


def _product(numbers: Any, left: Any, right: Any, result: Any, small: int) -> Form | bool:
    """XLA keeps products with a vector, unless `small`. Others become loops of those, or sums."""
    (inner_left, inner_right), (batch_left, batch_right) = numbers
    if left.size == 0 or right.size == 0:
        return True
    batch = math.prod(left.shape[axis] for axis in batch_left)
    inner = math.prod(left.shape[axis] for axis in inner_left)
    rows, columns = left.size // (batch * inner), right.size // (batch * inner)
    work = batch * rows * inner * columns
    by_vector = batch == 1 and min(rows, columns) == 1
    if work > LARGEST_PRODUCT:
        # A few long vectors gain less from the library than it costs to cut their loop into runs.
        thin = by_vector and min(inner, rows * columns) <= SHORT_SUM
        return thin and functools.partial(_sum_of_terms, numbers, result)
    if by_vector and work > small and (max(rows, columns) > 1 or inner < LIBRARY_SIZE):
        return True
    if by_vector or batch > 1 or inner <= SHORT_SUM or work <= small:
        return functools.partial(_sum_of_terms, numbers, result)

    def arranged(array: Array, summed: Any) -> Array:
        free = [axis for axis in range(array.ndim) if axis not in summed]
        return array.transpose(*free, *summed).astype(result.dtype).reshape(-1, inner)

    def product(a: Array, b: Array) -> Array:
        a, b = arranged(a, inner_left), arranged(b, inner_right)
        if rows <= columns:
            return lax.map(lambda row: b @ row, a).reshape(result.shape)
        return lax.map(lambda column: a @ column, b).T.reshape(result.shape)

    return product


def _sum_of_terms(numbers: Any, result: Any, left: Array, right: Array) -> Array:
    """A product as a reduction. XLA's own is several loops, and joins none with its operands'."""
    (inner_left, inner_right), (batch_left, batch_right) = numbers
    shape = (*result.shape, *(left.shape[axis] for axis in inner_left))
    summed = tuple(range(result.ndim, len(shape)))

    def spread(array: Array, batch: Any, inner: Any, first: int) -> Array:
        free = [axis for axis in range(array.ndim) if axis not in (*batch, *inner)]
        places = (*range(len(batch)), *range(first, first + len(free)), *summed)
        ordered = array.transpose(*batch, *free, *inner).astype(result.dtype)
        return lax.broadcast_in_dim(ordered, shape, places)

    terms = spread(left, batch_left, inner_left, len(batch_left))
    terms *= spread(right, batch_right, inner_right, left.ndim - len(inner_left))
    if terms.size < LIBRARY_SIZE and not is_one_loop("reduce_sum", summed, terms):
        return lax.reduce_sum(terms, summed)
    return reduction("reduce_sum", summed, terms)


def _stored(array: Array) -> Array:
    """Some releases of XLA drop a barrier before they fuse loops, but none drops this call."""
    return set_xla_metadata(jax.jit(jnp.copy)(array), inlineable="false")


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
