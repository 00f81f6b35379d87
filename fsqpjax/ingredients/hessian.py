"""The next Hessian estimate: by BFGS, or from second derivatives or SR1 made convex."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.state import Duals, Hessian, Linearisation, State
from fsqpjax.kernels.bfgs import bfgs_update
from fsqpjax.kernels.cholesky import first_definite, inverse_cholesky, is_safe, rising_shift
from fsqpjax.kernels.control import when
from fsqpjax.kernels.numerics import epsilon, finite, norm, ratio, take
from fsqpjax.model.block import GridBlock
from fsqpjax.model.problem import Point, Problem

EXACT_SIZE = 256  # beyond it, second derivatives pay only beside a Jacobian of comparable size
FEW_VARIABLES = 16
LEAST_SIZING, LEAST_SOFTENING = 0.1, 1e-3
LEAST_DAMPING, GREATEST_DAMPING = 1e-4, 1e2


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


def first_curvature(kind: str, problem: Problem, usual: float) -> float:
    """The floor under the first estimate. A secant update unlearns it one direction at a time, and
    the objective's size sums over the variables, so with many of them it must be far lower.
    """
    crowding = min(1.0, (FEW_VARIABLES / problem.layout.size) ** 3)
    return usual if kind == "exact" else usual * crowding


def next_hessian(
    kind: str, problem: Problem, state: State, there: Linearisation, direction: Direction,
    t: Array, step: Array, change: Array,
) -> Hessian:  # fmt: skip
    """The estimate at `there`, after a fraction `t` of the direction moved x by `step` (n,) and the
    Lagrangian's gradient by `change` (n,). A zero step teaches the secant updates nothing.
    """
    old, duals = state.hessian, direction.duals
    if kind == "plain_bfgs":
        return old._replace(factor=bfgs_update(old.factor, step, change))
    # True curvature along the last step, over that which its QP assumed.
    honesty = ratio(step @ change, (t * direction.solved.length) ** 2, 1.0)
    if kind == "bfgs":
        # An estimate that is far too stiff along one step is likely to be so along the others.
        sizing = jnp.where((t == 1) & (honesty > 0), jnp.clip(2 * honesty, LEAST_SIZING, 1.0), 1.0)
        return old._replace(factor=bfgs_update(old.factor * lax.rsqrt(sizing), step, change))
    length = jnp.maximum(state.scales.length, jnp.abs(there.point.x))
    if kind == "sr1":
        assert old.matrix is not None
        matrix = _sr1_update(old.matrix, step, change, length)
    else:
        matrix = finite(_lagrangian_hessian(problem, there.point, duals))
    damping = old.damping * jnp.where(t < 1, 2 / jnp.sqrt(t), 0.1)
    damping = jnp.clip(damping, LEAST_DAMPING, GREATEST_DAMPING)
    softening = old.softening * jnp.where((honesty < 0.3) & (t == 1), 0.3, 3.0)
    softening = jnp.clip(softening, LEAST_SOFTENING, 1.0)
    factor, shifted = _convex_factor(problem, there, duals, matrix, length, damping)
    softening = jnp.where(shifted, softening, 1.0)
    factor = factor * lax.rsqrt(softening)
    factor = jnp.where(jnp.all(jnp.isfinite(factor)), factor, old.factor)
    return Hessian(factor, None if old.matrix is None else matrix, damping, softening)


def least_curvature(
    here: Linearisation, duals: Duals, scaled: Array, length: Array, damping: Array
) -> Array:
    """Curvature to add to the `scaled` Hessian (n, n), so that steps stay within some lengths.

    It vanishes with the residual, as in Levenberg-Marquardt, which keeps convergence quadratic.
    """
    residual = jnp.max(jnp.abs(duals.rows @ here.jacobian + duals.bounds) * length)
    slope = jnp.max((jnp.abs(duals.rows) @ jnp.abs(here.jacobian)) * length)
    return damping * residual + epsilon(scaled) ** 0.6 * (jnp.max(jnp.abs(scaled)) / 100 + slope)


def _convex_factor(
    problem: Problem,
    there: Linearisation,
    duals: Duals,
    matrix: Array,
    length: Array,
    damping: Array,
) -> tuple[Array, Array]:
    """(n, n) the inverse factor of `matrix` made positive definite, and whether it took a shift.

    Curvature is first added across the active rows, where it does not change the step. If that is
    not enough, the terms that couple to those rows are dropped. Only if the reduced Hessian is
    itself indefinite is it shifted.
    """
    scaled = matrix * jnp.outer(length, length)
    floor = least_curvature(there, duals, scaled, length, damping)
    identity = jnp.eye(length.size, dtype=length.dtype)
    plain = inverse_cholesky(scaled + floor * identity)

    def changed() -> tuple[Array, Array]:
        along = _null_projector(problem, there, duals, length)
        across = jnp.max(jnp.abs(scaled)) * (identity - along)
        reduced = along @ scaled @ along

        def candidate(k: Array) -> tuple[Array, Array]:
            shift = rising_shift(k - 1, floor, jnp.max(jnp.abs(reduced)))
            coupled = jnp.where(k == 0, scaled + across, reduced + across / 10)
            return coupled + shift * identity, shift / 2

        factor, k = first_definite(candidate)
        return factor, k > 1

    factor, shifted = lax.cond(is_safe(plain, floor / 2), lambda: (plain, False), changed)
    return length[:, None] * factor, shifted


def _null_projector(problem: Problem, there: Linearisation, duals: Duals, length: Array) -> Array:
    """(n, n) the projector onto the moves that keep the active rows so, in scaled variables."""
    free = duals.bounds == 0
    is_objective = take(jnp.asarray(problem.is_objective), duals.active)
    # What an objective's row holds still is its difference from the other active ones.
    mean = (duals.rows * problem.is_objective) @ there.jacobian
    normals = take(there.jacobian, duals.active) - jnp.outer(is_objective, mean)
    normals = normals * (free * length)[None]
    sizes, eps = norm(normals), epsilon(mean)
    held = (duals.active >= 0) & (duals.active < problem.size)
    held &= ~is_objective | (sizes > eps**0.5 * norm(mean * length))
    normals = ratio(held, sizes)[:, None] * normals
    ridge = jnp.where(held, 8 * held.size * eps, 1.0).astype(mean.dtype)
    gram = normals @ normals.T + jnp.diag(ridge)
    orthonormal = inverse_cholesky(gram).T @ normals
    return jnp.diag(free.astype(mean.dtype)) - orthonormal.T @ orthonormal


def _lagrangian_hessian(problem: Problem, point: Point, duals: Duals) -> Array:
    """(n, n) the Hessian of the rows, weighted by their multipliers."""
    zero = jnp.zeros((point.x.size, point.x.size), point.x.dtype)
    split = len(problem.objectives)
    terms: list[Any] = []
    for i, ((block, span), sites) in enumerate(zip(problem.spans(), point.sites, strict=True)):
        if i < split and type(block) is GridBlock and block.points > duals.active.size:
            terms.append((block, *block.narrowed(duals.rows[span], duals.active - span.start)))
        else:
            terms.append((block, sites, duals.rows[span]))

    def of(terms: list[Any]) -> Array:
        curved = [term for term in terms if not term[0].affine]

        def total(x: Array) -> Any:
            return sum(jnp.sum(w * b.exact_values(x, problem.data, at)) for b, at, w in curved)

        if not curved:
            return zero
        reverse = all(block.function.code.has_reverse_mode for block, _, _ in curved)
        return jax.jacfwd((jax.grad if reverse else jax.jacfwd)(total))(point.x)

    return when(point.admitted, lambda: of(terms[:split]), zero) + of(terms[split:])


def _sr1_update(matrix: Array, step: Array, change: Array, length: Array) -> Array:
    miss = change - matrix @ step
    safe = jnp.abs(miss @ step) > 1e-6 * norm(miss * length) * norm(step / length)
    return jnp.where(safe, matrix + jnp.outer(miss, miss) / (miss @ step), matrix)
