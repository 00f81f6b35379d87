"""The parts of `FSQP.published()`: the thesis's own, with its parameters (sections 3.4 and A.2)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.curvature import Observation, Secant
from fsqpjax.iteration.merit import Merit
from fsqpjax.iteration.protocols import StoppingRule
from fsqpjax.iteration.stall import Stall
from fsqpjax.iteration.subproblem import MARGIN, build_subproblem
from fsqpjax.iteration.termination.criterion import Termination
from fsqpjax.iteration.types import Direction, Limits, LocalModel
from fsqpjax.kernels.bfgs import bfgs_update
from fsqpjax.kernels.control import when
from fsqpjax.kernels.least_squares import estimate_direction
from fsqpjax.kernels.numerics import norm, where
from fsqpjax.model.problem import Point
from fsqpjax.parts.globalisation.arc_search import Arc, Rejection
from fsqpjax.parts.globalisation.correction import Correction
from fsqpjax.parts.globalisation.feasible_search import FeasibleArcSearch
from fsqpjax.parts.hessian.secant import BFGS
from fsqpjax.parts.subproblem.tilting import TiltedActiveSet, tiltable

FIRST_TILT = 1e-2  # η₀
TINY_STEP = 1e-6  # δ
TAU = 2.5
TEST_TOL = 1e-2  # ours: `tol` is the thesis's ε, so the termination test needs a value of its own


class PlainBFGS(BFGS):
    """H₀ = I, and no sizing."""

    def first(self, model: LocalModel, seen: Observation) -> Array:
        return where(model.phase.optimising, 1.0, super().first(model, seen))

    def update(self, state: Any, secant: Secant) -> Any:
        # A step that a row outside the working set cut to nothing teaches nothing (section 5.2).
        skip = (secant.cut <= TINY_STEP) & secant.cut_outside
        return bfgs_update(state, where(skip, 0.0, secant.s), secant.y)


@dataclass(frozen=True)
class ThesisQP(TiltedActiveSet):
    def tilt(self, state: Any, model: LocalModel, factor: Array, limits: Limits) -> Array:
        """(m,) Step 3(iii) of FSQP′: η_j = C_j·|d⁰|², from an estimate d⁰ of the SQP direction."""
        local = jnp.minimum(1.0, jnp.sqrt(limits.tol))  # ε_l

        def estimated() -> Array:
            untilted = build_subproblem(model, factor, 0 * state.factors, self.screen(model)).qp
            estimate, sound = estimate_direction(untilted, model.duals.active)
            return where(sound & (norm(estimate) <= 10 * local), norm(estimate), state.size)

        size = when(state.size < local, estimated, local)
        tilt = where(jnp.isinf(state.size), FIRST_TILT, state.factors * size**2)
        return where(tiltable(model), tilt, 0.0)

    def size(self, model: LocalModel, d: Array) -> Array:
        return norm(d)


@dataclass(frozen=True)
class ThesisSearch(FeasibleArcSearch):
    """One correction, from the values at x + d, and then t = 1, 1/2, 1/4, ..."""

    def first_length(self, model: LocalModel, direction: Direction) -> Array:
        return jnp.ones_like(model.level)

    def may_accept(self, model: LocalModel, direction: Direction, arc: Arc) -> Array:
        return (arc.step.trials > 0) | ~_wants_correction(model, direction)

    def next_trial(
        self, model: LocalModel, direction: Direction, merit: Merit, arc: Arc, rejection: Rejection
    ) -> tuple[Correction, Array, Array, Array]:
        wanted = _wants_correction(model, direction) & (arc.step.trials == 1)
        error = _error(model, direction, arc.step.point)
        unit = jnp.ones_like(direction.d)
        correction, size, qp_steps = self.correct(direction, arc, error, wanted, unit)
        return correction, size <= 1, where(wanted, 1.0, 0.5).astype(size.dtype), qp_steps


@dataclass(frozen=True)
class ShortDirection(StoppingRule):
    """Stop when |d| <= ε, provided that the point passes the termination test."""

    def limits(self, limits: Limits) -> Limits:
        return limits._replace(tol=jnp.full_like(limits.tol, TEST_TOL))

    def decide(
        self, model: LocalModel, direction: Direction, test: Termination, limits: Limits,
        stall: Stall,
    ) -> tuple[Array, Direction]:  # fmt: skip
        short = (norm(direction.d) <= limits.tol) | model.retested
        # The thesis takes a saddle for a solution, so no probe is tried.
        return test.trusted & short, direction._replace(d=direction.d + short * test.step)


def _wants_correction(model: LocalModel, direction: Direction) -> Array:
    """Whether a nonlinear constraint, or a second objective, is binding."""
    binding = (direction.duals.rows != 0) & ~model.problem.is_affine
    return (jnp.sum(binding) > 1) & model.phase.optimising


def _error(model: LocalModel, direction: Direction, trial: Point) -> Array:
    """(m,) what the correction cancels. It evaluates the objectives at x + d."""
    problem, start, size = model.problem, model.point, norm(direction.d)
    subproblem, minimax = direction.subproblem, bool(problem.is_objective.sum() > 1)
    if minimax:
        trial = problem.revalue(trial._replace(feasible=start.feasible), everything=True)
    linear = model.current.jacobian @ direction.d
    curved = subproblem.row_scale * (trial.values - start.values - linear)
    depth = jnp.minimum(1e-2 * size, size**TAU) + MARGIN * model.current.noise
    inside = curved + subproblem.qp.e * direction.solution.gamma + depth
    error = where(problem.is_nonlinear & ~problem.is_equality, inside, curved)
    known = problem.is_steady & start.live & jnp.isfinite(error) & (minimax | ~problem.is_objective)
    return where(known, error, 0.0)
