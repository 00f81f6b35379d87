"""The equations of one face of a sparse QP: their factors, and their exact solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import entry, epsilon, indices, ratio, where, with_entry
from fsqpjax.sparse.qp import kkt
from fsqpjax.sparse.qp.kkt import Factors
from fsqpjax.sparse.qp.normal_form import SparseQP

WINDOW, MAX_REFINEMENTS = 8, 30
NEARLY_EXACT = 64  # rounding errors


def holding(qp: SparseQP, rows: Array) -> "Equations":
    """The equations of the face on which these `rows` (rows,) hold.

    Bounds weigh most, which costs no accuracy, so that dependent rows leave them no rounding.
    """
    is_bound = indices(rows.size) >= qp.a.shape[0]
    return factorised(qp, rows * qp.penalty * where(is_bound, epsilon(qp.b) ** -0.5, 1.0))


def factorised(qp: SparseQP, weight: Array) -> "Equations":
    """The equations in which each row has this `weight` (rows,)."""
    return Equations(qp, weight, _factors(qp, weight))


@jax.jit
def _factors(qp: SparseQP, weight: Array) -> Factors:
    general, upper, lower = qp.parted(weight + qp.stiffness)
    # γ has no curvature of its own, and with no objective held it would make the matrix singular.
    extra = upper + lower + epsilon(weight) * (qp.gradient > 0)
    return kkt.factorise(qp.plan, qp.hessian, extra, qp.a, general, qp.base)


class Equations(NamedTuple):
    """Ĥw + Â'y = top and Âw - y / weight = bottom, factorised."""

    qp: SparseQP
    weight: Array  # (rows,) 0 for a row that is left out
    factors: Factors

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """w (n + 1,) and y (rows,)."""
        qp, m = self.qp, self.qp.a.shape[0]
        _, upper, lower = qp.parted(self.weight * bottom)
        w, general = self.condensed(top + upper - lower, bottom[:m])
        moved = qp.numbered(general, w[:-1], -w[:-1])
        return w, jnp.concatenate([general, (self.weight * (moved - bottom))[m:]])

    def condensed(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """w (n + 1,) and y (m,) of the general rows, if the bounds' right sides are 0."""
        qp, m = self.qp, bottom.size
        total = (self.weight + qp.stiffness)[:m]
        share = ratio(self.weight[:m], total)
        w, y = kkt.solve(qp.plan, self.factors, top, share * bottom)
        # The stiffness takes its share of each row's force.
        return w, share * (y - qp.stiffness[:m] * bottom)

    def exactly(
        self, top: Array, bottom: Array, y: Array, tolerance: Array, share: float = 0.0
    ) -> "Refined":
        """With the rows that have weight held as equalities, starting from the multipliers `y`.

        A residual below this `share` of w counts as none.
        """
        return _refined(self, top, bottom, y, tolerance, share)


class Refined(NamedTuple):
    w: Array  # (n + 1,)
    y: Array  # (rows,)
    error: Array  # in rounding errors


class _Refining(NamedTuple):
    """Its vectors hold w, and y of the general rows. A bound takes up any force on its variable."""

    now: Array  # (2, ·) the point and its residual
    change: Array  # (2, ·) of both, in the last step; or 0 if that showed nothing
    window: Array  # (WINDOW, 2, ·) earlier changes, of which the residual's are orthonormal
    best: tuple[Array, Array]  # (·,) a point, and (n + 1,) the force on the bounds there
    error: Array  # of the best
    steps: Array
    idle: Array  # steps since the error was last halved


@jax.jit
def _refined(
    equations: Equations, top: Array, bottom: Array, y: Array, tolerance: Array, share: float
) -> Refined:
    """The method of multipliers, accelerated by conjugate residuals."""
    qp, size, eps, zero = equations.qp, top.size, epsilon(top), jnp.int32(0)
    held, at_upper, at_lower = qp.parted(equations.weight > 0)
    at_lower, at_bound = at_lower & ~at_upper, at_upper | at_lower
    (y, y_upper, y_lower), (bottom, upper, lower) = qp.parted(y), qp.parted(bottom)
    stiffness, *of_bounds = qp.parted(qp.stiffness)
    on_bounds = where(at_upper, upper, where(at_lower, -lower, 0.0))
    y_upper, y_lower = y_upper * ~at_upper, y_lower * ~at_lower
    pull = sum(qp.parted(equations.weight)[1:]) * on_bounds
    tolerance, largest = qp.parted(tolerance)[0], jnp.max(jnp.abs(top))
    top = top - y_upper + y_lower

    def step(s: _Refining) -> _Refining:
        before, window = _accelerated(s)
        first = s.steps == 0
        move = equations.condensed(before[1, :size] + first * pull, before[1, size:])
        w = where(at_bound, on_bounds, before[0, :size] + move[0])
        y, rows = before[0, size:] + move[1], qp.a @ w
        force = top - qp.curved(w) - sum(of_bounds) * w - (y + stiffness * rows) @ qp.a
        excess, free = held * (bottom - rows), force * ~at_bound
        length = jnp.max(jnp.abs(w))
        scale = jnp.max(jnp.abs(y)) + jnp.max(jnp.abs(force - free)) + largest + length
        unbalanced = ratio(jnp.max(jnp.abs(free)), 16 * eps * scale + share * length)
        free *= unbalanced > 1  # or its rounding would keep stirring the rows that are exactly 0
        allowed = tolerance / 4 + qp.rounding(w, bottom) + share * length
        error = jnp.max(ratio(jnp.abs(excess), allowed))
        error = where(jnp.isfinite(scale), jnp.maximum(error, unbalanced), jnp.inf)
        now = jnp.stack([jnp.concatenate([w, y]), jnp.concatenate([free, excess])])
        # The move onto the bounds is made once, and is no direction to search along.
        shows = (error > NEARLY_EXACT) & ~(first & jnp.any(on_bounds != 0))
        return _Refining(
            now, where(shows, now - before, 0.0), window,
            choose((error < s.error) | first, (now[0], force), s.best), jnp.minimum(error, s.error),
            s.steps + 1, where(error < s.error / 2, 0, s.idle + 1),
        )  # fmt: skip

    def going(s: _Refining) -> Array:
        patience = where(s.error > NEARLY_EXACT, WINDOW // 2, 1)
        return (s.error > 1) & (s.idle < patience) & (s.steps < MAX_REFINEMENTS)

    point = jnp.concatenate([jnp.zeros_like(top), y])
    start = jnp.stack([point, jnp.concatenate([(top - y @ qp.a) * ~at_bound, held * bottom])])
    window, never = jnp.zeros((WINDOW, *start.shape), top.dtype), jnp.array(jnp.inf, top.dtype)
    end = lax.while_loop(
        going, step, _Refining(start, window[0], window, (point, top), never, zero, zero)
    )
    point, force = end.best
    y_upper, y_lower = where(at_upper, force, y_upper), where(at_lower, -force, y_lower)
    return Refined(point[:size], qp.numbered(point[size:], y_upper[:-1], y_lower[:-1]), end.error)


def _accelerated(s: _Refining) -> tuple[Array, Array]:
    """(2, ·) the point of least residual along the changes so far; and the window, renewed."""

    def across(pairs: Array, known: Array) -> Array:
        return pairs - (pairs[:, 1] @ known[1])[:, None, None] * known

    count = jnp.clip(s.steps - 1, 0, WINDOW)
    pairs = jnp.stack([s.now, s.change])
    now, change = lax.fori_loop(0, count, lambda i, pairs: across(pairs, entry(s.window, i)), pairs)
    overlap, square = jnp.stack([now[1], change[1]]) @ change[1]
    # What is nearly all rounding would only send the multipliers of dependent rows astray.
    last = s.now[1] - s.change[1]
    useful = square > epsilon(square) * (last @ last)
    newest = where(useful, change * lax.rsqrt(square), 0.0)
    window = with_entry(s.window, lax.rem(s.steps + (WINDOW - 1), jnp.int32(WINDOW)), newest)
    return where(useful, now - overlap / square * change, s.now), window
