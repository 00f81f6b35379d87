"""What an acceptance rule provides. A rule judges trial points, and knows nothing of the search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.merit import Merit
from fsqpjax.ingredients.state import State
from fsqpjax.model.problem import Point, Problem

SUFFICIENT = 1e-4
GREATEST_VIOLATION = 2.0  # of a row, in its own scale


class Trial(NamedTuple):
    passed: Array
    change: Array  # in whatever the rule lowers, in the objective's units
    memory: Any  # the rule's own, should the trial be taken


# Takes a trial point, and the fraction of d that led to it.
Acceptance = Callable[[Point, Array], Trial]


class ExactPenalty(NamedTuple):
    """Han and Powell's ℓ1 merit function. Its weights are part of the shared state."""

    @staticmethod
    def first(problem: Problem) -> "ExactPenalty":
        return ExactPenalty()

    def prepare(
        self, problem: Problem, state: State, direction: Direction, merit: Merit, omega: Array
    ) -> Acceptance:
        def judge(trial: Point, t: Array) -> Trial:
            passed, change = merit.judge(problem, trial, t)
            return Trial(passed & violation_cap(problem, state, merit, trial), change, self)

        return judge


def scaled_violation(problem: Problem, state: State, merit: Merit, point: Point) -> Array:
    """(m,) the violations of the relaxed rows, each in its own scale."""
    return state.scales.weight * merit.goal.relaxed * problem.violations(point.values)


def violation_cap(problem: Problem, state: State, merit: Merit, trial: Point) -> Array:
    """A merit function may fall without limit far from the constraints, so stay near them."""
    now, then = (jnp.max(scaled_violation(problem, state, merit, p)) for p in (state.point, trial))
    return then <= jnp.maximum(GREATEST_VIOLATION, now)
