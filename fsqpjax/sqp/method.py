"""Line-search SQP. PDSQP and IDSQP (Murray and Prieto) are two choices of its ingredients."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.conclusion import Iteration, conclude, should_search
from fsqpjax.ingredients.direction import find_direction
from fsqpjax.ingredients.hessian import chosen_kind, first_curvature
from fsqpjax.ingredients.merit import penalty_merit
from fsqpjax.ingredients.move import take_step
from fsqpjax.ingredients.scaling import refresh
from fsqpjax.ingredients.search import SearchRule, arc_search
from fsqpjax.ingredients.state import Limits, Method, Phase, State
from fsqpjax.ingredients.stopping import first_order_test
from fsqpjax.ingredients.subproblem import goal_of
from fsqpjax.kernels.control import choose
from fsqpjax.model.problem import Point, Problem
from fsqpjax.sqp.acceptance import ExactPenalty
from fsqpjax.sqp.filter import Filter
from fsqpjax.sqp.indefinite import SHORTENING, indefinite_direction
from fsqpjax.sqp.lagrangian import AugmentedLagrangian

FIRST_CURVATURE = 0.5
RULES: dict[str, Any] = {
    "augmented_lagrangian": AugmentedLagrangian,
    "l1": ExactPenalty,
    "filter": Filter,
}


@dataclass(frozen=True, kw_only=True)
class SQP(Method):
    """General SQP: iterates keep the bounds and affine rows, and may violate nonlinear ones.

    Args:
        hessian: "exact", "sr1" or "bfgs". "auto" is exact where that is possible and affordable.
        acceptance: "l1" (with a second-order correction), "filter" or "augmented_lagrangian".
        subproblem: "convex" solves a convex QP; "indefinite" runs IDQP on the Hessian as it is.
    """

    hessian: str = "auto"
    acceptance: str = "l1"
    subproblem: str = "convex"
    working_set: ClassVar[str] = "full"  # type: ignore[misc]

    def __post_init__(self) -> None:
        self.require("hessian", "auto", "exact", "sr1", "bfgs")
        self.require("acceptance", *RULES)
        self.require("subproblem", "convex", "indefinite")
        if self.subproblem == "indefinite" and self.hessian == "bfgs":
            raise ValueError('subproblem="indefinite" needs hessian="exact" or "sr1".')

    @classmethod
    def pdsqp(cls) -> "SQP":
        """Damped BFGS, a convex QP and the augmented Lagrangian."""
        return cls(hessian="bfgs", acceptance="augmented_lagrangian")

    @classmethod
    def idsqp(cls, *, hessian: str = "exact") -> "SQP":
        """An exact or SR1 Hessian, IDQP and the augmented Lagrangian."""
        return cls(hessian=hessian, acceptance="augmented_lagrangian", subproblem="indefinite")

    def step(self, problem: Problem, state: State, limits: Limits) -> State:
        kind = self._kind(problem)
        state = refresh(problem, state, first_curvature(kind, problem, FIRST_CURVATURE))
        goal = goal_of(problem, state, self.relaxed(problem))

        # The QP, elastic if its rows are inconsistent, and the test of the iterate.
        indefinite = self.subproblem == "indefinite"
        direction = find_direction(
            problem, state, goal, jnp.zeros_like(goal.weight), self.working_set,
            may_relax=bool(problem.is_nonlinear.any()),
            shortening=SHORTENING if indefinite else 1.0,
        )  # fmt: skip
        omega = direction.solved.length**2
        if indefinite:
            direction, omega = indefinite_direction(state, direction)
        merit = penalty_merit(problem, state, goal, direction)
        verdict = first_order_test(problem, state, direction, merit, limits.tol)

        # The search. Elastic and restoring steps lower the ℓ1 merit, so it is their judge.
        rule = state.memory.prepare(problem, state, direction, merit, omega)
        ordinary = (state.phase == Phase.OPTIMISE) & ~direction.elastic

        def judge(trial: Point, t: Array) -> tuple[Array, Array]:
            passed, change, _ = rule(trial, t)
            by_penalty = merit.judge(problem, trial, t)
            return choose(ordinary, (passed, jnp.where(passed, change, by_penalty[1])), by_penalty)

        # A smooth merit function needs no correction to accept full steps; a maximum does.
        smooth = self.acceptance == "augmented_lagrangian" and problem.is_objective.sum() == 1
        run = should_search(state, direction, merit, verdict, limits)
        arc = arc_search(problem, state, direction, merit, judge, SearchRule(straight=smooth), run)

        move = take_step(problem, state, direction, arc, kind)
        memory = choose(move.taken & ordinary, rule(arc.point, arc.t).memory, state.memory)
        state = state._replace(memory=memory)
        return conclude(problem, state, Iteration(direction, merit, verdict, arc, move), limits)

    def relaxed(self, problem: Problem) -> Array:
        return jnp.asarray(problem.is_nonlinear)

    def first_memory(self, problem: Problem) -> Any:
        return RULES[self.acceptance].first(problem)

    def keeps_matrix(self) -> bool:
        return self.hessian == "sr1" or self.subproblem == "indefinite"

    def _kind(self, problem: Problem) -> str:
        kind = chosen_kind(self.hessian, problem)
        return "sr1" if kind == "bfgs" and self.keeps_matrix() else kind
