"""The two least-squares problems of feasible SQP (thesis, section 3.2)."""

import jax.numpy as jnp
from jax import Array

from fsqpjax.kernels.basis import minimiser
from fsqpjax.kernels.numerics import full_precision, take, where
from fsqpjax.kernels.qp import QPSolution, TiltedQP, start


@full_precision
def estimate_direction(qp: TiltedQP, rows: Array) -> tuple[Array, Array]:
    """The SQP direction (n,) if `rows` (k,) were active and untilted.

    Also says whether the estimate is sound: the rows independent, their multipliers non-negative.
    """
    qp = qp._replace(e=qp.objective.astype(qp.e.dtype))
    basis, _, sigma = start(qp, rows)
    rhs = where(basis.rows >= 0, take(qp.rhs, basis.rows) / basis.lengths, 0.0)
    w, duals = minimiser(basis, rhs, sigma)
    signed = (duals >= 0) | take(qp.extend(qp.equality, False, False), basis.rows)
    return qp.factor @ w[:-1], jnp.all(signed & ((rows < 0) | (basis.rows == rows)))


@full_precision
def second_order_correction(qp: TiltedQP, solved: QPSolution, error: Array) -> tuple[Array, Array]:
    """The change of d (n,) that cancels `error` (m,) in the active rows, and its length |R·it|.

    It reuses the factors of the QP.
    """
    return solved.least_change(qp, -qp.extend(error, 0.0, 0.0))
