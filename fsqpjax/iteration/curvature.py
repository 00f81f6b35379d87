"""The Hessian of the Lagrangian: as it is, as the QP models it, and as a step shows it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.types import Duals
from fsqpjax.kernels.matrix import Matrix, diagonal_of
from fsqpjax.kernels.numerics import epsilon, ratio
from fsqpjax.model.problem import Point, Problem


class Curvature(NamedTuple):
    """The Hessian as an operator. The termination test asks for nothing more."""

    matrix: Matrix  # (n, n)
    of_constraints: Matrix  # (n, n) their share of it
    error: Array | None = None  # (n, n) beyond rounding, if it comes from differences

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def rounding(self, vector: Array) -> Array:
        """(n,) the rounding error in `times`."""
        return epsilon(vector) * (abs(self.matrix) @ jnp.abs(vector))

    def doubt(self, vector: Array) -> Any:
        """How far the curvature along `vector` may be off, beyond rounding."""
        return 0.0 if self.error is None else jnp.abs(vector) @ self.error @ jnp.abs(vector)

    @property
    def diagonal(self) -> Array:
        return diagonal_of(self.matrix)


class Observation(NamedTuple):
    """What a model knows of the curvature before the problem is scaled."""

    diagonal: Array  # (n,)
    exact: Curvature | None
    provisional: Array | None = None  # that lacks some terms, so no point may be tested on it


class Quadratic(NamedTuple):
    factor: Array  # (n, n) R⁻¹, where R'R is positive definite
    matrix: Array | None  # (n, n) before it was made so, if the model has that
    floor: Array  # the least curvature, in scaled variables
    terms: Any = None  # for a subproblem solver that makes them convex itself
    softening: Array | float = 1.0  # and multiplies them by this, if that takes a shift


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


def exact_curvature(problem: Problem, point: Point, duals: Duals) -> Curvature:
    return Curvature(*problem.hessians(point, duals.rows, duals.active))
