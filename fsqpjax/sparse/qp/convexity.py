"""Making a sparse QP convex along its equalities, which the inertia of its factor shows."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.cholesky import MAX_CANDIDATES
from fsqpjax.kernels.matrix import with_entries
from fsqpjax.kernels.numerics import where
from fsqpjax.parts.hessian.convexify import SHIFT_GROWTH, first_shift
from fsqpjax.sparse.qp.face import holding
from fsqpjax.sparse.qp.normal_form import SparseQP

STIFFNESS = 3.0, 1e3  # across the active rows, beside the Hessian's diagonal


def softened(qp: SparseQP, factor: Array) -> SparseQP:
    """A shift that one direction needs would otherwise keep the steps short along all."""
    matrix, diagonal = qp.hessian[:2]
    hessian = qp.hessian._replace(
        matrix=with_entries(matrix, factor * matrix.entries), diagonal=factor * diagonal
    )
    return replace(qp, hessian=hessian, stiffness=factor * qp.stiffness)


def convexified(qp: SparseQP, active: Array, last_shift: Array) -> tuple[SparseQP, Array]:
    """The QP, made convex along its equalities; and the shift that it took.

    As on the dense path, curvature is first added across the `active` rows (rows,).
    """
    active &= (qp.high > 0) & ~qp.is_equality
    first, plain = first_shift(last_shift), len(STIFFNESS) + 1
    stiffness = jnp.array([0, *STIFFNESS, STIFFNESS[0]], first.dtype)

    def shift(k: Array) -> Array:
        return where(k >= plain, first * SHIFT_GROWTH ** (k - plain).astype(first.dtype), 0.0)

    def candidate(k: Array, share: float) -> SparseQP:
        hessian = qp.hessian._replace(diagonal=share * (qp.hessian.diagonal + shift(k)))
        return replace(qp, hessian=hessian, stiffness=active * stiffness[jnp.minimum(k, plain)])

    def tried(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k = where((carry[0] == 0) & ~jnp.any(active), plain, carry[0] + 1)
        # With half its diagonal to spare, the matrix is not only just definite.
        return k, holding(candidate(k, 0.5), qp.is_equality).factors.definite

    if qp.hessian.plus.size:  # limited memory is convex as it stands
        return qp, 0 * first
    start = jnp.int32(-1), jnp.bool_(False)
    k = lax.while_loop(lambda carry: ~carry[1] & (carry[0] < MAX_CANDIDATES), tried, start)[0]
    return candidate(k, 1.0), shift(k)
