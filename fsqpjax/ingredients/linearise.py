"""First derivatives at a point, made safe to compute with."""

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.state import Linearisation
from fsqpjax.kernels.numerics import epsilon, finite
from fsqpjax.model.problem import Point, Problem

AFFINE_ROUNDING = 16.0  # rounding errors by which an affine row may be violated
STEEP = 1e3  # an infinite slope counts as this many times the row's finite ones


def linearise(problem: Problem, point: Point, reference: Array) -> Linearisation:
    """The Jacobian and the rounding level of each row. `reference` (n,) holds typical lengths."""
    jacobian = problem.jacobian(point)
    reach = jnp.abs(point.x) + least_length(reference)
    terms = jnp.abs(jacobian) @ reach

    def mended() -> tuple[Array, Array, Array]:
        length = jnp.maximum(jnp.abs(point.x), reference)
        length = jnp.where(length > 0, length, 1.0)
        size = jnp.abs(finite(jacobian)) @ length
        steep = jnp.outer(STEEP * jnp.where(size > 0, size, 1.0), 1 / length)
        missing = jnp.isnan(jacobian)
        rows = jnp.where(missing, 0.0, finite(jacobian, jnp.sign(jacobian) * steep))
        free = problem.lower < problem.upper
        return rows, jnp.abs(finite(jacobian)) @ reach, jnp.any(missing & free[None], axis=1)

    rough = ~jnp.isfinite(jnp.sum(terms))
    jacobian, terms, undefined = lax.cond(
        rough, mended, lambda: (jacobian, terms, jnp.zeros_like(point.live))
    )
    noise = epsilon(terms) * jnp.where(point.live, jnp.abs(point.values) + terms, 0.0)
    return Linearisation(point, jacobian, problem.pooled(noise), undefined, rough)


def least_length(reference: Array) -> Array:
    """(n,) the size that a variable counts as having when it is at or near zero."""
    return epsilon(reference) ** (1 / 3) * reference
