"""The QP that each phase poses."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.ingredients.scaling import row_weights, scattered
from fsqpjax.ingredients.state import Linearisation, Phase, State
from fsqpjax.kernels.numerics import epsilon
from fsqpjax.kernels.qp import TiltedQP
from fsqpjax.model.block import GridBlock
from fsqpjax.model.problem import Point, Problem
from fsqpjax.model.working_set import SampledBlock

MARGIN = 4.0  # aim this many rounding errors inside an inequality
OVERSHOOT = 0.1  # phase one aims this fraction of the violation past the boundary
INSET = 1e-4
EPSILON_ACTIVE = {"epsilon_active": 0.1, "maximisers": 1.0}  # the thesis's values


class Goal(NamedTuple):
    """What the current phase minimises, the largest of `weight·value`, and under which rows."""

    rows: Array  # (m,) bool
    weight: Array  # (m,)
    level: Array  # the value to be minimised, at the iterate
    enforced: Array  # (m,) bool
    relaxed: Array  # (m,) bool: enforced rows that iterates may violate
    guarded: Array  # (m,) bool: rows that must hold before the objective is evaluated
    escapes: Array  # push off a saddle

    def at(self, point: Point) -> Array:
        """The largest weighted value at `point`, or 0 in a phase that has none."""
        rows = self.rows & point.live
        largest = jnp.max(jnp.where(rows, self.weight * point.values, -jnp.inf))
        return jnp.where(jnp.any(rows), largest, 0.0)


class Subproblem(NamedTuple):
    qp: TiltedQP
    scale: Array  # (m,) each QP row is this multiple of the problem's row
    push: Array  # (n,) slope added to the objectives, to leave a saddle
    price: Array  # (m,) the signed weight of each elastic row in the objective


def goal_of(problem: Problem, state: State, relaxed: Array, *, escapes: bool = True) -> Goal:
    """The data of the current phase. `relaxed` (m,) are the rows that iterates may violate."""
    phase = state.phase
    guarded = ~problem.is_objective & ~relaxed
    seeking = phase == Phase.FEASIBILITY
    pursuing = (phase == Phase.OPTIMISE) | (phase == Phase.RESTORE)
    rows = jnp.where(
        seeking, guarded & problem.is_nonlinear, problem.is_objective & (phase == Phase.OPTIMISE)
    )
    enforced = problem.is_affine | (guarded & state.point.admitted) | (relaxed & pursuing)
    weight = jnp.where(seeking, state.scales.weight, 1.0)
    escaping = escapes & (phase == Phase.OPTIMISE) & (state.recovery.stalls == 0)
    goal = Goal(rows, weight, weight[0], enforced, relaxed & pursuing, guarded, escaping)
    return goal._replace(level=goal.at(state.point))


def pose(
    problem: Problem, state: State, here: Linearisation, goal: Goal, tilt: Array, rule: str,
    prices: Array | None,
) -> Subproblem:  # fmt: skip
    """The tilted QP at `here`.

    Relaxed rows with positive `prices` (m,) are elastic: a violated one is not forced to zero, but
    its violation joins the objective, and it may not overshoot. Then d = 0 is always feasible.
    """
    point, phase, values = here.point, state.phase, here.point.values
    used = point.live & _screen(problem, point, goal, rule)
    objective, enforced = goal.rows & used, goal.enforced & used
    equality = problem.is_equality & enforced

    # Rounding is never repaired at the objective's expense, so rows that hold leave room for d = 0.
    margin = MARGIN * here.noise
    within = jnp.abs(values) <= margin
    inside = jnp.where(within | equality, 0.0, jnp.where(goal.guarded & (values < 0), margin, 0.0))
    room = jnp.where(within & ~goal.relaxed, 0.0, -values - inside)
    room = jnp.where(goal.guarded & point.admitted & ~equality, jnp.maximum(room, 0.0), room)

    scale = jnp.where(objective, goal.weight, 1.0)
    price = jnp.zeros_like(values)
    if prices is not None:
        elastic = goal.relaxed & used & (prices > 0) & (equality | (values > 0))
        side = jnp.where(within & (state.duals.rows != 0), state.duals.rows, values)
        sign = jnp.where(equality & (side < 0), -1.0, 1.0).astype(values.dtype)
        scale, price = jnp.where(elastic, -sign, scale), jnp.where(elastic, sign * prices, 0.0)
        room, equality = jnp.where(elastic, jnp.abs(values), room), equality & ~elastic

    a = scale[:, None] * here.jacobian
    b = jnp.where(objective, goal.level - scale * values, jnp.where(enforced, room, jnp.inf))
    # Outside the optimisation, the first objective's row is free to serve as a floor under γ.
    spare = (np.arange(values.size) == 0) & (phase != Phase.OPTIMISE)
    floor = OVERSHOOT * goal.level + 64 * jnp.max(jnp.where(objective, scale * here.noise, 0.0))
    a = jnp.where(spare[:, None], _nudge(problem, state)[None], a)
    b = jnp.where(spare, goal.level + floor, b)
    objective = objective | spare
    push = jnp.where(goal.escapes, _off_saddle(problem, state, here), 0.0)
    a = a + jnp.outer(objective, push if prices is None else push + price @ here.jacobian)

    e = jnp.where(objective, 1.0, jnp.where(equality | (price != 0), 0.0, tilt))
    tolerance = jnp.abs(scale) * here.noise
    qp = TiltedQP(
        state.hessian.factor, a, e, b, objective, equality, tolerance, *_box(problem, state)
    )
    return Subproblem(qp, jnp.where(spare, 0.0, scale), push, price)


def _screen(problem: Problem, point: Point, goal: Goal, rule: str) -> Array:
    """(m,) the rows that a published working-set rule lets into the QP."""
    if rule not in EPSILON_ACTIVE:
        return point.live
    gap = jnp.where(goal.rows, goal.level / goal.weight - point.values, -point.values)
    if rule == "epsilon_active":
        exempt = ~problem.mask(lambda block: isinstance(block, GridBlock))
    else:
        exempt = problem.is_steady | problem.mask(
            lambda block: (
                isinstance(block, SampledBlock)
                and np.arange(block.size) >= block.size - block.spare * block.width
            )
        )
    return exempt | (gap <= EPSILON_ACTIVE[rule])


def _nudge(problem: Problem, state: State) -> Array:
    """(n,) in the nudge phase, a slope that pushes x a few hundredths of its lengths; else zero."""
    x = state.point.x
    push = jnp.where(
        state.recovery.attempts % 2 == 0, scattered(x.size, x.dtype), scattered(x.size, x.dtype, 2)
    )
    push = jnp.where(x <= problem.lower, jnp.abs(push), push)
    push = jnp.where(x >= problem.upper, -jnp.abs(push), push)
    return jnp.where(state.phase == Phase.NUDGE, -3e-3 * push / state.scales.length, 0.0)


def _off_saddle(problem: Problem, state: State, here: Linearisation) -> Array:
    """(n,) a slope for each variable in which the Lagrangian has none, but curves downwards.

    A start on a plane of symmetry would otherwise never leave it.
    """
    x, weights, length = here.point.x, row_weights(problem, state), state.scales.length
    fall = -(weights @ state.scales.curvature) * length
    level = jnp.abs(weights) @ jnp.abs(here.jacobian) < epsilon(x) * fall
    return jnp.where(level, jnp.where(x >= problem.upper, 0.1, -0.1) * fall, 0.0)


def _box(problem: Problem, state: State) -> tuple[Array | None, Array | None]:
    """The bounds on d."""
    if not problem.bounded:
        return None, None
    inset = jnp.minimum(INSET * state.scales.length, (problem.upper - problem.lower) / 4)
    inset = jnp.where(state.recovery.inset & (state.phase < Phase.OPTIMISE), inset, 0.0)
    return problem.lower + inset - state.point.x, problem.upper - inset - state.point.x
