"""A sparse QP in normal form, and the equations of one of its faces.

    minimise  w'Ĥw/2 + σ·w[-1] + Σ max(low·rᵢ, high·rᵢ),   where r = Âw - b

Each row has unit length, and its multiplier lies between `low` and `high`: 0 and ∞ for an
inequality, ±∞ for an equality, and finite for an elastic row. Rows are numbered as in `TiltedQP`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.kernels import condensed
from fsqpjax.kernels.condensed import Factors, Hessian, Ordering
from fsqpjax.kernels.numerics import epsilon, first_max, indices, ratio, with_entry
from fsqpjax.kernels.qp import TiltedQP
from fsqpjax.kernels.sparse import Sparse, as_places, picked, scaled, squared

WINDOW, MAX_REFINEMENTS = 8, 30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseQP:
    hessian: Hessian
    stiffness: Array  # (rows,) Ĥ also has these multiples of âᵢâᵢ'
    a: Sparse  # (m, n + 1); the bounds are not in it
    b: Array  # (rows,) 0 where a row is off
    low: Array  # (rows,) both 0 where a row is off
    high: Array  # (rows,)
    tolerance: Array  # (rows,)
    objective: Array  # (rows,) bool
    sigma: Array
    unit: Array  # (n + 1,) (d, γ) = unit·w
    lengths: Array  # (rows,) that the rows were divided by
    penalty: Array  # ρ, the weight that holds a row
    plan: Ordering = field(metadata={"static": True})

    @staticmethod
    def of(qp: TiltedQP, plan: Ordering, hessian: Hessian, unit: Array, price: Array) -> "SparseQP":
        """With d in this `unit` (n,), and a `price` (m,) on violating each row, which may be ∞."""
        slopes = jnp.sqrt(squared(qp.a) @ (unit * unit))
        highest = first_max(jnp.where(qp.objective, -qp.b, -jnp.inf))
        sigma = jnp.maximum(slopes[highest], 1e-5 * jnp.max(qp.objective * slopes))
        sigma = jnp.where(sigma > 0, sigma, 1.0)
        lengths = qp.extend(jnp.hypot(slopes, sigma * qp.e), unit, unit)
        lengths, units = jnp.where(lengths > 0, lengths, 1.0), jnp.append(unit, sigma)
        a = Sparse(jnp.append(qp.a.entries, -picked(qp.e, as_places(plan.tilted))), plan.rows)

        fixed = False if qp.lower is None else qp.lower == qp.upper
        on = jnp.isfinite(qp.rhs) & ~qp.extend(jnp.zeros_like(qp.objective), False, fixed)
        alone = qp.objective & (jnp.sum(qp.objective) == 1)
        high = jnp.where(on, qp.extend(price, jnp.inf, jnp.inf) * lengths, 0.0)
        normal = Hessian(
            scaled(hessian.matrix, unit, unit), hessian.diagonal * unit**2, hessian.plus * unit,
            hessian.minus * unit,
        )  # fmt: skip
        return SparseQP(
            normal, jnp.zeros_like(lengths), scaled(a, 1 / lengths[: qp.b.size], units),
            jnp.where(on, qp.rhs / lengths, 0.0),
            jnp.where(qp.extend(qp.equality | alone, fixed, False), -high, 0.0), high,
            qp.extend(qp.tolerance, 0.0, 0.0) / lengths, qp.extend(qp.objective, False, False),
            sigma, units, lengths, _penalty(unit), plan,
        )  # fmt: skip

    @property
    def gradient(self) -> Array:
        return self.sigma * (indices(self.unit.size) == self.unit.size - 1)

    @property
    def is_equality(self) -> Array:
        return self.low == -jnp.inf

    def numbered(self, general: Array, upper: Array, lower: Array) -> Array:
        return general if general.size == self.b.size else jnp.concatenate([general, upper, lower])

    def parted(self, rows: Array) -> tuple[Array, Array, Array]:
        """Those of the general rows (m,), and of the upper and the lower bounds (n + 1,)."""
        m, size = self.a.shape
        sides = jnp.split(rows[m:], 2) if rows.size > m else [jnp.zeros(size - 1, rows.dtype)] * 2
        return rows[:m], jnp.pad(sides[0], (0, 1)), jnp.pad(sides[1], (0, 1))

    def times(self, w: Array) -> Array:
        """Âw"""
        return self.numbered(self.a @ w, w[:-1], -w[:-1])

    def combined(self, y: Array) -> Array:
        """Â'y"""
        general, upper, lower = self.parted(y)
        return general @ self.a + upper - lower

    def on_bounds(self, w: Array, held: Array, b: Array) -> Array:
        """`w`, exactly on the bounds among the `held` rows, whose right sides are in `b`."""
        (_, at_upper, at_lower), (_, upper, lower) = self.parted(held), self.parted(b)
        return jnp.where(at_upper, upper, jnp.where(at_lower, -lower, w))

    def curved(self, w: Array) -> Array:
        """Ĥw, without the stiffness."""
        return jnp.pad(self.hessian.times(w[:-1]), (0, 1))

    def rounding(self, w: Array, b: Array) -> Array:
        """(rows,) the error to expect in Âw - b."""
        eps, size = epsilon(w), jnp.abs(w)
        terms = self.numbered(abs(self.a) @ size, size[:-1], size[:-1]) + jnp.abs(b)
        return 4 * eps * (terms + eps**0.5 * (jnp.max(size) + eps**0.25 * self.sigma))

    def holding(self, rows: Array) -> "Equations":
        """The equations of the face on which these `rows` (rows,) hold.

        Bounds weigh most, which costs no accuracy, so that dependent rows leave them no rounding.
        """
        is_bound = indices(rows.size) >= self.a.shape[0]
        return self.factorised(
            rows * self.penalty * jnp.where(is_bound, epsilon(self.b) ** -0.5, 1.0)
        )

    def factorised(self, weight: Array) -> "Equations":
        """The equations in which each row has this `weight` (rows,)."""
        return Equations(self, weight, _factorised(self, weight))


def _penalty(unit: Array) -> Array:
    """It must outweigh the least singular value of Â, which falls with the size, while its rounding
    must not hide the curvature along the rows.
    """
    in_float64 = np.clip(1e5 * unit.size**1.2, 1e6, 1e11)
    return jnp.array(in_float64 ** (np.log(epsilon(unit)) / np.log(2.0**-52)), unit.dtype)


@jax.jit
def _factorised(qp: SparseQP, weight: Array) -> Factors:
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
    _, at_upper, at_lower = qp.parted(held)

    def step(s: _Refining) -> _Refining:
        w, y = equations.solve(s.residual[:size], s.residual[size:])
        move = jnp.concatenate([w, y * (indices(y.size) < qp.a.shape[0])])
        w, y = jnp.split(s.point + move, [size])
        w = qp.on_bounds(w, held, bottom)
        rows = qp.times(w)
        force, excess = (
            top - qp.curved(w) - qp.combined(y + qp.stiffness * rows),
            held * (bottom - rows),
        )
        # A bound takes up all the force on its variable.
        y += qp.numbered(
            0 * y[: qp.a.shape[0]], (at_upper * force)[:-1], -((at_lower & ~at_upper) * force)[:-1]
        )
        force, move = force * ~(at_upper | at_lower), jnp.concatenate([w, y]) - s.point
        scale = jnp.max(jnp.abs(y)) + jnp.max(jnp.abs(top)) + jnp.max(jnp.abs(w))
        unbalanced = ratio(jnp.max(jnp.abs(force)), 16 * eps * scale)
        force *= unbalanced > 1  # or its rounding would keep stirring the rows that are exactly 0
        error = jnp.max(ratio(jnp.abs(excess), tolerance / 4 + qp.rounding(w, bottom)))
        error = jnp.maximum(error, unbalanced)
        error, residual = (
            jnp.where(jnp.isfinite(scale), error, jnp.inf),
            jnp.concatenate([force, excess]),
        )
        best = jnp.where((error < s.error) | (s.steps == 0), jnp.concatenate([w, y]), s.best)

        overlap = s.changes @ (s.residual - residual)
        change, direction = s.residual - residual - overlap @ s.changes, move - overlap @ s.moves
        length = jnp.sqrt(change @ change)
        # What is nearly all rounding would only send the multipliers of dependent rows astray.
        useful = (length > eps**0.5 * jnp.sqrt(s.residual @ s.residual)) & (error > 64)
        change, direction = (jnp.where(useful, v / length, 0.0) for v in (change, direction))
        moves, changes = (
            with_entry(old, s.steps % WINDOW, new)
            for old, new in ((s.moves, direction), (s.changes, change))
        )
        shares = useful * (changes @ residual)
        return _Refining(
            jnp.concatenate([w, y]) + shares @ moves, residual - shares @ changes, best,
            jnp.minimum(error, s.error), moves, changes, s.steps + 1,
            jnp.where(error < s.error / 2, 0, s.idle + 1),
        )  # fmt: skip

    def going(s: _Refining) -> Array:
        patience = jnp.where(s.error > 64, WINDOW // 2, 1)
        return (s.error > 1) & (s.idle < patience) & (s.steps < MAX_REFINEMENTS)

    point, zero = jnp.concatenate([jnp.zeros_like(top), y]), jnp.int32(0)
    residual = jnp.concatenate([top - qp.combined(y), held * bottom])
    blank = jnp.zeros((WINDOW, point.size), top.dtype)
    first = _Refining(
        point, residual, point, jnp.array(jnp.inf, top.dtype), blank, blank, zero, zero
    )
    end = lax.while_loop(going, step, first)
    return Refined(end.best[:size], end.best[size:], end.error)
