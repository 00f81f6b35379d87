"""What the primal active-set methods share. They move a feasible point w = (u, γ/σ), (n + 1,)."""

import jax.numpy as jnp
from jax import Array

from fsqpjax.kernels.basis import EMPTY, Basis, add, split
from fsqpjax.kernels.numerics import epsilon, first_max, norm, where
from fsqpjax.kernels.qp import FAILED, SOLVED, ActiveSet, QPSolution, TiltedQP, unit_row


def lifted(qp: TiltedQP, u: Array, sigma: Array) -> Array:
    """The point w of `u` (n,), with the least γ that the objectives allow."""
    level = jnp.max(where(qp.objective, qp.a @ (qp.factor @ u) - qp.b, -jnp.inf))
    return jnp.append(u, level / sigma)


def longest(qp: TiltedQP, sigma: Array, w: Array, step: Array) -> tuple[Array, Array]:
    """How far `step` stays feasible, and the row that stops it."""
    origin = None if qp.lower is None else jnp.zeros_like(qp.lower)
    homogeneous = qp._replace(b=jnp.zeros_like(qp.b), lower=origin, upper=origin)
    equality = qp.extend(qp.equality, False, False)
    slack = -qp.excess(qp.factor @ w[:-1], sigma * w[-1])
    rate = homogeneous.excess(qp.factor @ step[:-1], sigma * step[-1])
    rate = where(equality, jnp.abs(rate), rate)
    blocks = rate > epsilon(w) ** 0.7 * qp.row_lengths(sigma) * norm(step)
    room = where(blocks, where(equality, 0.0, jnp.maximum(slack, 0.0)) / rate, jnp.inf)
    return jnp.min(room), first_max(-room)


def with_row(
    qp: TiltedQP, sigma: Array, basis: Basis, row: Array, met: Array
) -> tuple[Basis, Array]:
    """The basis with this `row` if it was `met` and is independent; and whether it was added."""
    unit, length = unit_row(qp, row, sigma)
    part = split(basis, unit)
    added = met & ~part.dependent
    slot = first_max(basis.rows == EMPTY)
    return add(basis, slot, part, where(added, row, EMPTY), length), added


def solution_at(qp: TiltedQP, w: Array, active: ActiveSet, steps: Array) -> QPSolution:
    sound = jnp.isfinite(jnp.sum(w) + jnp.sum(active.duals))
    status = where(sound, SOLVED, FAILED).astype(jnp.int32)
    d, gamma = qp.factor @ w[:-1], active.sigma * w[-1]
    return QPSolution(d, gamma, norm(w[:-1]), active, status, steps, jnp.int32(EMPTY))
