"""The search direction: the QP solved, its working sets exchanged, elastic if it must be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.linearise import linearise
from fsqpjax.ingredients.state import Duals, Linearisation, Phase, State
from fsqpjax.ingredients.subproblem import Goal, Subproblem, pose
from fsqpjax.kernels import qp as kernel
from fsqpjax.kernels.control import when
from fsqpjax.kernels.numerics import epsilon
from fsqpjax.model.problem import Problem
from fsqpjax.model.working_set import SampledBlock

MAX_EXCHANGES = 40


class Direction(NamedTuple):
    here: Linearisation  # the iterate again, with the working sets that the QP ended on
    posed: Subproblem
    solved: kernel.QPSolution
    duals: Duals  # scaled so that the objectives' multipliers sum to one
    regular: Array  # the objectives had weight enough to scale by
    elastic: Array
    change: Array  # (m,) of each row along d, to first order
    gradients: Array  # rows differentiated for the exchanges

    @property
    def d(self) -> Array:
        return self.solved.d

    @property
    def ok(self) -> Array:
        return self.solved.status == kernel.SOLVED


class _Attempt(NamedTuple):
    here: Linearisation
    posed: Subproblem
    solved: kernel.QPSolution
    rounds: Array


def find_direction(
    problem: Problem,
    state: State,
    goal: Goal,
    tilt: Array,
    rule: str,
    *,
    may_relax: bool,
    shortening: float = 1.0,
) -> Direction:
    """Solve the QP with `tilt` (m,); if `may_relax` and it is inconsistent, its elastic form.

    `shortening` scales the factor of the plain QP of the optimisation.
    """

    def attempt(elastic: Array) -> _Attempt:
        prices = jnp.where(elastic, _prices(state), 0.0) if may_relax else None
        # Only the elastic QP has γ <= 0 while relaxed rows are violated, so only it is tilted.
        tilted = jnp.where(elastic | ~jnp.any(goal.relaxed), tilt, 0.0) if may_relax else tilt
        posing = state
        if shortening != 1:
            plain = ~elastic & (state.phase == Phase.OPTIMISE)
            factor = jnp.where(plain, shortening * state.hessian.factor, state.hessian.factor)
            posing = state._replace(hessian=state.hessian._replace(factor=factor))
        return _solve(
            problem, state, rule, lambda at: pose(problem, posing, at, goal, tilted, rule, prices)
        )

    elastic = jnp.bool_(may_relax) & (state.recovery.elastic | (state.phase == Phase.RESTORE))
    if may_relax:

        def try_once(carry: tuple[Array, Array, _Attempt]) -> tuple[Array, Array, _Attempt]:
            _, elastic, last = carry
            result = attempt(elastic)
            again = _is_unusable(state, goal, result) & ~elastic & jnp.any(goal.relaxed)
            solved = result.solved._replace(steps=result.solved.steps + last.solved.steps)
            return again, elastic | again, result._replace(solved=solved)

        first = (jnp.bool_(True), elastic, _blank_attempt(problem, state, goal, rule))
        _, elastic, result = lax.while_loop(lambda carry: carry[0], try_once, first)
    else:
        result = attempt(elastic)

    here, posed, solved, rounds = result
    duals, regular = _multipliers(posed, solved)
    gradients = rounds * jnp.sum(here.point.live, dtype=jnp.int32)
    change = here.jacobian @ solved.d
    return Direction(here, posed, solved, duals, regular, elastic, change, gradients)


def with_solution(direction: Direction, posed: Subproblem, solved: kernel.QPSolution) -> Direction:
    """The direction from another solution at the same iterate."""
    duals, regular = _multipliers(posed, solved)
    change = direction.here.jacobian @ solved.d
    return direction._replace(
        posed=posed, solved=solved, duals=duals, regular=regular, change=change
    )


def _is_unusable(state: State, goal: Goal, attempt: _Attempt) -> Array:
    """Inconsistent, or so nearly that the step is long and its multipliers are far above price."""
    solved = attempt.solved
    length = jnp.maximum(state.scales.length, jnp.abs(state.point.x))
    dear = goal.relaxed & (jnp.abs(solved.multipliers(goal.relaxed.size)) > 10 * _prices(state))
    return (solved.status != kernel.SOLVED) | (jnp.any(dear) & jnp.any(jnp.abs(solved.d) > length))


def _prices(state: State) -> Array:
    """(m,) the cost of violating each elastic row; it grows while the violation will not fall."""
    scales = state.scales
    boost = 10 ** (1 + state.recovery.blocked).astype(scales.size.dtype)
    return scales.weight * jnp.where(state.phase == Phase.RESTORE, 1.0, boost * scales.objective)


def _solve(
    problem: Problem, state: State, rule: str, posing: Callable[[Linearisation], Subproblem]
) -> _Attempt:
    posed = posing(state.here)
    active = kernel.start(posed.qp, state.duals.active)
    if not problem.is_sampled:
        return _Attempt(state.here, posed, kernel.resume(posed.qp, active), jnp.int32(0))

    def exchange(carry: tuple[Array, _Attempt]) -> tuple[Array, _Attempt]:
        _, (here, posed, last, rounds) = carry
        solved = kernel.resume(_forgiving(problem, state, posed.qp, last), last.active)
        moved = (solved.steps > 0) | (rounds == 0)
        solved = solved._replace(steps=solved.steps + last.steps)

        def renewed() -> _Attempt:
            step = solved.d if rule == "exchange" else None
            renewed, rows = _renew_working_sets(problem, state, here, solved.rows, step)
            basis = solved.active.basis._replace(rows=rows)
            renumbered = solved._replace(active=solved.active._replace(basis=basis))
            return _Attempt(renewed, posing(renewed), renumbered, rounds + 1)

        again = moved & (solved.status == kernel.SOLVED) & (rounds < MAX_EXCHANGES)
        result = when(moved, renewed, _Attempt(here, posed, solved, rounds))
        return again & (rule == "exchange"), result

    first = _Attempt(state.here, posed, _unsolved(state, active), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[0], exchange, (jnp.bool_(True), first))[1]


def _forgiving(
    problem: Problem, state: State, qp: kernel.TiltedQP, last: kernel.QPSolution
) -> kernel.TiltedQP:
    """Far from a solution, a violation that is small beside the step is not worth an exchange."""
    size = jnp.minimum(jnp.max(jnp.abs(last.d) / state.scales.length), 1.0)
    moved = jnp.abs(qp.a) @ jnp.abs(last.d)
    slack = jnp.where(qp.objective, 1e-2 * jnp.abs(last.gamma), 1e-4 * size * moved)
    forgiven = ~problem.is_steady & (state.phase != Phase.PROJECT)
    return qp._replace(tolerance=qp.tolerance + jnp.where(forgiven, slack, 0.0))


def _renew_working_sets(
    problem: Problem, state: State, here: Linearisation, rows: Array, step: Array | None
) -> tuple[Linearisation, Array]:
    """Keep the binding points, and bring in those that `step` (n,) violates most."""
    point = here.point
    sites = list(point.sites)
    for i, (block, span) in enumerate(problem.spans()):
        if isinstance(block, SampledBlock):
            kept, renumbered = block.keep(sites[i], rows - span.start)
            sites[i], rows = kept, renumbered + span.start

            def peaks(block: SampledBlock = block, kept: Array = kept) -> Any:
                return block.select(point.x, problem.data, kept, step)

            if step is not None:
                is_objective = i < len(problem.objectives)
                sites[i] = when(point.admitted, peaks, kept) if is_objective else peaks()
    point = problem.revalue(point._replace(sites=tuple(sites)))
    return linearise(problem, point, state.scales.reference), rows


def _multipliers(posed: Subproblem, solved: kernel.QPSolution) -> tuple[Duals, Array]:
    m, n = posed.qp.a.shape
    duals = solved.multipliers(posed.qp.rhs.size)
    weight = jnp.sum(jnp.where(posed.qp.objective, duals[:m], 0.0))
    regular = weight > epsilon(weight) ** 0.5
    duals = jnp.where(solved.status == kernel.SOLVED, duals / jnp.where(regular, weight, 1.0), 0.0)
    bounds = duals[m : m + n] - duals[m + n :] if duals.size > m else jnp.zeros_like(solved.d)
    return Duals(posed.scale * duals[:m] + posed.price, bounds, solved.rows), regular


def _unsolved(state: State, active: kernel.ActiveSet) -> kernel.QPSolution:
    zero = jnp.zeros_like(active.sigma)
    running = jnp.int32(kernel.RUNNING)
    return kernel.QPSolution(jnp.zeros_like(state.point.x), zero, zero, active, running, running)


def _blank_attempt(problem: Problem, state: State, goal: Goal, rule: str) -> _Attempt:
    """Zeros of the right shapes, to start a loop with."""
    x, values = state.point.x, state.point.values
    basis = kernel.empty_basis(x.size + 1, x.dtype)
    box = (x, x) if problem.bounded else (None, None)
    qp = kernel.TiltedQP(
        state.hessian.factor,
        state.here.jacobian,
        values,
        values,
        goal.rows,
        goal.rows,
        values,
        *box,
    )
    solved = _unsolved(state, kernel.ActiveSet(basis, basis.lengths, x[0]))
    blank = _Attempt(state.here, Subproblem(qp, values, x, values), solved, jnp.int32(0))
    return jax.tree.map(jnp.zeros_like, blank)
