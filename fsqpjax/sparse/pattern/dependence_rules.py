"""How one operation passes dependence on. With no rule, every result depends on every input."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from fsqpjax.functions.jaxprs import ELEMENTWISE, MOST_PLACES, bound, scatter_places, shapes_of
from fsqpjax.functions.layout import is_key
from fsqpjax.sparse.pattern.incidence import Incidence, gathered, merged, selected, spread, union

SPECIAL_FUNCTIONS = frozenset({
    "bessel_i0e", "bessel_i1e", "complex", "conj", "digamma", "erf_inv", "fmuladd", "igamma",
    "igammac", "imag", "lgamma", "log2", "nextafter", "one_minus_square", "polygamma", "polynomial",
    "real", "reduce_precision", "retype", "round",
})  # fmt: skip
# These only move entries about. NumPy does the commonest, since JAX would compile each.
MOVES: dict[str, Callable[..., Any] | None] = {
    "broadcast_in_dim": lambda v, p, shape: np.broadcast_to(
        np.expand_dims(v[0], tuple(set(range(len(shape))) - set(p["broadcast_dimensions"]))), shape
    ),
    "concatenate": lambda v, p, shape: np.concatenate(v, p["dimension"]),
    "reshape": lambda v, p, shape: np.reshape(
        v[0].transpose(p["dimensions"] or range(v[0].ndim)), shape
    ),
    "slice": lambda v, p, shape: v[0][
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * len(shape)))
    ],
    "squeeze": lambda v, p, shape: v[0].reshape(shape),
    "transpose": lambda v, p, shape: v[0].transpose(p["permutation"]),
} | dict.fromkeys(["pad", "rev", "split", "stack", "tile", "unstack"])  # fmt: skip
SCATTERS = frozenset(
    {"scatter", "scatter-add", "scatter-max", "scatter-min", "scatter-mul", "scatter-sub"}
)
ALONG_AXES = frozenset({
    "cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum", "reduce_max", "reduce_min",
    "reduce_prod", "reduce_sum",
})  # fmt: skip
ON_MATRICES = frozenset({"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"})


class Value(NamedTuple):
    on: Incidence  # (its size, the input's size), or None if it is independent
    known: Callable[[], Any] | None = None  # gives the value itself, if constants decide it


Rule = Callable[[core.JaxprEqn, list[Value]], list[Incidence]]


def rule_for(name: str) -> Rule:
    if name in ELEMENTWISE | SPECIAL_FUNCTIONS:
        return _elementwise
    if name in SCATTERS:
        return _scattered
    if name in ALONG_AXES:
        return _along_axes
    return _moved if name in MOVES else _RULES.get(name, _anything)


def shape_of(variable: Any) -> tuple[int, ...]:
    return tuple(variable.aval.shape)


def evaluated(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
    if (form := MOVES.get(equation.primitive.name)) and not any(map(is_key, values)):
        return [form(list(map(np.asarray, values)), equation.params, shape_of(equation.outvars[0]))]
    return [v if is_key(v) else np.asarray(v) for v in bound(equation, values)]


def numbered(variables: Sequence[Any]) -> list[np.ndarray]:
    """The entries of some variables, numbered in turn."""
    ends = np.cumsum([math.prod(shape_of(v)) for v in variables])
    return [
        np.arange(end - math.prod(shape_of(v)), end, dtype=np.int32).reshape(shape_of(v))
        for v, end in zip(variables, ends, strict=True)
    ]


def _stacked(variables: Sequence[Any], inputs: Sequence[Value]) -> Incidence:
    return gathered([value.on for value in inputs], [math.prod(shape_of(v)) for v in variables])


def _elementwise(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    shape = shape_of(equation.outvars[0])

    def stretched(variable: Any, value: Value) -> Incidence:
        if shape_of(variable) == shape:
            return value.on
        return selected(value.on, np.broadcast_to(numbered([variable])[0], shape))

    parts = list(map(stretched, equation.invars, inputs))
    if equation.primitive.name == "select_n" and inputs[0].known:
        choice, numbers = np.broadcast_to(inputs[0].known(), shape), numbered(equation.outvars)[0]
        parts = [selected(on, np.where(choice == i, numbers, -1)) for i, on in enumerate(parts[1:])]
    return [union(parts)]


def _moved(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    stack = _stacked(equation.invars, inputs)
    return [selected(stack, numbers) for numbers in evaluated(equation, numbered(equation.invars))]


def _along_axes(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    """Reductions, and running sums and sorts, whose results keep the axis."""
    params, shape = equation.params, shape_of(equation.invars[0])
    axes: Any = (
        params["axes"] if "axes" in params else [params.get("axis", params.get("dimension"))]
    )
    on = spread(union([value.on for value in inputs]), shape, axes, keep="axes" not in params)
    return [on] * len(equation.outvars)


def _product(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    (inner, batch), parts = equation.params["dimension_numbers"], []
    shapes = [shape_of(v) for v in equation.invars]
    for side, shape in enumerate(shapes):
        kept = [axis for axis in range(len(shape)) if axis not in inner[side]]
        numbers = np.arange(math.prod(shape[a] for a in kept)).reshape([shape[a] for a in kept])
        order = [*batch[side], *(axis for axis in kept if axis not in batch[side])]
        numbers = numbers.transpose([kept.index(axis) for axis in order])
        result = shape_of(equation.outvars[0])
        start = len(batch[side]) if side else len(kept)
        numbers = np.expand_dims(numbers, tuple(range(start, start + len(result) - len(kept))))
        summed = spread(inputs[side].on, shape, inner[side], keep=False)
        parts.append(selected(summed, np.broadcast_to(numbers, result)))
    return [union(parts)]


def _sparse_product(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    """A JAX sparse matrix, or its transpose, times a vector."""
    data, where, vector = inputs
    ranks = [len(shape_of(v)) for v in (*equation.invars, *equation.outvars)]
    contracted = equation.params["dimension_numbers"][0][0]
    if (
        not where.known
        or ranks != [1, 2, 1, 1]
        or (shape_of(equation.invars[1])[1], len(contracted)) != (2, 1)
    ):
        return _anything(equation, inputs)
    places, (inner,) = np.asarray(where.known(), np.int64), contracted
    (rows,), (columns,) = shape_of(equation.outvars[0]), shape_of(equation.invars[2])

    def within(index: np.ndarray, size: int) -> np.ndarray:
        return np.where((index >= -size) & (index < size), index % size, -1)

    terms = selected(vector.on, within(places[:, inner], columns))
    return [merged(within(places[:, 1 - inner], rows), rows, union([terms, data.on]))]


def _places(equation: core.JaxprEqn, inputs: list[Value], start: int, stop: Any = None) -> Any:
    """The index operands, with zeros for those that are not known; and whether all are."""
    pairs = list(zip(shapes_of(equation.invars[start:stop]), inputs[start:stop], strict=True))
    places = [x.known() if x.known else np.zeros(v.shape, v.dtype) for v, x in pairs]
    return places, [bool(value.known) for _, value in pairs]


def _indexed(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    """An index that is not known may pick any entry along its axis."""
    (places, known) = _places(equation, inputs, 1)
    shape = shape_of(equation.invars[0])
    params = equation.params
    axes = [axis for axis, is_known in enumerate(known) if not is_known]
    if equation.primitive.name == "gather":
        axes = [] if all(known) else params["dimension_numbers"].start_index_map
        equation = equation.replace(params=params | {"fill_value": -1})
    axes = [axis for axis in axes if params["slice_sizes"][axis] < shape[axis]]
    (numbers,) = evaluated(equation, [*numbered(equation.invars[:1]), *places])
    return [selected(spread(inputs[0].on, shape, axes), numbers)]


def _updated(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    (places, known) = _places(equation, inputs, 2)
    (whole, part) = map(shape_of, equation.invars[:2])
    # On its own, XLA clamps a narrow start to a limit that has overflowed its dtype.
    places = [np.asarray(p, np.int32) if np.asarray(p).itemsize < 4 else p for p in places]
    (numbers,) = evaluated(equation, [*numbered(equation.invars[:2]), *places])
    on = selected(_stacked(equation.invars[:2], inputs[:2]), numbers)
    axes = [
        axis for axis, is_known in enumerate(known) if not is_known and part[axis] < whole[axis]
    ]
    return [spread(union([on, inputs[0].on]), whole, axes) if axes else on]


def _scattered(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    ((where,), (known,)), shape = _places(equation, inputs, 1, 2), shape_of(equation.invars[0])
    numbers, size = equation.params["dimension_numbers"], math.prod(shape)
    if size >= MOST_PLACES:
        return _anything(equation, inputs)
    targets = scatter_places(equation.params, shape, where, shape_of(equation.invars[2]))
    on = None if inputs[2].on is None else merged(np.asarray(targets, int) - 1, size, inputs[2].on)
    axes = [] if known else numbers.scatter_dims_to_operand_dims
    return [union([inputs[0].on, spread(on, shape, axes)])]


def _anything(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    """Only the members of a batch of matrices are kept apart."""
    on_matrices = equation.primitive.name in ON_MATRICES
    rank = len(shape_of(equation.invars[0])) - 2 if on_matrices else 0
    members = union([
        spread(value.on, shape_of(v), range(rank, len(shape_of(v))), keep=False)
        for v, value in zip(equation.invars, inputs, strict=True)
    ])  # fmt: skip
    return [
        selected(members, np.arange(math.prod(shape)) // max(1, math.prod(shape[rank:])))
        for shape in map(shape_of, equation.outvars)
    ]


_RULES: dict[str, Rule] = {
    "bcoo_dot_general": _sparse_product, "dot_general": _product, "dynamic_slice": _indexed,
    "dynamic_update_slice": _updated, "gather": _indexed, "sort": _along_axes,
}  # fmt: skip
