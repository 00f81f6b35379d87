"""The Hessian of the Lagrangian: as it is, as the QP models it, and as a step shows it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.types import Direction, Duals, Guide
from fsqpjax.kernels.matrix import Matrix, diagonal_of
from fsqpjax.kernels.numerics import entry, epsilon, first_max, norm, ratio
from fsqpjax.model.problem import Point, Problem


class Squares(NamedTuple):
    """A sum of squares at a point. Its Hessian is root'root + bending."""

    misfit: Array  # |r|
    columns: Array  # (v, k) of the Jacobian J of the residuals r, for the user's own variables
    root: Array  # (n, n) √2 R, where J = QR
    inverse: Array  # (v, v) of that
    lengths: Array  # (n,) of the root's columns
    pivots: Array  # (n,) its diagonal over those
    rates: Array  # (n,) |∂²r/∂x_j²|
    bending: Array  # (n, n) 2 Σ r_i ∇²r_i, or 0
    slow: Array  # Gauss-Newton's steps are, so that was taken
    felt: Array  # (n,) the columns that have had a length, here or at an earlier iterate

    def noise(self, x: Array) -> Array:
        """The root mean square of the rounding errors in the residuals."""
        return epsilon(x) * (self.misfit + self.lengths @ jnp.abs(x)) / self.columns.shape[1] ** 0.5


class Doubt(NamedTuple):
    """Of a Hessian that was measured along some moves."""

    dual: Array  # (v, n) gives a vector's coordinates along them
    errors: Array  # (v, v) in the curvature along them
    faked: Array  # the curvature, over a move of one reach, that a third derivative might fake
    drift: Array  # the factor by which any curvature may have fallen since
    reach: Array  # (n,)

    def along(self, vector: Array) -> Array:
        coordinates = self.dual @ vector
        return coordinates @ self.errors @ coordinates

    def may_fake(self, vector: Array, curvature: Array) -> Array:
        return curvature <= self.faked * jnp.max(jnp.abs(vector) / self.reach) ** 2


class Curvature(NamedTuple):
    """The Hessian as an operator. The termination test asks for nothing more."""

    matrix: Matrix  # (n, n)
    of_constraints: Matrix  # (n, n) their share of it
    error: Doubt | None = None  # if it was measured
    squares: Squares | None = None  # if so, the matrix lacks their root'root

    def along(self, v: Array) -> tuple[Array, Array, Array]:
        """Hv (n,), v'Hv, and the rounding error in that."""
        product, size = self.matrix @ v, jnp.abs(v)
        rounding = epsilon(v) * size @ (abs(self.matrix) @ size)
        if self.squares is None:
            return product, v @ product, rounding
        image, error = self.squares.root @ v, epsilon(v) * self.squares.lengths @ size
        rounding += error * (2 * norm(image) + error)
        return product + image @ self.squares.root, v @ product + image @ image, rounding

    def rounding(self, vector: Array) -> Array:
        """(n,) the change in the gradient from rounding a `vector` (n,) of variables."""
        size = epsilon(vector) * jnp.abs(vector)
        if self.squares is None:
            return abs(self.matrix) @ size
        root = jnp.abs(self.squares.root)
        return abs(self.matrix) @ size + (root @ size) @ root

    @property
    def gradient_noise(self) -> Any:
        """(n,) the rounding in 2J'r, whose terms cancel at a minimum."""
        if self.squares is None:
            return 0.0
        lengths = self.squares.lengths
        return epsilon(lengths) * lengths * self.squares.misfit

    def doubt(self, vector: Array) -> Any:
        """How far the curvature along `vector` may be off, beyond rounding."""
        return 0.0 if self.error is None else self.error.along(vector)

    @property
    def diagonal(self) -> Array:
        own = diagonal_of(self.matrix)
        return own if self.squares is None else own + self.squares.lengths**2


class Surveyed(NamedTuple):
    """What the termination test has, where JAX cannot give it a Hessian."""

    curvature: Curvature
    moves: Array  # (v, n) that were measured, each with unit curvature beyond doubt
    costs: Array  # (v,) of what they move across the active rows
    root: Array  # (n, n) R, of the Hessian model
    serves: Array  # at this iterate, and on its active set
    ready: Array  # and so do the slopes and the noise
    spent: Array  # it does not serve, and another here would not either
    blind: Array  # why no measurement can tell, as in `Verdict.hidden`; or 0
    unsteady: Array  # it has been seen to fall, as at an inflection
    negligible: Array  # a gain, if the objective has vanished and so has no rounding; or 0
    has_level: Array  # no curvature showed along some direction
    spread: Array  # the longest move, in reaches, that has unit curvature; 0 with no noise

    def best_step(self, gradient: Array) -> tuple[Array, Array]:
        """(n,) along one of the moves, and its gain. The matrix may round a soft one away."""
        slopes = self.moves @ gradient
        slopes *= jnp.abs(slopes) > 2 * self.costs
        best = first_max(jnp.abs(slopes))
        return -entry(slopes, best) * entry(self.moves, best), entry(slopes, best) ** 2 / 2

    @property
    def diagonal(self) -> Array:
        """(n,) of the Hessian model."""
        return jnp.sum(self.root**2, axis=0)


class Observation(NamedTuple):
    """What a model knows of the curvature before the problem is scaled."""

    diagonal: Array  # (n,)
    exact: Curvature | None
    provisional: Array | None = None  # that lacks some terms, so no point may be tested on it
    partial: Array | None = None  # (n, n) the part that takes no second derivative, or 0


class Quadratic(NamedTuple):
    factor: Array  # (n, n) R⁻¹, where R'R is positive definite
    matrix: Array | None  # (n, n) before it was made so, if the model has that
    floor: Array  # the least curvature, in scaled variables
    terms: Any = None  # for a subproblem solver that makes them convex itself
    softening: Array | float = 1.0  # and multiplies them by this, if that takes a shift
    guide: Callable[[Direction], Guide] | None = None
    refit: Any = None  # for that `Guide`


class Secant(NamedTuple):
    """What a step showed. It has s = 0 if it showed nothing."""

    s: Array  # (n,) the change in x
    y: Array  # (n,) the change in the Lagrangian's gradient
    assumed: Array  # s'Hs, for the H of the QP
    cut: Array  # the fraction of the step that the globalisation let through
    cut_outside: Array  # it was a row outside the working set that cut it
    scale: Array  # (n,)
    size: Array | None = None  # (n,) that differences presume, if they give the slopes

    @property
    def curvature_ratio(self) -> Array:
        """True over assumed."""
        return ratio(self.s @ self.y, self.assumed, 1.0)


def exact_curvature(problem: Problem, point: Point, duals: Duals) -> Curvature:
    return Curvature(*problem.hessians(point, duals.rows, duals.active))
