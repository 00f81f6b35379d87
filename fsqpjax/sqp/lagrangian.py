"""Acceptance by the smooth augmented Lagrangian, searched in x, multipliers and slacks.

With r = c + s, the merit is f + λ'r + ρ|r|²/2. The norm weighs each row by its own scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.merit import Merit
from fsqpjax.ingredients.state import State
from fsqpjax.kernels.numerics import ratio
from fsqpjax.model.problem import Point, Problem
from fsqpjax.sqp.acceptance import SUFFICIENT, Acceptance, Trial, violation_cap

LEAST_PENALTY = 1e-3  # β_ρ, in units of the objective's scale


class AugmentedLagrangian(NamedTuple):
    multipliers: Array  # (m,) λ
    penalty: Array  # ρ

    @staticmethod
    def first(problem: Problem) -> "AugmentedLagrangian":
        dtype = problem.lower.dtype
        return AugmentedLagrangian(jnp.zeros(problem.size, dtype), jnp.zeros((), dtype))

    def prepare(
        self, problem: Problem, state: State, direction: Direction, merit: Merit, omega: Array
    ) -> Acceptance:
        rows, c = merit.goal.relaxed, direction.here.point.values
        target = jnp.where(rows, direction.duals.rows, 0.0)  # μ
        multipliers = jnp.where(state.recovery.reset, target, self.multipliers)
        penalty = jnp.where(state.recovery.reset, 0.0, self.penalty)
        metric = rows * state.scales.weight**2
        has_slack = rows & ~problem.is_equality
        slack = jnp.where(
            has_slack, jnp.maximum(0.0, -c - ratio(multipliers, penalty * metric)), 0.0
        )
        slack_step = jnp.where(has_slack, -(direction.change + c) - slack, 0.0)

        r = c + slack
        square = metric @ (r * r)
        slope = merit.goal_slope + (target - 2 * multipliers) @ r
        needed = jnp.maximum(
            ratio(omega / 2 + slope, square), LEAST_PENALTY * state.scales.objective
        )
        too_flat = (slope - penalty * square > -omega / 2) & (
            square > metric @ direction.here.noise**2
        )
        penalty = jnp.where(too_flat, jnp.maximum(2 * penalty, needed), penalty)
        slope -= penalty * square

        def terms(point: Point, t: Array) -> Array:
            r = point.values + slack + t * slack_step
            return (multipliers + t * (target - multipliers)) @ r + penalty * metric @ (r * r) / 2

        def judge(trial: Point, t: Array) -> Trial:
            change = merit.goal.at(trial) - merit.goal.level
            change += terms(trial, t) - terms(direction.here.point, 0 * t)
            passed = change <= SUFFICIENT * t * jnp.minimum(slope, 0.0) + 4 * merit.noise
            after = AugmentedLagrangian(multipliers + t * (target - multipliers), penalty)
            return Trial(passed & violation_cap(problem, state, merit, trial), change, after)

        return judge
