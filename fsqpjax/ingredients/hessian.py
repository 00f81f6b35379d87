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
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.numerics import epsilon, finite, norm, ratio
from fsqpjax.model.problem import Point, Problem

EXACT_SIZE = 256  # beyond it, second derivatives pay only beside a Jacobian of comparable size
SEEKING_CURVATURE = 0.1  # the first step towards feasibility may be ten scales long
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


def hessian_model(kind: str, problem: Problem) -> HessianModel:
    if kind == "exact" and not problem.has_second_derivatives:
        raise ValueError(
            'hessian="exact" needs functions that JAX can differentiate twice. Use hessian="bfgs".'
        )
    if kind == "auto":
        affordable = problem.layout.size <= max(EXACT_SIZE, 4 * problem.size)
        kind = "exact" if affordable and problem.has_second_derivatives else "bfgs"
    return {"exact": Exact(), "bfgs": BFGS(), "sr1": SR1()}[kind]


class Regularisation(NamedTuple):
    """Levenberg-Marquardt: add `weight` times the KKT residual, which keeps Newton's rate."""

    weight: Array
    shift: Array  # that the reduced Hessian last needed
    softening: Array  # below 1 while that shift overstates the curvature along the steps

    @staticmethod
    def first(dtype: Any) -> "Regularisation":
        return Regularisation(*(jnp.asarray(v, dtype) for v in (FIRST_REGULARISATION, 0, 1)))

    def applied(self, model: LocalModel, matrix: Array) -> tuple["Regularisation", Quadratic]:
        old = choose(model.restart, Regularisation.first(matrix.dtype), self)
        scale, duals, eps = model.scales.variable, model.duals, epsilon(matrix)
        scaled = finite(matrix * jnp.outer(scale, scale)) * ~is_gauss_newton(model)
        residual = jnp.max(jnp.abs(duals.rows @ model.current.jacobian + duals.bounds) * scale)
        slope = jnp.max((jnp.abs(duals.rows) @ jnp.abs(model.current.jacobian)) * scale)
        least = SLOPE_FLOOR * eps**0.5 * slope + ROUNDING * eps * jnp.max(jnp.abs(scaled))
        floor = old.weight * residual + least
        floor = jnp.where(floor > 0, floor, 1.0)
        missing = missing_curvature(model, scaled)
        factor, shift = convexify(model, scaled, floor + missing, old.shift)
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
        return _observe(1 / jnp.sum(state * state, axis=1), problem, point, duals, restart)

    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        factor = jnp.where(model.restart, jnp.diag(lax.rsqrt(self.first(model, seen))), state)
        return factor, Quadratic(factor, None, 0 * model.level)

    def first(self, model: LocalModel, seen: Observation) -> Array:
        """(n,) the diagonal to start from."""
        return _first_diagonal(model, seen)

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
        return _observe(Curvature(state[0], state[0]).diagonal, problem, point, duals, restart)

    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        matrix = jnp.where(model.restart, jnp.diag(_first_diagonal(model, seen)), state[0])
        regularisation, quadratic = state[1].applied(model, matrix)
        return (matrix, regularisation), quadratic

    def update(self, state: Any, secant: Secant) -> Any:
        (matrix, regularisation), s, scale = state, secant.s, secant.scale
        miss = secant.y - matrix @ s
        safe = jnp.abs(miss @ s) > 1e-6 * norm(miss * scale) * norm(s / scale)
        matrix = jnp.where(safe, matrix + jnp.outer(miss, miss) / (miss @ s), matrix)
        return matrix, regularisation.adapted(secant)


def _observe(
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


def missing_curvature(model: LocalModel, scaled: Array) -> Array:
    """(n,) Without multipliers, a first Hessian `scaled` (n, n) lacks the constraints' share."""
    diagonal = Curvature(scaled, scaled).diagonal
    return model.restart * jnp.maximum(_first_curvature(model) - jnp.abs(diagonal), 0.0)


def _first_curvature(model: LocalModel) -> Array:
    """In scaled variables, the curvature that keeps a first step to about one scale."""
    return jnp.where(model.phase.optimising, 1.0, SEEKING_CURVATURE) * model.scales.objective


def _first_diagonal(model: LocalModel, seen: Observation) -> Array:
    """(n,) A secant update unlearns it one direction at a time, so many variables need it soft."""
    crowding = jnp.minimum(1.0, (FEW_VARIABLES / seen.diagonal.size) ** 3)
    floor = crowding * _first_curvature(model) / model.scales.variable**2
    return jnp.maximum(jnp.abs(seen.diagonal), floor)
