"""What every method has: checked options, and a choice of parts for each problem."""

import abc
from typing import Any

from fsqpjax.iteration.protocols import Parts
from fsqpjax.iteration.termination.verdict import default_tol
from fsqpjax.methods.linear_algebra import arranged
from fsqpjax.model.problem import Problem
from fsqpjax.sparse.parts import sparse_parts
from fsqpjax.sparse.problem import SparseProblem


class Method(abc.ABC):
    """An immutable set of options."""

    working_set: str
    hessian: str
    linear_algebra: str
    second_derivatives: bool
    compiler: str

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
        options = self.linear_algebra, self.hessian, self.sampling, obstacle, self.compiler
        return arranged(problem, *options)

    def parts(self, problem: Problem) -> Parts:
        dense = self.dense_parts(problem)
        return sparse_parts(dense, problem) if isinstance(problem, SparseProblem) else dense

    @abc.abstractmethod
    def dense_parts(self, problem: Problem) -> Parts:
        """Its parts, some of which the sparse path replaces."""

    def default_tol(self, eps: float) -> float:
        return default_tol(eps)

    def check_derivatives(self) -> None:
        self.require("second_derivatives", True, False)
        if self.hessian == "exact" and not self.second_derivatives:
            raise ValueError('hessian="exact" takes second derivatives. Use "auto" or "bfgs".')

    def require(self, option: str, *choices: Any) -> None:
        value = getattr(self, option)
        if not any(type(value) is type(choice) and value == choice for choice in choices):
            names = ", ".join(map(repr, choices))
            raise ValueError(f"{option} must be one of {names}, got {value!r}.")
