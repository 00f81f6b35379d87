"""Operations on arrays whose last axis is the lanes. One that all lanes share lacks that axis."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from fsqpjax.functions.jaxprs import ELEMENTWISE, descended, replaced, shapes_of
from fsqpjax.kernels.numerics import indices

LONGEST_MASK = 256  # a longer axis is indexed by a gather
LARGEST_PRODUCT = 1 << 15  # multiplications for each lane, beyond which matrix units are better

# These name their axes from the front, so one more at the back changes nothing.
BY_AXIS = frozenset({
    "argmax", "argmin", "concatenate", "cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum",
    "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum", "rev",
    "split", "squeeze", "stack", "unstack",
})  # fmt: skip


def spread(value: Any, shape: tuple[int, ...], width: int, rank: int | None = None) -> Array:
    """(*shape, width) from the `value` of a variable of this `rank`, which is all axes or none."""
    rank = len(shape) if rank is None else rank
    axes = (*range(rank), len(shape)) if jnp.ndim(value) > rank else tuple(range(rank))
    if jnp.shape(value) == (*shape, width) and len(axes) > len(shape):
        return value
    return lax.broadcast_in_dim(value, (*shape, width), axes)


def lane_form(equation: core.JaxprEqn, values: list[Any], width: int) -> Any:
    """The results of an operation on lanes, or None if it has no form here."""
    name, params = equation.primitive.name, equation.params
    types: list[Any] = [v.aval for v in equation.invars]
    result: Any = equation.outvars[0].aval if equation.outvars else None
    if not all(hasattr(getattr(t, "dtype", None), "kind") for t in (*types, result)):
        return None  # random keys and tokens
    if name in ELEMENTWISE:
        pairs = zip(values, types, strict=True)
        whole = (spread(v, result.shape, width, t.ndim) for v, t in pairs)
        return equation.primitive.bind(*whole, **params)
    own = [jnp.ndim(v) > t.ndim for v, t in zip(values, types, strict=True)]
    whole = (spread(v, t.shape, width) for v, t in zip(values, types, strict=True))
    if name in BY_AXIS:
        return equation.primitive.bind(*whole, **params)
    if name in RESHAPING and not any(own[1:]):
        return RESHAPING[name](values, params, result.shape, width)
    if name == "dot_general" and _is_small_product(params, types, result, own):
        return _product(params["dimension_numbers"], *(v.astype(result.dtype) for v in whole))
    if name == "dynamic_slice":
        return _sliced(next(whole), values[1:], result.shape)
    if name == "dynamic_update_slice":
        return _updated(next(whole), next(whole), values[2:])
    if name == "scatter-add" and own[1]:
        return _scattered(params, *whole)
    if name == "gather" and own[1] and _takes_rows(params, *types):
        operand, rows = whole
        return _picked(operand, 0, jnp.clip(rows[:, 0], 0, len(operand) - 1))
    return None


RESHAPING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda v, p, shape, width: lax.broadcast_in_dim(
        v[0], (*shape, width), (*p["broadcast_dimensions"], len(shape))
    ),
    "pad": lambda v, p, shape, width: lax.pad(v[0], v[1], (*p["padding_config"], (0, 0, 0))),
    "reshape": lambda v, p, shape, width: lax.reshape(
        v[0], (*shape, width), p["dimensions"] and (*p["dimensions"], v[0].ndim - 1)
    ),
    "slice": lambda v, p, shape, width: lax.slice(
        v[0], (*p["start_indices"], 0), (*p["limit_indices"], width),
        p["strides"] and (*p["strides"], 1),
    ),
    "transpose": lambda v, p, shape, width: lax.transpose(v[0], (*p["permutation"], len(shape))),
}  # fmt: skip


def _is_small_product(params: Any, types: list[Any], result: Any, own: list[bool]) -> bool:
    work = result.size * math.prod(types[0].shape[a] for a in params["dimension_numbers"][0][0])
    if all(own):
        return work <= max(LARGEST_PRODUCT, types[0].size, types[1].size)
    return work <= LONGEST_MASK


def _product(numbers: Any, left: Array, right: Array) -> Array:
    """A sum of products, which fuses with its neighbours and is never rounded to fewer bits."""
    (inner_left, inner_right), (batch_left, batch_right) = numbers

    def arranged(array: Array, inner: Any, batch: Any) -> Array:
        free = [axis for axis in range(array.ndim) if axis not in (*inner, *batch)]
        return array.transpose(*inner, *batch, *free)

    a, b = arranged(left, inner_left, batch_left), arranged(right, inner_right, batch_right)
    common, rank = len(inner_left) + len(batch_left), a.ndim - 1
    a = lax.expand_dims(a, range(rank, rank + b.ndim - 1 - common))
    b = lax.expand_dims(b, range(common, rank))
    return jnp.sum(a * b, tuple(range(len(inner_left))), a.dtype)


def _picked(array: Array, axis: int, index: Array) -> Array:
    """`array` with the entries `index` (k, lanes) of one axis."""
    if array.dtype == bool:  # XLA takes seconds to fold an `or` of constants, but not a sum
        return _picked(array.astype(jnp.int32), axis, index) > 0
    array = jnp.moveaxis(array, axis, 0)[:, None]
    mask = indices(len(array))[:, None, None] == index.astype(jnp.int32)
    mask = lax.expand_dims(mask, range(2, array.ndim - 1))
    picked = jnp.sum(jnp.where(mask, array, jnp.zeros((), array.dtype)), 0, array.dtype)
    return jnp.moveaxis(picked, 0, axis)


def _sliced(array: Array, starts: list[Any], shape: tuple[int, ...]) -> Array | None:
    moving = [a for a, start in enumerate(starts) if jnp.ndim(start) and shape[a] < array.shape[a]]
    if any(array.shape[axis] > LONGEST_MASK for axis in moving):
        return None
    for axis, (start, size) in enumerate(zip(starts, shape, strict=True)):
        if axis in moving:
            start = jnp.clip(start, 0, array.shape[axis] - size).astype(jnp.int32)
            array = _picked(array, axis, start + indices(size)[:, None])
        elif size < array.shape[axis]:
            array = lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)
    return array


def _updated(array: Array, update: Array, starts: list[Any]) -> Array | None:
    if not any(map(jnp.ndim, starts)):
        at = [*starts, *(jnp.zeros_like(start) for start in starts[:1])]
        return lax.dynamic_update_slice(array, update, at, allow_negative_indices=False)
    if any(LONGEST_MASK < u < a for u, a in zip(update.shape, array.shape, strict=True)):
        return None
    inside: Any = True
    for axis, start in enumerate(starts):
        length, size = array.shape[axis], update.shape[axis]
        if size < length:
            offset = indices(length)[:, None] - jnp.clip(start, 0, length - size).astype(jnp.int32)
            update = update if size == 1 else _picked(update, axis, offset)
            within = (offset >= 0) & (offset < size)
            inside &= lax.broadcast_in_dim(within, array.shape, (axis, array.ndim - 1))
    return jnp.where(inside, update, array)


def masked(equation: core.JaxprEqn) -> core.JaxprEqn:
    """A user's equation with masks for its small scatters, which a TPU would run lane by lane."""
    name, params = equation.primitive.name, equation.params
    if name != "scatter-add" and (name != "scatter" or params["update_jaxpr"] is not None):
        return descended(equation, masked)
    operand, starts, _ = shapes = shapes_of(equation.invars)
    if operand.dtype not in ("float32", "float64") or starts.dtype not in ("int32", "int64"):
        return equation

    def form(*arrays: Array) -> Array | None:
        result = _scattered(params, *(a[..., None] for a in arrays), adds=name == "scatter-add")
        return None if result is None else result[..., 0]

    return equation if jax.eval_shape(form, *shapes) is None else replaced(equation, form)


def _scattered(params: Any, *arrays: Array, adds: bool = True) -> Array | None:
    """A scatter whose windows are whole or single entries, as the derivative of `x[i]` has."""
    operand, starts, updates = arrays
    numbers, rank = params["dimension_numbers"], operand.ndim - 1
    absent = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    windows = dict(
        zip((a for a in range(rank) if a not in absent), numbers.update_window_dims, strict=True)
    )
    sizes = [updates.shape[windows[a]] if a in windows else 1 for a in range(rank)]
    listed = [a for a in range(updates.ndim - 1) if a not in numbers.update_window_dims]
    batched = dict(
        zip(numbers.scatter_indices_batching_dims, numbers.operand_batching_dims, strict=True)
    )
    summed = [i for i in range(len(listed)) if i not in batched]
    moving = [a for a in range(rank) if a not in batched.values() and sizes[a] < operand.shape[a]]
    few = math.prod(operand.shape[a] for a in moving) <= LONGEST_MASK
    few &= adds or all(starts.shape[i] == 1 for i in summed)  # or two writes might meet
    if not few or any(
        sizes[a] > 1 or a not in numbers.scatter_dims_to_operand_dims for a in moving
    ):
        return None

    # The axes are those to sum over, then the operand's, then the lanes.
    shape = (*(starts.shape[i] for i in summed), *operand.shape)
    place = [
        len(summed) + batched[i] if i in batched else summed.index(i) for i in range(len(listed))
    ]

    def laid_out(array: Array, axes: list[int]) -> Array:
        axes = [*axes, len(shape) - 1]
        order = sorted(range(len(axes)), key=axes.__getitem__)
        return lax.broadcast_in_dim(array.transpose(order), shape, sorted(axes))

    inside: Any = True
    for k, axis in enumerate(numbers.scatter_dims_to_operand_dims):
        start, last = laid_out(starts[..., k, :], place), operand.shape[axis] - sizes[axis]
        start = jnp.clip(start, 0, last) if params["mode"] == lax.GatherScatterMode.CLIP else start
        inside &= start == (
            lax.broadcasted_iota(start.dtype, shape, len(summed) + axis) if last else 0
        )
    axes = dict(zip(listed, place, strict=True)) | {u: len(summed) + a for a, u in windows.items()}
    updates = laid_out(updates, [axes[a] for a in sorted(axes)])
    if not adds:
        return jnp.where(inside, updates, operand).reshape(operand.shape)
    terms = jnp.where(inside, updates, 0)
    return operand + jnp.sum(terms, tuple(range(len(summed))), operand.dtype)


def _takes_rows(params: Any, operand: Any, rows: Any) -> bool:
    """Whether a gather is `operand[rows]` for a vector of rows that are clamped into range."""
    numbers, rest = params["dimension_numbers"], tuple(range(1, operand.ndim))
    return (
        tuple(map(tuple, numbers)) == (rest, (0,), (0,), (), ())
        and rows.ndim == 2
        and tuple(params["slice_sizes"][1:]) == operand.shape[1:]
        and operand.shape[0] <= LONGEST_MASK
        and params["mode"] != lax.GatherScatterMode.FILL_OR_DROP
    )
