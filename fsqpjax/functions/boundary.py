"""Calls across the boundary, from the solver to the user's functions and their derivatives.

Each is one equation in the solver's program. If the functions are only outlined, that equation is
a hole, and the program serves every problem that has the same outlines.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend import core

from fsqpjax.functions.code import Mode
from fsqpjax.functions.jaxprs import is_user_call
from fsqpjax.functions.layout import Layout
from fsqpjax.functions.tracing import Traced

T = TypeVar("T")

CROSSING = "across_the_boundary"
HOLE = core.Primitive("hole")
HOLE.multiple_results = True
HOLE.def_abstract_eval(lambda *_, results, **__: results)


@dataclass(frozen=True)
class Outline:
    """All that the solver may know of a function's `Code`. To ask for more is an error."""

    number: int  # in the problem's list of functions
    output: Layout
    degree: float
    kinks: frozenset[str]
    second_order: tuple[Mode, Mode] | None

    @property
    def second_order_at_peaks(self) -> tuple[Mode, Mode] | None:
        """An outline holds its block's modes, which already allow for any peaks."""
        return self.second_order


class Filling(NamedTuple):
    """What the holes stand for."""

    functions: dict[int, Traced]
    data: tuple[Any, ...]

    def of(self, hole: core.JaxprEqn) -> "Filling":
        """The part that one hole needs."""
        return Filling({i: self.functions[i] for i in hole.params["numbers"]}, self.data)

    def call(self, hole: core.JaxprEqn, *inputs: Any) -> list[Any]:
        def filled(node: Any) -> Any:
            return self.functions[node.code.number] if _is_function(node) else node

        blocks, arrays = hole.params["structure"].unflatten(inputs)
        blocks = jax.tree.map(filled, blocks, is_leaf=_is_function)
        return jax.tree.leaves(hole.params["method"](blocks, self.data, *arrays))


def across(method: Callable[..., T], like: Any, blocks: Any, data: Any, *arrays: Any) -> T:
    """`method(blocks, data, *arrays)`, with the types of `like`. An outline has no `data`."""
    if not blocks:
        return method(blocks, data, *arrays)
    if data is not None:
        return apart(lambda: method(blocks, data, *arrays))
    inputs, structure = jax.tree.flatten((blocks, arrays))
    types, tree = jax.tree.flatten(like)
    return jax.tree.unflatten(tree, HOLE.bind(
        *inputs, method=method, structure=structure, numbers=tuple(b.code.number for b in blocks),
        results=tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in types),
    ))  # fmt: skip


def apart(compute: Callable[[], T]) -> T:
    """`compute()`, as one call across the boundary."""

    def call() -> T:
        return compute()

    call.__name__ = CROSSING
    return jax.jit(call)()


def is_crossing(equation: core.JaxprEqn) -> bool:
    is_call = equation.primitive.name == "jit"
    return is_user_call(equation) or (is_call and equation.params["name"] == CROSSING)


def _is_function(node: Any) -> bool:
    return isinstance(node, Traced)
