"""Filling the holes of a shared program, so that XLA can compile a part of it."""

import functools
from typing import Any

from jax import lax
from jax.extend import core

from fsqpjax.functions.boundary import HOLE, Filling
from fsqpjax.functions.jaxprs import bound, called, inside, scan_parts, walked, while_parts


def has_holes(equation: core.JaxprEqn) -> bool:
    return any(inner.primitive is HOLE for inner in (equation, *inside(equation)))


def evaluated(closed: core.ClosedJaxpr, filling: Filling | None, *inputs: Any) -> list[Any]:
    """The program's results, in JAX."""
    if filling is None:
        return core.jaxpr_as_fun(closed)(*inputs)
    return walked(closed, functools.partial(_filled, filling), *inputs)


def _filled(filling: Filling, equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if not has_holes(equation):
        return bound(equation, inputs)
    if equation.primitive is HOLE:
        return filling.of(equation).call(equation, *inputs)
    if name == "cond":
        branches = [functools.partial(evaluated, branch, filling) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if name == "while":
        of_test, of_body, first = while_parts(equation, inputs)
        return lax.while_loop(
            lambda now: evaluated(params["cond_jaxpr"], filling, *of_test, *now)[0],
            lambda now: evaluated(params["body_jaxpr"], filling, *of_body, *now),
            first,
        )
    if name == "scan":
        fixed, first, sequences = scan_parts(equation, inputs)

        def trip(carry: list[Any], entries: list[Any]) -> tuple[list[Any], list[Any]]:
            results = evaluated(params["jaxpr"], filling, *fixed, *carry, *entries)
            return results[: len(first)], results[len(first) :]

        last, stacks = lax.scan(trip, first, sequences, params["length"], params["reverse"])
        return [*last, *stacks]
    program = called(equation)
    assert program is not None, name
    return evaluated(program, filling, *inputs)
