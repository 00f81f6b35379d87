"""What a method is, and what one iteration hands to the next."""

import abc
from typing import Any, NamedTuple

from jax import Array

from fsqpjax.ingredients.acceptance import FeasibleDescent
from fsqpjax.ingredients.arc_search import ArcSearch
from fsqpjax.ingredients.hessian import HessianModel
from fsqpjax.ingredients.linear_algebra import arranged
from fsqpjax.ingredients.phase import PhaseState
from fsqpjax.ingredients.stall import Stall
from fsqpjax.ingredients.stopping import StoppingRule
from fsqpjax.ingredients.subproblem_solver import DualActiveSet
from fsqpjax.ingredients.termination import default_tol
from fsqpjax.ingredients.types import Duals, Linearisation, Sizes
from fsqpjax.model.problem import Point, Problem
from fsqpjax.model.solution import Stats


class Parts(NamedTuple):
    """A method is a choice of these. None of them knows which the others are."""

    soft: Any  # (m,) the constraint rows that iterates may violate
    hessian: HessianModel
    subproblem: DualActiveSet
    acceptance: FeasibleDescent
    globalisation: ArcSearch
    stopping: StoppingRule = StoppingRule()


class Memory(NamedTuple):
    """Each part's own state."""

    hessian: Any
    subproblem: Any
    acceptance: Any
    globalisation: Any


class State(NamedTuple):
    current: Linearisation
    duals: Duals
    scale: Array  # (n,) of the variables
    sizes: Sizes
    phase: PhaseState
    memory: Memory
    stall: Stall
    warm: Array  # a warm start is waiting for the optimisation to begin
    status: Array
    iterations: Array
    optimality: Array
    stats: Stats

    @property
    def point(self) -> Point:
        return self.current.point


class Method(abc.ABC):
    """An immutable set of options."""

    working_set: str
    hessian: str
    linear_algebra: str

    @abc.abstractmethod
    def dense_options(self) -> dict[str, bool]:
        """The options that only dense linear algebra has, and whether each is set."""

    @property
    def sampling(self) -> str:
        """The rule for `with_working_set`."""
        return self.working_set

    def arranged(self, problem: Problem) -> Problem:
        """The problem, with its working sets or its sparsity."""
        chosen = (name for name, is_set in self.dense_options().items() if is_set)
        obstacle = next((f"{name}={getattr(self, name)!r}" for name in chosen), "")
        return arranged(problem, self.linear_algebra, self.hessian, self.sampling, obstacle)

    @abc.abstractmethod
    def parts(self, problem: Problem) -> Parts: ...

    def default_tol(self, eps: float) -> float:
        return default_tol(eps)

    def require(self, option: str, *choices: Any) -> None:
        value = getattr(self, option)
        if not any(type(value) is type(choice) and value == choice for choice in choices):
            names = ", ".join(map(repr, choices))
            raise ValueError(f"{option} must be one of {names}, got {value!r}.")
