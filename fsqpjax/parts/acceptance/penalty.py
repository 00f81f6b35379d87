"""Acceptance by descent in the objective, or in an exact penalty function."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.merit import Judgement, Merit
from fsqpjax.iteration.protocols import AcceptanceRule
from fsqpjax.iteration.rounding import AFFINE_ROUNDING, ALLOWANCE
from fsqpjax.iteration.types import Direction, LocalModel
from fsqpjax.kernels.numerics import ratio, where
from fsqpjax.model.block import Block
from fsqpjax.model.problem import Point, Problem

ARMIJO = 0.1  # the share of the predicted decrease that a step must make
SAFETY = 1.5  # a penalty must exceed its multiplier
LEAST_PENALTY = 1e-4  # in scales; a row with no multiplier must still be worth meeting
GREATEST_VIOLATION = 0.2  # in scales; those grow with the violation, so a cap of 1 would not hold


@dataclass(frozen=True)
class FeasibleDescent(AcceptanceRule):
    """Armijo's rule on the phase objective, which may not rise even by rounding."""

    def init(self, problem: Problem) -> Any:
        return ()

    def merit(self, state: Any, model: LocalModel, direction: Direction) -> Merit:
        def judge(trial: Point, t: Array) -> Judgement:
            change = model.phase.value(trial) - model.level
            allowed = jnp.minimum(armijo(merit, t, model, direction), 0.0)
            return Judgement(change <= allowed, change, state)

        noise = ALLOWANCE * jnp.abs(direction.duals.rows) @ model.current.noise
        merit = Merit(objective_slope(model, direction), direction.curvature, noise, judge)
        return merit


@dataclass(frozen=True)
class ExactPenalty(FeasibleDescent):
    """Han's ℓ1 merit function. The state is its weights (m,), which fall slowly, after Powell."""

    uphill: bool = False  # the QP may not be convex, so its multipliers may be too low a penalty

    def init(self, problem: Problem) -> Any:
        return jnp.zeros(problem.size, problem.lower.dtype)

    def merit(self, state: Any, model: LocalModel, direction: Direction) -> Merit:
        problem, phase, scales = model.problem, model.phase, model.scales
        size = jnp.abs(direction.duals.rows)
        least = LEAST_PENALTY / problem.size_factor * scales.objective / scales.row
        remembered = where(model.restart, 0.0, jnp.sqrt(state) * jnp.sqrt(size + least))
        penalty = jnp.maximum(SAFETY * size, remembered) + least
        if self.uphill:
            now = penalty * phase.soft @ jnp.maximum(model.current.violations, model.current.noise)
            penalty *= jnp.maximum(
                1.0, SAFETY * ratio(objective_slope(model, direction), now) * (direction.omega < 0)
            )
        price = direction.steering.price if direction.steering else 1.0
        penalty = where(direction.elastic, price * phase.elastic_weight, penalty) * phase.soft

        def violation(values: Array) -> Array:
            return self.cost(model, direction, penalty, problem.violations(values))

        before = self.cost(model, direction, penalty, model.current.violations)

        # The stand-in for an infinite slope gives multipliers that would magnify mere rounding.
        off = model.current.violations > AFFINE_ROUNDING * model.current.noise
        unpriced = model.current.singular & ~jnp.any(off)

        def judge(trial: Point, t: Array) -> Judgement:
            rise = phase.value(trial) - model.level
            change = rise + (violation(trial.values) - before)
            allowed = armijo(merit, t, model, direction)
            allowed = where(jnp.any(phase.soft), allowed, jnp.minimum(allowed, 0.0))
            passed = (change <= allowed) & stays_near(model, trial) & ~(unpriced & (rise > 0))
            return Judgement(passed, change, penalty)

        slope = objective_slope(model, direction)
        slope += violation(model.linearised(direction.d)) - before
        noise = ALLOWANCE * jnp.maximum(size, penalty * (size > 0)) @ model.current.noise
        merit = Merit(slope, direction.curvature, noise, judge)
        return merit

    def cost(self, model: LocalModel, direction: Direction, penalty: Array, each: Array) -> Array:
        """Of `each` (m,) row's violation. A family counts by its worst, unless the QP summed it."""
        worst = model.problem.pooled(each, Block.is_family)
        return penalty @ where(direction.elastic, each, worst)


def armijo(merit: Merit, t: Array, model: LocalModel, direction: Direction) -> Array:
    """The greatest change to accept. A slope that was not finite predicts nothing."""
    predicted = where(model.current.singular, 0.0, jnp.minimum(merit.predicted(t), 0.0))
    visible = direction.probe & ~direction.faint  # a probe must show its gain, if it can
    return ARMIJO * predicted + where(visible, -merit.noise, merit.noise)


def objective_slope(model: LocalModel, direction: Direction) -> Array:
    """The change in the linearised phase objective over a full step."""
    phase, point = model.phase, model.point
    # Levels are taken out first: a large constant in the objective must not swamp the slope.
    gaps = phase.weight * point.values - model.level
    gaps += phase.weight * (model.current.jacobian @ direction.d)
    rows = phase.objective & point.live & jnp.isfinite(direction.subproblem.qp.b)
    return where(jnp.any(rows), jnp.max(where(rows, gaps, -jnp.inf)), 0.0)


def worst_violation(model: LocalModel, each: Array) -> Array:
    """The largest of `each` (m,) soft row's violation, in that row's scale."""
    return jnp.max(model.phase.soft * each / model.scales.row)


def stays_near(model: LocalModel, trial: Point) -> Array:
    """A merit function may fall without limit far from the constraints, so cap the violation."""
    now = worst_violation(model, model.current.violations)
    then = worst_violation(model, model.problem.violations(trial.values))
    # Among many rows, some always run far ahead of the rest.
    return (
        then <= jnp.maximum(GREATEST_VIOLATION * model.problem.size_factor**0.5, now)
    ) | ~model.phase.optimising
