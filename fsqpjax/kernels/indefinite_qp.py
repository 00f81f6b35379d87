"""IDQP: a primal active-set method for a QP whose Hessian may be indefinite.

It does not solve the QP. From a feasible point it adds rows until it meets a stationary point, and
then takes one step off the rows whose multipliers are negative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.basis import Basis
from fsqpjax.kernels.cholesky import first_definite, inverse_cholesky, rising_shift
from fsqpjax.kernels.numerics import full_precision, norm, ratio, take, where
from fsqpjax.kernels.primal import lifted, longest, solution_at, with_row
from fsqpjax.kernels.qp import ActiveSet, QPSolution, TiltedQP, start

LONGEST_DESCENT = 2.0  # in the variables u


class IndefiniteStep(NamedTuple):
    solved: QPSolution  # its multipliers are those of the stationary point, less negative ones
    stationary: Array  # (n,) the first stationary point
    shift: Array  # the multiple of the identity that was added to the Hessian
    gain: Array  # (p̃ - p₀)'H(p̃ - p₀) - 2γ·g'd, for the penalty rule


@full_precision
def solve_indefinite_qp(
    qp: TiltedQP, hessian: Array, first: Array, rows: Array, least_shift: Array
) -> IndefiniteStep:
    """Lower u'Hu/2 + γ from the feasible point u = `first` (n,), where the `rows` (k,) are active.

    Here `qp.factor` only scales the variables, as d = factor·u. The `hessian` (n, n) is changed
    only if its curvature on the null space of those rows is below `least_shift`.
    """
    basis, _, sigma = start(qp, rows)
    width = first.size + 1
    size = jnp.max(jnp.abs(hessian)) + least_shift
    identity = jnp.eye(width, dtype=first.dtype)
    padded, on_u = jnp.pad(hessian, (0, 1)), jnp.pad(identity[1:, 1:], (0, 1))
    equality = qp.extend(qp.equality, False, False)

    def null_projector(basis: Basis) -> Array:
        return identity - basis.q.T @ basis.q

    def reduced(along: Array, shift: Array) -> Array:
        return along @ (padded + shift * on_u) @ along + (size + shift) * (identity - along)

    along = null_projector(basis)
    reduced_size = jnp.max(jnp.abs(along @ padded @ along))

    def shift_number(i: Array) -> Array:
        return where(i == 0, 0.0, rising_shift(i - 1, least_shift, reduced_size))

    def candidate(i: Array, _: None) -> tuple[Array, Array, None]:
        return reduced(along, shift_number(i)), jnp.maximum(shift_number(i), least_shift) / 4, None

    shift = shift_number(first_definite(candidate, None)[1])
    convex = padded + shift * on_u

    def gradient(w: Array) -> Array:
        return convex @ w + sigma * identity[-1]

    def advance(carry: tuple[Basis, Array, Array, Array]) -> tuple[Basis, Array, Array, Array]:
        basis, w, _, added = carry
        along = null_projector(basis)
        factor = inverse_cholesky(reduced(along, shift))
        step = -along @ (factor @ ((along @ gradient(w)) @ factor))
        distance, row = longest(qp, sigma, w, step)
        basis, blocked = with_row(qp, sigma, basis, row, distance < 1)
        return basis, w + jnp.minimum(distance, 1.0) * step, blocked, added + blocked

    w0 = lifted(qp, first, sigma)
    carry = basis, w0, jnp.bool_(True), jnp.int32(0)
    basis, w, _, added = lax.while_loop(lambda c: c[2] & (c[3] <= width), advance, carry)

    duals = -(basis.q @ gradient(w)) @ basis.t
    negative = where(take(equality, basis.rows), 0.0, jnp.minimum(duals, 0.0))
    descent = (basis.t @ negative) @ basis.q
    descent = ratio(descent, jnp.max(jnp.abs(descent[:-1])))
    least = ratio(-gradient(w) @ descent, descent @ convex @ descent, jnp.inf)
    gamma = jnp.clip(jnp.minimum(least, longest(qp, sigma, w, descent)[0]), 0.0, LONGEST_DESCENT)
    useless = (descent[-1] > 0) | (norm((w + gamma * descent)[:-1]) < norm(w[:-1]))
    gamma = where(useless, 0.0, gamma)
    end = w + gamma * descent

    solved = solution_at(qp, end, ActiveSet(basis, duals - negative, sigma), added)
    gain = (w - w0) @ convex @ (w - w0) - 2 * gamma * sigma * descent[-1]
    return IndefiniteStep(solved, qp.factor @ w[:-1], shift, gain)
