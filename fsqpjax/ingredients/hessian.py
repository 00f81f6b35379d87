"""Hessian models: what the QP takes for the curvature of the Lagrangian."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.convexify import convexify
from fsqpjax.ingredients.curvature import Curvature, exact_curvature
from fsqpjax.ingredients.rounding import ROUNDING
from fsqpjax.ingredients.types import Duals, LocalModel
from fsqpjax.kernels.bfgs import bfgs_update
from fsqpjax.kernels.condensed import Hessian
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.numerics import epsilon, finite, norm, ratio
from fsqpjax.kernels.sparse import Matrix, Sparse, diagonal_of, entries, scaled, with_entries
from fsqpjax.model.problem import Point, Problem

FIRST_CURVATURE = 0.1  # a first step towards feasibility, or with true curvature, may be ten scales
FIRST_REGULARISATION = 3e-3  # keeps the first steps short where the Hessian is nearly singular
REGULARISATION_DECAY = 0.1  # after a full step; otherwise a linear program takes many short ones
SLOPE_FLOOR = 2.0  # the QP works with R⁻¹, so even a linear program needs some curvature
LEAST_SOFTENING = 1e-3  # lets steps grow along a concave direction, where a shift sets their length
LEAST_SIZING = 0.1  # an estimate too stiff along one step is likely to be so along the others
FEW_VARIABLES = 16  # with more, a secant model starts softer


class Observation(NamedTuple):
    """What a model knows of the curvature before the problem is scaled."""

    diagonal: Array  # (n,)
    exact: Curvature | None


class Quadratic(NamedTuple):
    factor: Array  # (n, n) R⁻¹, where R'R is positive definite
    matrix: Array | None  # (n, n) before it was made so, if the model has that
    floor: Array  # the least curvature, in scaled variables
    terms: Hessian | None = None  # for the sparse solver, which makes them convex itself
    softening: Array | float = 1.0  # and multiplies them by this, if that takes a shift

    @staticmethod
    def of_terms(terms: Hessian, floor: Array) -> "Quadratic":
        diagonal = jnp.abs(diagonal_of(terms.matrix)) + terms.diagonal
        return Quadratic(lax.rsqrt(diagonal)[:, None], None, floor, terms)


class Secant(NamedTuple):
    """What a step showed. It has s = 0 if it showed nothing."""

    s: Array  # (n,) the change in x
    y: Array  # (n,) the change in the Lagrangian's gradient
    assumed: Array  # s'Hs, for the H of the QP
    cut: Array  # the fraction of the step that the globalisation let through
    cut_outside: Array  # it was a row outside the working set that cut it
    scale: Array  # (n,)

    @property
    def curvature_ratio(self) -> Array:
        """True over assumed."""
        return ratio(self.s @ self.y, self.assumed, 1.0)


class HessianModel(abc.ABC):
    @abc.abstractmethod
    def init(self, n: int, dtype: Any) -> Any:
        """The model's own state."""

    @abc.abstractmethod
    def observe(
        self, state: Any, problem: Problem, point: Point, duals: Duals, restart: Array
    ) -> Observation: ...

    @abc.abstractmethod
    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        """The state, started afresh if the model says so, and the quadratic term of the QP."""

    @abc.abstractmethod
    def update(self, state: Any, secant: Secant) -> Any: ...


class Regularisation(NamedTuple):
    """Levenberg-Marquardt: add `weight` times the KKT residual, which keeps Newton's rate."""

    weight: Array
    shift: Array  # that the reduced Hessian last needed
    softening: Array  # below 1 while that shift overstates the curvature along the steps

    @staticmethod
    def first(dtype: Any) -> "Regularisation":
        return Regularisation(*(jnp.asarray(v, dtype) for v in (FIRST_REGULARISATION, 0, 1)))

    def applied(self, model: LocalModel, matrix: Matrix) -> tuple["Regularisation", Quadratic]:
        old = choose(model.restart, Regularisation.first(self.weight.dtype), self)
        if model.problem.crowding > 1:  # smooth moves of many variables have very little curvature
            most = FIRST_REGULARISATION / model.problem.crowding
            old = old._replace(weight=jnp.minimum(old.weight, most))
        if model.problem.is_quadratic_program:  # the QP is the problem itself
            old = old._replace(weight=jnp.where(model.phase.optimising, 0.0, old.weight))
        scale, duals, eps = model.scales.variable, model.duals, epsilon(self.weight)
        curvature = finite(entries(scaled(matrix, scale, scale))) * ~is_gauss_newton(model)
        residual = jnp.max(jnp.abs(duals.rows @ model.current.jacobian + duals.bounds) * scale)
        slope = jnp.max((jnp.abs(duals.rows) @ abs(model.current.jacobian)) * scale)
        slope /= model.problem.crowding**2  # a smooth move of a chain feels every link's floor
        least = SLOPE_FLOOR * eps**0.5 * slope + ROUNDING * eps * jnp.max(jnp.abs(curvature))
        floor = old.weight * residual + least
        floor = jnp.where(floor > 0, floor, 1.0)
        curvature = with_entries(matrix, curvature)
        added = floor + missing_curvature(model, curvature)
        if isinstance(matrix, Sparse):
            terms = Hessian.of(added / scale**2, scaled(curvature, 1 / scale, 1 / scale))
            return old, Quadratic.of_terms(terms, floor)._replace(softening=old.softening)
        factor, shift = convexify(model, curvature, added, old.shift)
        softening = jnp.where(shift > 0, old.softening, 1.0)
        factor = scale[:, None] * factor * lax.rsqrt(softening)
        return Regularisation(old.weight, shift, softening), Quadratic(factor, matrix, floor)

    def adapted(self, secant: Secant) -> "Regularisation":
        full = secant.cut == 1
        weight = self.weight * jnp.where(full, REGULARISATION_DECAY, 2 / jnp.sqrt(secant.cut))
        softening = self.softening * jnp.where(full & (secant.curvature_ratio < 0.3), 0.3, 3.0)
        return Regularisation(
            jnp.clip(weight, epsilon(weight), 1 / epsilon(weight)),
            self.shift,
            jnp.clip(softening, LEAST_SOFTENING, 1.0),
        )


class Exact(HessianModel):
    def init(self, n: int, dtype: Any) -> Regularisation:
        return Regularisation.first(dtype)

    def observe(
        self, state: Any, problem: Problem, point: Point, duals: Duals, restart: Array
    ) -> Observation:
        curvature = exact_curvature(problem, point, duals)
        return Observation(curvature.diagonal, curvature)

    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        assert seen.exact is not None
        return state.applied(model, seen.exact.matrix)

    def update(self, state: Any, secant: Secant) -> Any:
        return state.adapted(secant)


class BFGS(HessianModel):
    """Powell's damped update. The state is the factor R⁻¹ (n, n)."""

    def init(self, n: int, dtype: Any) -> Array:
        return jnp.eye(n, dtype=dtype)

    def observe(
        self, state: Any, problem: Problem, point: Point, duals: Duals, restart: Array
    ) -> Observation:
        return secant_observation(
            1 / jnp.sum(state * state, axis=1), problem, point, duals, restart
        )

    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        factor = jnp.where(model.restart, jnp.diag(lax.rsqrt(self.first(model, seen))), state)
        return factor, Quadratic(factor, None, 0 * model.level)

    def first(self, model: LocalModel, seen: Observation) -> Array:
        """(n,) the diagonal to start from."""
        return first_diagonal(model, seen)

    def update(self, state: Any, secant: Secant) -> Any:
        stiff = (secant.cut == 1) & (secant.curvature_ratio > 0)
        sizing = jnp.where(stiff, jnp.clip(2 * secant.curvature_ratio, LEAST_SIZING, 1.0), 1.0)
        return bfgs_update(state * lax.rsqrt(sizing), secant.s, secant.y)


class SR1(HessianModel):
    """The symmetric rank-one update. The state is its matrix (n, n), and the regularisation."""

    def init(self, n: int, dtype: Any) -> tuple[Array, Regularisation]:
        return jnp.eye(n, dtype=dtype), Regularisation.first(dtype)

    def observe(
        self, state: Any, problem: Problem, point: Point, duals: Duals, restart: Array
    ) -> Observation:
        return secant_observation(diagonal_of(state[0]), problem, point, duals, restart)

    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        matrix = jnp.where(model.restart, jnp.diag(first_diagonal(model, seen)), state[0])
        regularisation, quadratic = state[1].applied(model, matrix)
        return (matrix, regularisation), quadratic

    def update(self, state: Any, secant: Secant) -> Any:
        (matrix, regularisation), s, scale = state, secant.s, secant.scale
        miss = secant.y - matrix @ s
        safe = jnp.abs(miss @ s) > 1e-6 * norm(miss * scale) * norm(s / scale)
        matrix = jnp.where(safe, matrix + jnp.outer(miss, miss) / (miss @ s), matrix)
        return matrix, regularisation.adapted(secant)


def secant_observation(
    estimate: Array, problem: Problem, point: Point, duals: Duals, restart: Array
) -> Observation:
    """A secant model restarts from the true diagonal, if JAX can give it."""
    if not problem.has_second_derivatives:
        return Observation(jnp.where(restart, 0.0, estimate), None)
    diagonal = when(restart, lambda: exact_curvature(problem, point, duals).diagonal, estimate)
    return Observation(diagonal, None)


def is_gauss_newton(model: LocalModel) -> Array:
    """The first step towards feasibility is the shortest one to the linearised rows."""
    return model.restart & ~model.phase.optimising


def missing_curvature(model: LocalModel, matrix: Matrix) -> Array:
    """(n,) Without multipliers, a first scaled Hessian (n, n) lacks the constraints' share."""
    diagonal, problem = jnp.abs(diagonal_of(matrix)), model.problem
    lacking = model.restart & (~model.phase.optimising | (not problem.is_quadratic_program))
    if problem.crowding == 1:
        return lacking * jnp.maximum(FIRST_CURVATURE * model.scales.objective - diagonal, 0.0)
    # A family that starts at 0 may have a tiny scale, and its own curvature is the better guide.
    return lacking * (diagonal == 0) * _first_curvature(model)


def _first_curvature(model: LocalModel) -> Array:
    """In scaled variables, the curvature that keeps a first step to about one scale."""
    curvature = jnp.where(model.phase.optimising, 1.0, FIRST_CURVATURE) * model.scales.objective
    return curvature / model.problem.crowding  # the objective's scale is a sum over the variables


def first_diagonal(model: LocalModel, seen: Observation) -> Array:
    """(n,) A secant update unlearns it one direction at a time, so many variables need it soft."""
    softness = min(1.0, (FEW_VARIABLES * model.problem.crowding / seen.diagonal.size) ** 3)
    floor = softness * _first_curvature(model) / model.scales.variable**2
    return jnp.maximum(jnp.abs(seen.diagonal), floor)
