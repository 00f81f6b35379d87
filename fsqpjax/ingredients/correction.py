"""The second-order correction, which bends a step back onto the curved rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.merit import ARMIJO, Merit
from fsqpjax.ingredients.state import Phase, State
from fsqpjax.ingredients.subproblem import MARGIN
from fsqpjax.kernels import qp as kernel
from fsqpjax.kernels.least_squares import second_order_correction
from fsqpjax.kernels.numerics import norm, ratio
from fsqpjax.model.problem import Point, Problem

MAX_CORRECTIONS = 3  # at one step length
DEEPEST = 0.2  # how far inside a row to aim, as a fraction of what is being corrected
TAU = 2.5


class Bend(NamedTuple):
    step: Array  # (n,)
    shift: Array  # (m,) what it was asked to cancel in each QP row
    rounds: Array  # corrections at this step length

    def shortened(self, factor: Array) -> "Bend":
        return Bend(factor * self.step, factor * self.shift, 0 * self.rounds)


def measured_error(
    problem: Problem, state: State, direction: Direction, merit: Merit, bend: Bend, trial: Point,
    t: Array, over: Array, judged: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """What the next bend must cancel in each QP row (m,), and whether to try.

    The `trial` exceeded what is allowed by `over` (m,), or was `judged` by its merit and failed.
    """
    here, duals, length = direction.here, direction.duals.rows, state.scales.length
    known = problem.is_steady & trial.live & here.point.live
    moved = here.jacobian @ (trial.x - here.point.x)
    curved = jnp.where(known, trial.values - here.point.values - moved, 0.0)

    # Corrections converge linearly, so guarded rows aim inside by what the next one would find.
    held = merit.goal.guarded & merit.goal.enforced & ~problem.is_equality
    distance = ratio(jnp.abs(curved), jnp.abs(here.jacobian) @ length)
    farthest = jnp.max(jnp.where(held & (duals != 0), distance, 0.0))
    rate = jnp.minimum(ratio(farthest, t * jnp.max(jnp.abs(direction.d) / length)), DEEPEST)
    again, over = bend.rounds > 0, jnp.maximum(over, 0.0)
    missed = problem.pooled(jnp.where(known & ~again, 0.0, over))
    exceeded = problem.pooled(over) > 0
    margin = rate * jnp.abs(curved) + 1.5 * missed + jnp.where(exceeded, MARGIN * here.noise, 0.0)
    shift = direction.posed.scale * (curved + jnp.where(held, margin, 0.0))
    error = jnp.where(known | ~problem.is_objective, shift - bend.shift, 0.0)
    error = jnp.where(held & again, jnp.maximum(error, jnp.where(exceeded, margin, 0.0)), error)

    # After a bend the merit changes as the Lagrangian does now.
    promising = t * merit.slope + duals @ curved <= ARMIJO * t * merit.slope
    curved_rows = jnp.sum(known & (duals != 0) & ~problem.is_affine)
    bendable = (curved_rows > 1) | jnp.any(merit.goal.relaxed)
    limit = jnp.where(judged, MAX_CORRECTIONS - 1, MAX_CORRECTIONS)
    return error, (~judged | (promising & bendable)) & (bend.rounds < limit)


def wants_published_correction(problem: Problem, state: State, direction: Direction) -> Array:
    """The thesis bends if a nonlinear constraint, or a second objective, is binding."""
    binding = (direction.duals.rows != 0) & ~problem.is_affine
    return (jnp.sum(binding) > 1) & (state.phase == Phase.OPTIMISE)


def published_error(problem: Problem, direction: Direction, trial: Point) -> Array:
    """(m,) what the thesis's correction cancels. It evaluates the objectives at x + d."""
    start, size = direction.here.point, norm(direction.d)
    minimax = bool(problem.is_objective.sum() > 1)
    if minimax:
        trial = problem.revalue(trial._replace(admitted=start.admitted), everything=True)
    curved = direction.posed.scale * (trial.values - start.values - direction.change)
    depth = jnp.minimum(1e-2 * size, size**TAU) + MARGIN * direction.here.noise
    inside = curved + direction.posed.qp.e * direction.solved.gamma + depth
    error = jnp.where(problem.is_nonlinear & ~problem.is_equality, inside, curved)
    known = problem.is_steady & start.live & jnp.isfinite(error) & (minimax | ~problem.is_objective)
    return jnp.where(known, error, 0.0)


def corrected(
    direction: Direction, bend: Bend, t: Array, error: Array, unit: Array, *, full_qp: bool
) -> tuple[Bend, Array, Array]:
    """The new bend, its size beside the step's in `unit` (n,) or inf, and the QP steps taken."""
    qp, solved, shift = direction.posed.qp, direction.solved, bend.shift + error
    if full_qp:
        # The step over t solves the same QP with its right side shifted.
        again = kernel.resume(qp._replace(b=qp.b - shift / t), solved.active)
        step, ok, steps = t * (again.d - solved.d), again.status == kernel.SOLVED, again.steps
    else:
        step = bend.step + second_order_correction(qp, solved, error)[0]
        ok, steps = jnp.bool_(True), jnp.int32(0)
    size = norm(step / unit) / norm(t * solved.d / unit)
    useful = ok & jnp.any(step != bend.step) & ~jnp.isnan(size)
    return Bend(step, shift, bend.rounds + 1), jnp.where(useful, size, jnp.inf), steps
