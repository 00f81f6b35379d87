"""Ways down from a point that is stationary to first order. Only a real decrease takes one."""

import jax
import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.curvature import Curvature
from fsqpjax.ingredients.types import Direction, LocalModel
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.least_squares import second_order_correction
from fsqpjax.kernels.numerics import epsilon, finite

PROBE_GAIN = 100.0  # resolutions, so that a tenth of the gain still shows


def off_saddle(
    model: LocalModel, gradient: Array, curvature: Curvature, downward: Array
) -> tuple[Array, Array]:
    """The better of ±`downward` (n,), kept inside the bounds, and the curvature along it."""
    problem, point, phase = model.problem, model.point, model.phase

    def tried(sign: Array) -> tuple[Array, Array, Array]:
        step = jnp.clip(sign * downward, problem.lower - point.x, problem.upper - point.x)
        bend = step @ curvature.times(step)
        rows = problem.violations(model.linearised(step))
        penalty = (phase.enforced * point.live * phase.elastic_weight) @ rows
        return step, bend, gradient @ step + bend / 2 + penalty

    steps, bends, merits = jax.vmap(tried)(jnp.array([1, -1], downward.dtype))
    return choose(merits[0] <= merits[1], (steps[0], bends[0]), (steps[1], bends[1]))


def off_singularity(
    model: LocalModel, direction: Direction, gradient: Array, terms: Array, curvature: Curvature,
    resolution: Array,
) -> Array:  # fmt: skip
    """(n,) a step that would gain well above the `resolution`, were the curvature not to last.

    Next to 0, the curvature of x·log(x) is so great that it excuses any slope. So a variable that
    is leaving a bound or zero, by a Newton step as long as its distance from it, is tried further.
    """
    problem, x, qp = model.problem, model.point.x, direction.subproblem.qp
    behind = jnp.where(gradient < 0, x - problem.lower, problem.upper - x)
    behind = jnp.where(gradient * x < 0, jnp.minimum(behind, jnp.abs(x)), behind)
    unbalanced = jnp.abs(gradient) > epsilon(x) ** 0.25 * terms
    suspect = unbalanced & (jnp.abs(gradient) > behind * curvature.diagonal / 2)
    step = finite(jnp.where(suspect, -PROBE_GAIN * resolution / gradient, 0.0))
    if not problem.constraints and problem.is_objective.sum() == 1:
        return step
    return step + second_order_correction(qp, direction.solution, qp.a @ step)[0]
