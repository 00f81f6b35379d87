"""Solving a sparse QP by a primal-dual active-set method, which changes many rows at once.

From a good guess it takes one or two factorisations. When it strays, an interior-point method
finds the active set, and it starts again from there to make the answer exact.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.control import blank, choose, when
from fsqpjax.kernels.numerics import (
    entry,
    epsilon,
    finite,
    first_max,
    indices,
    norm,
    ratio,
    where,
    with_entry,
)
from fsqpjax.kernels.qp import FAILED, INCONSISTENT, RUNNING, SOLVED, TiltedQP
from fsqpjax.sparse.qp.convexity import convexified
from fsqpjax.sparse.qp.face import INEXACT, Equations, factorised, holding, largest_size
from fsqpjax.sparse.qp.interior import DIGITS, FINE, NONCONVEX, Interior, interior_point
from fsqpjax.sparse.qp.kkt import Factors
from fsqpjax.sparse.qp.normal_form import SparseQP

LOW, HELD, HIGH = -1, 0, 1  # where a row's multiplier is: at a limit, or between them
MAX_SLOW_PIVOTS = 4  # that leave over two thirds of the changes; then an interior point is sooner
# The digits that each attempt adds to the penalty, as a share of them all. Too small a one leaves
# spare rows held at a vertex. Too great a one leaves dependent rows a pivot of rounding.
FIRMER = 0, 0, 0.25, 0.25, 0.7, -0.15, -0.3
FINER, SOFTER = 3, 5  # the first attempts with a finer interior point, and with a smaller penalty
FORCING = 0.03  # of a loose step: the error that it may leave in the QP's conditions
ROUGH = 1e-4  # of a loose step: the residual that it may leave in its face's equations
FEW = 8  # changes, which may grow for a while and still settle
MAX_SINGLE_PIVOTS = 32


class SparseSolution(NamedTuple):
    """It has the fields and methods of a dense `QPSolution`."""

    d: Array  # (n,)
    gamma: Array
    length: Array
    status: Array
    steps: Array  # factorisations
    sides: Array  # (rows,) the `guess` for a similar QP
    y: Array  # (rows,) multipliers of the unit rows
    ray: Array  # (rows,) if the QP is inconsistent
    face: Equations
    exact: Array  # d is the minimiser on that face, and not just an interior point near it

    @property
    def rows(self) -> Array:
        return self.sides

    def held(self, count: int, rows: Array | None = None) -> Array:
        return (self.sides if rows is None else rows)[:count] == HELD

    def releasing(self, released: Array) -> Array:
        return where(released & (self.sides == HELD), LOW, self.sides)

    def holding(self, rows: Array, row: Array) -> Array:
        return with_entry(rows, row, HELD)

    def multipliers(self, count: int) -> Array:
        return (self.y / self.face.qp.lengths)[:count]

    @property
    def condition(self) -> float:
        """It is not known how much the active rows magnify rounding."""
        return float("inf")

    def dual_ray(self, qp: TiltedQP) -> Array:
        significant = jnp.abs(self.ray) > epsilon(self.ray) ** 0.5 * jnp.max(jnp.abs(self.ray))
        return significant * self.ray / self.face.qp.lengths

    def least_change(self, qp: TiltedQP, shift: Array) -> tuple[Array, Array]:
        normal, zero = self.face.qp, jnp.zeros_like(self.y)
        w = self.face.exactly(0 * normal.unit, shift / normal.lengths, zero, zero, normal.leeway).w
        return (normal.unit * w)[:-1], jnp.sqrt(w @ w)

    def balanced(self, qp: TiltedQP, least: float) -> tuple[Array, Array]:
        normal, held = self.face.qp, self.sides == HELD
        first = where(held, self.y, limit(normal, self.sides))
        # Near a solution w vanishes, and with it this allowance.
        zero, share = 0 * first, epsilon(first) ** 0.5
        w, y, _ = self.face.exactly(-normal.gradient, zero, first, zero, share=share)
        y = jnp.clip(y, normal.low, normal.high)
        y = where(jnp.abs(y) > least * normal.sigma / w.size**0.5, y, 0.0)
        return y / normal.lengths, jnp.abs(w @ normal.curved(w)) / 2

    def tangents(self, qp: TiltedQP, rows: Array | None = None) -> "FaceTangents":
        if rows is None:
            return FaceTangents(self.face)
        # The QP may be convex only on its own face. The moves need a norm on this one.
        normal, held = self.face.qp, rows == HELD
        face = holding(normal, held)

        def made_convex() -> Equations:
            return holding(convexified(normal, held, 0 * normal.sigma)[0], held)

        return FaceTangents(when(~face.factors.definite, made_convex, face))


class FaceTangents(NamedTuple):
    """Moves along the face. Each is a pair (2, n): the step, and the gradient that it balances."""

    face: Equations

    def downhill(self, gradient: Array, start: Array | None = None) -> Array:
        qp, zero = self.face.qp, jnp.zeros_like(self.face.weight)
        force = -gradient if start is None else start[1] - gradient
        top = jnp.pad(force * qp.unit[:-1], (0, 1))
        w, y, _ = self.face.exactly(top, zero, zero, zero, qp.leeway)
        # What is left of a force across the face is rounding, and no direction.
        w *= jnp.max(jnp.abs(w)) > 64 * epsilon(w) * jnp.max(jnp.abs(top))
        return jnp.stack([w * qp.unit, qp.curved(w) / qp.unit])[:, :-1]

    def starts(self, gradient: Array, generic: Array) -> tuple[Array, Array]:
        both = jnp.stack([gradient, -generic / self.face.qp.unit[:-1]])
        downhill, generic = lax.map(self.downhill, both)
        return ratio(downhill, jnp.sqrt(self.dot(downhill, downhill))), generic

    def dot(self, first: Array, second: Array) -> Array:
        return first[0] @ second[1]

    def step(self, move: Array) -> Array:
        return move[0]


def limit(qp: SparseQP, sides: Array) -> Array:
    return where(sides == HIGH, qp.high, where(sides == LOW, qp.low, 0.0))


def admissible(qp: SparseQP, sides: Array) -> Array:
    """`sides`, with no multiplier at an infinite limit, and with an objective held."""
    sides = where(jnp.isfinite(limit(qp, sides)), sides, HELD)
    sides = where(qp.high > 0, sides, LOW)
    highest = first_max(where(qp.objective, -qp.b * qp.lengths, -jnp.inf))
    lacking = ~jnp.any(qp.objective & (sides == HELD))
    return where(lacking & (indices(sides.size) == highest), HELD, sides).astype(jnp.int32)


class _Pivoting(NamedTuple):
    w: Array
    y: Array
    sides: Array
    face: tuple[Array, Factors]  # its `Equations`, less the QP
    following: Array  # the sides to try next
    changes: Array  # between the two
    going: Array
    slow: Array  # pivots of this attempt that left most of the changes
    exact: Array  # the equations of the face were solved
    enough: Array  # for a loose step
    near: Array  # some face of this attempt called for few changes
    singly: Array  # so many pivots have changed one row each, or are about to
    steps: Array

    @property
    def solved(self) -> Array:
        return self.exact & ((self.changes == 0) | self.enough)


def _pivot(qp: SparseQP, loose: Array, convex: Array, inside: Array, s: _Pivoting) -> _Pivoting:
    """`inside` (n + 1,) is the interior point, if there is one."""
    sides, eps = admissible(qp, s.following), epsilon(qp.b)
    held = sides == HELD
    face = holding(qp, held)
    first = where(held, jnp.clip(finite(s.y), qp.low, qp.high), limit(qp, sides))
    w, y, error = face.exactly(-qp.gradient, qp.b, first, qp.tolerance, loose * ROUGH)

    excess, allowed = qp.times(w) - qp.b, qp.tolerance + 2 * qp.rounding(w, qp.b)
    # Along a chain of rows the largest multiplier is far greater than a bound's.
    slight, beyond = 64 * eps * largest_size(y), jnp.abs(y - jnp.clip(y, qp.low, qp.high))
    doubtful = jnp.any((beyond > 0) & (beyond <= slight))
    slight = when(doubtful, lambda: jnp.minimum(slight, qp.force_rounding(w, y)), slight + 0 * y)
    leaves = where(y < qp.low - slight, LOW, where(y > qp.high + slight, HIGH, HELD))
    enters = (qp.high > 0) & (-sides * excess > allowed)
    following = where(held, leaves, where(enters, HELD, sides)).astype(jnp.int32)
    changes = jnp.sum(following != sides, dtype=jnp.int32)
    wrong = where(held, beyond, enters * excess)
    enough = loose & (norm(wrong) <= FORCING * norm(w[:-1]))
    enough &= largest_size(wrong) <= FORCING * largest_size(w[:-1])

    def by_ratio_test() -> tuple[Array, Array]:
        """The first row in the way, or on a face with too many rows the first to leave."""
        leaving, entering = held & (following != sides), ~held & (following != sides)
        slack = jnp.maximum(sides * (qp.times(inside) - qp.b), 0.0) + allowed
        leaves = jnp.any(leaving) & ((error > 1) | ~jnp.any(entering))
        past = where(leaves, leaving * ratio(beyond, jnp.abs(y - first)), 0.0)
        row = first_max(where(leaves, past, entering * ratio(jnp.abs(excess), slack)))
        return where(indices(y.size) == row, following, sides), y - jnp.max(past) * (y - first)

    following, y = when((s.singly > 0) & (changes > 0), by_ratio_test, (following, y))
    slow = s.slow + (3 * changes > 2 * s.changes)
    settling = (4 * changes <= 3 * s.changes + 4 * FEW) & (slow < MAX_SLOW_PIVOTS)
    going = (changes > 0) & ~enough & where(s.singly > 0, s.singly < MAX_SINGLE_PIVOTS, settling)
    going &= jnp.isfinite(error) & (face.factors.definite | convex)
    return _Pivoting(
        w, y, sides, face[1:], following, changes, going, slow, error < INEXACT, enough,
        s.near | (changes <= 2 * FEW), s.singly + (s.singly > 0), s.steps + 1,
    )  # fmt: skip


def solve_sparse_qp(
    qp: SparseQP, guess: Array, y: Array, ceiling: Array, loose: Array, convex: Array
) -> SparseSolution:
    """From the sides `guess` and the multipliers `y`; the rest are as for `interior_point`."""
    # No step removes what cancels among dependent rows, and so great a part would pass for noise.
    y *= largest_size(y) < epsilon(y) ** -0.25 * qp.sigma
    options = ceiling, loose, convex
    inside, face = blank(interior_point, qp, *options, loose), blank(factorised, qp, qp.b)[1:]
    most, no, zero = jnp.int32(2 * guess.size), jnp.bool_(False), jnp.int32(0)

    def sides_of(at_limit: Array) -> Array:
        return where(at_limit[0], LOW, where(at_limit[1], HIGH, HELD)).astype(jnp.int32)

    def is_bent(s: _Pivoting, inside: Interior) -> Array:
        return ~convex & (~s.face[1].definite | (inside.status == NONCONVEX))

    def attempt(carry: tuple) -> tuple:
        count, s, inside = carry
        # A face that called for no change is the right one, and only its equations were not met.
        right = (count > 1) & (s.changes == 0) & (inside.status == SOLVED)
        count = where(right, jnp.maximum(count, SOFTER), count)
        rise = epsilon(y) ** -entry(jnp.array(FIRMER, y.dtype), count)
        firmer = replace(qp, penalty=rise * qp.penalty)
        last = inside._replace(steps=zero)
        fine = (count >= FINER) & (count < SOFTER)
        found = when((count > 0) & ~right, lambda: interior_point(firmer, *options, fine), last)
        going = (count == 0) | (found.status == SOLVED)
        inside = choose(going | (inside.status != SOLVED), found, inside)
        start = s._replace(
            following=where(count > 0, sides_of(inside.at_limit), guess),
            y=where(count > 0, inside.y, y), changes=most, going=going, slow=zero, exact=no,
            near=no, singly=zero, steps=s.steps + found.steps,
        )  # fmt: skip

        def pivot(s: _Pivoting) -> _Pivoting:
            s = _pivot(firmer, loose, convex, inside.w, s)
            # At a vertex with next to no curvature, changes of several rows throw it far off.
            again = ~s.going & ~s.solved & s.near & (s.singly == 0) & (count > 0) & ~loose
            again &= (s.changes > 0) & ~is_bent(s, inside)
            following, y = choose(again, (start.following, start.y), (s.following, s.y))
            return s._replace(
                following=following, y=y, going=s.going | again, singly=s.singly + again
            )

        return count + 1, lax.while_loop(lambda s: s.going, pivot, start), inside

    def unfinished(carry: tuple) -> Array:
        count, s, inside = carry
        hopeful = (inside.status == SOLVED) | (
            (inside.status != INCONSISTENT) & jnp.all(ceiling == jnp.inf)
        )
        coarse = ~loose & (count < SOFTER) & (epsilon(y) ** DIGITS > FINE)
        inexact = (count < len(FIRMER)) & (~s.exact | coarse) & hopeful
        return ~s.solved & ((count < 2) | inexact) & ~((count > 0) & is_bent(s, inside))

    first = _Pivoting(inside.w, y, guess, face, guess, most, no, zero, no, no, no, zero, zero)
    _, s, inside = lax.while_loop(unfinished, attempt, (zero, first, inside))

    # Should pivoting fail again, the interior point is still a good step.
    w = where(s.solved, s.w, inside.w)
    sides = where(s.solved, s.sides, admissible(qp, sides_of(inside.at_limit)))
    rows = qp.times(w)
    y = where(s.solved, s.y, inside.y) + qp.stiffness * rows
    y = where(sides == HELD, jnp.clip(y, qp.low, qp.high), limit(qp, sides))
    status = where(s.solved, SOLVED, where(inside.status == RUNNING, FAILED, inside.status))
    z, curvature = qp.unit * w, w @ qp.curved(w)
    # On a face that is convex, a step that curves down need not descend.
    status = where(is_bent(s, inside) | (~convex & (curvature < 0)), NONCONVEX, status)
    return SparseSolution(
        z[:-1], z[-1], jnp.sign(curvature) * jnp.sqrt(jnp.abs(curvature)), status,
        s.steps, sides, y, inside.ray, Equations(qp, *s.face), s.exact & (s.changes == 0),
    )  # fmt: skip
