"""The termination test: a function of the point, its derivatives and its multipliers.

With r the gradient of the Lagrangian, H its true Hessian and Z a basis for the moves along the
active rows, a feasible point is stationary if the Newton step is spent and the residual is small:

    Σ|λ_i c_i| + r'Z(Z'HZ)⁻¹Z'r / 2  <=  resolution
    |r_j|  <=  tol·Σ|λ_i J_ij| + √(2·resolution·|H_jj|) + rounding

The resolution is what rounding hides of the objective, plus tol²·|f|. docs/statuses.md has it all.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.ingredients.curvature import Curvature, exact_curvature
from fsqpjax.ingredients.differenced import differenced_curvature
from fsqpjax.ingredients.evidence import is_flat, is_irregular
from fsqpjax.ingredients.hessian import Observation
from fsqpjax.ingredients.newton import newton_step, room_along
from fsqpjax.ingredients.probes import off_saddle, off_singularity
from fsqpjax.ingredients.rounding import AFFINE_ROUNDING, ROUNDING
from fsqpjax.ingredients.subproblem import least_squares_multipliers
from fsqpjax.ingredients.types import Direction, Duals, Limits, LocalModel
from fsqpjax.kernels.control import when
from fsqpjax.kernels.numerics import epsilon, finite, ratio
from fsqpjax.kernels.sparse import entries, with_entries
from fsqpjax.model.problem import Problem

SAME_MULTIPLIERS = 0.1  # a Hessian from multipliers this near the present ones stands for theirs
SPENT = 0.05  # of the resolution; in a curved valley the Newton step shows only part of the gain
TOO_STIFF = 2.0  # the Newton step replaces a QP's that promises so many times less


class Termination(NamedTuple):
    duals: Duals
    optimality: Array
    resolution: Array  # the decrease that counts as none
    passes: Array  # the inequalities of the test hold
    stationary: Array  # and their Hessian and multipliers can be trusted
    polished: Array  # and so well that one more step is not worth trying
    spent: Array  # the Newton step is far below the resolution, as it soon is near a solution
    irregular: Array  # it would pass, but for multipliers that grow without bound
    flat: Array  # nothing varies here, so passing proves nothing about the points around
    step: Array  # (n,) one that the test found and the QP missed, or 0
    probe: Array  # that step only looks for a way down from a stationary point
    curvature: Array  # along it, if that is negative
    gradients: Array  # points differentiated for the test
    diagonal: Array | None = None  # (n,) of a Hessian by differences, or 0 if none was taken

    @staticmethod
    def not_passed(duals: Duals, optimality: Array) -> "Termination":
        no, zero, still = jnp.bool_(False), jnp.zeros_like(optimality), jnp.zeros_like(duals.bounds)
        return Termination(
            duals, optimality, zero, no, no, no, no, no, no, still, no, zero, jnp.int32(0)
        )


def default_tol(eps: float) -> float:
    """About the square root of the rounding unit, where the test meets rounding."""
    return 1e-8 if eps < 1e-10 else 1e-4


def termination_test(
    model: LocalModel, direction: Direction, seen: Observation, limits: Limits
) -> Termination:
    problem, current, phase = model.problem, model.current, model.phase
    eps = epsilon(limits.tol)
    tol = jnp.maximum(limits.tol, default_tol(eps))
    duals, model_decrease = least_squares_multipliers(model, direction)
    unbalanced = duals.rows @ current.jacobian
    gradient, terms = unbalanced + duals.bounds, jnp.abs(duals.rows) @ abs(current.jacobian)
    gap = complementarity(model, duals)
    violations = phase.optimising * problem.violations(model.point.values)
    # The sparse QP may share an error among dependent rows, and so use up all that they allow.
    strict = problem.is_nonlinear if problem.structure else phase.soft
    allowed = jnp.where(strict, ROUNDING, AFFINE_ROUNDING) * current.noise
    violation = jnp.max(_relative(violations, allowed))
    testable = phase.minimising & direction.solved & model.point.finite
    testable &= direction.solution.exact
    testable &= ~jnp.any(current.undefined & (duals.rows != 0))
    # Rows with no room between them can balance each other's tilts, and leave the objective out.
    qp = direction.subproblem.qp
    testable &= jnp.abs(duals.rows) @ jnp.where(qp.objective, 0.0, qp.e) < 1
    # What is left of the gradient is the error to be judged, and no excuse for it.
    noise = jnp.abs(duals.rows) @ current.noise - eps * jnp.abs(unbalanced) @ model.magnitude
    level, spacing = jnp.abs(model.level), eps * model.magnitude + limits.resolution
    noise = ROUNDING * jnp.maximum(noise, eps * level) + tol * tol * level

    def judged(decrease: Array, diagonal: Array, rounding: Array | None) -> tuple[Array, Array]:
        """The optimality, which is `tol` where the worst condition just holds; the resolution."""
        resolution = noise + jnp.abs(diagonal) @ (spacing * spacing / 2)
        hidden = _hidden_slope(resolution, diagonal)
        if rounding is not None:
            hidden += ROUNDING * rounding
        residual = jnp.max(_relative(jnp.abs(gradient), tol * terms + hidden))
        spent = jnp.sqrt(jnp.maximum(_relative(decrease, resolution), violation))
        return jnp.where(testable, tol * jnp.maximum(residual, spent), jnp.inf), resolution

    def with_true_curvature() -> Termination:
        curvature, same_duals, gradients = _true_curvature(model, direction, duals, seen, limits)
        newton = newton_step(model, direction, curvature, gradient, eps**0.75 * terms)
        decrease, rounding = gap + newton.greatest, curvature.rounding(model.magnitude)
        optimality, resolution = judged(decrease, curvature.diagonal, rounding)
        passes = optimality <= tol
        hidden = _hidden_slope(resolution, curvature.diagonal)
        trusted = passes & (same_duals | balance_as_well(model, gradient, terms, hidden))
        irregular = passes & is_irregular(model, direction, duals, curvature)
        residual, size = (jnp.max(jnp.abs(v) * model.scales.variable) for v in (gradient, terms))
        polished = (residual <= limits.tol * size) & (decrease <= resolution / 2)

        down, bend = off_saddle(model, gradient, curvature, newton.downward)
        away = off_singularity(model, direction, gradient, terms, curvature, resolution)
        saddle = trusted & (-bend / 2 > resolution)
        probe = saddle | (trusted & phase.optimising & jnp.any(away != 0))
        too_stiff = newton.decrease > TOO_STIFF * (model_decrease + gap)
        step = too_stiff * newton.step * room_along(model, direction, newton.step)
        return Termination(
            duals=duals,
            optimality=optimality,
            resolution=resolution,
            passes=passes,
            stationary=trusted & ~irregular,
            polished=polished | (limits.tol > default_tol(eps)),
            spent=newton.decrease <= SPENT * resolution,
            irregular=irregular,
            flat=is_flat(model, gradient, terms, curvature, bend, resolution),
            step=jnp.where(saddle, down, jnp.where(probe, away, step)),
            probe=probe,
            curvature=saddle * bend,
            gradients=gradients,
            diagonal=None if problem.has_second_derivatives else curvature.diagonal,
        )

    # True curvature is dear. Until the QP's own step is nearly spent, or fails, the Hessian model
    # gives an estimate of the optimality, with which no point can pass.
    decrease = gap + model_decrease
    optimality, resolution = judged(decrease, seen.diagonal, None)
    estimate = Termination.not_passed(duals, optimality)
    if not problem.has_second_derivatives:
        estimate = estimate._replace(diagonal=estimate.step)
    nearly_spent = decrease <= resolution + eps * jnp.abs(seen.diagonal) @ model.magnitude**2
    return when(testable & (nearly_spent | (model.stalls > 0)), with_true_curvature, estimate)


def complementarity(model: LocalModel, duals: Duals) -> Array:
    """The phase objective less the Lagrangian: what moving onto the active rows would gain."""
    problem, point, phase = model.problem, model.point, model.phase
    level = jnp.where(problem.is_objective, model.level, 0.0)
    gaps = duals.rows * (level - point.values)
    hard = jnp.where(problem.is_equality, 0.0, jnp.maximum(gaps, 0.0))
    optimising = jnp.sum(jnp.where(phase.soft, jnp.abs(gaps), hard))
    penalty = jnp.where(phase.soft, phase.elastic_weight * problem.violations(point.values), 0.0)
    seeking = jnp.abs(model.level + jnp.sum(penalty - duals.rows * point.values))
    gap = jnp.where(phase.optimising, optimising, seeking)
    return gap + jnp.sum(bound_gaps(problem, point.x, duals.bounds)) if problem.bounded else gap


def bound_gaps(problem: Problem, x: Array, bounds: Array) -> Array:
    """(n,) each multiplier in `bounds` times the distance to its bound."""
    distance = jnp.where(bounds > 0, problem.upper - x, x - problem.lower)
    return jnp.where(bounds != 0, jnp.abs(bounds) * distance, 0.0)


def balance_as_well(model: LocalModel, gradient: Array, terms: Array, hidden: Array) -> Array:
    """Whether the last multipliers were this test's own, and leave much the same `gradient` (n,).

    Multipliers that are not unique never settle, and the Hessian of any of them will do.
    """
    theirs = model.duals.rows @ model.current.jacobian + model.duals.bounds
    return model.retested & jnp.all(jnp.abs(theirs - gradient) <= SAME_MULTIPLIERS * terms + hidden)


def _true_curvature(
    model: LocalModel, direction: Direction, duals: Duals, seen: Observation, limits: Limits
) -> tuple[Curvature, Array, Array]:
    """The Hessian, whether it is that of these multipliers, and the gradients that it took.

    An exact model has just computed it for the last ones, which serves if they have hardly moved.
    """
    problem = model.problem
    if not problem.has_second_derivatives:
        curvature, gradients = differenced_curvature(model, direction, duals, limits.resolution)
        return curvature, jnp.bool_(True), gradients
    if seen.exact is None:
        return exact_curvature(problem, model.point, duals), jnp.bool_(True), jnp.int32(0)
    groups = np.stack([problem.is_objective, problem.is_nonlinear]) * model.scales.row
    change, size = groups @ jnp.abs(duals.rows - model.duals.rows), groups @ jnp.abs(duals.rows)
    growth = ratio(size[1], groups[1] @ jnp.abs(model.duals.rows))
    share = seen.exact.of_constraints
    curvature = seen.exact._replace(of_constraints=with_entries(share, growth * entries(share)))
    return curvature, jnp.all(change <= SAME_MULTIPLIERS * size), jnp.int32(0)


def _hidden_slope(resolution: Array, diagonal: Array) -> Array:
    """(n,) the gradient whose Newton step would gain no more than the `resolution`."""
    return jnp.sqrt(2 * resolution) * jnp.sqrt(jnp.abs(diagonal))


def _relative(error: Array, size: Array) -> Array:
    return jnp.where(error == 0, 0.0, finite(ratio(error, finite(size), jnp.inf), jnp.inf))
