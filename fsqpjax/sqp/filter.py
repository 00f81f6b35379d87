"""Acceptance by a line-search filter (Wächter and Biegler).

A trial must improve the objective or the violation, on the iterate and on every pair in the filter.
When none does, the shared restoration phase takes over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.merit import Merit
from fsqpjax.ingredients.state import State
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import first_max, with_entry
from fsqpjax.model.problem import Point, Problem
from fsqpjax.sqp.acceptance import SUFFICIENT, Acceptance, Trial, scaled_violation, violation_cap

PAIRS = 32
MARGIN = 1e-5
NEARLY_FEASIBLE = 1e-4


class Filter(NamedTuple):
    violations: Array  # (PAIRS,) inf where there is no pair
    objectives: Array  # (PAIRS,)

    @staticmethod
    def first(problem: Problem) -> "Filter":
        empty = jnp.full(PAIRS, jnp.inf, problem.lower.dtype)
        return Filter(empty, empty)

    def prepare(
        self, problem: Problem, state: State, direction: Direction, merit: Merit, omega: Array
    ) -> Acceptance:
        pairs = choose(state.recovery.reset, Filter.first(problem), self)
        unit, noise = state.scales.objective, 4 * merit.noise
        rounding = 4 * (state.scales.weight * merit.goal.relaxed) @ direction.here.noise

        def violation(point: Point) -> Array:
            return jnp.maximum(
                jnp.sum(scaled_violation(problem, state, merit, point)) - rounding, 0.0
            )

        theta, f, descent = violation(state.point), merit.goal.level, -merit.goal_slope
        corner = (1 - MARGIN) * theta, f - MARGIN * unit * theta

        def judge(trial: Point, t: Array) -> Trial:
            new_theta, new_f = violation(trial), merit.goal.at(trial)
            switching = t * (jnp.maximum(descent, 0.0) / unit) ** 2.3 >= theta**1.1
            switching &= theta <= NEARLY_FEASIBLE
            armijo = new_f - f <= -SUFFICIENT * t * descent + noise
            passed = jnp.where(switching, armijo, (new_theta < corner[0]) | (new_f <= corner[1]))
            passed &= jnp.all((new_theta < pairs.violations) | (new_f <= pairs.objectives + noise))
            change = jnp.minimum(new_f - f, unit * (new_theta - theta))
            after = choose(switching, pairs, pairs.with_pair(*corner))
            return Trial(passed & violation_cap(problem, state, merit, trial), change, after)

        return judge

    def with_pair(self, violation: Array, objective: Array) -> "Filter":
        """The new pair replaces one that it dominates, or else the most violated."""
        dominated = (self.violations >= violation) & (self.objectives >= objective)
        place = first_max(jnp.where(dominated, jnp.inf, self.violations))
        return Filter(
            with_entry(self.violations, place, violation),
            with_entry(self.objectives, place, objective),
        )
