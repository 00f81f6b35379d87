"""The end of an iteration: what to recover from, which phase follows, and whether to stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.linearise import linearise
from fsqpjax.ingredients.merit import Merit
from fsqpjax.ingredients.scaling import NEARBY, is_near, observed
from fsqpjax.ingredients.search import Arc
from fsqpjax.ingredients.move import Move
from fsqpjax.ingredients.phases import first_phase, on_a_bound
from fsqpjax.ingredients.state import Limits, Linearisation, Phase, State
from fsqpjax.ingredients.stopping import Verdict, is_violated
from fsqpjax.kernels import qp as kernel
from fsqpjax.kernels.bfgs import bfgs_update
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.numerics import epsilon
from fsqpjax.model.block import GridBlock
from fsqpjax.model.problem import Problem
from fsqpjax.model.solution import Stats
from fsqpjax.model.status import Status
from fsqpjax.tune import T

MAX_IDLE = 3
MAX_STALLS = 2
MAX_BLOCKED = 3


def should_search(state: State, direction: Direction, merit: Merit, verdict: Verdict, limits: Limits) -> Array:
    """Whether this iteration goes on to look for a step."""
    return (
        direction.ok
        & ~verdict.converged
        & ~_violation_is_stationary(state, merit)
        & (state.iterations < limits.max_iter)
        & (state.recovery.idle < MAX_IDLE)
    )


def conclude(
    problem: Problem, state: State, direction: Direction, merit: Merit, verdict: Verdict, arc: Arc,
    move: Move, limits: Limits,
) -> State:  # fmt: skip
    """The next state: its phase, what to recover from, and its status."""
    old, phase, here, there = state.recovery, state.phase, direction.here, move.there
    optimising, restoring = phase == Phase.OPTIMISE, phase == Phase.RESTORE
    near = is_near(state.scales, here.point.x)

    fell = move.taken & (arc.change < -4 * merit.noise)
    improved = verdict.optimality < 0.5 * old.best
    crawled = move.taken & (arc.t < T("crawl",1e-5)) & ~arc.cut_outside & (arc.t * jnp.max(jnp.abs(direction.d) / state.scales.length) < 1e-5)
    stopped = ~move.taken & ~(move.retreated & ~old.cautious)
    # Stale scales can fail the test by themselves, so they are renewed before anything is blamed.
    stalled = (stopped & (near | ~optimising)) | crawled
    stalls = jnp.where(fell & ~crawled, 0, old.stalls + stalled)
    negligible = -merit.slope <= 100 * merit.noise
    converged = verdict.converged | (stopped & verdict.settled & (negligible | (old.stalls > 0)) & (state.iterations < limits.max_iter))

    def violation(at: Linearisation, change: Array | float = 0.0) -> Array:
        return (state.scales.weight * merit.goal.relaxed) @ problem.violations(at.point.values + change)

    relaxed = ~merit.goal.guarded & ~problem.is_objective
    violating = jnp.any(relaxed & is_violated(problem, there, state.scales, limits.tol))
    far = direction.elastic & (violation(here, direction.change) > 0.5 * violation(here))
    blocked = jnp.where(optimising & far & violating, old.blocked + 1, 0)
    lost = optimising & violating & ((blocked >= MAX_BLOCKED) | (stalled & (stalls >= MAX_STALLS)))
    restored = restoring & (~violating | (violation(there) <= old.target))

    seeking = (phase == Phase.FEASIBILITY) | (restoring & ~restored)
    stuck = seeking & (_violation_is_stationary(state, merit) | (stalled & (stalls >= MAX_STALLS)))
    hopeless = stuck & (old.attempts >= jnp.where(restoring, 1, 2))

    following = first_phase(problem, there, relaxed)
    admitted = there.point.admitted
    resumes = lost | (restoring & ~restored) | ((phase == Phase.NUDGE) & admitted & violating)
    following = jnp.where(stuck, Phase.NUDGE, jnp.where(resumes, Phase.RESTORE, following))
    undefined = ~there.point.finite | (stalled & (stalls >= MAX_STALLS) & jnp.any(here.undefined))
    retry = undefined & ~old.inset & on_a_bound(problem, there) & (state.scales.depth == -jnp.inf)
    projecting = following == Phase.PROJECT
    following = jnp.where(retry, Phase.PROJECT, following).astype(jnp.int32)
    switched = following != phase

    inconsistent = (phase == Phase.PROJECT) & (direction.solved.status == kernel.INCONSISTENT)
    failed = stalled & (stalls > MAX_STALLS) & ~switched
    iterations = state.iterations + (move.taken & jnp.any(move.step != 0))
    outcomes = [
        (converged, Status.CONVERGED),
        (arc.bottomless | (there.point.fun < state.scales.depth) & ~violating, Status.UNBOUNDED),
        (inconsistent & ~old.inset, Status.INFEASIBLE_LINEAR),
        (state.iterations >= limits.max_iter, Status.MAX_ITER),
        (inconsistent | (undefined & ~retry & (admitted | ~projecting | stopped)), Status.NONFINITE),
        (hopeless, Status.INFEASIBLE),
        (failed & ~direction.ok, Status.QP_FAILED),
        (failed, Status.LINE_SEARCH_FAILED),
    ]
    status = jnp.int32(Status.RUNNING)
    for happened, outcome in reversed(outcomes):
        status = jnp.where(happened, jnp.int32(outcome), status)

    gradient = direction.duals.rows @ here.jacobian + verdict.duals.bounds
    length = state.scales.length
    closing = jnp.all(jnp.abs(move.step) <= NEARBY * length) | (
        jnp.max(jnp.abs(gradient + move.change) * length) <= 1e-3 * jnp.max(jnp.abs(gradient) * length)
    )
    recovery = old._replace(
        reset=switched | stalled,
        remeasure=closing & ~is_near(state.scales, there.point.x),
        cautious=move.retreated,
        elastic=optimising & violating & (stalled | (move.taken & (arc.t < T("tel",1e-2)) & ~direction.elastic)),
        inset=old.inset | retry,
        stalls=jnp.where(switched, 0, stalls),
        idle=jnp.where(fell | improved | stopped | switched, 0, old.idle + 1),
        blocked=blocked,
        attempts=old.attempts + stuck,
        target=jnp.where(lost, 0.01 * violation(there), old.target),
        best=jnp.where(fell | improved, verdict.optimality, old.best),
    )
    ended = status != Status.RUNNING
    duals = choose(ended, verdict.duals, direction.duals)
    forget = (switched | (stalled & violating)) & ~ended
    duals = duals._replace(rows=jnp.where(forget, 0.0, duals.rows))
    return state._replace(
        here=there,
        phase=jnp.where(ended, phase, following),
        status=status,
        iterations=iterations,
        optimality=verdict.optimality,
        duals=duals,
        hessian=move.hessian,
        penalty=jnp.where(switched, 0.0, merit.penalty),
        scales=observed(problem, state.scales, optimising * verdict.slopes, move.step, optimising * move.change),
        recovery=recovery,
        stats=_counted(problem, state.stats, direction, arc, move),
    )


def _violation_is_stationary(state: State, merit: Merit) -> Array:
    seeking = (state.phase == Phase.FEASIBILITY) | (state.phase == Phase.RESTORE)
    return seeking & (-merit.slope <= epsilon(merit.slope) ** 0.6 * merit.value) & (merit.value > 64 * merit.noise)


def _counted(problem: Problem, stats: Stats, direction: Direction, arc: Arc, move: Move) -> Stats:
    on_grid = problem.mask(lambda block: isinstance(block, GridBlock))
    working = jnp.sum(on_grid & jnp.isfinite(direction.posed.qp.b), dtype=jnp.int32)
    rows = jnp.sum(move.there.point.live, dtype=jnp.int32) * (move.taken | move.retreated)
    return Stats(
        objective_evaluations=stats.objective_evaluations + arc.objective_evaluations,
        constraint_evaluations=stats.constraint_evaluations + arc.trials * bool(problem.constraints),
        gradients=stats.gradients + direction.gradients + rows,
        qp_steps=stats.qp_steps + direction.solved.steps + arc.qp_steps,
        working_set=working,
        working_set_total=stats.working_set_total + working,
    )
