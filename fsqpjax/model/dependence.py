"""Which entries of an input each entry of a program's result can depend on.

It is read from the program, never from the values of floats, so it holds at every point. Integer
constants are followed, since they index. Where a rule is lacking, everything may depend on
everything.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from fsqpjax.model.incidence import Incidence, gathered, merged, selected, spread, union
from fsqpjax.model.jaxprs import (
    CALLS,
    ELEMENTWISE,
    differentiated,
    length_of,
    scan_parts,
    shapes_of,
)

SPECIAL_FUNCTIONS = frozenset({
    "bessel_i0e", "bessel_i1e", "complex", "conj", "digamma", "erf_inv", "igamma", "igammac",
    "imag", "lgamma", "nextafter", "one_minus_square", "polygamma", "real", "reduce_precision",
    "retype", "round",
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
LONGEST_SCAN = 10_000  # equations in all its trips; those of a longer one are not told apart
ON_MATRICES = frozenset({"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"})


class Value(NamedTuple):
    on: Incidence  # (its size, the input's size), or None if it is independent
    known: Callable[[], Any] | None = None  # gives the value itself, if constants decide it


def dependence(closed: core.ClosedJaxpr, argument: int) -> Incidence:
    """(results, entries) for the one result of the program, and one of its inputs."""
    sizes = [math.prod(aval.shape) for aval in closed.in_avals]
    inputs = [
        Value(merged(np.arange(n), n) if i == argument else None) for i, n in enumerate(sizes)
    ]
    with jax.ensure_compile_time_eval():
        return _through(closed, inputs)[0].on


def _through(program: Any, inputs: Sequence[Value]) -> list[Value]:
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, const in zip(jaxpr.constvars, consts, strict=True):
        indexes = not isinstance(const, jax.core.Tracer) and not _is_inexact(variable)
        values[variable] = _constant(const) if indexes else Value(None)

    def read(variable: Any) -> Value:
        return _constant(variable.val) if isinstance(variable, core.Literal) else values[variable]

    for equation in differentiated(jaxpr, through_stops=True):
        results = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _constant(value: Any) -> Value:
    return Value(None, lambda: value)


def _value_of(value: Value) -> Any:
    assert value.known is not None
    return value.known()


def _is_inexact(variable: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


def _shape(variable: Any) -> tuple[int, ...]:
    return tuple(variable.aval.shape)


def _apply(equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return _through(params[CALLS[name]], inputs)
    independent = all(value.on is None for value in inputs)
    if name == "scan" and not (independent and all(map(_is_inexact, equation.outvars))):
        return _scan(equation, inputs)  # which may also count the indices for a later one
    if independent:
        return _independent(equation, inputs)
    if not any(map(_is_inexact, equation.outvars)):
        return [Value(None) for _ in equation.outvars]
    rule = _moved if name in MOVES else _RULES.get(name, _anything)
    if name in ELEMENTWISE | SPECIAL_FUNCTIONS:
        rule = _elementwise
    elif name.startswith(("reduce_", "cum", "scatter")) and "window" not in name:
        rule = _scattered if name.startswith("scatter") else _along_axes
    found = rule(equation, inputs)
    pairs = zip(found, equation.outvars, strict=True)
    return [Value(on if _is_inexact(variable) else None) for on, variable in pairs]


def _independent(equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    """Values are worked out only if something is indexed by them."""
    if equation.effects or not all(value.known for value in inputs):
        return [Value(None) for _ in equation.outvars]
    results = functools.cache(lambda: _bound(equation, list(map(_value_of, inputs))))

    def result(i: int) -> Any:
        return results()[i]

    return [Value(None, functools.partial(result, i)) for i in range(len(equation.outvars))]


def _bound(equation: core.JaxprEqn, values: list[Any]) -> list[np.ndarray]:
    if form := MOVES.get(equation.primitive.name):
        return [form(list(map(np.asarray, values)), equation.params, _shape(equation.outvars[0]))]
    results = equation.primitive.bind(
        *values, **equation.primitive.get_bind_params(equation.params)
    )
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _numbered(variables: Sequence[Any]) -> list[np.ndarray]:
    """The entries of some variables, numbered in turn."""
    ends = np.cumsum([math.prod(_shape(v)) for v in variables])
    return [
        np.arange(end - math.prod(_shape(v)), end, dtype=np.int32).reshape(_shape(v))
        for v, end in zip(variables, ends, strict=True)
    ]


def _stacked(variables: Sequence[Any], inputs: Sequence[Value]) -> Incidence:
    return gathered([value.on for value in inputs], [math.prod(_shape(v)) for v in variables])


def _elementwise(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    shape = _shape(equation.outvars[0])

    def stretched(variable: Any, value: Value) -> Incidence:
        if _shape(variable) == shape:
            return value.on
        return selected(value.on, np.broadcast_to(_numbered([variable])[0], shape))

    parts = list(map(stretched, equation.invars, inputs))
    if equation.primitive.name == "select_n" and inputs[0].known:
        choice, numbers = np.broadcast_to(inputs[0].known(), shape), _numbered(equation.outvars)[0]
        parts = [selected(on, np.where(choice == i, numbers, -1)) for i, on in enumerate(parts[1:])]
    return [union(parts)]


def _moved(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    stack = _stacked(equation.invars, inputs)
    return [selected(stack, numbers) for numbers in _bound(equation, _numbered(equation.invars))]


def _along_axes(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    """Reductions, and running sums and sorts, whose results keep the axis."""
    params, shape = equation.params, _shape(equation.invars[0])
    axes: Any = (
        params["axes"] if "axes" in params else [params.get("axis", params.get("dimension"))]
    )
    on = spread(union([value.on for value in inputs]), shape, axes, keep="axes" not in params)
    return [on] * len(equation.outvars)


def _product(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    (inner, batch), parts = equation.params["dimension_numbers"], []
    shapes = [_shape(v) for v in equation.invars]
    for side, shape in enumerate(shapes):
        kept = [axis for axis in range(len(shape)) if axis not in inner[side]]
        numbers = np.arange(math.prod(shape[a] for a in kept)).reshape([shape[a] for a in kept])
        order = [*batch[side], *(axis for axis in kept if axis not in batch[side])]
        numbers = numbers.transpose([kept.index(axis) for axis in order])
        result = _shape(equation.outvars[0])
        start = len(batch[side]) if side else len(kept)
        numbers = np.expand_dims(numbers, tuple(range(start, start + len(result) - len(kept))))
        summed = spread(inputs[side].on, shape, inner[side], keep=False)
        parts.append(selected(summed, np.broadcast_to(numbers, result)))
    return [union(parts)]


def _sparse_product(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    """A JAX sparse matrix, or its transpose, times a vector."""
    data, where, vector = inputs
    if not where.known or [len(_shape(v)) for v in equation.invars] != [1, 2, 1]:
        return _anything(equation, inputs)
    places, (inner,) = np.asarray(where.known()), equation.params["dimension_numbers"][0][0]
    (rows,), (columns,) = _shape(equation.outvars[0]), _shape(equation.invars[2])
    terms = selected(vector.on, np.where(places[:, inner] < columns, places[:, inner], -1))
    targets = np.where(places[:, 1 - inner] < rows, places[:, 1 - inner], -1)
    return [merged(targets, rows, union([terms, data.on]))]


def _places(equation: core.JaxprEqn, inputs: list[Value], start: int, stop: Any = None) -> Any:
    """The index operands, with zeros for those that are not known; and whether all are."""
    pairs = list(zip(shapes_of(equation.invars[start:stop]), inputs[start:stop], strict=True))
    places = [x.known() if x.known else np.zeros(v.shape, v.dtype) for v, x in pairs]
    return places, [bool(value.known) for _, value in pairs]


def _indexed(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    """An index that is not known may pick any entry along its axis."""
    (places, known), shape, params = (
        _places(equation, inputs, 1),
        _shape(equation.invars[0]),
        equation.params,
    )
    axes = [axis for axis, is_known in enumerate(known) if not is_known]
    if equation.primitive.name == "gather":
        axes = [] if all(known) else params["dimension_numbers"].start_index_map
        equation = equation.replace(params=params | {"fill_value": -1})
    axes = [axis for axis in axes if params["slice_sizes"][axis] < shape[axis]]
    (numbers,) = _bound(equation, [*_numbered(equation.invars[:1]), *places])
    return [selected(spread(inputs[0].on, shape, axes), numbers)]


def _updated(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    (places, known), (whole, part) = _places(equation, inputs, 2), map(_shape, equation.invars[:2])
    (numbers,) = _bound(equation, [*_numbered(equation.invars[:2]), *places])
    on = selected(_stacked(equation.invars[:2], inputs[:2]), numbers)
    axes = [
        axis for axis, is_known in enumerate(known) if not is_known and part[axis] < whole[axis]
    ]
    return [spread(union([on, inputs[0].on]), whole, axes) if axes else on]


def _scattered(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    """The scatter's own transpose says where each update goes."""
    ((where,), (known,)), shape = _places(equation, inputs, 1, 2), _shape(equation.invars[0])
    numbers, size = equation.params["dimension_numbers"], math.prod(shape)

    def placed(updates: Any) -> Any:
        zeros = jnp.zeros(shape, "float32")
        return jax.lax.scatter_add(zeros, where, updates, numbers, mode=equation.params["mode"])

    transposed = jax.linear_transpose(placed, np.zeros(_shape(equation.invars[2]), "float32"))
    targets = transposed(np.arange(1, size + 1, dtype="float32").reshape(shape))[0]
    on = (
        inputs[2].on
        if inputs[2].on is None
        else merged(np.asarray(targets, int) - 1, size, inputs[2].on)
    )
    axes = [] if known else numbers.scatter_dims_to_operand_dims
    return [union([inputs[0].on, spread(on, shape, axes)])]


def _anything(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    """Only the members of a batch of matrices are kept apart."""
    on_matrices = equation.primitive.name in ON_MATRICES
    rank = len(_shape(equation.invars[0])) - 2 if on_matrices else 0
    members = union([
        spread(value.on, _shape(v), range(rank, len(_shape(v))), keep=False)
        for v, value in zip(equation.invars, inputs, strict=True)
    ])  # fmt: skip
    return [
        selected(members, np.arange(math.prod(shape)) // max(1, math.prod(shape[rank:])))
        for shape in map(_shape, equation.outvars)
    ]


def _linear_solve(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    lengths = equation.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    given = inputs[start : start + lengths.solve] + inputs[sum(lengths) :]
    results = [value.on for value in _through(equation.params["jaxprs"].solve, given)]
    # The factors may be hidden from differentiation, but the matrix is not.
    right = inputs[sum(lengths) :]
    products = _through(equation.params["jaxprs"].matvec, inputs[: lengths.matvec] + right)
    given[lengths.solve :] = products
    again = _through(equation.params["jaxprs"].solve, given)
    return [union([a, b.on]) for a, b in zip(results, again, strict=True)]


def _cond(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    branches = [_through(branch, inputs[1:]) for branch in equation.params["branches"]]
    return [union([value.on for value in values]) for values in zip(*branches, strict=True)]


def _while(equation: core.JaxprEqn, inputs: list[Value]) -> list[Incidence]:
    params = equation.params
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return _repeated(params["body_jaxpr"], inputs[tested:fixed], inputs[fixed:], [])


def _repeated(
    body: Any, fixed: list[Value], first: list[Value], last: list[Value]
) -> list[Incidence]:
    """The results of a loop's `body` over any number of trips. Its carry starts as `first`."""
    carry, count, results = [value.on for value in first], -1, []
    while count < (count := sum(on.nnz for on in carry if on is not None)):
        results = [value.on for value in _through(body, [*fixed, *map(Value, carry), *last])]
        carry = [union(pair) for pair in zip(carry, results, strict=False)]
    return carry + results[len(carry) :]


def _scan(equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    (fixed, carry, sequences), listed = (
        scan_parts(equation, inputs),
        scan_parts(equation, equation.invars)[2],
    )
    if not carry:  # the trips are independent, so all are followed at once
        axes = (None,) * len(fixed) + (0,) * len(sequences)
        together = jax.vmap(core.jaxpr_as_fun(body), axes, axis_size=length)
        return _through(jax.make_jaxpr(together)(*shapes_of(equation.invars)), inputs)
    if length * length_of(equation) <= LONGEST_SCAN:
        return _trip_by_trip(equation, inputs)

    def for_every_trip(on: Incidence) -> Incidence:
        return None if on is None else selected(on, np.tile(np.arange(on.shape[0]), length))

    pairs = zip(sequences, listed, strict=True)
    any_entry = [Value(spread(x.on, _shape(v), [0], keep=False)) for x, v in pairs]
    found = _repeated(body, fixed, carry, any_entry)
    return list(map(Value, [*found[: len(carry)], *map(for_every_trip, found[len(carry) :])]))


def _trip_by_trip(equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    params, length = equation.params, equation.params["length"]
    fixed, carry, sequences = scan_parts(equation, inputs)

    def at(i: int, value: Value, numbers: np.ndarray) -> Value:
        whole = value.known
        return Value(selected(value.on, numbers[i]), whole and (lambda: whole()[i]))

    def settled(value: Value, variable: Any) -> Value:
        indexes = value.known and not _is_inexact(variable)
        return _constant(_value_of(value)) if indexes else Value(value.on)

    def stacked(values: list[Value], variable: Any) -> Value:
        if values and all(value.known for value in values):
            return _constant(np.stack(list(map(_value_of, values))))
        return Value(gathered([v.on for v in values], [math.prod(_shape(variable)[1:])] * length))

    trips, count = {}, len(carry)
    numbers = [_numbered([v])[0] for v in scan_parts(equation, equation.invars)[2]]
    for i in range(length)[:: -1 if params["reverse"] else 1]:
        entries = map(functools.partial(at, i), sequences, numbers)
        results = _through(params["jaxpr"], [*fixed, *carry, *entries])
        trips[i] = list(map(settled, results, equation.outvars))
        carry = trips[i][:count]
    outputs = list(enumerate(equation.outvars))[count:]
    return carry + [stacked([trips[i][k] for i in range(length)], v) for k, v in outputs]


_RULES: dict[str, Callable[[core.JaxprEqn, list[Value]], list[Incidence]]] = {
    "bcoo_dot_general": _sparse_product, "cond": _cond, "custom_linear_solve": _linear_solve,
    "dot_general": _product, "dynamic_slice": _indexed, "dynamic_update_slice": _updated,
    "gather": _indexed, "sort": _along_axes, "while": _while,
}  # fmt: skip
