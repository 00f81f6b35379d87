"""The tilting parameters η, which turn the SQP direction into the feasible set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.search import Arc
from fsqpjax.ingredients.state import Phase, State
from fsqpjax.ingredients.subproblem import Goal, pose
from fsqpjax.kernels.control import when
from fsqpjax.kernels.least_squares import estimate_direction
from fsqpjax.kernels.numerics import norm
from fsqpjax.model.problem import Problem

FIRST_TILT = 1e-2
GREATEST_LOSS = 0.02
LONG_STEP, GREATEST_ANGLE = 1e-2, 0.1
LEAST_FACTOR, GREATEST_FACTOR, GROWTH = 1e-3, 1e3, 10.0


class Tilting(NamedTuple):
    factors: Array  # (m,) C_j
    size: Array  # of the last direction; inf before the first


def first_tilting(problem: Problem) -> Tilting:
    dtype = problem.lower.dtype
    return Tilting(jnp.ones(problem.size, dtype), jnp.array(jnp.inf, dtype))


def unit_free_tilt(problem: Problem, state: State, goal: Goal) -> Array:
    """(m,) η_j = C_j·|d|², with d, the rows and the objective each measured in its own scale."""
    scales, tilting = state.scales, state.memory
    angle = jnp.minimum(
        tilting.factors * jnp.minimum(tilting.size**2, LONG_STEP**2), GREATEST_ANGLE
    )
    # The objective's scale grows with x, or the tilt would cap its fall on the way to -inf.
    slopes = (state.duals.rows * problem.is_objective) @ jnp.abs(state.here.jacobian)
    objective = jnp.maximum(scales.objective, slopes @ jnp.abs(state.point.x))
    objective = jnp.where(state.phase == Phase.OPTIMISE, objective, 1.0)
    # A flat row needs no tilt, and after repeated stalls the tilt itself is the suspect.
    tilted = _tiltable(problem, goal) & ~scales.flat & (state.recovery.stalls < 2)
    tilt = jnp.where(tilted, angle * scales.size / objective, 0.0)
    # λ'η is the share of the decrease that the tilt gives up.
    return tilt / jnp.maximum(1.0, jnp.abs(state.duals.rows) @ tilt / GREATEST_LOSS)


def published_tilt(problem: Problem, state: State, goal: Goal, rule: str, tol: Array) -> Array:
    """(m,) Step 3(iii) of FSQP′: η_j = C_j·|d⁰|², from an estimate d⁰ of the SQP direction."""
    tilting = state.memory
    local = jnp.minimum(1.0, jnp.sqrt(tol))  # ε_l

    def estimated() -> Array:
        untilted = pose(problem, state, state.here, goal, 0 * tilting.factors, rule, None).qp
        estimate, sound = estimate_direction(untilted, state.duals.active)
        return jnp.where(sound & (norm(estimate) <= 10 * local), norm(estimate), tilting.size)

    size = when(tilting.size < local, estimated, local)
    tilt = jnp.where(jnp.isinf(tilting.size), FIRST_TILT, tilting.factors * size**2)
    return jnp.where(_tiltable(problem, goal), tilt, 0.0)


def adapt(problem: Problem, state: State, direction: Direction, arc: Arc, size: Array) -> Tilting:
    """Raise C_j if row j cut the step; if only the objective did, lower it (section 3.4)."""
    old = state.memory
    lowered = jnp.where(arc.cut_by_merit, old.factors / GROWTH, old.factors)
    factors = jnp.where(problem.pooled(arc.cut_by), old.factors * GROWTH, lowered)
    size = jnp.where(direction.ok & (state.phase == Phase.OPTIMISE), size, old.size)
    return Tilting(jnp.clip(factors, LEAST_FACTOR, GREATEST_FACTOR), size)


def _tiltable(problem: Problem, goal: Goal) -> Array:
    return problem.is_nonlinear & goal.guarded & goal.enforced
