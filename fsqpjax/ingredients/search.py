"""The arc search: x + t·d + bend, where the bend is the second-order correction.

Constraints are evaluated first, and the objective only where the guarded ones hold. So the
correction learns the curvature of each row from trial points at which that row may be evaluated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.linearise import AFFINE_ROUNDING, least_length
from fsqpjax.ingredients.merit import ARMIJO, Merit
from fsqpjax.ingredients.state import Phase, State
from fsqpjax.ingredients.subproblem import MARGIN
from fsqpjax.kernels import qp as kernel
from fsqpjax.kernels.control import when
from fsqpjax.kernels.least_squares import second_order_correction
from fsqpjax.kernels.numerics import entry, epsilon, first_max, norm, ratio
from fsqpjax.model.problem import Point, Problem
from fsqpjax.model.working_set import SampledBlock
from fsqpjax.tune import T

Judge = Callable[[Point, Array], tuple[Array, Array]]

MAX_TRIALS = 80
MAX_CORRECTIONS = T("ncorr",3)  # at one step length
MAX_STRIDE = T("stride",100.0)  # in lengths
TAU = 2.5


@dataclass(frozen=True)
class SearchRule:
    full_qp: bool = False  # correct by a QP, which may change the active set, not by least squares
    straight: bool = False  # no correction at all
    published: bool = False  # one correction at x + d, then halving (thesis, section 3.4)
    maximisers: bool = False  # remember the grid point that cut the step


class Arc(NamedTuple):
    point: Point  # the last trial
    t: Array
    bend: Array  # (n,)
    shift: Array  # (m,) what the bend was asked to cancel
    accepted: Array
    change: Array  # in the merit, at the last trial
    running: Array
    trials: Array
    corrections: Array  # at this t
    near_misses: Array  # trials at which only flat rows failed, and only by rounding
    objective_evaluations: Array
    qp_steps: Array
    cut_by: Array  # (m,) bool: constraints that rejected a trial
    cut_by_merit: Array
    cut_outside: Array  # the last cut came from a row that the QP did not hold
    bottomless: Array  # the objective reached -inf


def arc_search(
    problem: Problem, state: State, direction: Direction, merit: Merit, judge: Judge,
    rule: SearchRule, run: Array,
) -> Arc:  # fmt: skip
    """Find an acceptable point on the arc, unless `run` is false."""
    here, d, goal = direction.here, direction.d, merit.goal
    start, eps = here.point, epsilon(d)
    stride = jnp.max(jnp.abs(d) / jnp.maximum(state.scales.length, jnp.abs(start.x)))
    unjudged = (state.phase == Phase.PROJECT) | (state.phase == Phase.NUDGE)
    tolerances = _Tolerances.at(problem, state, direction, goal.guarded)

    def attempt(arc: Arc) -> Arc:
        x = _land(problem, direction, arc.t, arc.bend)
        allowed = tolerances.allowed(arc.t, lenient=arc.near_misses >= 2)
        trial = problem.evaluate(x, arc.point.sites, allowed)
        over = jnp.where(trial.live, problem.violations(trial.values) - allowed, -jnp.inf)
        failing = (over > 0) & goal.enforced
        holds = jnp.where(start.admitted, trial.admitted, ~jnp.any(over > tolerances.stray))
        judged = trial.finite & holds
        passed, change = judge(trial, arc.t)
        arrived = trial.admitted & ~start.admitted
        accepted = (state.phase == Phase.PROJECT) | arrived | (judged & (passed | unjudged))
        if rule.published:
            accepted &= (arc.trials > 0) | ~_wants_correction(problem, state, direction)
        near_miss = jnp.any(failing) & jnp.all(~failing | (over <= tolerances.rounding))
        arc = arc._replace(
            point=trial,
            accepted=accepted,
            change=change,
            trials=arc.trials + 1,
            near_misses=arc.near_misses + near_miss,
            objective_evaluations=arc.objective_evaluations + trial.admitted,
            bottomless=(trial.fun == -jnp.inf) & start.admitted,
            running=jnp.bool_(False),
        )
        return when(~accepted & ~arc.bottomless, lambda: retry(arc, over, failing, judged), arc)

    def retry(arc: Arc, over: Array, failing: Array, judged: Array) -> Arc:
        """Bend the arc if that promises to help, or else shorten the step."""
        t, trial = arc.t, arc.point
        if rule.published:
            error, wanted = _published_error(problem, state, direction, trial)
            wanted &= arc.trials == 1
        else:
            error, wanted = _error(problem, state, direction, merit, arc, over, judged)
        bend, size, steps = when(
            wanted & trial.finite & (not rule.straight),
            lambda: _correct(direction, arc, error, rule, state.scales.length),
            (arc.bend, jnp.full_like(t, jnp.inf), jnp.int32(0)),
        )
        corrected = size <= (1.0 if rule.published else T("bend",0.7))

        descent = -t * merit.slope
        interpolated = jnp.clip(ratio(descent, 2 * (arc.change + descent), 0.5), 0.1, 0.5)
        too_bent = jnp.where(jnp.isfinite(size), jnp.clip(T("tb",0.4) / size, 0.1, 0.5), 0.5)
        cut = jnp.where(trial.finite, jnp.where(judged, interpolated, too_bent), 0.25)
        if rule.published:
            cut = jnp.where(wanted, 1.0, 0.5).astype(t.dtype)
        cut = jnp.where(corrected, 1.0, cut)
        # A bend that takes the arc out of an affine row is given up.
        keep = jnp.where(jnp.any(failing & problem.is_affine) & (cut < 1), 0.0, cut**2)
        lost = judged & (descent <= merit.noise) & (t < 0.05)
        culprit = first_max(jnp.where(judged, jnp.where(goal.rows & trial.live, goal.weight * trial.values, -jnp.inf), over))
        held = problem.is_steady & jnp.isfinite(direction.posed.qp.b)
        if rule.maximisers:
            trial = trial._replace(sites=_blamed(problem, trial.sites, culprit))
        return arc._replace(
            point=trial,
            t=t * cut,
            bend=jnp.where(corrected, bend, arc.bend * keep),
            shift=jnp.where(corrected, arc.shift + error, arc.shift * keep),
            corrections=jnp.where(corrected, arc.corrections + 1, 0),
            running=~lost & (t * cut * stride > eps**2) & (arc.trials < MAX_TRIALS) & jnp.any(trial.x != start.x),
            qp_steps=arc.qp_steps + steps,
            cut_by=arc.cut_by | (failing & (cut < 1)),
            cut_by_merit=arc.cut_by_merit | (judged & (cut < 1)),
            cut_outside=jnp.where(cut < 1, ~entry(held, culprit), arc.cut_outside),
        )

    t = jnp.ones_like(stride) if rule.published else jnp.minimum(1.0, MAX_STRIDE / stride)
    t = jnp.where(state.phase == Phase.PROJECT, 1.0, t * jnp.where(state.recovery.cautious, 0.9, 1))
    if rule.maximisers:
        start = start._replace(sites=_blamed(problem, start.sites, jnp.int32(-1)))
    no, zero = jnp.bool_(False), jnp.int32(0)
    first = Arc(
        start, t, jnp.zeros_like(d), jnp.zeros_like(start.values), no, jnp.zeros_like(t), run,
        zero, zero, zero, zero, zero, jnp.zeros_like(start.live), no, no, no,
    )  # fmt: skip
    return lax.while_loop(lambda arc: arc.running, attempt, first)


class _Tolerances(NamedTuple):
    """How far each row may be violated at a trial point: all (m,)."""

    base: Array
    growth: Array  # per unit of t
    rounding: Array  # more for flat rows, once they prove to have no room between them
    stray: Array  # more before feasibility, where the next step can mend it

    @staticmethod
    def at(problem: Problem, state: State, direction: Direction, guarded: Array) -> "_Tolerances":
        here, point = direction.here, direction.here.point
        unit = AFFINE_ROUNDING * epsilon(point.x)
        far = jnp.abs(point.x + direction.d) + least_length(state.scales.reference)
        along = problem.pooled(unit * jnp.abs(here.jacobian) @ jnp.where(point.admitted, jnp.abs(direction.d), far))
        near = AFFINE_ROUNDING * here.noise
        rounding = jnp.where(state.scales.flat, near + along, 0.0)
        base = jnp.where(problem.is_affine, jnp.where(point.admitted, near, along), 0.0)
        held = problem.pooled(problem.violations(state.point.values))
        base = jnp.where(point.admitted, jnp.maximum(base, held), base)
        base = jnp.where(~point.admitted & problem.is_nonlinear, rounding, base)
        return _Tolerances(
            jnp.where(guarded, base, jnp.inf),
            jnp.where(problem.is_affine & point.admitted, along, 0.0),
            rounding,
            jnp.where(problem.is_affine, near, jnp.inf),
        )

    def allowed(self, t: Array, lenient: Array) -> Array:
        return jnp.maximum(self.base + t * self.growth, jnp.where(lenient, self.rounding, 0.0))


def _land(problem: Problem, direction: Direction, t: Array, bend: Array) -> Array:
    """The trial point (n,), inside the bounds, and exactly on those that it reaches."""
    x = direction.here.point.x
    step = t * direction.d
    trial = x + step + bend
    if not problem.bounded:
        return trial
    rounding = 4 * epsilon(x) * (jnp.abs(x) + jnp.abs(step))
    trial = jnp.where((trial <= problem.lower + rounding), problem.lower, trial)
    return jnp.where((trial >= problem.upper - rounding), problem.upper, trial)


def _error(
    problem: Problem, state: State, direction: Direction, merit: Merit, arc: Arc, over: Array,
    judged: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """What the next bend must cancel in each QP row (m,), and whether to try."""
    here, trial, t, scale = direction.here, arc.point, arc.t, direction.posed.scale
    known = problem.is_steady & trial.live & here.point.live
    moved = here.jacobian @ (trial.x - here.point.x)
    curved = jnp.where(known, trial.values - here.point.values - moved, 0.0)

    # Corrections converge linearly, so guarded rows aim inside by what the next one would find.
    length = state.scales.length
    reach = t * jnp.max(jnp.abs(direction.d) / length)
    held = merit.goal.guarded & merit.goal.enforced & ~problem.is_equality
    distance = ratio(jnp.abs(curved), jnp.abs(here.jacobian) @ length)
    rate = jnp.minimum(T("kap",2.0) * ratio(jnp.max(jnp.where(held & (direction.duals.rows != 0), distance, 0.0)), reach), T("kmax",0.2))
    excess = problem.pooled(jnp.maximum(over, 0.0))
    missed = jnp.where(arc.corrections > 0, excess, problem.pooled(jnp.where(known, 0.0, jnp.maximum(over, 0.0))))
    margin = rate * jnp.abs(curved) + T("miss",1.5) * missed + jnp.where(excess > 0, MARGIN * here.noise, 0.0)
    wanted_shift = scale * (curved + jnp.where(held, margin, 0.0))
    error = jnp.where(known | ~problem.is_objective, wanted_shift - arc.shift, 0.0)
    error = jnp.where(held & (arc.corrections > 0), jnp.maximum(error, jnp.where(excess > 0, margin, 0.0)), error)

    # After a bend the merit changes as the Lagrangian does now.
    promising = t * merit.slope + direction.duals.rows @ curved <= ARMIJO * t * merit.slope
    bendable = jnp.sum(known & (direction.duals.rows != 0) & ~problem.is_affine) > 1
    bendable |= jnp.any(merit.goal.relaxed)
    wanted = jnp.where(judged, promising & bendable & (arc.corrections < 2), arc.corrections < MAX_CORRECTIONS)
    return error, wanted


def _wants_correction(problem: Problem, state: State, direction: Direction) -> Array:
    """The published rule: bend if a nonlinear constraint, or a second objective, is binding."""
    binding = (direction.duals.rows != 0) & ~problem.is_affine
    return (jnp.sum(binding) > 1) & (state.phase == Phase.OPTIMISE)


def _published_error(
    problem: Problem, state: State, direction: Direction, trial: Point
) -> tuple[Array, Array]:
    """As `_error`, for the thesis's correction, which evaluates the objectives at x + d."""
    start, size = direction.here.point, norm(direction.d)
    several = problem.is_objective.sum() > 1
    values = problem.revalue(trial._replace(admitted=start.admitted), everything=True).values if several else trial.values
    scale = direction.posed.scale
    curved = scale * (values - start.values - direction.change)
    depth = jnp.minimum(1e-2 * size, size**TAU) + MARGIN * direction.here.noise
    inside = curved + direction.posed.qp.e * direction.solved.gamma + depth
    nonlinear = problem.is_nonlinear & ~problem.is_equality
    error = jnp.where(nonlinear, inside, jnp.where(problem.is_objective & (not several), 0.0, curved))
    known = problem.is_steady & start.live & jnp.isfinite(error)
    return jnp.where(known, error, 0.0), _wants_correction(problem, state, direction)


def _correct(
    direction: Direction, arc: Arc, error: Array, rule: SearchRule, length: Array
) -> tuple[Array, Array, Array]:
    """The new bend (n,), its size beside the step's (inf if there is none), and the QP steps."""
    qp, solved, t = direction.posed.qp, direction.solved, arc.t
    if rule.full_qp:
        # The step over t solves the same QP with its right side shifted.
        again = kernel.resume(qp._replace(b=qp.b - (arc.shift + error) / t), solved.active)
        bend, ok, steps = t * (again.d - solved.d), again.status == kernel.SOLVED, again.steps
    else:
        bend = arc.bend + second_order_correction(qp, solved, error)[0]
        ok, steps = jnp.bool_(True), jnp.int32(0)
    unit = jnp.ones_like(bend) if rule.published else 1 / length
    size = norm(bend * unit) / norm(t * solved.d * unit)
    useful = ok & jnp.any(bend != arc.bend)
    return bend, jnp.where(useful & ~jnp.isnan(size), size, jnp.inf), steps


def _blamed(problem: Problem, sites: tuple[Any, ...], culprit: Array) -> tuple[Any, ...]:
    return tuple(
        block.blame(at, at, culprit - span.start) if isinstance(block, SampledBlock) else at
        for (block, span), at in zip(problem.spans(), sites, strict=True)
    )
