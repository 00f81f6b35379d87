"""The equations of one face of a sparse QP: their factors, and their exact solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.numerics import entry, epsilon, indices, ratio, where, with_entry
from fsqpjax.sparse.qp import kkt
from fsqpjax.sparse.qp.kkt import Factors
from fsqpjax.sparse.qp.normal_form import SparseQP

WINDOW, MAX_REFINEMENTS = 8, 30
NEARLY_EXACT, INEXACT = 64, 1e4  # rounding errors; beyond the second, there is no solution
FAST = 1e-2  # of the error, left by a step that needs no help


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
        w, general = self.general(top + upper - lower, bottom[:m])
        moved = qp.numbered(general, w[:-1], -w[:-1])
        return w, jnp.concatenate([general, (self.weight * (moved - bottom))[m:]])

    def general(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """w (n + 1,) and y (m,) of the general rows, if the bounds' right sides are 0."""
        qp, m = self.qp, bottom.size
        total = (self.weight + qp.stiffness)[:m]
        share = ratio(self.weight[:m], total)
        w, y = kkt.solve(qp.plan, self.factors, top, share * bottom)
        # The stiffness takes its share of each row's force.
        return w, share * (y - qp.stiffness[:m] * bottom)

    def exactly(
        self, top: Array, bottom: Array, y: Array, tolerance: Array, share: Any = 0.0
    ) -> "Refined":
        """With the rows that have weight held as equalities, starting from the multipliers `y`.

        A residual below this `share` of w counts as none.
        """
        return _refined(self, top, bottom, y, tolerance, jnp.asarray(share, top.dtype))


class Refined(NamedTuple):
    w: Array  # (n + 1,)
    y: Array  # (rows,)
    error: Array  # in rounding errors


class _Refining(NamedTuple):
    """Its vectors hold w, and y of the general rows. A bound takes up any force on its variable."""

    point: Array
    residual: Array
    window: Array  # (WINDOW, 2, ·) earlier changes of both; the residual's are orthonormal
    kept: Array  # how many there have been
    best: tuple[Array, Array]  # a point, and (n + 1,) the force on the bounds there
    error: Array  # of the best
    steps: Array
    idle: Array  # steps since the error was last halved


@jax.jit
def _refined(
    equations: Equations, top: Array, bottom: Array, y: Array, tolerance: Array, share: Array
) -> Refined:
    """The method of multipliers, accelerated by conjugate residuals if it is slow."""
    qp, size, eps, zero = equations.qp, top.size, epsilon(top), jnp.int32(0)
    held, at_upper, at_lower = qp.parted(equations.weight > 0)
    at_lower, at_bound = at_lower & ~at_upper, at_upper | at_lower
    (y, y_upper, y_lower), (bottom, upper, lower) = qp.parted(y), qp.parted(bottom)
    stiffness, *of_bounds = qp.parted(qp.stiffness)
    on_bounds = where(at_upper, upper, where(at_lower, -lower, 0.0))
    y_upper, y_lower, stiff = y_upper * ~at_upper, y_lower * ~at_lower, sum(of_bounds)
    pull = sum(qp.parted(equations.weight)[1:]) * on_bounds
    tolerance, largest = qp.parted(tolerance)[0], largest_size(top)
    top = top - y_upper + y_lower

    def step(s: _Refining) -> _Refining:
        first = s.steps == 0
        move = equations.general(s.residual[:size] + first * pull, s.residual[size:])
        w = where(at_bound, on_bounds, s.point[:size] + move[0])
        y, rows = s.point[size:] + move[1], qp.a @ w
        force = top - qp.curved(w) - stiff * w - (y + stiffness * rows) @ qp.a
        excess, free, length = held * (bottom - rows), force * ~at_bound, largest_size(w)
        scale = largest_size(y) + largest_size(force - free) + largest + length
        unbalanced = ratio(largest_size(free), 16 * eps * scale + share * length)
        free *= unbalanced > 1  # or its rounding would keep stirring the rows that are exactly 0
        allowed = tolerance / 4 + share * length
        error = lax.cond(
            jnp.all(jnp.abs(excess) <= allowed) | (unbalanced > INEXACT),
            lambda: 0 * length,
            lambda: largest_size(ratio(excess, allowed + qp.rounding(w, bottom))),
        )
        error = where(jnp.isfinite(scale), jnp.maximum(error, unbalanced), jnp.inf)
        now = jnp.concatenate([w, y]), jnp.concatenate([free, excess])
        best = lax.cond((error < s.error) | first, lambda: (now[0], force), lambda: s.best)
        slow = (error > NEARLY_EXACT) & (error > FAST * s.error) & ~first
        moved = lax.cond(slow, lambda: _accelerated(s, *now), lambda: (*now, s.window, s.kept))
        idle = where(error < s.error / 2, 0, s.idle + 1)
        return _Refining._make((*moved, best, jnp.minimum(error, s.error), s.steps + 1, idle))

    def going(s: _Refining) -> Array:
        patience = where(s.error > NEARLY_EXACT, WINDOW // 2, 1)
        return (s.error > 1) & (s.idle < patience) & (s.steps < MAX_REFINEMENTS)

    point = jnp.concatenate([jnp.zeros_like(top), y])
    force = lax.cond(jnp.any(y != 0), lambda: top - y @ qp.a, lambda: top)
    residual = jnp.concatenate([force * ~at_bound, held * bottom])
    error = where(jnp.any(residual != 0) | jnp.any(on_bounds != 0), jnp.inf, 0 * largest)
    window = jnp.zeros((WINDOW, 2, point.size), top.dtype)
    start = _Refining(point, residual, window, zero, (point, force), error, zero, zero)
    end = lax.while_loop(going, step, start)
    point, force = end.best
    y_upper, y_lower = where(at_upper, force, y_upper), where(at_lower, -force, y_lower)
    return Refined(point[:size], qp.numbered(point[size:], y_upper[:-1], y_lower[:-1]), end.error)


def largest_size(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector))


def _accelerated(s: _Refining, point: Array, residual: Array) -> tuple[Array, ...]:
    """The point of least residual along the changes so far; and the window, with its count."""

    def across(pairs: Array, known: Array) -> Array:
        return pairs - (pairs[:, 1] @ known[1])[:, None, None] * known

    new = jnp.stack([point, residual])
    pairs = jnp.stack([new, new - jnp.stack([s.point, s.residual])])
    count = jnp.minimum(s.kept, WINDOW)
    now, change = lax.fori_loop(0, count, lambda i, pairs: across(pairs, entry(s.window, i)), pairs)
    overlap, square = jnp.stack([now[1], change[1]]) @ change[1]
    # What is nearly all rounding would only send the multipliers of dependent rows astray.
    useful = square > epsilon(square) * (s.residual @ s.residual)
    newest = where(useful, change * lax.rsqrt(square), 0.0)
    window = with_entry(s.window, lax.rem(s.kept, jnp.int32(WINDOW)), newest)
    return *where(useful, now - overlap / square * change, new), window, s.kept + 1
