"""Acceptance by the smooth augmented Lagrangian, searched in x, multipliers and slacks.

With r = c + s, the merit is f + λ'r + ρ|r|²/2. The norm weighs each row by its own scale.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.acceptance import Judgement, objective_slope
from fsqpjax.ingredients.types import Direction, LocalModel
from fsqpjax.kernels.numerics import ratio
from fsqpjax.model.problem import Point, Problem
from fsqpjax.sqp.acceptance import SUFFICIENT, Judge, OrdinaryStepRule, Units

LEAST_RHO = 1e-3  # β_ρ, in units of the objective's scale


class Estimates(NamedTuple):
    multipliers: Array  # (m,) λ
    penalty: Array  # ρ


@dataclass(frozen=True)
class AugmentedLagrangian(OrdinaryStepRule):
    def first(self, problem: Problem) -> Estimates:
        dtype = problem.lower.dtype
        return Estimates(jnp.zeros(problem.size, dtype), jnp.zeros((), dtype))

    def judge(
        self, own: Any, fresh: Array, units: Units, model: LocalModel, direction: Direction,
        noise: Array,
    ) -> Judge:  # fmt: skip
        rows, c, omega = model.phase.soft, model.point.values, direction.omega
        target = jnp.where(rows, direction.duals.rows, 0.0)  # μ
        multipliers, penalty = jnp.where(fresh, target, own.multipliers), own.penalty
        metric = rows / units.row**2
        has_slack = rows & ~model.problem.is_equality
        slack = has_slack * jnp.maximum(0.0, -c - ratio(multipliers, penalty * metric))
        slack_step = jnp.where(has_slack, -(model.current.jacobian @ direction.d + c) - slack, 0.0)

        r = c + slack
        square = metric @ (r * r)
        slope = objective_slope(model, direction) + (target - 2 * multipliers) @ r
        needed = jnp.maximum(ratio(omega / 2 + slope, square), LEAST_RHO * units.objective)
        too_flat = slope - penalty * square > -omega / 2
        too_flat &= square > metric @ model.current.noise**2
        penalty = jnp.where(too_flat, jnp.maximum(2 * penalty, needed), penalty)
        slope -= penalty * square

        def terms(point: Point, t: Array) -> Array:
            r = point.values + slack + t * slack_step
            return (multipliers + t * (target - multipliers)) @ r + penalty * metric @ (r * r) / 2

        def judge(trial: Point, t: Array) -> Judgement:
            change = model.phase.value(trial) - model.level
            change += terms(trial, t) - terms(model.point, 0 * t)
            passed = change <= SUFFICIENT * t * jnp.minimum(slope, 0.0) + noise
            after = Estimates(multipliers + t * (target - multipliers), penalty)
            return Judgement(passed, change, after)

        return judge
