"""Mehrotra's interior-point method, which finds the active set of a sparse QP from nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.kernels.control import when
from fsqpjax.kernels.numerics import epsilon, ratio, where
from fsqpjax.kernels.qp import FAILED, INCONSISTENT, RUNNING, SOLVED
from fsqpjax.sparse.qp.face import factorised
from fsqpjax.sparse.qp.normal_form import SparseQP

NONCONVEX = max(FAILED, INCONSISTENT, RUNNING, SOLVED) + 1
MAX_STEPS = 60
LOOSE = 1e-4  # of the QP's objective: a gap that leaves the active set fairly plain
DIGITS = 0.55  # the share of them to which it is usually closed
FINE = 2e-8  # the gap that a chain of inequalities needs, in any dtype
SETTLING = 12  # steps, by which the multipliers of a consistent QP have stopped growing
CRAWL = 0.25  # of a step; at such a pace the method would not arrive in time
TO_BOUNDARY = 0.995
CLEARANCE = 3.0  # a start that is too near the boundary crawls along it
SIGNS = np.array([[1], [-1]], np.int8)  # each multiplier has a lower and an upper limit


class Interior(NamedTuple):
    w: Array  # (n + 1,)
    y: Array  # (rows,)
    room: Array  # (2, rows) from y to its limits
    slack: Array  # (2, rows) how far the row is inside, and outside
    at_limit: Array  # (2, rows) bool: the room fell faster than the slack (Tapia's indicator)
    ray: Array  # (rows,) the last change of y
    left: Array  # the share of the first infeasibility that no step has taken
    status: Array
    steps: Array


@jax.jit
def interior_point(
    qp: SparseQP, ceiling: Array, loose: Array, convex: Array, fine: Array
) -> Interior:
    """The QP counts as inconsistent also if a multiplier grows past its `ceiling` (rows,).

    Unless it is known to be `convex`, a factor with the wrong inertia ends the search.
    """
    on, limits, eps = qp.high > 0, jnp.stack([qp.low, qp.high]), epsilon(qp.b)
    has = on & jnp.isfinite(limits)
    accuracy = where(fine, min(FINE, eps**DIGITS), eps**DIGITS).astype(qp.b.dtype)
    enough = where(loose, jnp.maximum(LOOSE, accuracy), accuracy)
    one_sided = has & ~has[1]
    count = jnp.maximum(jnp.sum(has), 1).astype(qp.b.dtype)

    def step(s: Interior) -> Interior:
        rows = qp.times(s.w)
        force = -qp.gradient - qp.curved(s.w) - qp.combined(s.y + qp.stiffness * rows)
        excess = on * (rows - qp.b + jnp.sum(SIGNS * s.slack, axis=0))
        give, gap = jnp.sum(s.slack / s.room, axis=0), jnp.sum(s.slack * s.room)
        equations = factorised(qp, on / (give + 1 / qp.penalty))

        def newton(target: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
            wanted = has * (target - s.slack * s.room)
            w, y = equations.solve(force, -excess - jnp.sum(SIGNS * wanted / s.room, axis=0))
            room = has * SIGNS * y
            slack = (wanted - s.slack * room) / s.room
            fall = jnp.max(jnp.maximum(-room / s.room, ratio(-slack, s.slack)))
            t = jnp.minimum(1.0, ratio(TO_BOUNDARY, fall, 1.0))
            reached = ratio(jnp.sum((s.slack + t * slack) * (s.room + t * room)), gap)
            target = jnp.minimum(reached, 1.0) ** 3 * gap / count - t * slack * room
            return target, (w, y, room, slack, t)

        found = lax.scan(newton, jnp.zeros_like(s.slack), length=2)[1]
        dw, dy, room, slack, t = (both[1] for both in found)
        w, y, left = s.w + t * dw, s.y + t * dy, (1 - t) * s.left
        # A step that crawls is mostly error, and shows nothing of where the rows are bound.
        at_limit = where(t < CRAWL, s.at_limit, has & (room / s.room < ratio(slack, s.slack)))
        room, slack = s.room + t * room, s.slack + t * slack

        size = (
            jnp.abs(qp.sigma * w[-1]) + w @ w + jnp.abs(y) @ jnp.abs(qp.b * ~jnp.any(at_limit, 0))
        )
        closed = jnp.sum(slack * room) <= enough * size + jnp.abs(y) @ qp.tolerance
        closed |= jnp.sum(slack * room) <= (eps * qp.sigma) ** 2
        # Rows with no room between them may leave w = 0, and multipliers that never settle.
        longest = jnp.maximum(jnp.max(jnp.abs(w)), eps * qp.sigma)
        holds = jnp.abs(dy) / qp.penalty <= accuracy**0.75 * longest + qp.tolerance
        solved = closed & (left <= enough) & jnp.all(holds)
        # Farkas's lemma, for the last change of the multipliers.
        ray = jnp.clip(dy, where(has[0], 0.0, -jnp.inf), where(has[1], 0.0, jnp.inf))
        far = jnp.any((jnp.abs(y) > ceiling) & (100 * y * dy > y * y)) & (s.steps > SETTLING)
        far &= (left > accuracy ** (1 / 3)) | ((left > accuracy) & (t < CRAWL))
        cancels = jnp.max(jnp.abs(qp.combined(ray))) <= eps**0.7 * jnp.max(jnp.abs(ray))
        apart = far | (
            cancels & (qp.b @ ray < -jnp.abs(ray) @ (qp.tolerance + accuracy * jnp.abs(qp.b)))
        )
        status = where(solved, SOLVED, where(apart, INCONSISTENT, RUNNING))
        new = Interior(
            w, y, room, slack, at_limit, ray, left, status.astype(jnp.int32), s.steps + 1
        )
        new = when(s.steps == 0, lambda: _widened(s, one_sided, found[2][0], found[3][0]), new)
        broken = ~jnp.isfinite(jnp.sum(w) + jnp.sum(y))
        status = where(
            equations.factors.definite | convex, where(broken, FAILED, new.status), NONCONVEX
        )
        return lax.cond(broken, lambda: s, lambda: new)._replace(status=status.astype(jnp.int32))

    # Every product of room and slack starts at about the square of a typical entry of w.
    violation = jnp.max(where(qp.low < 0, jnp.abs(qp.b), -qp.b) * ~qp.objective)
    typical = jnp.maximum(qp.sigma / qp.unit.size**0.5, violation)
    y = where(qp.low < 0, 0.0, jnp.minimum(typical**2 / jnp.maximum(qp.b, typical), qp.high / 2))
    room = where(has, SIGNS * (y - limits), 1.0)
    slack = has * jnp.maximum(typical**2 / room, SIGNS * qp.b)
    first = Interior(
        jnp.zeros_like(qp.unit), y, room, slack, has, y, jnp.ones_like(typical), jnp.int32(RUNNING),
        jnp.int32(0),
    )  # fmt: skip
    return lax.while_loop(lambda s: (s.status == RUNNING) & (s.steps < MAX_STEPS), step, first)


def _widened(s: Interior, one_sided: Array, room: Array, slack: Array) -> Interior:
    """The start, moved well clear of where a first step of this `room` and `slack` would lead."""
    more_room, more_slack = (
        CLEARANCE * one_sided * jnp.max(-step * one_sided) for step in (room, slack)
    )
    return s._replace(
        y=s.y + more_room[0], room=s.room + more_room, slack=s.slack + more_slack, steps=s.steps + 1
    )
