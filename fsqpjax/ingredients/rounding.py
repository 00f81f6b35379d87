"""Rounding errors: what a function's value and slope suggest, and what short trials reveal.

Terms that cancel inside a function, as in cosh(x) - 1, leave it noisier than its value suggests.
Only a row that fails to follow its own derivatives over a short step is taken to be so.
"""

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.types import Linearisation, LocalModel
from fsqpjax.kernels.numerics import epsilon
from fsqpjax.model.problem import Point, Problem

ROUNDING = 4.0  # a decrease or a violation counts above so many rounding errors
AFFINE_ROUNDING = 16.0  # the promise on affine rows, whose errors add up over the iterations


def magnitude(x: Array, x0: Array, scale: Array) -> Array:
    """(n,) the size that rounding errors in `x` are relative to.

    Floats are dense near zero, so without a floor x⁴ would never be minimised. The start gives
    one. Where that is zero too, a step still leaves traces of the other variables' rounding.
    """
    eps = epsilon(x)
    traces = eps**0.5 * jnp.minimum(scale, jnp.max(jnp.abs(x)))
    return jnp.abs(x) + eps ** (1 / 3) * jnp.abs(x0) + traces


def is_violated(problem: Problem, current: Linearisation) -> Array:
    """(m,) rows that are violated by more than rounding."""
    return problem.violations(current.point.values) > ROUNDING * current.noise


def is_short(model: LocalModel, step: Array, order: int) -> Array:
    """Whether `step` (n,) is so short beside x that terms of this `order` are below rounding."""
    size = jnp.max(jnp.abs(model.point.x) / model.radius)
    return jnp.all(jnp.abs(step) <= epsilon(step) ** (1 / order) * size * model.radius)


def shown_by_trial(
    model: LocalModel, trial: Point, frozen: Array, jitter: Array
) -> tuple[Array, Array]:
    """Update two measures of noise (m,) with a rejected trial that is shorter than the last.

    `frozen` is the change that a row's slope predicts, where the row stays exactly the same at this
    trial and all shorter ones. `jitter` is its departure from that prediction when it last moved.
    """
    start, s = model.point, trial.x - model.point.x
    known = model.problem.is_steady & trial.live & start.live
    if model.problem.bounded:  # a product that vanishes on a bound would look frozen
        known &= ~jnp.any((s != 0) & model.problem.is_on_bound(trial.x))
    change = trial.values - start.values
    miss = jnp.abs(change - model.current.jacobian @ s)
    frozen = jnp.where(known, jnp.where(change == 0, jnp.maximum(frozen, miss), 0.0), frozen)
    return frozen, jnp.where(known & (change != 0), miss * is_short(model, s, 2), jitter)
