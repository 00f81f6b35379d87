"""First derivatives at a point, made safe to compute with."""

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.types import Linearisation
from fsqpjax.kernels.numerics import epsilon, finite, ratio
from fsqpjax.model.problem import Point, Problem

STEEP = 1e3  # an infinite slope must outweigh the row's finite ones, or it would not hold x back


def linearise(problem: Problem, point: Point, magnitude: Array, linearity: Array) -> Linearisation:
    """Differentiate at `point`, whose rounding errors are relative to `magnitude` (n,)."""
    jacobian = problem.jacobian(point)
    terms = jnp.abs(finite(jacobian)) @ magnitude
    noise = epsilon(terms) * jnp.where(point.live, jnp.abs(point.values) + terms, 0.0)
    undefined = jnp.any(jnp.isnan(jacobian) & (problem.lower < problem.upper)[None], axis=1)
    singular = ~jnp.all(jnp.isfinite(jacobian))
    typical = ratio(terms, jnp.max(magnitude))
    stand_in = jnp.where(typical > 0, typical, 1.0)[:, None] * _singular_slopes(
        problem, point, jacobian
    )
    return Linearisation(
        point, finite(jacobian, stand_in), problem.pooled(noise), undefined, singular, linearity
    )


def _singular_slopes(problem: Problem, point: Point, jacobian: Array) -> Array:
    """(m, n) finite stand-ins. The slope of x·log(x) at 0 is NaN: guess that leaving 0 pays."""
    outward = (point.x >= problem.upper).astype(jacobian.dtype) - (point.x <= problem.lower)
    guess = jnp.where(problem.is_objective[:, None], outward[None], 0.0)
    return jnp.where(jnp.isnan(jacobian), guess, STEEP * jnp.sign(jacobian))


def observed_linearity(problem: Problem, old: Linearisation, new: Linearisation) -> Array:
    """(m,) note which rows kept their gradient over a step: affine, though not declared so."""
    comparable = problem.is_steady & old.point.live & new.point.live
    changed = comparable & jnp.any(new.jacobian != old.jacobian, axis=1)
    probed = comparable & jnp.any((old.jacobian != 0) & (new.point.x != old.point.x)[None], axis=1)
    curved = problem.pooled(changed) | (old.linearity < 0)
    linearity = jnp.where(curved, -1, jnp.where(problem.pooled(probed), 1, old.linearity))
    return linearity.astype(old.linearity.dtype)
