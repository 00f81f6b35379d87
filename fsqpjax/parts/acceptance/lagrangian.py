"""Acceptance by the smooth augmented Lagrangian, searched in x, multipliers and slacks.

With r = c + s, the merit is f + λ'r + ρ|r|²/2. The norm weighs each row by its own scale.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.merit import Judgement
from fsqpjax.iteration.types import Direction, LocalModel
from fsqpjax.kernels.numerics import ratio, where
from fsqpjax.model.problem import Point, Problem
from fsqpjax.parts.acceptance.fallback import SUFFICIENT, Judge, OrdinaryStepRule, Units
from fsqpjax.parts.acceptance.penalty import objective_slope

LEAST_RHO = 1e-3  # β_ρ, in units of the objective's scale
GREATEST_RHO = 10.0  # likewise; at a feasible point the balance would ask for any amount


class Estimates(NamedTuple):
    multipliers: Array  # (m,) λ
    penalty: Array  # ρ


class _Path(NamedTuple):
    """How the multipliers and the slacks move with x: all (m,)."""

    multipliers: Array  # λ
    target: Array  # the QP's
    metric: Array
    slack: Array
    slack_step: Array

    @staticmethod
    def of(
        own: Estimates, fresh: Array, units: Units, model: LocalModel, direction: Direction
    ) -> "_Path":
        rows, c = model.phase.soft, model.point.values
        target = where(rows, direction.duals.rows, 0.0)
        multipliers, metric = where(fresh, target, own.multipliers), rows / units.row**2
        has_slack = rows & ~model.problem.is_equality
        slack = has_slack * jnp.maximum(0.0, -c - ratio(multipliers, own.penalty * metric))
        slack_step = where(has_slack, -(model.current.jacobian @ direction.d + c) - slack, 0.0)
        return _Path(multipliers, target, metric, slack, slack_step)

    def residual(self, point: Point, t: Any) -> Array:
        return point.values + self.slack + t * self.slack_step


@dataclass(frozen=True)
class AugmentedLagrangian(OrdinaryStepRule):
    def first(self, problem: Problem) -> Estimates:
        dtype = problem.lower.dtype
        return Estimates(jnp.zeros(problem.size, dtype), jnp.zeros((), dtype))

    def judge(
        self, own: Any, fresh: Array, units: Units, model: LocalModel, direction: Direction,
        noise: Array,
    ) -> Judge:  # fmt: skip
        path = _Path.of(own, fresh, units, model, direction)
        omega = direction.omega
        penalty = own.penalty
        multipliers, target, metric = path[:3]
        r = path.residual(model.point, 0.0)
        square = metric @ (r * r)
        slope = objective_slope(model, direction) + (target - 2 * multipliers) @ r
        needed = jnp.maximum(ratio(omega / 2 + slope, square), LEAST_RHO * units.objective)
        too_flat = slope - penalty * square > -omega / 2
        too_flat &= square > metric @ model.current.noise**2
        penalty = where(too_flat, jnp.maximum(2 * penalty, needed), penalty)
        slope -= penalty * square

        def terms(point: Point, t: Array) -> Array:
            r = path.residual(point, t)
            return (multipliers + t * (target - multipliers)) @ r + penalty * metric @ (r * r) / 2

        def judge(trial: Point, t: Array) -> Judgement:
            change = model.phase.value(trial) - model.level
            change += terms(trial, t) - terms(model.point, 0 * t)
            passed = change <= SUFFICIENT * t * jnp.minimum(slope, 0.0) + noise
            after = Estimates(multipliers + t * (target - multipliers), penalty)
            return Judgement(passed, change, after)

        return judge


@dataclass(frozen=True)
class PrimalDual(AugmentedLagrangian):
    """Gill and Robinson's function (survey, 3.18), with μ = 1/ρ:

        f + λₑ'r + ρ|r|²/2 + ρ|r - (λ - λₑ)/ρ|²/2

    The estimate λₑ is the QP's multipliers. The QP's step then also solves the regularised QP of
    A.3, so it leads downhill in x and λ together.
    """

    def judge(
        self, own: Any, fresh: Array, units: Units, model: LocalModel, direction: Direction,
        noise: Array,
    ) -> Judge:  # fmt: skip
        path = _Path.of(own, fresh, units, model, direction)
        r = path.residual(model.point, 0.0)
        metric = path.metric
        miss = path.target - path.multipliers
        square, dual_square = metric @ (r * r), ratio(miss * miss, metric).sum()
        # Were the dual term the larger, its fall would pay for any step in x.
        balanced = jnp.sqrt(
            ratio(dual_square, jnp.maximum(square, metric @ model.current.noise**2))
        )
        least = jnp.maximum(LEAST_RHO * units.objective, own.penalty / 2)
        penalty = jnp.clip(balanced, least, jnp.maximum(least, GREATEST_RHO * units.objective))

        def squares(point: Point, t: Any) -> Array:
            r = path.residual(point, t)
            dual = r + ratio((1 - t) * miss, penalty * metric)
            return penalty * metric @ (r * r + dual * dual) / 2

        first = squares(model.point, 0.0)
        slope = objective_slope(model, direction) - path.target @ r - 2 * first

        def judge(trial: Point, t: Array) -> Judgement:
            change = model.phase.value(trial) - model.level + squares(trial, t) - first
            change += path.target @ (path.residual(trial, t) - r)
            passed = change <= SUFFICIENT * t * jnp.minimum(slope, 0.0) + noise
            return Judgement(passed, change, Estimates(path.multipliers + t * miss, penalty))

        return judge
