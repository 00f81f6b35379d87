"""The true Hessian of the Lagrangian: by second derivatives, or by differences of gradients."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.types import Direction, Duals, LocalModel
from fsqpjax.kernels.control import when
from fsqpjax.kernels.least_squares import second_order_correction
from fsqpjax.kernels.numerics import epsilon, finite, ratio
from fsqpjax.model.block import GridBlock
from fsqpjax.model.problem import Point, Problem


class Curvature(NamedTuple):
    """The Hessian as an operator. The termination test asks for nothing more."""

    matrix: Array  # (n, n)
    of_constraints: Array  # (n, n) their share of it

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def rounding(self, vector: Array) -> Array:
        """(n,) the rounding error in `times`."""
        return epsilon(vector) * (jnp.abs(self.matrix) @ jnp.abs(vector))

    @property
    def diagonal(self) -> Array:
        return jnp.sum(self.matrix * jnp.eye(len(self.matrix), dtype=self.matrix.dtype), axis=0)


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


def differenced_curvature(
    model: LocalModel, direction: Direction, duals: Duals, resolution: Array
) -> Curvature:
    """From n + 1 gradients, taken far enough inside the hard rows that each may be evaluated.

    The steps exceed the `resolution` (n,) of gradients that are themselves differences.
    """
    problem, point, jacobian = model.problem, model.point, model.current.jacobian
    h = jnp.maximum(epsilon(point.x) ** 0.4 * model.radius, 4 * resolution)
    inequality = model.phase.hard & model.phase.enforced & ~problem.is_equality
    depth = jnp.where(inequality, 2 * jnp.max(jnp.abs(jacobian) * h, axis=1), 0.0)
    inward = second_order_correction(direction.subproblem.qp, direction.solution, depth)[0]
    base = jnp.clip(point.x + finite(inward), problem.lower, problem.upper)

    values = point.values + jacobian @ (base - point.x)
    blocked = jnp.any((inequality & point.live)[:, None] & (values[:, None] + jacobian * h > 0), 0)
    backward = (base + h > problem.upper) | (blocked & (base - h >= problem.lower))
    moved = jnp.clip(base + jnp.where(backward, -h, h), problem.lower, problem.upper)
    allowed = jnp.where(inequality, problem.pooled(problem.violations(point.values)), jnp.inf)
    weights = jnp.stack([problem.is_objective, ~problem.is_objective]) * duals.rows

    def gradients(j: Array) -> tuple[Array, Array]:
        x = jnp.where(jnp.arange(base.size) == j, moved, base)
        probe = problem.evaluate(x, point.sites, allowed, veto=~point.admitted)
        return weights @ problem.jacobian(probe), probe.admitted

    both, admitted = lax.map(gradients, jnp.arange(-1, base.size))
    rates = finite(
        (both[1:] - both[0]) * ratio(jnp.sign(moved - base), jnp.abs(moved - base))[:, None, None]
    )
    of_objectives = jnp.where((admitted[1:] & admitted[0])[:, None], rates[:, 0], 0.0)
    matrices = of_objectives + rates[:, 1], rates[:, 1]
    return Curvature(*((matrix + matrix.T) / 2 for matrix in matrices))
