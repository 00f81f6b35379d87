"""What one iteration hands to the next, and what a method must provide."""

import abc
import enum
from typing import Any, NamedTuple

from jax import Array

from fsqpjax.model.problem import Point, Problem
from fsqpjax.model.solution import Stats


class Phase(enum.IntEnum):
    """Each phase is the same step on other data."""

    PROJECT = 0  # onto the bounds and affine rows
    FEASIBILITY = 1  # minimise the worst violation of the nonlinear inequalities
    OPTIMISE = 2
    RESTORE = 3  # minimise the summed violation of the rows that iterates may violate
    NUDGE = 4  # step aside from a stationary point of the violation, in case it is a saddle


class Linearisation(NamedTuple):
    point: Point
    jacobian: Array  # (m, n), made finite
    noise: Array  # (m,) rounding error to expect in each row
    undefined: Array  # (m,) bool: the gradient had a NaN
    rough: Array  # some gradient had a NaN or an infinity


class Scales(NamedTuple):
    """Sizes read off the problem itself. Each changes with the units as what it measures does."""

    centre: Array  # (n,) where they were measured
    length: Array  # (n,) how far each variable moves before some function changes notably
    reference: Array  # (n,) the lengths at the start
    curvature: Array  # (m, n) diagonal of each row's Hessian
    flat: Array  # (m,) bool: rows with no curvature at all
    size: Array  # (m,) how much each row changes over the lengths
    objective: Array  # the size of the largest objective
    weight: Array  # (m,) makes violations comparable; fixed within a phase
    steepest: Array  # (n,) the largest slopes met so far
    secant: Array  # (n,) change of slope per length over the last step, for want of curvature
    stride: Array  # that step, in lengths
    depth: Array  # the objective counts as unbounded below this value


class Recovery(NamedTuple):
    """The record of recent trouble, and what is to be done about it."""

    reset: Array  # start the Hessian estimate afresh
    remeasure: Array  # measure the scales again
    cautious: Array  # the last full step reached a NaN gradient
    elastic: Array  # go straight to the elastic QP
    inset: Array  # look for feasibility inside the bounds, as the functions fail on them
    stalls: Array  # steps in a row that went nowhere
    idle: Array  # steps in a row that improved neither the merit nor the optimality
    blocked: Array  # steps with far from consistent rows, since the violation last met its target
    attempts: Array  # times that the violation came to a stationary point
    target: Array  # the violation that counts as progress, or that ends restoration
    best: Array  # the least optimality since the merit last fell


class Duals(NamedTuple):
    rows: Array  # (m,)
    bounds: Array  # (n,)
    active: Array  # (n + 1,) the QP's active rows


class Hessian(NamedTuple):
    factor: Array  # (n, n) inverse Cholesky factor of the positive definite estimate
    matrix: Array | None  # (n, n) the estimate before it was made so, if the method needs it
    damping: Array  # grows while steps are cut short
    softening: Array  # below 1 while convexifying overstates the curvature along the steps


class State(NamedTuple):
    here: Linearisation
    phase: Array
    status: Array
    iterations: Array
    optimality: Array
    duals: Duals
    hessian: Hessian
    penalty: Array  # (m,) weights of the violations in the merit function
    scales: Scales
    recovery: Recovery
    stats: Stats
    memory: Any  # the method's own
    inherited: Any  # what a warm start brought, or None

    @property
    def point(self) -> Point:
        return self.here.point


class Limits(NamedTuple):
    tol: Array
    max_iter: Array


class Method(abc.ABC):
    """An immutable choice of ingredients."""

    working_set: str

    @abc.abstractmethod
    def relaxed(self, problem: Problem) -> Array:
        """(m,) the constraint rows that iterates may violate."""

    @abc.abstractmethod
    def first_memory(self, problem: Problem) -> Any:
        """The method's own part of the state, at a cold start."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: State, limits: Limits) -> State:
        """Test the iterate, and move on from it unless the solve has ended."""

    def keeps_matrix(self) -> bool:
        """Whether the state holds the Hessian estimate itself beside its factor."""
        return False

    def default_tol(self, eps: float) -> float:
        return 1e-8 if eps < 1e-10 else 1e-4

    def require(self, option: str, *choices: Any) -> None:
        value = getattr(self, option)
        if not any(type(value) is type(choice) and value == choice for choice in choices):
            names = ", ".join(map(repr, choices))
            raise ValueError(f"{option} must be one of {names}, got {value!r}.")
