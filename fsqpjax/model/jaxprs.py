"""Looking inside traced programs."""

from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, those of nested programs included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def shapes_of(variables: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]


def signature(jaxpr: core.Jaxpr) -> Hashable:
    """A key that two programs share only if they compute the same thing."""
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(variables)})
        return tuple(variable.aval for variable in variables)

    def use(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, np.asarray(atom.val).tobytes())
            if isinstance(atom, core.Literal)
            else numbers[atom]
            for atom in atoms
        )

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    body = tuple(
        (eqn.primitive, use(eqn.invars), define(eqn.outvars), _parameter(tuple(eqn.params.items())))
        for eqn in jaxpr.eqns
    )
    return inputs, body, use(jaxpr.outvars)


class Identity:
    """Compares by `is`, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


def _parameter(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return signature(value.jaxpr), tuple(map(Identity, value.consts))
    if isinstance(value, core.Jaxpr):
        return signature(value)
    if type(value) in (tuple, list):
        return tuple(map(_parameter, value))
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value
