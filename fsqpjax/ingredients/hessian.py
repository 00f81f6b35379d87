"""The next Hessian estimate: by BFGS, or from second derivatives made convex."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.state import Duals, Linearisation, State
from fsqpjax.kernels.cholesky import inverse_cholesky
from fsqpjax.kernels.control import when
from fsqpjax.kernels.numerics import epsilon, ratio, take
from fsqpjax.model.problem import Point, Problem
from fsqpjax.tune import T


def lagrangian_hessian(problem: Problem, point: Point, weights: Array) -> Array:
    """(n, n) the Hessian of the rows, summed with `weights` (m,)."""
    x = point.x
    zero = jnp.zeros((x.size, x.size), x.dtype)
    terms = [
        (block, sites, weights[span])
        for (block, span), sites in zip(problem.spans(), point.sites, strict=True)
    ]

    def of(terms: list) -> Array:
        curved = [term for term in terms if not term[0].affine]
        if not curved:
            return zero

        def total(x: Array) -> Array:
            return sum(jnp.sum(w * block.exact_values(x, problem.data, at)) for block, at, w in curved)

        reverse = all(term[0].function.code.has_reverse_mode for term in curved)
        return jax.jacfwd((jax.grad if reverse else jax.jacfwd)(total))(x)

    split = len(problem.objectives)
    return when(point.admitted, lambda: of(terms[:split]), zero) + of(terms[split:])


class Convexified(NamedTuple):
    factor: Array  # (n, n)
    ok: Array
    stiffness: Array  # (m,)


def convexify(
    problem: Problem, state: State, there: Linearisation, duals: Duals, hessian: Array, tries: int
) -> Convexified:
    x, eps = there.point.x, epsilon(hessian)
    length = jnp.maximum(state.scales.length, jnp.abs(x))
    scaled = hessian * jnp.outer(length, length)
    residual = jnp.max(jnp.abs(duals.rows @ there.jacobian + duals.bounds) * length)
    gradient = (duals.rows * problem.is_objective) @ there.jacobian
    slope = jnp.max((jnp.abs(duals.rows) @ jnp.abs(there.jacobian)) * length)
    size = jnp.max(jnp.abs(scaled)) + slope
    floor = T("lm", 0.01) * residual + eps ** T("lme", 0.6) * size

    rows = take(jnp.arange(problem.size, dtype=jnp.int32), duals.active)
    held = (duals.active >= 0) & (duals.active < problem.size)
    normals = (take(there.jacobian, rows) - jnp.outer(take(jnp.asarray(problem.is_objective), rows), gradient)) * length
    squares = jnp.sum(normals * normals, axis=1)
    held &= ~take(jnp.asarray(problem.is_objective), rows) | (squares > eps * jnp.sum((gradient * length) ** 2))

    def projector() -> Array:
        return (normals.T * ratio(held, squares)) @ normals + jnp.diag((duals.bounds != 0).astype(x.dtype))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, _, _ = carry
        power = k.astype(x.dtype)
        rho = T("rho", 0.3) * jnp.max(jnp.abs(scaled)) * T("rhog", 10.0) ** (jnp.minimum(power, 2) - 1)
        delta = jnp.where(k > 2, (floor + T("d0", 1e-3) * jnp.max(jnp.abs(scaled))) * 4 ** (power - 2), floor)
        matrix = scaled + delta * jnp.eye(x.size, dtype=x.dtype)
        matrix = lax.cond(k > 0, lambda: matrix + rho * projector(), lambda: matrix)
        factor = inverse_cholesky(matrix)
        return k + 1, factor, jnp.max(jnp.abs(factor)) ** 2 * delta <= 2.0

    first = (jnp.int32(0), scaled, jnp.bool_(False))
    _, factor, ok = lax.while_loop(lambda c: ~c[2] & (c[0] < tries), attempt, first)
    return Convexified(length[:, None] * factor, ok & jnp.all(jnp.isfinite(factor)), duals.rows)
