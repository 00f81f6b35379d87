"""The exact penalty function: the phase's goal plus the weighted violations of relaxed rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.state import State
from fsqpjax.ingredients.subproblem import Goal
from fsqpjax.model.problem import Point, Problem
from fsqpjax.tune import T

ARMIJO = T("armijo",0.1)


class Merit(NamedTuple):
    goal: Goal
    penalty: Array  # (m,)
    value: Array  # at the iterate
    slope: Array  # the change that the linearisation predicts for a full step
    noise: Array  # rounding error to expect in it

    def at(self, problem: Problem, point: Point) -> Array:
        return self.goal.at(point) + self.penalty @ problem.violations(point.values)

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
    least = T("pfloor",1e-4) * scales.objective * scales.weight
    penalty = jnp.maximum(T("pmul",1.5) * size, jnp.sqrt(state.penalty * (size + least))) + least
    price = jnp.abs(direction.posed.price)
    penalty = jnp.where(price > 0, price, penalty)
    penalty = jnp.where(state.phase == 3, jnp.maximum(scales.weight, jnp.where(price > 0, price, 1.5 * size)), penalty)
    penalty = jnp.where(goal.relaxed, penalty, 0.0)

    used = here.point.live & jnp.isfinite(direction.posed.qp.b)
    model = here.point._replace(values=here.point.values + direction.change, live=used)
    merit = Merit(goal, penalty, goal.level, goal.level, goal.level)
    value = goal.level + penalty @ problem.violations(here.point.values)
    # Levels are taken out first: a large constant in the objective must not swamp the slope.
    gaps = goal.weight * here.point.values - goal.level + goal.weight * direction.change
    rows = goal.rows & used
    slope = jnp.where(jnp.any(rows), jnp.max(jnp.where(rows, gaps, -jnp.inf)), 0.0)
    slope += penalty @ (problem.violations(model.values) - problem.violations(here.point.values))
    return merit._replace(value=value, slope=slope, noise=(size + penalty) @ here.noise)
