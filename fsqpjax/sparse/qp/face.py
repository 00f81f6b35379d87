"""The equations of one face of a sparse QP: their factors, and their exact solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.numerics import epsilon, indices, ratio, with_entry
from fsqpjax.sparse.qp import condensed
from fsqpjax.sparse.qp.condensed import Factors
from fsqpjax.sparse.qp.normal_form import SparseQP

WINDOW, MAX_REFINEMENTS = 8, 30
NEARLY_EXACT = 64  # rounding errors


def holding(qp: SparseQP, rows: Array) -> "Equations":
    """The equations of the face on which these `rows` (rows,) hold.

    Bounds weigh most, which costs no accuracy, so that dependent rows leave them no rounding.
    """
    is_bound = indices(rows.size) >= qp.a.shape[0]
    return factorised(qp, rows * qp.penalty * jnp.where(is_bound, epsilon(qp.b) ** -0.5, 1.0))


def factorised(qp: SparseQP, weight: Array) -> "Equations":
    """The equations in which each row has this `weight` (rows,)."""
    return Equations(qp, weight, _factors(qp, weight))


@jax.jit
def _factors(qp: SparseQP, weight: Array) -> Factors:
    general, upper, lower = qp.parted(weight + qp.stiffness)
    # γ has no curvature of its own, and with no objective held it would make the matrix singular.
    extra = upper + lower + epsilon(weight) * (qp.gradient > 0)
    return condensed.factorise(qp.plan, qp.hessian, extra, qp.a, general)


class Equations(NamedTuple):
    """Ĥw + Â'y = top and Âw - y / weight = bottom, factorised."""

    qp: SparseQP
    weight: Array  # (rows,) 0 for a row that is left out
    factors: Factors

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """w (n + 1,) and y (rows,)."""
        qp, total = self.qp, self.weight + self.qp.stiffness
        share = ratio(self.weight, total)
        _, upper, lower = qp.parted(self.weight * bottom)
        m = qp.a.shape[0]
        w, y = condensed.solve(
            qp.plan, self.factors, qp.a, total[:m], top + upper - lower, (share * bottom)[:m]
        )
        # The stiffness takes its share of each row's force.
        general = share[:m] * (y - (qp.stiffness * bottom)[:m])
        moved = qp.numbered(general, w[:-1], -w[:-1])
        return w, jnp.concatenate([general, (self.weight * (moved - bottom))[m:]])

    def exactly(self, top: Array, bottom: Array, y: Array, tolerance: Array) -> "Refined":
        """With the rows that have weight held as equalities, starting from the multipliers `y`."""
        return _refined(self, top, bottom, y, tolerance)


class Refined(NamedTuple):
    w: Array  # (n + 1,)
    y: Array  # (rows,)
    error: Array  # in rounding errors


class _Refining(NamedTuple):
    point: Array  # (w, y)
    residual: Array
    best: Array
    error: Array  # of the best
    moves: Array  # (WINDOW, ·) earlier changes of the point
    changes: Array  # (WINDOW, ·) and of the residual, which are orthonormal
    steps: Array
    idle: Array  # steps since the error was last halved


@jax.jit
def _refined(
    equations: Equations, top: Array, bottom: Array, y: Array, tolerance: Array
) -> Refined:
    """The method of multipliers, accelerated by conjugate residuals."""
    qp, held, size, eps = equations.qp, equations.weight > 0, top.size, epsilon(top)
    m, (_, at_upper, at_lower) = qp.a.shape[0], qp.parted(held)

    def step(s: _Refining) -> _Refining:
        w, y = equations.solve(s.residual[:size], s.residual[size:])
        move = jnp.concatenate([w, y * (indices(y.size) < m)])
        w, y = jnp.split(s.point + move, [size])
        w = qp.on_bounds(w, held, bottom)
        rows = qp.times(w)
        force = top - qp.curved(w) - qp.combined(y + qp.stiffness * rows)
        excess = held * (bottom - rows)
        # A bound takes up all the force on its variable.
        upper, lower = at_upper * force, (at_lower & ~at_upper) * force
        y += qp.numbered(jnp.zeros(m, y.dtype), upper[:-1], -lower[:-1])
        force, point = force * ~(at_upper | at_lower), jnp.concatenate([w, y])
        move = point - s.point
        scale = jnp.max(jnp.abs(y)) + jnp.max(jnp.abs(top)) + jnp.max(jnp.abs(w))
        unbalanced = ratio(jnp.max(jnp.abs(force)), 16 * eps * scale)
        force *= unbalanced > 1  # or its rounding would keep stirring the rows that are exactly 0
        error = jnp.max(ratio(jnp.abs(excess), tolerance / 4 + qp.rounding(w, bottom)))
        error = jnp.maximum(error, unbalanced)
        error = jnp.where(jnp.isfinite(scale), error, jnp.inf)
        residual = jnp.concatenate([force, excess])
        best = jnp.where((error < s.error) | (s.steps == 0), point, s.best)

        overlap = s.changes @ (s.residual - residual)
        change, direction = s.residual - residual - overlap @ s.changes, move - overlap @ s.moves
        length = jnp.sqrt(change @ change)
        # What is nearly all rounding would only send the multipliers of dependent rows astray.
        useful = (length > eps**0.5 * jnp.sqrt(s.residual @ s.residual)) & (error > NEARLY_EXACT)
        change, direction = (jnp.where(useful, v / length, 0.0) for v in (change, direction))
        moves, changes = (
            with_entry(old, s.steps % WINDOW, new)
            for old, new in ((s.moves, direction), (s.changes, change))
        )
        shares = useful * (changes @ residual)
        return _Refining(
            point + shares @ moves, residual - shares @ changes, best,
            jnp.minimum(error, s.error), moves, changes, s.steps + 1,
            jnp.where(error < s.error / 2, 0, s.idle + 1),
        )  # fmt: skip

    def going(s: _Refining) -> Array:
        patience = jnp.where(s.error > NEARLY_EXACT, WINDOW // 2, 1)
        return (s.error > 1) & (s.idle < patience) & (s.steps < MAX_REFINEMENTS)

    point, zero = jnp.concatenate([jnp.zeros_like(top), y]), jnp.int32(0)
    residual = jnp.concatenate([top - qp.combined(y), held * bottom])
    blank = jnp.zeros((WINDOW, point.size), top.dtype)
    first = _Refining(
        point, residual, point, jnp.array(jnp.inf, top.dtype), blank, blank, zero, zero
    )
    end = lax.while_loop(going, step, first)
    return Refined(end.best[:size], end.best[size:], end.error)
