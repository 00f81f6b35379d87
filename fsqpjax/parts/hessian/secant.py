"""Hessian models that learn from the changes in the gradient."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.iteration.curvature import Observation, Quadratic, Secant, exact_curvature
from fsqpjax.iteration.protocols import HessianModel
from fsqpjax.iteration.scaling import median
from fsqpjax.iteration.types import Duals, LocalModel
from fsqpjax.kernels.bfgs import bfgs_update
from fsqpjax.kernels.control import when
from fsqpjax.kernels.matrix import diagonal_of
from fsqpjax.kernels.numerics import norm, ratio, where
from fsqpjax.kernels.orthogonal import unit_triangle
from fsqpjax.model.problem import Point, Problem
from fsqpjax.parts.hessian.exact import Regularisation, first_curvature

LEAST_SIZING = 0.1  # an estimate too stiff along one step is likely to be so along the others
DEEP_CUT = 1e-3  # of a first step
FEW_VARIABLES = 16  # with more, a secant model starts softer


class BFGS(HessianModel):
    """Powell's damped update. The state is the factor R⁻¹ (n, n)."""

    def init(self, n: int, dtype: Any) -> Array:
        return jnp.eye(n, dtype=dtype)

    def observe(
        self, state: Any, problem: Problem, point: Point, duals: Duals, restart: Array
    ) -> Observation:
        diagonal = 1 / jnp.sum(state * state, axis=1)
        if problem.boxes:  # that bound is 0 wherever a survey has found a level direction
            identity = jnp.eye(len(state), dtype=state.dtype)
            diagonal = jnp.sum(lax.linalg.triangular_solve(state, identity) ** 2, axis=0)
        return secant_observation(diagonal, problem, point, duals, restart)

    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        factor = where(model.restart, jnp.diag(lax.rsqrt(self.first(model, seen))), state)
        return factor, Quadratic(factor, None, 0 * model.level)

    def first(self, model: LocalModel, seen: Observation) -> Array:
        """(n,) the diagonal to start from."""
        return first_diagonal(model, seen)

    def update(self, state: Any, secant: Secant) -> Any:
        stiff = (secant.cut == 1) & (secant.curvature_ratio > 0)
        sizing = where(stiff, jnp.clip(2 * secant.curvature_ratio, LEAST_SIZING, 1.0), 1.0)
        updated = bfgs_update(state * lax.rsqrt(sizing), secant.s, secant.y)
        if secant.size is None:
            return updated
        # At a row's stationary point its differences are all error, and give scales far too long.
        # The search has then shown what curvature to start from, and the multipliers mean nothing.
        misled = (secant.cut < DEEP_CUT) & jnp.all(jnp.triu(state, 1) == 0) & (secant.assumed > 0)
        softest = secant.size * norm(secant.s / secant.size) * jnp.sqrt(secant.cut / secant.assumed)
        return where(misled, jnp.diag(jnp.minimum(jnp.diagonal(state), softest)), updated)

    def adopted(self, state: Any, directions: Array) -> Any:
        """The inverse Hessian keeps its part that is conjugate to the directions."""
        images = lax.linalg.triangular_solve(state, directions.T, left_side=True).T
        basis = unit_triangle(images).orthonormalising.T @ images
        root = jnp.hstack([state - (state @ basis.T) @ basis, directions.T])
        found = unit_triangle(root[::-1])
        factor = (found.upper * found.lengths).T[::-1, ::-1]
        return where(jnp.all(jnp.isfinite(factor)) & jnp.all(found.pivots > 0), factor, state)


class SR1(HessianModel):
    """The symmetric rank-one update. The state is its matrix (n, n), and the regularisation."""

    def init(self, n: int, dtype: Any) -> tuple[Array, Regularisation]:
        return jnp.eye(n, dtype=dtype), Regularisation.first(dtype)

    def observe(
        self, state: Any, problem: Problem, point: Point, duals: Duals, restart: Array
    ) -> Observation:
        return secant_observation(diagonal_of(state[0]), problem, point, duals, restart)

    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        matrix = where(model.restart, jnp.diag(first_diagonal(model, seen)), state[0])
        regularisation, quadratic = state[1].applied(model, matrix)
        return (matrix, regularisation), quadratic

    def update(self, state: Any, secant: Secant) -> Any:
        (matrix, regularisation), s, scale = state, secant.s, secant.scale
        miss = secant.y - matrix @ s
        safe = jnp.abs(miss @ s) > 1e-6 * norm(miss * scale) * norm(s / scale)
        matrix = where(safe, matrix + jnp.outer(miss, miss) / (miss @ s), matrix)
        return matrix, regularisation.adapted(secant)


def secant_observation(
    estimate: Array, problem: Problem, point: Point, duals: Duals, restart: Array
) -> Observation:
    """A secant model restarts from the true diagonal, if JAX can give it."""
    if not problem.has_second_derivatives:
        return Observation(where(restart, 0.0, estimate), None)
    diagonal = when(restart, lambda: exact_curvature(problem, point, duals).diagonal, estimate)
    return Observation(diagonal, None)


def first_diagonal(model: LocalModel, seen: Observation) -> Array:
    """(n,) A secant update unlearns it one direction at a time, so many variables need it soft."""
    softness = min(1.0, (FEW_VARIABLES * model.problem.size_factor / seen.diagonal.size) ** 3)
    floor = softness * first_curvature(model) / model.scales.variable**2
    known = jnp.abs(seen.diagonal)
    floored = jnp.maximum(known, floor)
    # Where most variables start nearly right, the others' scales are far shorter than their way.
    # So no known curvature is raised by a larger factor than the typical one.
    typical = median(ratio(floored, known, jnp.inf))
    return where(known > 0, jnp.minimum(floored, typical * known), floor)
