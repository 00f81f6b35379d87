"""What the iteration asks of each kind of part."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.iteration.curvature import Curvature
from fsqpjax.iteration.types import Direction, Duals, LocalModel, Step
from fsqpjax.kernels.matrix import diagonal_of
from fsqpjax.kernels.numerics import ratio
from fsqpjax.model.problem import Point, Problem
from fsqpjax.sparse.qp.condensed import HessianTerms


class Observation(NamedTuple):
    """What a model knows of the curvature before the problem is scaled."""

    diagonal: Array  # (n,)
    exact: Curvature | None


class Quadratic(NamedTuple):
    factor: Array  # (n, n) R⁻¹, where R'R is positive definite
    matrix: Array | None  # (n, n) before it was made so, if the model has that
    floor: Array  # the least curvature, in scaled variables
    terms: HessianTerms | None = None  # for the sparse solver, which makes them convex itself
    softening: Array | float = 1.0  # and multiplies them by this, if that takes a shift

    @staticmethod
    def of_terms(terms: HessianTerms, floor: Array) -> "Quadratic":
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


class Judgement(NamedTuple):
    passed: Array
    change: Array  # in the merit function
    state: Any  # the rule's own, should the trial be taken


class Merit(NamedTuple):
    """A merit function along one direction."""

    slope: Array  # the change over a full step, to first order
    curvature: Array  # negative along a direction of negative curvature, else 0
    noise: Array  # a change within this is rounding
    judge: Callable[[Point, Array], Judgement]  # takes a trial, and the fraction t that led to it

    def predicted(self, t: Array) -> Array:
        return t * (self.slope + t * self.curvature / 2)


class Services(NamedTuple):
    """What a globalisation may ask of the other parts."""

    merit: Callable[[Direction], Merit]
    within: Callable[[Array], Direction]  # takes the half-widths (n,) of a box


class Advance(NamedTuple):
    direction: Direction  # the one that was searched last
    merit: Merit
    step: Step
    state: Any  # the globalisation's own
