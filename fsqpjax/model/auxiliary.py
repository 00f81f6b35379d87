"""What an objective returns beside its value, with `has_aux=True`."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from fsqpjax.functions.boundary import apart
from fsqpjax.functions.layout import Function, PyTree
from fsqpjax.functions.tracing import Traced
from fsqpjax.kernels.control import choose, lent
from fsqpjax.kernels.numerics import undefined


def parted(objective: Any) -> tuple[Function, Function]:
    """The function that gives its value, and the one that gives the rest."""
    if not callable(objective):
        raise TypeError(
            "has_aux=True needs an objective that is one plain function, returning (value, aux)."
        )

    def part(place: int) -> Callable[..., Any]:
        return lambda *inputs: _pair(objective(*inputs))[place]

    return part(0), part(1)


def _pair(result: Any) -> Any:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("With has_aux=True, the objective must return a pair (value, aux).")
    return result


def aux_at(aux: Traced, x: Array, data: tuple[Array, ...], allowed: Array) -> PyTree:
    """At the user's own variables `x`; or NaN and -1 if the objective is not `allowed` there."""
    own = aux, x, data
    any_allowed, borrowed = lent(allowed, lax.stop_gradient(own))
    safe, x, data = choose(allowed, own, borrowed)

    def evaluated() -> list[Array]:
        return apart(lambda: safe.code.results(safe.constants, x, *data)[1:])

    blank = [undefined(v.aval.shape, v.aval.dtype) for v in list[Any](aux.code.jaxpr.outvars[1:])]
    leaves = choose(allowed, lax.cond(any_allowed, evaluated, lambda: blank), blank)
    return jax.tree.unflatten(aux.code.output.structure, leaves)
