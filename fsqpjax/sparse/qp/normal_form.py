"""A sparse QP in normal form.

    minimise  w'Ĥw/2 + σ·w[-1] + Σ max(low·rᵢ, high·rᵢ),   where r = Âw - b

Each row has unit length, and its multiplier lies between `low` and `high`: 0 and ∞ for an
inequality, ±∞ for an equality, and finite for an elastic row. Rows are numbered as in `TiltedQP`.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fsqpjax.kernels.matrix import Sparse, as_places, diagonal_of, picked, scaled, squared
from fsqpjax.kernels.numerics import epsilon, first_max, indices, where
from fsqpjax.kernels.qp import TiltedQP
from fsqpjax.sparse.qp.kkt import HessianTerms, Ordering, of_equalities

FIRMNESS = 0.85  # of the digits, in the penalty; the rest keep a dependent row's pivot from 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseQP:
    hessian: HessianTerms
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
    base: Array | None  # the part of the KKT matrix that every face has
    plan: Ordering = field(metadata={"static": True})
    leeway: Any = 0.0  # the share of its length by which a move on a face may leave the rows

    @staticmethod
    def of(
        qp: TiltedQP, plan: Ordering, hessian: HessianTerms, unit: Array, price: Array
    ) -> "SparseQP":
        """With d in this `unit` (n,), and a `price` (m,) on violating each row, which may be ∞."""
        slopes = jnp.sqrt(squared(qp.a) @ (unit * unit))
        highest = first_max(where(qp.objective, -qp.b, -jnp.inf))
        sigma = jnp.maximum(slopes[highest], 1e-5 * jnp.max(qp.objective * slopes))
        sigma = where(sigma > 0, sigma, 1.0)
        lengths = qp.extend(jnp.hypot(slopes, sigma * qp.e), unit, unit)
        lengths, units = where(lengths > 0, lengths, 1.0), jnp.append(unit, sigma)
        a = Sparse(jnp.append(qp.a.entries, -picked(qp.e, as_places(plan.tilted))), plan.rows)

        fixed = False if qp.lower is None else qp.lower == qp.upper
        on = jnp.isfinite(qp.rhs) & ~qp.extend(jnp.zeros_like(qp.objective), False, fixed)
        alone = qp.objective & (jnp.sum(qp.objective) == 1)
        high = where(on, qp.extend(price, jnp.inf, jnp.inf) * lengths, 0.0)
        normal = HessianTerms(
            scaled(hessian.matrix, unit, unit), hessian.diagonal * unit**2, hessian.plus * unit,
            hessian.minus * unit,
        )  # fmt: skip
        if plan.is_bare:
            own = jnp.abs(diagonal_of(normal.matrix) + normal.diagonal)
            normal = normal._replace(
                diagonal=normal.diagonal + jnp.maximum(epsilon(own) ** 0.5 - own, 0)
            )
        a = scaled(a, 1 / lengths[: qp.b.size], units)
        return SparseQP(
            normal, jnp.zeros_like(lengths), a, where(on, qp.rhs / lengths, 0.0),
            where(qp.extend(qp.equality | alone, fixed, False), -high, 0.0), high,
            qp.extend(qp.tolerance, 0.0, 0.0) / lengths, qp.extend(qp.objective, False, False),
            sigma, units, lengths, jnp.array(epsilon(unit) ** -FIRMNESS, unit.dtype),
            of_equalities(plan, a), plan,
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

    def curved(self, w: Array) -> Array:
        """Ĥw, without the stiffness."""
        return jnp.pad(self.hessian.times(w[:-1]), (0, 1))

    def force_rounding(self, w: Array, y: Array) -> Array:
        """(rows,) the error to expect in each multiplier, from the forces on its own variables."""
        general, upper, lower = self.parted(jnp.abs(y))
        forces = general @ abs(self.a) + upper + lower + jnp.max(jnp.abs(w))
        return 64 * epsilon(w) * self.numbered(abs(self.a) @ forces, forces[:-1], forces[:-1])

    def rounding(self, w: Array, b: Array) -> Array:
        """The error to expect in Âw - b, where `b` is of the general rows (m,) or all (rows,)."""
        eps, size = epsilon(w), jnp.abs(w)
        terms = abs(self.a) @ size
        terms = terms if b.size == terms.size else self.numbered(terms, size[:-1], size[:-1])
        return 4 * eps * (terms + jnp.abs(b) + eps**0.5 * (jnp.max(size) + eps**0.25 * self.sigma))
