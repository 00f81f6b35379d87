"""Powell-damped BFGS as an O(n²) update of a Cholesky factor.

The Hessian estimate H = R'R is held as the upper triangular `factor` R⁻¹, because the QP only
ever multiplies by it.
"""

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.kernels.numerics import full_precision, where

DAMPING = 0.2


def damping(assumed: Array, found: Array) -> Array:
    """Powell's share of y in the blend with Hs, where s'Hs is `assumed` and s'y is `found`."""
    return where(found < DAMPING * assumed, (1 - DAMPING) * assumed / (assumed - found), 1.0)


@full_precision
def bfgs_update(factor: Array, step: Array, change: Array) -> Array:
    """The factor (n, n) after a `step` (n,) that moved the gradient by `change` (n,).

    A zero or non-finite pair leaves the factor as it was.
    """
    # In the variables u = Rx the estimate is the identity, and becomes I + yy'/s'y - ss'/s's.
    s, y = lax.linalg.triangular_solve(factor, step[:, None], left_side=True)[:, 0], change @ factor
    ss, sy = s @ s, s @ y
    blend = damping(ss, sy)
    y, sy = blend * y + (1 - blend) * s, blend * sy + (1 - blend) * ss

    up = y / jnp.sqrt(sy)
    before = 1 + _sum_before(up * up)
    stacked = jnp.concatenate([factor, (s / jnp.sqrt(ss))[None]])
    stacked = _divide(stacked, up, -1.0, before, before + up * up)
    # The determinant gives the last pivot, so the downdate needs no subtraction.
    down = stacked[-1]
    after = sy / ss / (1 + up @ up) + _sum_before((down * down)[::-1])[::-1]
    updated = _divide(stacked[:-1], down, 1.0, after + down * down, after)
    return where(jnp.all(jnp.isfinite(updated)), updated, factor)


def _divide(rows: Array, z: Array, sign: float, before: Array, after: Array) -> Array:
    """Apply L⁻¹ to each of `rows` (k, n), where LL' = I - sign·zz' has pivots after/before."""
    return jnp.sqrt(before / after) * (rows + sign * (z / before) * _sum_before((rows * z).T).T)


def _sum_before(terms: Array) -> Array:
    """Along the first axis, the sum of the earlier entries."""
    return jnp.cumsum(jnp.concatenate([jnp.zeros_like(terms[:1]), terms[:-1]]), axis=0)
