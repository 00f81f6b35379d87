"""The next Hessian estimate: by BFGS, or from second derivatives or SR1 made convex."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.state import Duals, Hessian, Linearisation, State
from fsqpjax.kernels.bfgs import bfgs_update
from fsqpjax.kernels.cholesky import first_definite
from fsqpjax.kernels.control import when
from fsqpjax.kernels.numerics import epsilon, finite, norm, ratio, take
from fsqpjax.model.problem import Point, Problem
from fsqpjax.tune import T

EXACT_SIZE = T("exs", 64)  # beyond it, second derivatives pay only beside a Jacobian as large as they are


def chosen_kind(kind: str, problem: Problem) -> str:
    """What "auto" means for this problem."""
    if kind == "exact" and not problem.has_second_derivatives:
        raise ValueError(
            'hessian="exact" needs functions that JAX can differentiate twice in forward mode. '
            'Use hessian="bfgs".'
        )
    n = problem.layout.size
    affordable = problem.has_second_derivatives and n <= max(EXACT_SIZE, 4 * problem.size)
    return kind if kind != "auto" else "exact" if affordable else "bfgs"


def next_hessian(
    kind: str, problem: Problem, state: State, there: Linearisation, duals: Duals, t: Array,
    step: Array, change: Array,
) -> Hessian:  # fmt: skip
    """The estimate at `there`, after a fraction `t` of the direction moved x by `step` (n,) and the
    Lagrangian's gradient by `change` (n,). A zero step teaches the secant updates nothing.
    """
    old = state.hessian
    if kind == "bfgs":
        return old._replace(factor=bfgs_update(old.factor, step, change))
    length = jnp.maximum(state.scales.length, jnp.abs(there.point.x))
    if kind == "sr1":
        assert old.matrix is not None
        matrix = _sr1_update(old.matrix, step, change, length)
    else:
        matrix = finite(_lagrangian_hessian(problem, there.point, duals.rows))
    damping = jnp.where(t < 1, old.damping * T("up", 2.0) / t ** T("upp", 1.0), old.damping / T("down", 4.0))
    damping = jnp.clip(damping, T("dmin", 1e-4), T("dmax", 1e2))
    factor = _convex_factor(problem, there, duals, matrix, length, damping)
    factor = jnp.where(jnp.all(jnp.isfinite(factor)), factor, old.factor)
    return Hessian(factor, None if old.matrix is None else matrix, damping)


def least_curvature(here: Linearisation, duals: Duals, scaled: Array, length: Array, damping: Array) -> Array:
    """Curvature to add to the `scaled` Hessian (n, n), so that steps stay within some lengths.

    It vanishes with the residual, as in Levenberg-Marquardt, which keeps convergence quadratic.
    """
    residual = jnp.max(jnp.abs(duals.rows @ here.jacobian + duals.bounds) * length)
    slope = jnp.max((jnp.abs(duals.rows) @ jnp.abs(here.jacobian)) * length)
    return damping * residual + epsilon(scaled) ** T("lme", 0.6) * (T("lmh", 1.0) * jnp.max(jnp.abs(scaled)) + slope)


def _convex_factor(
    problem: Problem, there: Linearisation, duals: Duals, matrix: Array, length: Array, damping: Array
) -> Array:
    """(n, n) the inverse factor of `matrix`, changed as little as will make it positive definite.

    Curvature is first added across the active rows, where it does not change the step. Only if the
    reduced Hessian is itself indefinite is a multiple of the identity added as well.
    """
    scaled = matrix * jnp.outer(length, length)
    size, floor = jnp.max(jnp.abs(scaled)), least_curvature(there, duals, scaled, length, damping)
    identity = jnp.eye(length.size, dtype=length.dtype)

    def candidate(k: Array) -> tuple[Array, Array]:
        power = k.astype(length.dtype)
        shift = jnp.where(k > 2, (floor + T("d0", 1e-3) * size) * 4 ** (power - 2), floor)
        stiffness = T("rho", 0.3) * size * jnp.where(k == 2, T("rhog", 10.0), T("rhoh", 10.0) ** (k > 2))
        across = lax.cond(
            k > 0, lambda: stiffness * _across_active(problem, there, duals, length), lambda: 0 * identity
        )
        return scaled + shift * identity + across, shift / 2

    return length[:, None] * first_definite(candidate)[0]


def _across_active(problem: Problem, there: Linearisation, duals: Duals, length: Array) -> Array:
    """(n, n) Σ aa' over the unit normals of the active rows, in scaled variables."""
    is_objective = take(jnp.asarray(problem.is_objective), duals.active)
    # What an objective's row holds still is its difference from the other active ones.
    mean = (duals.rows * problem.is_objective) @ there.jacobian
    normals = (take(there.jacobian, duals.active) - jnp.outer(is_objective, mean)) * length[None]
    squares = jnp.sum(normals * normals, axis=1)
    held = (duals.active >= 0) & (duals.active < problem.size)
    held &= ~is_objective | (squares > epsilon(mean) * jnp.sum((mean * length) ** 2))
    bounds = jnp.diag((duals.bounds != 0).astype(length.dtype))
    return (normals.T * ratio(held, squares)[None]) @ normals + bounds


def _lagrangian_hessian(problem: Problem, point: Point, weights: Array) -> Array:
    """(n, n) the Hessian of the rows, summed with `weights` (m,)."""
    zero = jnp.zeros((point.x.size, point.x.size), point.x.dtype)
    terms = [
        (block, sites, weights[span])
        for (block, span), sites in zip(problem.spans(), point.sites, strict=True)
    ]

    def of(terms: list[Any]) -> Array:
        curved = [term for term in terms if not term[0].affine]

        def total(x: Array) -> Any:
            return sum(jnp.sum(w * b.exact_values(x, problem.data, at)) for b, at, w in curved)

        if not curved:
            return zero
        reverse = all(block.function.code.has_reverse_mode for block, _, _ in curved)
        return jax.jacfwd((jax.grad if reverse else jax.jacfwd)(total))(point.x)

    split = len(problem.objectives)
    return when(point.admitted, lambda: of(terms[:split]), zero) + of(terms[split:])


def _sr1_update(matrix: Array, step: Array, change: Array, length: Array) -> Array:
    miss = change - matrix @ step
    safe = jnp.abs(miss @ step) > 1e-6 * norm(miss * length) * norm(step / length)
    return jnp.where(safe, matrix + jnp.outer(miss, miss) / (miss @ step), matrix)
