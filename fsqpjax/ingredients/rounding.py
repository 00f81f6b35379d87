"""Rounding errors: what a function's value and slope suggest, and what short trials reveal.

Terms that cancel inside a function, as in cosh(x) - 1, leave it noisier than its value suggests.
Only a row that fails to follow its own derivatives over a short step is taken to be so.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.types import Linearisation, LocalModel
from fsqpjax.kernels.control import choose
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


class Evidence(NamedTuple):
    """Of noise in each row, from the rejected trials of one search: all (m,)."""

    frozen: Array  # the change that its slope predicts, if it stays the same from some trial on
    jitter: Array  # its greatest miss of that prediction that curvature cannot explain
    rate: Array  # the last miss, per unit of t


def shown_by_trial(model: LocalModel, trial: Point, t: Array, before: Evidence) -> Evidence:
    """Add a rejected trial. As steps shorten, curvature's miss per unit of `t` falls."""
    start, s = model.point, trial.x - model.point.x
    known = model.problem.is_steady & trial.live & start.live
    if model.problem.bounded:  # a product that vanishes on a bound would look frozen
        known &= ~jnp.any((s != 0) & model.problem.is_on_bound(trial.x))
    change = trial.values - start.values
    miss = jnp.abs(change - model.current.jacobian @ s)
    frozen = jnp.where(change == 0, jnp.maximum(before.frozen, miss), 0.0)
    jitters = (before.rate > 0) & (miss > 2 * t * before.rate) & is_short(model, s, 2)
    after = Evidence(frozen, jnp.maximum(before.jitter, jitters * miss), miss / t)
    return choose(known, after, before)


def shown_by_step(model: LocalModel, new: Linearisation) -> Array:
    """(m,) the noise in rows that strayed over a short step from the slopes at both its ends.

    A value may flip between two floats, so that no trial is ever rejected. If it is the residual
    of an exact fit, its square stays the same.
    """
    problem, old, s = model.problem, model.current, new.point.x - model.point.x
    change, before, after = new.point.values - old.point.values, old.jacobian @ s, new.jacobian @ s
    miss = jnp.abs(change - (before + after) / 2)
    miss = jnp.where(miss > jnp.abs(after - before), miss, 0.0)
    miss = jnp.where(problem.is_objective & (change == 0), jnp.abs(before), miss)
    known = problem.is_steady & old.point.live & new.point.live & ~old.singular & ~new.singular
    return jnp.where(known & is_short(model, s, 2), miss, 0.0)
