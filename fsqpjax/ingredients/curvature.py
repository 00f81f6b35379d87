"""The true Hessian of the Lagrangian, by second derivatives."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.types import Duals
from fsqpjax.kernels.control import when
from fsqpjax.kernels.numerics import epsilon, finite
from fsqpjax.model.block import GridBlock
from fsqpjax.model.problem import Point, Problem


class Curvature(NamedTuple):
    """The Hessian as an operator. The termination test asks for nothing more."""

    matrix: Array  # (n, n)
    of_constraints: Array  # (n, n) their share of it
    error: Array | None = None  # (n, n) beyond rounding, if it comes from differences

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def rounding(self, vector: Array) -> Array:
        """(n,) the rounding error in `times`."""
        return epsilon(vector) * (jnp.abs(self.matrix) @ jnp.abs(vector))

    def doubt(self, vector: Array) -> Any:
        """How far the curvature along `vector` may be off, beyond rounding."""
        return 0.0 if self.error is None else jnp.abs(vector) @ self.error @ jnp.abs(vector)

    @property
    def diagonal(self) -> Array:
        return lax.slice(self.matrix.ravel(), [0], [self.matrix.size], [len(self.matrix) + 1])


def exact_curvature(problem: Problem, point: Point, duals: Duals) -> Curvature:
    zero = jnp.zeros((point.x.size, point.x.size), point.x.dtype)
    split = len(problem.objectives)
    terms: list[Any] = []
    for i, ((block, span), sites) in enumerate(zip(problem.spans(), point.sites, strict=True)):
        if i < split and type(block) is GridBlock and block.points > duals.active.size:
            terms.append((block, *block.narrowed(duals.rows[span], duals.active - span.start)))
        else:
            terms.append((block, sites, duals.rows[span]))

    def hessian(terms: list[Any]) -> Array:
        by_modes: dict[Any, list[Any]] = {}
        for term in terms:
            if not term[0].affine:
                by_modes.setdefault(term[0].second_order, []).append(term)

        def total(group: list[Any], x: Array) -> Any:
            return sum(jnp.sum(w * b.exact_values(x, problem.data, at)) for b, at, w in group)

        parts = [
            outer(inner(functools.partial(total, group)))(point.x)
            for (outer, inner), group in by_modes.items()
        ]
        return finite(functools.reduce(jnp.add, parts)) if parts else zero

    of_constraints = hessian(terms[split:])
    of_objectives = when(point.admitted, lambda: hessian(terms[:split]), zero)
    return Curvature(of_objectives + of_constraints, of_constraints)
