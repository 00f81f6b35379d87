"""A local minimiser of a QP in a box, whose Hessian may be indefinite.

A primal active-set method, with conjugate gradients along the active rows. As in Steihaug's method,
a direction of negative curvature is followed until a row or the box stops it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.basis import Basis, drop, split
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import (
    entry,
    epsilon,
    first_max,
    full_precision,
    indices,
    norm,
    take,
    where,
)
from fsqpjax.kernels.primal import lifted, longest, solution_at, with_row
from fsqpjax.kernels.qp import ActiveSet, QPSolution, TiltedQP, refined


class _Descent(NamedTuple):
    basis: Basis
    w: Array  # (n + 1,)
    p: Array  # (n + 1,) the last conjugate direction, or 0 on a new active set
    square: Array  # of the projected gradient that it came from
    changes: Array
    steps: Array
    running: Array


@full_precision
def descend(
    qp: TiltedQP, times: Callable[[Array], Array], first: Array, active: ActiveSet, pinned: Array
) -> QPSolution:
    """Lower d'Hd/2 + γ from the feasible d = `qp.factor @ first`, which is on the `active` rows.

    `times` multiplies (n,) by H, and `qp.factor` only preconditions it. The slots that are `pinned`
    (n + 1,) keep their rows, whatever the signs of their multipliers.
    """
    sigma, k, eps = active.sigma, pinned.size, epsilon(first)
    equality = qp.extend(qp.equality, False, False)

    def product(w: Array) -> Array:
        return jnp.append(times(qp.factor @ w[:-1]) @ qp.factor, 0.0)

    def gradient(w: Array) -> Array:
        return product(w) + sigma * (indices(k) == k - 1)

    def multipliers(basis: Basis, slope: Array) -> tuple[Array, Array]:
        """And which slots hold inequalities."""
        return -(basis.q @ slope) @ basis.t, (basis.rows >= 0) & ~take(equality, basis.rows)

    def advance(s: _Descent) -> _Descent:
        slope = gradient(s.w)
        residual = split(s.basis, -slope).remainder
        least = eps ** (1 / 3) * norm(s.w[:-1]) + 8 * eps * sigma
        square = residual @ residual

        def leave_row() -> _Descent:
            duals, signed = multipliers(s.basis, slope)
            pull = where(signed & ~pinned, -duals, 0.0)
            slot = first_max(pull)
            leaves = entry(pull, slot) > least
            basis = choose(leaves, drop(s.basis, slot), s.basis)
            return s._replace(basis=basis, p=0 * s.p, changes=s.changes + leaves, running=leaves)

        def move() -> _Descent:
            p = residual + square / s.square * s.p
            curvature = p @ product(p)
            best = where(curvature > 0, (residual @ p) / curvature, jnp.inf)
            room, row = longest(qp, sigma, s.w, p)
            basis, added = with_row(qp, sigma, s.basis, row, room < best)
            w = s.w + jnp.minimum(room, best) * p
            running = added | (best <= room)
            return _Descent(basis, w, p * ~added, square, s.changes + added, s.steps, running)

        return lax.cond(square > least**2, move, leave_row)._replace(steps=s.steps + 1)

    w, zero = lifted(qp, first, sigma), jnp.int32(0)
    start = _Descent(active.basis, w, 0 * w, jnp.ones_like(sigma), zero, zero, jnp.bool_(True))
    end = lax.while_loop(lambda s: s.running & (s.steps < 20 + 10 * k), advance, start)

    duals, signed = multipliers(end.basis, gradient(end.w))
    active = ActiveSet(end.basis, where(signed, jnp.maximum(duals, 0.0), duals), sigma)
    found = solution_at(qp, end.w, active, end.changes)
    return found._replace(d=refined(qp, active, found.d, found.gamma))
