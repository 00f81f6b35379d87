"""Algorithm FSQP′-MOC, of which FSQP′, FSQP′-MM and FSQP′-MC are special cases."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from fsqpjax.fsqp.tilting import Tilting, adapt, first_tilting, published_tilt, unit_free_tilt
from fsqpjax.ingredients.conclusion import Iteration, conclude, should_search
from fsqpjax.ingredients.direction import find_direction
from fsqpjax.ingredients.hessian import chosen_kind, first_curvature
from fsqpjax.ingredients.merit import penalty_merit
from fsqpjax.ingredients.move import take_step
from fsqpjax.ingredients.scaling import refresh
from fsqpjax.ingredients.search import SearchRule, arc_search
from fsqpjax.ingredients.state import Limits, Method, State
from fsqpjax.ingredients.stopping import first_order_test
from fsqpjax.ingredients.subproblem import goal_of
from fsqpjax.kernels.numerics import norm
from fsqpjax.model.problem import Problem

FIRST_CURVATURE = 2.0  # a long first step would be cut, or would leave the start's basin


@dataclass(frozen=True, kw_only=True)
class FSQP(Method):
    """Feasible SQP: once an iterate satisfies the inequalities, every later one does.

    Args:
        working_set: which points of a grid enter the QP. "exchange" adds those that the direction
            violates and solves again; "maximisers" is the thesis's rule; "epsilon_active" takes
            all within 0.1 of active; "full" takes all.
        correction: "qp" may change the active set (section 6.5); "least_squares" keeps it.
        hessian: "bfgs" is Powell's damped update; "exact" takes second derivatives and makes them
            convex. "auto" is exact where that is possible and affordable.
        unit_free: measure the problem's scales, and correct from safe trial points. If False, use
            the thesis's H = I, unsized BFGS, tilting, arc search and stopping rule.
    """

    working_set: str = "exchange"
    correction: str = "least_squares"
    hessian: str = "auto"
    unit_free: bool = True

    def __post_init__(self) -> None:
        self.require("working_set", "exchange", "maximisers", "epsilon_active", "full")
        self.require("correction", "least_squares", "qp")
        self.require("hessian", "auto", "exact", "bfgs")
        self.require("unit_free", True, False)

    @classmethod
    def published(
        cls, *, working_set: str = "maximisers", correction: str = "least_squares"
    ) -> "FSQP":
        """The thesis's algorithm with the thesis's parameters. `tol` is its ε, a bound on |d|."""
        return cls(working_set=working_set, correction=correction, hessian="bfgs", unit_free=False)

    def step(self, problem: Problem, state: State, limits: Limits) -> State:
        published = not self.unit_free
        kind = chosen_kind(self.hessian, problem)
        kind = "plain_bfgs" if published and kind == "bfgs" else kind
        least = None if published else first_curvature(kind, problem, FIRST_CURVATURE)
        state = refresh(problem, state, least)
        goal = goal_of(problem, state, self.relaxed(problem), escapes=not published)

        # Step 1: the tilted QP gives the direction, and the multipliers to test the iterate with.
        if published:
            tilt = published_tilt(problem, state, goal, self.working_set, limits.tol)
        else:
            tilt = unit_free_tilt(problem, state, goal)
        direction = find_direction(
            problem, state, goal, tilt, self.working_set, may_relax=problem.has_nonlinear_equalities
        )
        merit = penalty_merit(problem, state, goal, direction)
        verdict = first_order_test(problem, state, direction, merit, limits.tol)
        if published:
            size = norm(direction.d)
            stationary = verdict.optimality <= jnp.maximum(limits.tol, 1e-3)
            verdict = verdict._replace(converged=(size <= limits.tol) & stationary)
        else:
            size = jnp.max(jnp.abs(direction.d) / state.scales.length)

        # Step 2: search the arc x + t·d + t²·d̃ for a feasible point with a lower objective.
        rule = SearchRule(
            full_qp=self.correction == "qp",
            published=published,
            maximisers=self.working_set == "maximisers",
        )
        run = should_search(state, direction, merit, verdict, limits)
        judge = functools.partial(merit.judge, problem)
        arc = arc_search(problem, state, direction, merit, judge, rule, run)

        # Step 3: update the iterate with its working sets, the Hessian estimate and the tilting.
        move = take_step(problem, state, direction, arc, kind)
        state = state._replace(memory=adapt(problem, state, direction, arc, size))
        return conclude(problem, state, Iteration(direction, merit, verdict, arc, move), limits)

    def relaxed(self, problem: Problem) -> Array:
        return problem.is_equality & problem.is_nonlinear

    def first_memory(self, problem: Problem) -> Tilting:
        return first_tilting(problem)

    def default_tol(self, eps: float) -> float:
        return super().default_tol(eps) if self.unit_free else max(5e-6, eps**0.5)
