"""One SQP iteration, for every method and every phase."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration import phase as phases
from fsqpjax.iteration.curvature import Observation, Secant
from fsqpjax.iteration.measuring import schedule as measuring
from fsqpjax.iteration.measuring.serving import for_test
from fsqpjax.iteration.measuring.site import Budget
from fsqpjax.iteration.move import Move, move_to
from fsqpjax.iteration.progress import concluded
from fsqpjax.iteration.protocols import Parts, Services
from fsqpjax.iteration.refinement import refined
from fsqpjax.iteration.rounding import (
    ROUNDING,
    magnitude,
    with_cancellation,
    with_levels,
    without_void_rows,
)
from fsqpjax.iteration.scaling import measure_scales, sizes_at
from fsqpjax.iteration.start import WarmStart
from fsqpjax.iteration.state import Memory, State
from fsqpjax.iteration.termination.criterion import termination_test
from fsqpjax.iteration.termination.verdict import tolerance
from fsqpjax.iteration.types import Direction, Duals, Guide, Limits, LocalModel, Phase, Step
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.numerics import where
from fsqpjax.model.block import GridBlock
from fsqpjax.model.problem import Problem
from fsqpjax.results.solution import Stats
from fsqpjax.results.status import Status


def iterate(
    parts: Parts, problem: Problem, state: State, limits: Limits, warm: WarmStart | None
) -> State:
    """Test the iterate, and move on from it unless the solve has ended."""
    # Where JAX lacks a derivative, what the last pass asked for is measured first.
    state, budget = measuring.measured(parts, problem, state, Budget.of(state.stats, limits))

    # The local model: the phase's problem, linearised, with a convex quadratic term.
    state, model, seen = local_model(parts, problem, state, warm)
    hessian, quadratic = parts.hessian.quadratic(state.memory.hessian, model, seen)

    # The QP gives the direction, and the active set to test the iterate on.
    model, direction = parts.subproblem.solve(state.memory.subproblem, model, quadratic, limits)
    stopping_limits = parts.stopping.limits(limits)
    surveyed, site = None, measuring.site_at(parts, problem, model.current, state)
    if (plan := state.measurements) is not None:
        if plan.noise is not None:
            model = model._replace(has_no_slope=plan.noise.is_flat & plan.noise.is_near(site.x))
        surveyed = for_test(site, model, direction, plan)
    test = termination_test(model, direction, seen, stopping_limits, surveyed)
    if plan is not None and surveyed is not None:
        plan = measuring.planned(site, model, direction, test, surveyed, plan)
    done, direction = parts.stopping.decide(model, direction, test, limits, state.stall)
    direction = parts.subproblem.for_probe(model, direction)
    capped = state.iterations >= limits.max_iter

    # The globalisation looks for a point that the acceptance rule passes.
    def within(box: Array, free: Direction = direction) -> Direction:
        boxed = model._replace(box=box)
        return parts.subproblem.within(state.memory.subproblem, boxed, quadratic, limits, free)

    postponed = parts.subproblem.postpones(model, direction, test.duals) | test.wanted
    run = direction.solved & ~done & ~capped & ~postponed & ~budget.short
    model = model if limits.max_points is None else model._replace(most_trials=budget.left)
    if (guide := quadratic.guide) is not None:
        straight = Guide.straight(jnp.ones_like(model.level), direction.d)
        modelled = run & model.phase.optimising & ~direction.probe
        found = when(modelled, lambda: guide(direction), straight)
        model = model._replace(guide=found._replace(refit=quadratic.refit))
    ask = Services(partial(parts.acceptance.merit, state.memory.acceptance, model), within)
    direction, merit, step, region = parts.globalisation.advance(
        state.memory.globalisation, model, direction, ask, run, state.stall.first_trial
    )
    budget = budget.searched(run, step)
    noise = None
    if plan is not None:
        step, reached, budget = measuring.with_stencil(site, step, plan, budget)
        noise = None if plan.noise is None else plan.noise.at(site.moved(step.point))
    move = move_to(model, direction, merit, step, state.phase.bound_push > 0, noise)

    # Each part learns from the step, and the table of transitions says what follows.
    secant = _secant(model, direction, step._replace(cut=state.stall.cut * step.cut), move)
    memory = Memory(
        when(move.taken, lambda: parts.hessian.update(hessian, secant), hessian),
        parts.subproblem.update(state.memory.subproblem, model, direction, step),
        merit.judge(step.point, step.t * move.taken).state,
        region,
    )
    stats = _counted(problem, state.stats, direction, step, move)
    state = state._replace(memory=memory, stats=budget.charged(problem, stats), postponed=postponed)
    state = concluded(state, model, direction, test, step, move, parts, done, capped, seen)
    if plan is not None and surveyed is not None:
        plan, entering = choose(move.taken, reached, plan), state.phase.entering
        plan = measuring.reviewed(site, direction, test, surveyed, step, move, plan, entering)
    state = refined(problem, model.current, step, state)
    if limits.max_points is not None:  # whatever else the pass concluded, it lacked some runs
        state = state._replace(
            status=where(budget.short, jnp.int32(Status.MAX_EVALUATIONS), state.status)
        )
    # A step that rounding hides may be longer than the tolerance, and is no error that tol covers.
    most = where(state.status == Status.CONVERGED, tolerance(stopping_limits), jnp.inf)
    optimality = jnp.maximum(jnp.minimum(state.optimality, most), test.blur)
    return state._replace(optimality=optimality, measurements=plan)


def local_model(
    parts: Parts, problem: Problem, state: State, warm: WarmStart | None
) -> tuple[State, LocalModel, Observation]:
    """The iterate with its multipliers, its scales and the problem of its phase."""
    current, point, phase = state.current, state.point, state.phase.phase
    shares = phases.first_multipliers(problem, current, phase, parts.soft)
    active = parts.subproblem.first_active_set(problem, current)
    guess = Duals(shares, jnp.zeros_like(point.x), active)
    guessing = state.phase.entering | jnp.all(state.duals.rows == 0)
    duals = choose(guessing, guess, state.duals)
    restart = state.phase.entering | state.stall.restart
    if warm is not None:
        due = state.warm & (phase == Phase.OPTIMISE)
        duals, memory = choose(due, (warm.duals, warm.memory), (duals, state.memory))
        state, restart = state._replace(memory=memory, warm=state.warm & ~due), restart & ~due

    seen = parts.hessian.observe(state.memory.hessian, problem, point, duals, restart)
    if state.stall.diagonal is not None:  # or a restart would know of no curvature at all
        measured = where(state.phase.entering, 0.0, state.stall.diagonal)
        seen = seen._replace(diagonal=where(restart, measured, seen.diagonal))
    weights = duals.rows * phases.objective_rows(problem, phase, parts.soft)
    optimising = phase == Phase.OPTIMISE
    inner = jnp.zeros_like(current.noise)
    if problem.constraints:  # it is dear, and matters only in trouble or if it is large
        due = ~optimising | state.phase.entering | (state.stall.length > 0) | state.cancelling
        inner = when(due, lambda: problem.pooled(problem.inner_noise(point)), inner)
        cancelling = jnp.any(inner > ROUNDING * current.noise) | state.cancelling
        state = state._replace(cancelling=cancelling)
        current = with_levels(problem, current._replace(noise=jnp.maximum(current.noise, inner)))
    scales = measure_scales(
        problem, current, weights, duals.rows, seen.diagonal, state.scale, state.sizes, optimising
    )
    scale = phases.kept_scale(state.phase, scales.variable, state.scale)
    aside = phases.PERTURBATION * state.phase.from_apex.astype(scale.dtype)
    sizes = sizes_at(state.sizes, point.x, scale, aside)
    scales = scales._replace(variable=scale)
    if problem.equality_rows.size:
        current, scales = without_void_rows(current, scales, inner)
    phase_state, posed = phases.reformulate(problem, state.phase, current, scales, parts.soft)
    model = LocalModel(
        problem=problem,
        current=with_cancellation(problem, current, seen, optimising),
        inner_noise=inner,
        duals=duals,
        phase=posed,
        level=posed.value(point),
        scales=scales,
        sizes=sizes,
        local_size=jnp.maximum(scale, jnp.abs(point.x)),
        magnitude=magnitude(problem, point.x, scale, sizes),
        restart=restart,
        retested=state.stall.length > 0,
        probes=state.stall.probes,
        iterations=state.iterations,
        last_optimality=state.optimality,
        postponed=state.postponed,
    )
    return state._replace(phase=phase_state, scale=scale, sizes=sizes), model, seen


def _secant(model: LocalModel, direction: Direction, step: Step, move: Move) -> Secant:
    assumed = (step.t * direction.solution.length) ** 2
    # A step that the QP did not make says nothing of how far to trust the QP.
    own = jnp.all(direction.d == direction.solution.d)
    assumed, cut = where(own, assumed, 0.0), where(own, step.cut, 1.0)
    s = where(model.current.singular | move.new.singular, 0.0, move.s)
    size = None
    if model.problem.is_differenced:
        size = where(model.point.x == 0, 1.0, jnp.abs(model.point.x))
    return Secant(s, move.y, assumed, cut, step.cut_outside, model.scales.variable, size)


def _counted(problem: Problem, stats: Stats, direction: Direction, step: Step, move: Move) -> Stats:
    on_grid = problem.mask(lambda block: isinstance(block, GridBlock))
    working = jnp.sum(on_grid & jnp.isfinite(direction.subproblem.qp.b), dtype=jnp.int32)
    rows = jnp.sum(move.new.point.live, dtype=jnp.int32) * (move.taken | move.retreated)
    trials = step.trials * bool(problem.constraints)
    return Stats(
        objective_evaluations=stats.objective_evaluations + step.objective_evaluations,
        constraint_evaluations=stats.constraint_evaluations + trials,
        gradients=stats.gradients + direction.gradients + step.gradients + rows,
        qp_steps=stats.qp_steps + direction.solution.steps + step.qp_steps,
        working_set=working,
        working_set_total=stats.working_set_total + working,
    )
