"""The solver's operations, in NumPy. Each rule backs off from a parameter that it does not know."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

# A function of the operands; or Python for the same, with {0} for the first.
Operation = Callable[..., Any] | str
Rule = Callable[..., Operation | None]  # of the parameters, the result's type and the operands'

DTYPES = frozenset(map(np.dtype, ["bool", "int8", "int32", "int64", "float32", "float64"]))
# On NumPy's scalars an operator takes a tenth of the time of its function.
ANY_DTYPE: dict[str, Operation] = {
    "add": "{0} + {1}", "add_any": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}",
    "neg": "-{0}", "abs": "abs({0})", "square": "{0} * {0}", "and": "{0} & {1}", "or": "{0} | {1}",
    "xor": "{0} ^ {1}", "not": "~{0}", "eq": "{0} == {1}", "ne": "{0} != {1}", "lt": "{0} < {1}",
    "le": "{0} <= {1}", "gt": "{0} > {1}", "ge": "{0} >= {1}", "copy": "{0}",
    "stop_gradient": "{0}", "max": np.maximum, "min": np.minimum, "sign": np.sign,
    "is_finite": np.isfinite, "sqrt": np.sqrt, "rsqrt": lambda a: 1 / np.sqrt(a), "exp": np.exp,
    "log": np.log, "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
}  # fmt: skip
REDUCTIONS = {
    "reduce_sum": np.add, "reduce_max": np.maximum, "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and, "reduce_or": np.bitwise_or,
}  # fmt: skip


def operation(equation: core.JaxprEqn) -> Operation | None:
    """What computes the equation's results from NumPy's arrays and scalars, or None."""
    name, params = equation.primitive.name, equation.params
    types: list[Any] = [variable.aval for variable in (*equation.outvars[:1], *equation.invars)]
    if not (equation.outvars and all(map(is_plain_type, types))):
        return None
    if name in ANY_DTYPE:
        return None if params.get("accuracy") or params.get("out_dtype") else ANY_DTYPE[name]
    if name in REDUCTIONS:
        return _reduction(REDUCTIONS[name], params, *types)
    return RULES[name](params, *types) if name in RULES else None


def is_plain_type(kind: Any) -> bool:
    return isinstance(dtype := getattr(kind, "dtype", None), np.dtype) and dtype in DTYPES


def _reduction(function: np.ufunc, params: Any, result: Any, array: Any) -> Operation | None:
    if not array.size and function is not np.add:
        return None
    return functools.partial(function.reduce, axis=tuple(params["axes"]), dtype=result.dtype)


def _divide(params: Any, result: Any, *_: Any) -> Operation:
    if result.dtype.kind == "f":
        return "{0} / {1}"
    return lambda a, b: np.where(b == 0, -1, (a - np.fmod(a, b)) // b)  # XLA rounds towards 0


def _remainder(params: Any, result: Any, *_: Any) -> Operation:
    return np.fmod if result.dtype.kind == "f" else lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _integer_power(params: Any, result: Any, _: Any) -> Operation | None:
    return f"{{0}} ** {params['y']}" if result.dtype.kind == "f" or params["y"] >= 0 else None


def _convert(params: Any, result: Any, array: Any) -> Operation | None:
    if array.dtype == result.dtype:
        return "{0}"
    if (array.dtype.kind, result.dtype.kind) == ("f", "i"):  # NumPy does not saturate
        return None
    return (lambda a: a.astype(result.dtype)) if result.shape else result.dtype.type


def _bitcast(params: Any, result: Any, array: Any) -> Operation | None:
    return (lambda a: np.array(a).view(result.dtype)) if array.shape == result.shape else None


def _select(params: Any, result: Any, which: Any, *cases: Any) -> Operation | None:
    if len(cases) != 2:
        return None
    return (lambda c, a, b: np.where(c, b, a)) if which.shape else "{2} if {0} else {1}"


def _broadcast(params: Any, result: Any, array: Any) -> Operation | None:
    axes, shape = list(params["broadcast_dimensions"]), [1] * result.ndim
    if axes != sorted(axes):
        return None
    for axis, length in zip(axes, array.shape, strict=True):
        shape[axis] = length

    def broadcast(a: Any) -> np.ndarray:
        filled = np.empty(result.shape, result.dtype)
        filled[...] = a.reshape(shape) if array.shape else a
        return filled

    return _reshape(params, result) if array.size == result.size else broadcast


def _reshape(params: Any, result: Any, *_: Any) -> Operation:
    return f"{{0}}.reshape({tuple(map(int, result.shape))})" + "[()]" * (not result.shape)


def _slice(params: Any, result: Any, _: Any) -> Operation:
    steps = params["strides"] or [1] * result.ndim
    where = tuple(map(slice, params["start_indices"], params["limit_indices"], steps))
    return lambda a: a[where]


def _split(params: Any, *_: Any) -> Operation:
    ends, before = np.cumsum(params["sizes"]), (slice(None),) * params["axis"]
    parts = [(*before, slice(start, end)) for start, end in zip([0, *ends[:-1]], ends, strict=True)]
    return lambda a: [a[part] for part in parts]


def _iota(params: Any, result: Any) -> Operation:
    return lambda: np.indices(result.shape, result.dtype)[params["dimension"]]


def _pad(params: Any, result: Any, array: Any, _: Any) -> Operation | None:
    widths = params["padding_config"]
    if any(low < 0 or high < 0 for low, high, _ in widths):
        return None
    inside = tuple(
        slice(low, length - high, gap + 1)
        for (low, high, gap), length in zip(widths, result.shape, strict=True)
    )

    def pad(a: Any, value: Any) -> np.ndarray:
        padded = np.full(result.shape, value, result.dtype)
        padded[inside] = a
        return padded

    return pad


def _window(whole: tuple[int, ...], part: tuple[int, ...]) -> Callable[..., tuple[slice, ...]]:
    """From the starts of a window to its slices, which are moved inside the `whole`."""
    moving = [(axis, length, whole[axis] - length) for axis, length in enumerate(part)]
    while moving and moving[-1][2] == 0:
        moving.pop()

    def window(starts: Any) -> tuple[slice, ...]:
        return tuple([
            slice(start := min(max(int(starts[axis]), 0), last), start + length)
            for axis, length, last in moving
        ])  # fmt: skip

    return window


def _dynamic_slice(params: Any, result: Any, array: Any, *_: Any) -> Operation:
    window = _window(array.shape, result.shape)
    return lambda a, *starts: a[window(starts)]


def _dynamic_update(params: Any, result: Any, array: Any, part: Any, *_: Any) -> Operation:
    window = _window(array.shape, part.shape)

    def updated(a: Any, new: Any, *starts: Any) -> np.ndarray:
        a = np.array(a)
        a[window(starts)] = new
        return a

    return updated


def _product(params: Any, result: Any, left: Any, right: Any) -> Operation | None:
    (inner_left, inner_right), (batch_left, batch_right) = params["dimension_numbers"]
    plain = params["precision"] is None or isinstance(params["precision"], tuple)
    if not plain or result.dtype.kind != "f" or np.result_type(left.dtype, right.dtype).kind != "f":
        return None
    if max(d.itemsize for d in (left.dtype, right.dtype) if d.kind == "f") > result.dtype.itemsize:
        return None
    same = left.dtype == right.dtype == result.dtype and max(left.ndim, right.ndim) <= 2
    if same and not batch_left and (*inner_left, *inner_right) == (left.ndim - 1, 0):
        return "{0} @ {1}"
    batch = math.prod(left.shape[axis] for axis in batch_left)
    inner = math.prod(left.shape[axis] for axis in inner_left)

    def arranged(kind: Any, batch_axes: Any, inner_axes: Any) -> Callable[[Any], np.ndarray]:
        free = [axis for axis in range(kind.ndim) if axis not in (*batch_axes, *inner_axes)]
        order, rows = (*batch_axes, *free, *inner_axes), math.prod(kind.shape[a] for a in free)
        return lambda a: np.asarray(a, result.dtype).transpose(order).reshape(batch, rows, inner)

    first, second = (
        arranged(left, batch_left, inner_left),
        arranged(right, batch_right, inner_right),
    )
    return lambda a, b: (first(a) @ second(b).swapaxes(1, 2)).reshape(result.shape)


def _along_one_axis(axes: Any, dropped: Any, kept: Any, array: Any, index: Any) -> int | None:
    """The axis, if a gather's or a scatter's numbers are those of `np.take` along one."""
    if len(axes) != 1 or tuple(dropped) != tuple(axes) or not array.shape[axes[0]]:
        return None
    axis, spread = int(axes[0]), index.ndim - 1
    others = (*range(axis), *range(axis + spread, array.ndim - 1 + spread))
    return axis if tuple(kept) == others else None


def _gather(params: Any, result: Any, array: Any, index: Any) -> Operation | None:
    numbers, sizes = params["dimension_numbers"], tuple(params["slice_sizes"])
    axis = _along_one_axis(
        numbers.start_index_map, numbers.collapsed_slice_dims, numbers.offset_dims, array, index
    )
    if axis is None or sizes != (*array.shape[:axis], 1, *array.shape[axis + 1 :]):
        return None
    if params["mode"] not in (lax.GatherScatterMode.CLIP, lax.GatherScatterMode.PROMISE_IN_BOUNDS):
        return None
    return lambda a, places: a.take(places[..., 0], axis, mode="clip")


def _scatter_add(params: Any, result: Any, array: Any, index: Any, new: Any) -> Operation | None:
    numbers = params["dimension_numbers"]
    axis = _along_one_axis(
        numbers.scatter_dims_to_operand_dims, numbers.inserted_window_dims,
        numbers.update_window_dims, array, index,
    )  # fmt: skip
    if axis is None or index.ndim != 2 or array.dtype.kind != "f":
        return None
    if new.shape != (*array.shape[:axis], index.shape[0], *array.shape[axis + 1 :]):
        return None
    last, before = array.shape[axis] - 1, (slice(None),) * axis
    clips = params["mode"] == lax.GatherScatterMode.CLIP

    def added(a: Any, places: Any, terms: Any) -> np.ndarray:
        a, places = np.array(a), places[:, 0].clip(0, last) if clips else places[:, 0]
        inside = (places >= 0) & (places <= last)
        where: Any = *before, places[inside]
        np.add.at(a, where, terms[(*before, inside)])
        return a

    return added


RULES: dict[str, Rule] = {
    "argmax": lambda p, result, _: lambda a: a.argmax(p["axes"][0]).astype(result.dtype),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *_: lambda *arrays: np.concatenate(arrays, p["dimension"]),
    "convert_element_type": _convert,
    "div": _divide,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "empty2": lambda p, result: lambda: np.zeros(result.shape, result.dtype),
    "gather": _gather,
    "integer_pow": _integer_power,
    "iota": _iota,
    "optimization_barrier": lambda p, result, *arrays: "{0}" if len(arrays) == 1 else None,
    "pad": _pad,
    "pow": lambda p, result, *_: lambda a, b: np.power(a, b.astype(result.dtype)),
    "rem": _remainder,
    "reshape": lambda p, result, _: None if p["dimensions"] else _reshape(p, result),
    "rev": lambda p, *_: lambda a: np.flip(a, tuple(p["dimensions"])),
    "scatter-add": _scatter_add,
    "select_n": _select,
    "shift_right_arithmetic": lambda *_: np.right_shift,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": lambda p, *_: lambda *arrays: np.stack(arrays, p["axis"]),
    "tile": lambda p, *_: lambda a: np.tile(a, p["reps"]),
    "transpose": lambda p, *_: lambda a: a.transpose(p["permutation"]),
    "unstack": lambda p, *_: lambda a: list(np.moveaxis(a, p["axis"], 0)),
}
