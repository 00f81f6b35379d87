"""The end of an iteration: stall detection, and the events that drive the table of transitions."""

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients import phase as phases
from fsqpjax.ingredients.evidence import proves_inconsistent, proves_unbounded
from fsqpjax.ingredients.move import Move
from fsqpjax.ingredients.rounding import AFFINE_ROUNDING, is_violated
from fsqpjax.ingredients.state import Stall, State
from fsqpjax.ingredients.termination import Termination
from fsqpjax.ingredients.types import Direction, LocalModel, Step
from fsqpjax.kernels.control import choose
from fsqpjax.model.status import Status

MAX_STALLS = 4
WORTH_POLISHING = 0.1
STEEPEN = True
HALVED = True
CRAWL = 1e-5  # a step cut to this fraction has gone nowhere
ELASTIC_CUT = 1e-2  # after a step cut to this, the next QP is elastic


def concluded(
    state: State, model: LocalModel, direction: Direction, test: Termination, step: Step,
    move: Move, soft: Array, x0: Array, done: Array, capped: Array,
) -> State:  # fmt: skip
    """The next state. The stopping rule is `done`, and `capped` says that no iteration is left."""
    problem, new, phase = model.problem, move.new, state.phase
    violated = jnp.any(soft & is_violated(problem, new))
    before, after = (soft * problem.violations(at.values) for at in (model.point, new.point))
    stall = _stall(model, direction, test, step, move, violated, before, after)
    stalled = stall.count >= MAX_STALLS
    if problem.is_nonlinear.any():
        phase = phases.with_violation_record(phase, after, model.scales, violated, direction.elastic)
        cut_hard = violated & (stall.restart | (step.cut < ELASTIC_CUT))
        phase = phase._replace(elastic=(cut_hard & ~direction.elastic) | test.irregular)
    phase = phase._replace(flat=jnp.where(model.phase.minimising, test.flat, phase.flat))
    too_deep = jnp.any(model.phase.bound_push > 0) & ~direction.solved
    phase = phases.with_bound_push(phase, move.retreated & ~new.point.admitted, too_deep)

    on_affine = phases.is_on_affine(problem, new, soft)
    # Off the affine rows the functions may be undefined, and projecting will mend that.
    undefined = ~new.point.finite & (stalled | (move.taken & ~model.phase.projecting))
    undefined |= stalled & (move.retreated | jnp.any(new.undefined))
    diverged = move.taken & ~violated & proves_unbounded(model, new, move.y, x0)
    events = phases.Events(
        stationary=done | (capped & test.stationary & ~direction.probe),
        flat=test.flat,
        unbounded=diverged | ((step.point.fun == -jnp.inf) & ~violated),
        inconsistent=proves_inconsistent(model, direction),
        out_of_iterations=capped,
        undefined=undefined,
        stalled=stalled,
        qp_failed=~direction.solved,
        blocked=(phase.blocked >= phases.MAX_BLOCKED) | phases.is_blocked(model, direction),
        drifted=stall.restart & jnp.any(~soft & (problem.violations(new.point.values) > AFFINE_ROUNDING * new.noise)),
        may_perturb=phase.perturbations < jnp.where(test.flat, phases.MAX_FLAT_PERTURBATIONS, phases.MAX_PERTURBATIONS),
        on_affine=on_affine & new.point.finite,
        feasible=new.point.admitted & new.point.finite,
        violated=violated,
    )
    following, status = phases.transition(phase.phase, events)
    phase = phases.entered(phase, following)
    ended = status != Status.RUNNING
    duals = choose(ended & direction.solved, test.duals, direction.duals)
    # Multipliers that led nowhere would spoil the next Hessian.
    forget = ~ended & phase.elastic & (stall.restart | test.irregular)
    return state._replace(
        current=new,
        duals=duals._replace(rows=jnp.where(forget, 0.0, duals.rows)),
        phase=phase,
        stall=stall._replace(count=jnp.where(phase.entering, 0, stall.count)),
        status=status,
        iterations=state.iterations + jnp.any(move.s != 0),
        optimality=jnp.where(model.phase.optimising, test.optimality, jnp.inf),
    )


def _stall(
    model: LocalModel, direction: Direction, test: Termination, step: Step, move: Move,
    violated: Array, before: Array, after: Array,
) -> Stall:  # fmt: skip
    """Progress is a fall in the merit function, or half the soft rows' violation (m,) gone."""
    halved = jnp.sum(after / model.scales.row) < jnp.sum(before / model.scales.row) / 2
    halved &= jnp.any(model.phase.soft & is_violated(model.problem, model.current))
    crawled = (step.cut < CRAWL) & ~step.cut_outside & (step.t * jnp.max(jnp.abs(direction.d) / model.scales.variable) < CRAWL)
    fell = move.fell & (~test.stationary | (-step.change > WORTH_POLISHING * test.resolution)) | (move.steepened & STEEPEN)
    mended = move.new.point.finite | ~move.new.point.admitted
    progress = move.taken & (fell | (halved & HALVED) | (~model.phase.minimising & mended)) & ~crawled
    progress |= jnp.any(model.phase.bound_push > 0) & ~direction.solved
    stuck = (~move.taken | crawled) & ~move.retreated & ~test.stationary
    return Stall(
        count=jnp.where(progress, 0, model.stalls + ~(move.retreated & ~model.phase.minimising)),
        restart=stuck & (~direction.solved | (model.stalls > 0)),
        retreated=move.retreated,
        probed=~progress & test.probe,
    )
