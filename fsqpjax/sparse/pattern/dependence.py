"""Which entries of an input each entry of a program's result can depend on.

It is read from the program, never from the values of floats, so it holds at every point. Integer
constants are followed, since they index.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from fsqpjax.functions.jaxprs import (
    CALLS,
    differentiated,
    length_of,
    scan_parts,
    shapes_of,
    while_parts,
)
from fsqpjax.sparse.pattern.dependence_rules import (
    Rule,
    Value,
    evaluated,
    numbered,
    rule_for,
    shape_of,
)
from fsqpjax.sparse.pattern.incidence import Incidence, gathered, merged, selected, spread, union

LONGEST_SCAN = 10_000  # equations in all its trips; those of a longer one are not told apart


class Unreadable(Exception):
    """A program in which dependence may pass other than from inputs to results."""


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


def _apply(equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if any(isinstance(v.aval, jax.ref.AbstractRef) for v in (*equation.invars, *equation.outvars)):
        raise Unreadable("it writes to a mutable array")
    if name in CALLS:
        return _through(params[CALLS[name]], inputs)
    independent = all(value.on is None for value in inputs)
    if name == "scan" and not (independent and all(map(_is_inexact, equation.outvars))):
        return _scan(equation, inputs)  # which may also count the indices for a later one
    if independent:
        return _independent(equation, inputs)
    if not any(map(_is_inexact, equation.outvars)):
        return [Value(None) for _ in equation.outvars]
    found = _CALLERS.get(name, rule_for(name))(equation, inputs)
    pairs = zip(found, equation.outvars, strict=True)
    return [Value(on if _is_inexact(variable) else None) for on, variable in pairs]


def _independent(equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    """Values are worked out only if something is indexed by them."""
    if equation.effects or not all(value.known for value in inputs):
        return [Value(None) for _ in equation.outvars]
    results = functools.cache(lambda: evaluated(equation, list(map(_value_of, inputs))))

    def result(i: int) -> Any:
        return results()[i]

    return [Value(None, functools.partial(result, i)) for i in range(len(equation.outvars))]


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
    _, fixed, first = while_parts(equation, inputs)
    return _repeated(equation.params["body_jaxpr"], fixed, first, [])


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
    (fixed, carry, sequences) = scan_parts(equation, inputs)
    listed = scan_parts(equation, equation.invars)[2]
    if not carry:  # the trips are independent, so all are followed at once
        axes = (None,) * len(fixed) + (0,) * len(sequences)
        together = jax.vmap(core.jaxpr_as_fun(body), axes, axis_size=length)
        return _through(jax.make_jaxpr(together)(*shapes_of(equation.invars)), inputs)
    if length * length_of(equation) <= LONGEST_SCAN:
        return _trip_by_trip(equation, inputs)

    def for_every_trip(on: Incidence) -> Incidence:
        return None if on is None else selected(on, np.tile(np.arange(on.shape[0]), length))

    pairs = zip(sequences, listed, strict=True)
    any_entry = [Value(spread(x.on, shape_of(v), [0], keep=False)) for x, v in pairs]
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
        return Value(gathered([v.on for v in values], [math.prod(shape_of(variable)[1:])] * length))

    trips, count = {}, len(carry)
    numbers = [numbered([v])[0] for v in scan_parts(equation, equation.invars)[2]]
    for i in range(length)[:: -1 if params["reverse"] else 1]:
        entries = map(functools.partial(at, i), sequences, numbers)
        results = _through(params["jaxpr"], [*fixed, *carry, *entries])
        trips[i] = list(map(settled, results, equation.outvars))
        carry = trips[i][:count]
    outputs = list(enumerate(equation.outvars))[count:]
    return carry + [stacked([trips[i][k] for i in range(length)], v) for k, v in outputs]


_CALLERS: dict[str, Rule] = {"cond": _cond, "custom_linear_solve": _linear_solve, "while": _while}
