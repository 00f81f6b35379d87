"""Rounding errors: what a function's value and slope suggest, and what short trials reveal.

Terms that cancel inside a function, as in cosh(x) - 1, leave it noisier than its value suggests.
Only a row that fails to follow its own derivatives over a short step is taken to be so.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.curvature import Observation
from fsqpjax.iteration.scaling import floor
from fsqpjax.iteration.types import Linearisation, LocalModel, Scales, Sizes
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.matrix import scaled
from fsqpjax.kernels.numerics import epsilon, where
from fsqpjax.model.problem import Point, Problem

ROUNDING = 4.0  # a decrease or a violation counts above so many rounding errors
AFFINE_ROUNDING = 16.0  # the promise on affine rows, whose errors add up over the iterations
ALLOWANCE = 2.0  # a difference of two values holds two rounding errors


def magnitude(problem: Problem, x: Array, scale: Array, sizes: Sizes) -> Array:
    """(n,) the size that rounding errors in `x` are relative to.

    Floats are dense near zero, but the rows pass the rounding of larger variables on to one that is
    there, in proportion to its `scale` (n,). Without constraints nothing does.
    """
    if problem.is_unconstrained:
        return jnp.abs(x)
    largest = jnp.maximum(jnp.max(jnp.abs(x)), floor(sizes))  # a scale may lag a long step to 0
    return jnp.maximum(jnp.abs(x), jnp.minimum(jnp.minimum(scale, sizes.typical), largest))


def plain_noise(problem: Problem, at: Linearisation) -> Array:
    """(m,) the rounding of the rows' terms at x itself, with no floor and nothing measured."""
    terms = jnp.abs(at.point.values) + abs(at.jacobian) @ jnp.abs(at.point.x)
    return problem.pooled(epsilon(terms) * terms)


def with_cancellation(
    problem: Problem, current: Linearisation, seen: Observation, optimising: Array
) -> Linearisation:
    """With the objective's noise from terms that cancel inside it, which its slope cannot show."""
    x = current.point.x
    if (squares := seen.exact and seen.exact.squares) is not None:
        noise = squares.misfit * squares.noise(x)
    elif problem.is_quadratic_program:  # as noisy as its terms written out
        noise = epsilon(x) * jnp.abs(seen.diagonal) @ x**2
    else:
        return current
    noise = where(problem.is_objective & optimising, noise, 0.0)
    return current._replace(noise=jnp.maximum(current.noise, noise))


def with_levels(problem: Problem, current: Linearisation) -> Linearisation:
    """A level has the noise of the row that it follows, and passes it on to its other rows."""
    if not problem.is_lifted.any():
        return current
    tight, errors = current.noise * (current.point.values == 0), jnp.zeros_like(current.point.x)
    for block, span in problem.spans():
        if levels := block.levels:
            errors = levels.put(
                errors, tight[span].reshape(-1, levels.count, levels.under).max((0, 2))
            )
    passed = ~problem.is_objective * (abs(current.jacobian) @ errors)
    return current._replace(noise=jnp.maximum(current.noise, passed))


def without_void_rows(
    current: Linearisation, scales: Scales, inner: Array
) -> tuple[Linearisation, Scales]:
    """A row that no long step changes beyond its `inner` noise (m,) has a slope of pure rounding.

    The imaginary part of a real expression is one. Scaled like any other, it would bar a direction.
    """
    radius = jnp.maximum(scales.variable, jnp.abs(current.point.x))
    void = abs(current.jacobian) @ radius < AFFINE_ROUNDING * inner
    void &= jnp.abs(current.point.values) < AFFINE_ROUNDING * inner
    current = current._replace(jacobian=scaled(current.jacobian, ~void))
    return current, scales._replace(row=where(void, inner / epsilon(inner), scales.row))


def is_violated(current: Linearisation) -> Array:
    """(m,) rows that are violated by more than rounding."""
    return current.violations > ROUNDING * current.noise


def is_short(model: LocalModel, step: Array, order: int) -> Array:
    """Whether `step` (n,) is so short beside x that terms of this `order` are below rounding."""
    size = jnp.max(jnp.abs(model.point.x) / model.local_size)
    return jnp.all(jnp.abs(step) <= epsilon(step) ** (1 / order) * size * model.local_size)


class NoiseEvidence(NamedTuple):
    """Of noise in each row, from the rejected trials of one search: all (m,)."""

    frozen: Array  # the change that its slope predicts, if it stays the same from some trial on
    jitter: Array  # its greatest miss of that prediction that curvature cannot explain
    rate: Array  # the last miss, per unit of t


def shown_by_trial(
    model: LocalModel, trial: Point, t: Array, before: NoiseEvidence
) -> NoiseEvidence:
    """Add a rejected trial. As steps shorten, curvature's miss per unit of `t` falls."""
    start, s = model.point, trial.x - model.point.x
    # A level follows the row under it, which then stays at 0 however long the step.
    known = (model.problem.is_steady & ~model.problem.is_lifted) & trial.live & start.live
    if model.problem.bounded:  # a product that vanishes on a bound would look frozen
        known &= ~jnp.any((s != 0) & model.problem.is_on_bound(trial.x))
    change = trial.values - start.values
    miss = jnp.abs(change - model.current.jacobian @ s)
    frozen = where(change == 0, jnp.maximum(before.frozen, miss), 0.0)
    jitters = (before.rate > 0) & (miss > 2 * t * before.rate) & is_short(model, s, 2)
    after = NoiseEvidence(frozen, jnp.maximum(before.jitter, jitters * miss), miss / t)
    return choose(known, after, before)
