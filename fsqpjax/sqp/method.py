"""Line-search SQP. PDSQP and IDSQP (Murray and Prieto) are two choices of its parts."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from fsqpjax.ingredients.acceptance import ExactPenalty, FeasibleDescent
from fsqpjax.ingredients.arc_search import ArcSearch
from fsqpjax.ingredients.hessian import BFGS, SR1
from fsqpjax.ingredients.linear_algebra import LINEAR_ALGEBRAS, hessian_model
from fsqpjax.ingredients.sparse_solver import SparseActiveSet
from fsqpjax.ingredients.state import Method, Parts
from fsqpjax.ingredients.subproblem_solver import DualActiveSet
from fsqpjax.model.problem import Problem
from fsqpjax.sqp.filter import Filter
from fsqpjax.sqp.indefinite import IDQP
from fsqpjax.sqp.lagrangian import AugmentedLagrangian, PrimalDual

RULES = {
    "augmented_lagrangian": AugmentedLagrangian,
    "l1": ExactPenalty,
    "filter": Filter,
    "primal_dual": PrimalDual,
}


@dataclass(frozen=True, kw_only=True)
class SQP(Method):
    """General SQP: iterates keep the bounds and affine rows, and may violate nonlinear ones.

    Args:
        hessian: "exact", "sr1", "bfgs" or "lbfgs". "auto" is exact where that is affordable.
        acceptance: "l1" (with a second-order correction), "filter", "augmented_lagrangian"
            or "primal_dual".
        subproblem: "convex" solves a convex QP; "indefinite" runs IDQP on the Hessian as it is.
        linear_algebra: "dense" or "sparse". "auto" takes the one that is estimated to be faster.
    """

    hessian: str = "auto"
    acceptance: str = "l1"
    subproblem: str = "convex"
    linear_algebra: str = "auto"
    working_set: ClassVar[str] = "full"  # type: ignore[misc]

    def __post_init__(self) -> None:
        self.require("hessian", "auto", "exact", "sr1", "bfgs", "lbfgs")
        self.require("linear_algebra", *LINEAR_ALGEBRAS)
        self.require("acceptance", *RULES)
        self.require("subproblem", "convex", "indefinite")
        if self.subproblem == "indefinite" and self.hessian in ("bfgs", "lbfgs"):
            raise ValueError('subproblem="indefinite" needs hessian="exact" or "sr1".')

    def dense_options(self) -> dict[str, bool]:
        return {
            "subproblem": self.subproblem != "convex",
            "hessian": self.hessian in ("bfgs", "sr1"),
        }

    @classmethod
    def pdsqp(cls) -> "SQP":
        """Damped BFGS, a convex QP and the augmented Lagrangian."""
        return cls(hessian="bfgs", acceptance="augmented_lagrangian")

    @classmethod
    def idsqp(cls, *, hessian: str = "exact") -> "SQP":
        """An exact or SR1 Hessian, IDQP and the augmented Lagrangian."""
        return cls(hessian=hessian, acceptance="augmented_lagrangian", subproblem="indefinite")

    @classmethod
    def primal_dual(cls, *, hessian: str = "auto", linear_algebra: str = "auto") -> "SQP":
        """The primal-dual augmented Lagrangian of Gill and Robinson."""
        return cls(hessian=hessian, acceptance="primal_dual", linear_algebra=linear_algebra)

    def parts(self, problem: Problem) -> Parts:
        has_soft, indefinite = bool(problem.is_nonlinear.any()), self.subproblem == "indefinite"
        hessian = hessian_model(self.hessian, problem)
        # A smooth merit function needs no correction to accept full steps; a maximum does.
        smooth = (
            issubclass(RULES[self.acceptance], AugmentedLagrangian)
            and problem.is_objective.sum() == 1
        )
        solver = SparseActiveSet if problem.structure else IDQP if indefinite else DualActiveSet
        return Parts(
            soft=jnp.asarray(problem.is_nonlinear),
            hessian=SR1() if indefinite and isinstance(hessian, BFGS) else hessian,
            subproblem=solver(has_soft),
            acceptance=RULES[self.acceptance]() if has_soft else FeasibleDescent(),
            globalisation=ArcSearch(None if smooth else "least_squares"),
        )
