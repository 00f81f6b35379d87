"""What an objective returns beside its value, with `has_aux=True`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.functions.boundary import apart
from fsqpjax.functions.layout import Function, PyTree
from fsqpjax.functions.tracing import Traced
from fsqpjax.kernels.control import only_if
from fsqpjax.kernels.numerics import undefined
from fsqpjax.model.statements import intervals_in
from fsqpjax.model.terms import Term, function_of, mapped


def parted(objective: Any, simulated: bool) -> tuple[Any, Function]:
    """The objective with only its value, and the function that gives the rest."""
    terms = [term for _, term in objective.summands] if isinstance(objective, Term) else [objective]
    if len(terms) > 1 or not (callable(terms[0]) or isinstance(terms[0], Term)):
        raise TypeError(
            "has_aux=True needs an objective that is one plain function or one term, whose "
            "function returns (value, aux)."
        )
    function, over = function_of(terms[0]), getattr(terms[0], "over", None)
    if intervals_in(over):
        raise TypeError("has_aux=True gives aux at each point of over, so that must be a grid.")

    def part(place: int, function: Function) -> Function:
        return lambda *inputs: _pair(function(*inputs))[place]

    def on_grid(x: PyTree, *args: Any) -> PyTree:
        y, args = args[:simulated], args[simulated:]
        return lax.map(lambda t: part(1, function)(x, *y, t, *args), jnp.asarray(over))

    return mapped(objective, partial(part, 0)), part(1, function) if over is None else on_grid


def _pair(result: Any) -> Any:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("With has_aux=True, the objective must return a pair (value, aux).")
    return result


def aux_at(aux: Traced, x: Array, data: tuple[Array, ...], allowed: Array) -> PyTree:
    """At the user's own variables `x`; or NaN and -1 if the objective is not `allowed` there."""

    def evaluated(aux: Traced, x: Array, data: tuple[Array, ...]) -> list[Array]:
        return apart(lambda: aux.code.results(aux.constants, x, *data)[1:])

    blank = [undefined(v.aval.shape, v.aval.dtype) for v in list[Any](aux.code.jaxpr.outvars[1:])]
    leaves = only_if(allowed, evaluated, (aux, x, data), blank)
    return jax.tree.unflatten(aux.code.output.structure, leaves)
