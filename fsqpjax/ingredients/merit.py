"""The exact penalty function: the phase's goal plus the weighted violations of relaxed rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.state import Phase, State
from fsqpjax.ingredients.subproblem import Goal
from fsqpjax.model.block import Block
from fsqpjax.model.problem import Point, Problem

ARMIJO = 0.1
SAFETY = 1.5  # times the multiplier
LEAST_PENALTY = 1e-4  # in the scales of the objective and the row


class Merit(NamedTuple):
    goal: Goal
    penalty: Array  # (m,)
    value: Array  # at the iterate
    slope: Array  # the change that the linearisation predicts for a full step
    goal_slope: Array  # the same for the goal alone
    noise: Array  # rounding error to expect in it
    summed: Array  # a family counts by its summed violations, as in the elastic QP, not the worst

    def violations(self, problem: Problem, values: Array) -> Array:
        each = problem.violations(values)
        return jnp.where(self.summed, each, problem.pooled(each, Block.is_family))

    def at(self, problem: Problem, point: Point) -> Array:
        return self.goal.at(point) + self.penalty @ self.violations(problem, point.values)

    def judge(self, problem: Problem, trial: Point, t: Array) -> tuple[Array, Array]:
        """Armijo's test, with allowance for rounding; also the change in merit."""
        change = self.at(problem, trial) - self.value
        allowed = ARMIJO * t * jnp.minimum(self.slope, 0.0) + 4 * self.noise
        # With nothing to trade it against, the objective may not rise even by rounding.
        allowed = jnp.where(jnp.any(self.goal.relaxed), allowed, jnp.minimum(allowed, 0.0))
        return change <= allowed, change


def penalty_merit(problem: Problem, state: State, goal: Goal, direction: Direction) -> Merit:
    """Weights above the multipliers, so that the direction descends (Han; Powell's memory)."""
    here, scales = direction.here, state.scales
    size = jnp.abs(direction.duals.rows)
    least = LEAST_PENALTY * scales.objective * scales.weight
    penalty = jnp.maximum(SAFETY * size, jnp.sqrt(state.penalty * (size + least))) + least
    price = jnp.abs(direction.posed.price)
    penalty = jnp.where(price > 0, price, penalty)
    restoring = jnp.maximum(scales.weight, jnp.where(price > 0, price, SAFETY * size))
    penalty = jnp.where(state.phase == Phase.RESTORE, restoring, penalty)
    penalty = jnp.where(goal.relaxed, penalty, 0.0)

    values, level = here.point.values, goal.level
    merit = Merit(
        goal, penalty, level, level, level, (size + penalty) @ here.noise, direction.elastic
    )
    before, after = (merit.violations(problem, at) for at in (values, values + direction.change))
    # Levels are taken out first: a large constant in the objective must not swamp the slope.
    gaps = goal.weight * values - level + goal.weight * direction.change
    rows = goal.rows & here.point.live & jnp.isfinite(direction.posed.qp.b)
    goal_slope = jnp.where(jnp.any(rows), jnp.max(jnp.where(rows, gaps, -jnp.inf)), 0.0)
    slope = goal_slope + penalty @ (after - before)
    return merit._replace(value=level + penalty @ before, slope=slope, goal_slope=goal_slope)
