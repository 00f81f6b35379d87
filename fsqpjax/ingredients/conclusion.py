"""The end of an iteration: what to recover from, which phase follows, and whether to stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.merit import Merit
from fsqpjax.ingredients.move import Move
from fsqpjax.ingredients.phases import first_phase, on_a_bound
from fsqpjax.ingredients.scaling import NEARBY, is_near, is_outgrown, observed
from fsqpjax.ingredients.search import Arc
from fsqpjax.ingredients.state import Limits, Linearisation, Phase, State
from fsqpjax.ingredients.stopping import Verdict, is_violated
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import epsilon
from fsqpjax.kernels.qp import INCONSISTENT
from fsqpjax.model.block import GridBlock
from fsqpjax.model.problem import Problem
from fsqpjax.model.solution import Stats
from fsqpjax.model.status import Status

MAX_IDLE = 3
MAX_STALLS = 2
MAX_BLOCKED = 3
CRAWL = 1e-5  # a step cut to this fraction of d, and of the lengths, has gone nowhere
ELASTIC_CUT = 1e-2  # after a step cut to this, the next QP is elastic


class Iteration(NamedTuple):
    """All that one iteration found."""

    direction: Direction
    merit: Merit
    verdict: Verdict
    arc: Arc
    move: Move


def should_search(
    state: State, direction: Direction, merit: Merit, verdict: Verdict, limits: Limits
) -> Array:
    """Whether this iteration goes on to look for a step."""
    return (
        direction.ok
        & ~verdict.converged
        & ~_violation_is_stationary(state, merit)
        & (state.iterations < limits.max_iter)
        & (state.recovery.idle < MAX_IDLE)
    )


def conclude(problem: Problem, state: State, found: Iteration, limits: Limits) -> State:
    """The next state."""
    direction, merit, verdict, arc, move = found
    old, optimising = state.recovery, state.phase == Phase.OPTIMISE
    headway = _headway(state, found)
    relaxed = _relaxed_rows(problem, state, found, headway, limits)
    turn = _turn(problem, state, found, headway, relaxed)
    status = _status(state, found, headway, relaxed, turn, limits)

    switched, ended = turn.phase != state.phase, status != Status.RUNNING
    improved = headway.fell | (verdict.optimality < 0.5 * old.best)
    cut_hard = move.taken & (arc.t < ELASTIC_CUT) & ~direction.elastic
    recovery = old._replace(
        reset=switched | headway.stalled | is_outgrown(state.scales, move.there.point.x),
        remeasure=_is_closing_in(state, found) & ~is_near(state.scales, move.there.point.x),
        cautious=move.retreated,
        elastic=optimising & relaxed.violated & (headway.stalled | cut_hard),
        inset=old.inset | turn.inset,
        stalls=jnp.where(switched, 0, headway.stalls),
        idle=jnp.where(improved | headway.stopped | switched, 0, old.idle + 1),
        blocked=relaxed.blocked,
        attempts=old.attempts + turn.stuck,
        target=relaxed.target,
        best=jnp.where(improved, verdict.optimality, old.best),
    )
    duals = choose(ended, verdict.duals, direction.duals)
    forget = (switched | (headway.stalled & relaxed.violated)) & ~ended
    slopes, change = optimising * verdict.slopes, optimising * move.change
    return state._replace(
        here=move.there,
        phase=jnp.where(ended, state.phase, turn.phase),
        status=status,
        iterations=state.iterations + (move.taken & jnp.any(move.step != 0)),
        optimality=verdict.optimality,
        duals=duals._replace(rows=jnp.where(forget, 0.0, duals.rows)),
        hessian=move.hessian,
        penalty=jnp.where(switched, 0.0, merit.penalty),
        scales=observed(problem, state.scales, slopes, move.step, change),
        recovery=recovery,
        stats=_counted(problem, state.stats, found),
    )


class _Headway(NamedTuple):
    fell: Array  # the merit, by more than rounding
    stopped: Array  # there was no step
    stalled: Array  # there was none worth the name, and no excuse
    stalls: Array

    @property
    def exhausted(self) -> Array:
        return self.stalled & (self.stalls >= MAX_STALLS)


def _headway(state: State, found: Iteration) -> _Headway:
    direction, merit, _, arc, move = found
    fell = move.taken & (arc.change < -4 * merit.noise)
    stride = jnp.maximum(jnp.max(jnp.abs(direction.d) / state.scales.length), 1.0)
    crawled = move.taken & (arc.t * stride < CRAWL) & ~arc.cut_outside
    stopped = ~move.taken & ~(move.retreated & ~state.recovery.cautious)
    # Stale scales can fail the test by themselves, so they are renewed before anything is blamed.
    stale = (state.phase == Phase.OPTIMISE) & ~is_near(state.scales, state.point.x)
    stalled = (stopped & ~stale) | crawled
    stalls = jnp.where(fell & ~crawled, 0, state.recovery.stalls + stalled)
    return _Headway(fell, stopped, stalled, stalls)


class _Relaxed(NamedTuple):
    """How the rows that iterates may violate are doing."""

    violated: Array
    blocked: Array
    target: Array
    need_restoring: Array


def _relaxed_rows(
    problem: Problem, state: State, found: Iteration, headway: _Headway, limits: Limits
) -> _Relaxed:
    direction, merit, _, _, move = found
    old, no = state.recovery, jnp.bool_(False)
    if not problem.is_nonlinear.any():
        return _Relaxed(no, old.blocked, old.target, no)
    rows = ~merit.goal.guarded & ~problem.is_objective

    def violation(at: Linearisation, change: Array | float = 0.0) -> Array:
        return (state.scales.weight * rows) @ problem.violations(at.point.values + change)

    here, now = direction.here, violation(move.there)
    optimising = state.phase == Phase.OPTIMISE
    violated = jnp.any(rows & is_violated(problem, move.there, state.scales, limits.tol))
    reached = ~violated | (now <= old.target)
    far = direction.elastic & (violation(here, direction.change) > 0.5 * violation(here))
    blocked = jnp.where(optimising & ~reached, old.blocked + far, 0)
    lost = optimising & violated & ((blocked >= MAX_BLOCKED) | headway.exhausted)
    target = jnp.where(lost, 0.01 * now, jnp.where(reached, 0.5 * now, old.target))
    resumed = (state.phase == Phase.NUDGE) & move.there.point.admitted & violated
    unfinished = (state.phase == Phase.RESTORE) & ~reached
    return _Relaxed(
        violated, blocked, jnp.where(violated, target, jnp.inf), lost | unfinished | resumed
    )


class _Turn(NamedTuple):
    phase: Array  # the next one
    stuck: Array  # the violation will not fall
    inset: Array  # the functions fail on a bound, so try inside it
    undefined: Array  # they fail, and nothing is left to try


def _turn(
    problem: Problem, state: State, found: Iteration, headway: _Headway, relaxed: _Relaxed
) -> _Turn:
    here, there = found.direction.here, found.move.there
    restoring = (state.phase == Phase.RESTORE) & relaxed.need_restoring
    seeking = (state.phase == Phase.FEASIBILITY) | restoring
    stuck = seeking & (_violation_is_stationary(state, found.merit) | headway.exhausted)
    phase = first_phase(problem, there, ~found.merit.goal.guarded)
    phase = jnp.where(stuck, Phase.NUDGE, jnp.where(relaxed.need_restoring, Phase.RESTORE, phase))

    undefined = ~there.point.finite | (headway.exhausted & jnp.any(here.undefined))
    never_optimised = state.scales.depth == -jnp.inf
    inset = undefined & ~state.recovery.inset & on_a_bound(problem, there) & never_optimised
    # Off the affine rows the functions may be undefined, and projecting will mend that.
    excused = ~there.point.admitted & (phase == Phase.PROJECT) & ~headway.stopped
    phase = jnp.where(inset, Phase.PROJECT, phase).astype(jnp.int32)
    return _Turn(phase, stuck, inset, undefined & ~inset & ~excused)


def _status(
    state: State,
    found: Iteration,
    headway: _Headway,
    relaxed: _Relaxed,
    turn: _Turn,
    limits: Limits,
) -> Array:
    direction, merit, verdict, arc, move = found
    old, capped = state.recovery, state.iterations >= limits.max_iter
    at_rounding = (-merit.slope <= 100 * merit.noise) | (old.stalls > 0)
    settled = headway.stopped & verdict.settled & at_rounding & ~capped
    bottomless = arc.bottomless | ((move.there.point.fun < state.scales.depth) & ~relaxed.violated)
    inconsistent = (state.phase == Phase.PROJECT) & (direction.solved.status == INCONSISTENT)
    hopeless = turn.stuck & (old.attempts >= jnp.where(state.phase == Phase.RESTORE, 1, 2))
    failed = headway.stalled & (headway.stalls > MAX_STALLS) & (turn.phase == state.phase)
    outcomes = [
        (verdict.converged | settled, Status.CONVERGED),
        (bottomless, Status.UNBOUNDED),
        (inconsistent & ~old.inset, Status.INFEASIBLE_LINEAR),
        (capped, Status.MAX_ITER),
        (inconsistent | turn.undefined, Status.NONFINITE),
        (hopeless, Status.INFEASIBLE),
        (failed & ~direction.ok, Status.QP_FAILED),
        (failed, Status.LINE_SEARCH_FAILED),
    ]
    status = jnp.int32(Status.RUNNING)
    for happened, outcome in reversed(outcomes):
        status = jnp.where(happened, jnp.int32(outcome), status)
    return status


def _violation_is_stationary(state: State, merit: Merit) -> Array:
    seeking = (state.phase == Phase.FEASIBILITY) | (state.phase == Phase.RESTORE)
    flat = -merit.slope <= epsilon(merit.slope) ** 0.6 * merit.value
    return seeking & flat & (merit.value > 64 * merit.noise)


def _is_closing_in(state: State, found: Iteration) -> Array:
    """Whether the step was short or nearly exact, so that the test will soon need fresh scales."""
    direction, _, verdict, _, move = found
    length = state.scales.length
    gradient = direction.duals.rows @ direction.here.jacobian + verdict.duals.bounds
    before, after = (jnp.max(jnp.abs(g) * length) for g in (gradient, gradient + move.change))
    return jnp.all(jnp.abs(move.step) <= NEARBY * length) | (after <= 1e-3 * before)


def _counted(problem: Problem, stats: Stats, found: Iteration) -> Stats:
    direction, _, _, arc, move = found
    on_grid = problem.mask(lambda block: isinstance(block, GridBlock))
    working = jnp.sum(on_grid & jnp.isfinite(direction.posed.qp.b), dtype=jnp.int32)
    rows = jnp.sum(move.there.point.live, dtype=jnp.int32) * (move.taken | move.retreated)
    trials = arc.trials * bool(problem.constraints)
    return Stats(
        objective_evaluations=stats.objective_evaluations + arc.objective_evaluations,
        constraint_evaluations=stats.constraint_evaluations + trials,
        gradients=stats.gradients + direction.gradients + rows,
        qp_steps=stats.qp_steps + direction.solved.steps + arc.qp_steps,
        working_set=working,
        working_set_total=stats.working_set_total + working,
    )
