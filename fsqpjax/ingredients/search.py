"""The arc search: x + t·d + bend, where the bend is the second-order correction.

Constraints are evaluated first, and the objective only where the guarded ones hold. So the
correction learns the curvature of each row from trial points at which that row may be evaluated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.correction import (
    Bend,
    corrected,
    measured_error,
    published_error,
    wants_published_correction,
)
from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.linearise import AFFINE_ROUNDING, least_length
from fsqpjax.ingredients.merit import Merit
from fsqpjax.ingredients.state import Phase, State
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.numerics import entry, epsilon, first_max, ratio
from fsqpjax.model.problem import Point, Problem
from fsqpjax.model.working_set import SampledBlock

Judge = Callable[[Point, Array], tuple[Array, Array]]

MAX_TRIALS = 80
MAX_STRIDE = 100.0  # in lengths
GREATEST_BEND = 0.7  # beside the step


@dataclass(frozen=True)
class SearchRule:
    full_qp: bool = False  # correct by a QP, which may change the active set, not by least squares
    straight: bool = False  # no correction at all
    published: bool = False  # one correction at x + d, then halving (thesis, section 3.4)
    maximisers: bool = False  # remember the grid point that cut the step


class Arc(NamedTuple):
    point: Point  # the last trial
    t: Array
    bend: Bend
    accepted: Array
    change: Array  # in the merit, at the last trial
    running: Array
    trials: Array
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
        x = _land(problem, direction, arc.t, arc.bend.step)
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
            accepted &= (arc.trials > 0) | ~wants_published_correction(problem, state, direction)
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
            error, unit = published_error(problem, direction, trial), jnp.ones_like(d)
            wanted = wants_published_correction(problem, state, direction) & (arc.trials == 1)
        else:
            unit = state.scales.length
            error, wanted = measured_error(
                problem, state, direction, merit, arc.bend, trial, t, over, judged
            )
        bend, size, steps = when(
            wanted & trial.finite & (not rule.straight),
            lambda: corrected(direction, arc.bend, t, error, unit, full_qp=rule.full_qp),
            (arc.bend, jnp.full_like(t, jnp.inf), jnp.int32(0)),
        )
        bent = size <= (1.0 if rule.published else GREATEST_BEND)

        descent = -t * merit.slope
        interpolated = jnp.clip(ratio(descent, 2 * (arc.change + descent), 0.5), 0.1, 0.5)
        too_bent = jnp.where(jnp.isfinite(size), jnp.clip(0.4 / size, 0.1, 0.5), 0.5)
        cut = jnp.where(trial.finite, jnp.where(judged, interpolated, too_bent), 0.25)
        if rule.published:
            cut = jnp.where(wanted, 1.0, 0.5).astype(t.dtype)
        cut = jnp.where(bent, 1.0, cut)
        # A bend that takes the arc out of an affine row is given up.
        keep = jnp.where(jnp.any(failing & problem.is_affine) & (cut < 1), 0.0, cut**2)
        lost = judged & (descent <= merit.noise) & (t < 0.05)
        vanished = ~(t * cut * stride > eps**2) | jnp.all(trial.x == start.x)
        heights = jnp.where(goal.rows & trial.live, goal.weight * trial.values, -jnp.inf)
        culprit = first_max(jnp.where(judged, heights, over))
        held = problem.is_steady & jnp.isfinite(direction.posed.qp.b)
        if rule.maximisers:
            trial = trial._replace(sites=_blamed(problem, trial.sites, culprit))
        return arc._replace(
            point=trial,
            t=t * cut,
            bend=choose(bent, bend, arc.bend.shortened(keep)),
            running=~lost & ~vanished & (arc.trials < MAX_TRIALS),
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
        point=start, t=t, bend=Bend(jnp.zeros_like(d), jnp.zeros_like(start.values), zero),
        accepted=no, change=jnp.zeros_like(t), running=run, trials=zero, near_misses=zero,
        objective_evaluations=zero, qp_steps=zero, cut_by=jnp.zeros_like(start.live),
        cut_by_merit=no, cut_outside=no, bottomless=no,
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
        reach = jnp.where(point.admitted, jnp.abs(direction.d), far)
        along = problem.pooled(unit * jnp.abs(here.jacobian) @ reach)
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


def _blamed(problem: Problem, sites: tuple[Any, ...], culprit: Array) -> tuple[Any, ...]:
    return tuple(
        block.blame(at, at, culprit - span.start) if isinstance(block, SampledBlock) else at
        for (block, span), at in zip(problem.spans(), sites, strict=True)
    )
