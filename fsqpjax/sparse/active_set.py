"""The sparse subproblem solver, with a true elastic mode, and its way to make a QP convex."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.iteration.curvature import Quadratic
from fsqpjax.iteration.subproblem import build_subproblem
from fsqpjax.iteration.types import Direction, Duals, Limits, Linearisation, LocalModel, Step
from fsqpjax.kernels.cholesky import MAX_CANDIDATES
from fsqpjax.kernels.control import blank, choose, when
from fsqpjax.kernels.matrix import with_entries
from fsqpjax.kernels.numerics import epsilon, finite, where
from fsqpjax.model.problem import Problem
from fsqpjax.parts.hessian.convexify import SHIFT_GROWTH, first_shift
from fsqpjax.parts.subproblem.active_set import DualActiveSet
from fsqpjax.sparse.problem import SparseProblem
from fsqpjax.sparse.qp.block_pivoting import HELD, solve_sparse_qp
from fsqpjax.sparse.qp.face import holding
from fsqpjax.sparse.qp.normal_form import SparseQP

LINEAR_CURVATURE = 1e-2  # in scales: what a linear program's rows are held against
EXORBITANT = 1e3  # times a row's elastic weight: a multiplier that calls for the elastic QP
STIFFNESS = 3.0, 1e3  # across the active rows, beside the Hessian's diagonal


class SparseState(NamedTuple):
    tilting: Any
    shift: Array  # that the Hessian last needed


@dataclass(frozen=True)
class SparseActiveSet(DualActiveSet):
    """It takes its tilt from the solver that it stands in `for_dense`."""

    for_dense: DualActiveSet = DualActiveSet(False)

    def init(self, problem: Problem) -> SparseState:
        return SparseState(self.for_dense.init(problem), jnp.zeros((), problem.lower.dtype))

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
        return SparseState(tilting, direction.shift)

    def solve(
        self, state: Any, model: LocalModel, quadratic: Quadratic, limits: Limits
    ) -> tuple[LocalModel, Direction]:
        hessian = quadratic.terms
        phase = model.phase
        scale = model.scales.variable
        duals = model.duals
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

        @jax.jit
        def attempt(elastic: Array) -> Direction:
            price = where(elastic & soft, phase.elastic_weight, jnp.inf)
            qp = SparseQP.of(subproblem.qp, plan, hessian, unit, price)
            qp, shift = convexified(qp, duals.active == HELD, last_shift)
            qp = softened(qp, where(shift > 0, quadratic.softening, 1.0))
            solution = solve_sparse_qp(qp, duals.active, y * qp.lengths, ceiling * qp.lengths)
            return Direction.of(subproblem, solution, elastic)._replace(shift=shift)

        def going(carry: tuple[Array, Direction]) -> Array:
            tried, last = carry
            return ~tried | (~last.elastic & ~last.solved & jnp.any(soft))

        def again(carry: tuple[Array, Direction]) -> tuple[Array, Direction]:
            tried, last = carry
            new = attempt((tried | phase.elastic) & jnp.any(soft))
            steps = new.solution.steps + last.solution.steps
            return jnp.bool_(True), new._replace(solution=new.solution._replace(steps=steps))

        no = jnp.bool_(False)
        if not self.may_be_elastic:
            return model, attempt(no)
        return model, lax.while_loop(going, again, (no, blank(attempt, no)))[1]


def normal_unit(diagonal: Array, scale: Array, objective: Array) -> Array:
    """(n,) units in which no variable's curvature is above 1, given a `diagonal` bound on it."""
    typical = jnp.maximum(jnp.mean(diagonal * scale**2), LINEAR_CURVATURE * objective / scale.size)
    return lax.rsqrt(diagonal + typical / scale**2)


def softened(qp: SparseQP, factor: Array) -> SparseQP:
    """A shift that one direction needs would otherwise keep the steps short along all."""
    matrix, diagonal = qp.hessian[:2]
    hessian = qp.hessian._replace(
        matrix=with_entries(matrix, factor * matrix.entries), diagonal=factor * diagonal
    )
    return replace(qp, hessian=hessian, stiffness=factor * qp.stiffness)


def convexified(qp: SparseQP, active: Array, last_shift: Array) -> tuple[SparseQP, Array]:
    """The QP, made convex along its equalities; and the shift that it took.

    As on the dense path, curvature is first added across the `active` rows (rows,).
    """
    active &= (qp.high > 0) & ~qp.is_equality
    first, plain = first_shift(last_shift), len(STIFFNESS) + 1
    stiffness = jnp.array([0, *STIFFNESS, STIFFNESS[0]], first.dtype)

    def shift(k: Array) -> Array:
        return where(k >= plain, first * SHIFT_GROWTH ** (k - plain).astype(first.dtype), 0.0)

    def candidate(k: Array, share: float) -> SparseQP:
        hessian = qp.hessian._replace(diagonal=share * (qp.hessian.diagonal + shift(k)))
        return replace(qp, hessian=hessian, stiffness=active * stiffness[jnp.minimum(k, plain)])

    def tried(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k = where((carry[0] == 0) & ~jnp.any(active), plain, carry[0] + 1)
        # With half its diagonal to spare, the matrix is not only just definite.
        return k, holding(candidate(k, 0.5), qp.is_equality).factors.definite

    if qp.hessian.plus.size:  # limited memory is convex as it stands
        return qp, 0 * first
    start = jnp.int32(-1), jnp.bool_(False)
    k = lax.while_loop(lambda carry: ~carry[1] & (carry[0] < MAX_CANDIDATES), tried, start)[0]
    return candidate(k, 1.0), shift(k)
