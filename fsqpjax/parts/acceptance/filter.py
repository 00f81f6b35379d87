"""Acceptance by a line-search filter, with the rules and values of Wächter and Biegler.

A trial must improve the objective or the violation, on the iterate and on every pair in the filter.
When none does, the restoration phase takes over.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.merit import Judgement
from fsqpjax.iteration.rounding import ALLOWANCE
from fsqpjax.iteration.types import Direction, LocalModel
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import first_max, where, with_entry
from fsqpjax.model.problem import Point, Problem
from fsqpjax.parts.acceptance.fallback import SUFFICIENT, Judge, OrdinaryStepRule, Units
from fsqpjax.parts.acceptance.penalty import objective_slope

PAIRS = 32
ENVELOPE = 1e-5
NEARLY_FEASIBLE = 1e-4


class Pairs(NamedTuple):
    violations: Array  # (PAIRS,) inf where there is no pair
    objectives: Array  # (PAIRS,)

    def with_pair(self, violation: Array, objective: Array) -> "Pairs":
        """The new pair replaces one that it dominates, or else the most violated."""
        dominated = (self.violations >= violation) & (self.objectives >= objective)
        place = first_max(where(dominated, jnp.inf, self.violations))
        return Pairs(
            with_entry(self.violations, place, violation),
            with_entry(self.objectives, place, objective),
        )


@dataclass(frozen=True)
class Filter(OrdinaryStepRule):
    def first(self, problem: Problem) -> Pairs:
        empty = jnp.full(PAIRS, jnp.inf, problem.lower.dtype)
        return Pairs(empty, empty)

    def judge(
        self, own: Any, fresh: Array, units: Units, model: LocalModel, direction: Direction,
        noise: Array,
    ) -> Judge:  # fmt: skip
        weight, unit = (model.phase.soft & model.problem.is_summed) / units.row, units.objective
        rounding = ALLOWANCE * weight @ model.current.noise

        def violation(point: Point) -> Array:
            return jnp.maximum(weight @ model.problem.violations(point.values) - rounding, 0.0)

        theta, f, descent = violation(model.point), model.level, -objective_slope(model, direction)
        corner = (1 - ENVELOPE) * theta, f - ENVELOPE * unit * theta

        def judge(trial: Point, t: Array) -> Judgement:
            new_theta, new_f = violation(trial), model.phase.value(trial)
            switching = t * (jnp.maximum(descent, 0.0) / unit) ** 2.3 >= theta**1.1
            switching &= theta <= NEARLY_FEASIBLE
            armijo = new_f - f <= -SUFFICIENT * t * descent + noise
            passed = where(switching, armijo, (new_theta < corner[0]) | (new_f <= corner[1]))
            passed &= jnp.all((new_theta < own.violations) | (new_f <= own.objectives + noise))
            change = jnp.minimum(new_f - f, unit * (new_theta - theta))
            return Judgement(passed, change, choose(switching, own, own.with_pair(*corner)))

        return judge
