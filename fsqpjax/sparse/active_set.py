"""The sparse subproblem solver, with a true elastic mode, and its way to make a QP convex."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.iteration.curvature import Quadratic
from fsqpjax.iteration.rounding import AFFINE_ROUNDING
from fsqpjax.iteration.subproblem import build_subproblem
from fsqpjax.iteration.termination.verdict import AIM
from fsqpjax.iteration.types import Direction, Duals, Limits, Linearisation, LocalModel, Step
from fsqpjax.kernels.control import blank, choose, when
from fsqpjax.kernels.numerics import epsilon, finite, where
from fsqpjax.model.problem import Problem
from fsqpjax.parts.subproblem.active_set import DualActiveSet
from fsqpjax.sparse.problem import SparseProblem
from fsqpjax.sparse.qp.block_pivoting import HELD, solve_sparse_qp
from fsqpjax.sparse.qp.convexity import convexified, softened
from fsqpjax.sparse.qp.face import holding
from fsqpjax.sparse.qp.interior import NONCONVEX
from fsqpjax.sparse.qp.normal_form import SparseQP

LINEAR_CURVATURE = 1e-2  # in scales: what a linear program's rows are held against
EXORBITANT = 1e3  # times a row's elastic weight: a multiplier that calls for the elastic QP
LONG_STEP = 1e-2  # in sizes: after one, the next QP is too far from the last to be worth much


class SparseState(NamedTuple):
    tilting: Any
    shift: Array  # that the Hessian last needed
    length: Array  # of the last direction, in sizes


@dataclass(frozen=True)
class SparseActiveSet(DualActiveSet):
    """It takes its tilt from the solver that it stands in `for_dense`."""

    for_dense: DualActiveSet = DualActiveSet(False)

    def init(self, problem: Problem) -> SparseState:
        zero = jnp.zeros((), problem.lower.dtype)
        return SparseState(self.for_dense.init(problem), zero, zero + jnp.inf)

    def first_active_set(self, problem: Problem, current: Linearisation) -> Array:
        """None, since it holds the equalities unasked."""
        return problem.no_active_rows

    def for_probe(self, model: LocalModel, direction: Direction) -> Direction:
        """Let go of the inequalities that a probe leaves, since they may depend on the others."""
        if not model.problem.is_curved.any():
            return direction
        solution: Any = direction.solution  # a `SparseSolution`
        qp = direction.subproblem.qp
        step, normal = direction.d - solution.d, solution.face.qp
        rate = qp.extend(qp.a @ step, step, -step) / normal.lengths
        left = rate < -(epsilon(step) ** 0.5) * jnp.max(jnp.abs(step) / normal.unit[:-1])
        held = (solution.sides == HELD) & ~(left & (normal.low == 0) & ~normal.objective)
        face = when(direction.probe, lambda: holding(normal, held), solution.face)
        return direction._replace(solution=solution._replace(face=face))

    def postpones(self, model: LocalModel, direction: Direction, found: Duals) -> Array:
        """Without the curvature of its equalities, a step would crumple a long chain of them."""
        if model.problem.size_factor == 1:
            return jnp.bool_(False)
        curved = model.phase.soft & (model.problem.is_equality & model.problem.is_curved)
        had, has = (jnp.any(curved & (duals.rows != 0)) for duals in (model.duals, found))
        return has & ~had & ~direction.elastic & ~model.retested

    def carried(self, model: LocalModel, direction: Direction, found: Duals, step: Step) -> Duals:
        """The QP's multipliers pay for its whole move onto the rows, at any added curvature.

        Along a chain of rows that is far more than the next Hessian should be built from. So they
        are kept only after a full step with no shift.
        """
        sound = (direction.shift == 0) & (step.cut == 1)
        # An inequality that drops out after a short step will be back, and its curvature is needed.
        inequality = model.problem.is_nonlinear & ~model.problem.is_equality & model.point.live
        fading = jnp.maximum(found.rows, (1 - step.t) * model.duals.rows)
        least = found._replace(rows=where(inequality, fading, found.rows))
        return choose(sound | ~direction.solved, direction.duals, least)

    def update(self, state: Any, model: LocalModel, direction: Direction, step: Step) -> Any:
        tilting = self.for_dense.update(state.tilting, model, direction, step)
        assert direction.shift is not None
        length = jnp.max(jnp.abs(direction.d) / model.local_size)
        return SparseState(tilting, direction.shift, length)

    def solve(
        self, state: Any, model: LocalModel, quadratic: Quadratic, limits: Limits
    ) -> tuple[LocalModel, Direction]:
        hessian, phase, duals = quadratic.terms, model.phase, model.duals
        scale = model.scales.variable
        assert isinstance(model.problem, SparseProblem)
        diagonal = abs(hessian.matrix) @ scale / scale + hessian.diagonal
        unit = normal_unit(diagonal, scale, model.scales.objective)
        soft = phase.soft & model.point.live

        # While soft rows may be violated, nothing ensures the γ <= 0 that a tilt needs.
        tilt = self.for_dense.tilt(state.tilting, model, quadratic.factor, limits) * ~jnp.any(soft)
        subproblem = build_subproblem(model, quadratic.factor, tilt, model.point.live)
        sides = jnp.maximum(duals.bounds, 0.0), jnp.maximum(-duals.bounds, 0.0)
        y = subproblem.qp.extend(finite(duals.rows / subproblem.row_scale), *sides)
        ceiling = where(soft, EXORBITANT * phase.elastic_weight, jnp.inf)
        ceiling = subproblem.qp.extend(ceiling, jnp.inf, jnp.inf)
        last_shift = where(model.restart, 0.0, state.shift)
        plan = model.problem.structure.ordering

        # Any inexact move may break a row, and so a row that must hold rules them out.
        inexact = ~jnp.any(phase.hard & model.point.live) & (model.problem.size_factor > 1)
        loose = inexact & (state.length > LONG_STEP) & ~model.retested & phase.optimising
        loose &= not model.problem.is_quadratic_program

        @jax.jit
        def attempt(elastic: Array, careful: Array) -> Direction:
            """Unless `careful`, it takes the QP to be convex until a factor shows otherwise."""
            price = where(elastic & soft, phase.elastic_weight, jnp.inf)
            qp = SparseQP.of(subproblem.qp, plan, hessian, unit, price)
            qp = replace(qp, leeway=inexact.astype(unit.dtype) * epsilon(unit) ** 0.5)

            def made_convex() -> tuple[SparseQP, Array]:
                convex, shift = convexified(qp, duals.active == HELD, last_shift)
                return softened(convex, where(shift > 0, quadratic.softening, 1.0)), shift

            qp, shift = when(careful, made_convex, (qp, 0 * last_shift))
            start = duals.active, y * qp.lengths
            solution = solve_sparse_qp(qp, *start, ceiling * qp.lengths, loose, careful)
            return Direction.of(subproblem, solution, elastic)._replace(shift=shift)

        def again(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            _, elastic, careful, last = carry
            new = attempt(elastic, careful)
            steps = new.solution.steps + last.solution.steps
            new = new._replace(solution=new.solution._replace(steps=steps))
            bent = new.solution.status == NONCONVEX
            inconsistent = ~bent & ~new.solved & ~elastic & jnp.any(soft)
            return bent | inconsistent, elastic | inconsistent, careful | bent, new

        first = jnp.bool_(True), phase.elastic & jnp.any(soft), jnp.bool_(False)
        start = *first, blank(attempt, *first[1:])
        direction = lax.while_loop(lambda carry: carry[0], again, start)[-1]
        # Until the rows hold, the termination test would take its solves for nothing.
        roundings = jnp.maximum(AIM**2 * limits.tol / epsilon(y), AFFINE_ROUNDING)
        early = jnp.any(soft & (model.current.violations > roundings * model.current.noise))
        early &= phase.optimising & ~model.retested & (model.problem.size_factor > 1)
        exact = direction.solution.exact & ~early
        return model, direction._replace(solution=direction.solution._replace(exact=exact))


def normal_unit(diagonal: Array, scale: Array, objective: Array) -> Array:
    """(n,) units in which no variable's curvature is above 1, given a `diagonal` bound on it."""
    typical = jnp.maximum(jnp.mean(diagonal * scale**2), LINEAR_CURVATURE * objective / scale.size)
    return lax.rsqrt(diagonal + typical / scale**2)
