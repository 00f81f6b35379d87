"""Line-search SQP. PDSQP and IDSQP (Murray and Prieto) are two choices of its parts."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from fsqpjax.ingredients.acceptance import ExactPenalty, FeasibleDescent
from fsqpjax.ingredients.arc_search import ArcSearch
from fsqpjax.ingredients.hessian import BFGS, SR1, hessian_model
from fsqpjax.ingredients.state import Method, Parts
from fsqpjax.ingredients.subproblem_solver import DualActiveSet
from fsqpjax.model.problem import Problem
from fsqpjax.sqp.filter import Filter
from fsqpjax.sqp.indefinite import IDQP
from fsqpjax.sqp.lagrangian import AugmentedLagrangian

RULES = {"augmented_lagrangian": AugmentedLagrangian, "l1": ExactPenalty, "filter": Filter}


@dataclass(frozen=True, kw_only=True)
class SQP(Method):
    """General SQP: iterates keep the bounds and affine rows, and may violate nonlinear ones.

    Args:
        hessian: "exact", "sr1" or "bfgs". "auto" is exact where that is possible and affordable.
        acceptance: "l1" (with a second-order correction), "filter" or "augmented_lagrangian".
        subproblem: "convex" solves a convex QP; "indefinite" runs IDQP on the Hessian as it is.
    """

    hessian: str = "auto"
    acceptance: str = "l1"
    subproblem: str = "convex"
    working_set: ClassVar[str] = "full"  # type: ignore[misc]

    def __post_init__(self) -> None:
        self.require("hessian", "auto", "exact", "sr1", "bfgs")
        self.require("acceptance", *RULES)
        self.require("subproblem", "convex", "indefinite")
        if self.subproblem == "indefinite" and self.hessian == "bfgs":
            raise ValueError('subproblem="indefinite" needs hessian="exact" or "sr1".')

    @classmethod
    def pdsqp(cls) -> "SQP":
        """Damped BFGS, a convex QP and the augmented Lagrangian."""
        return cls(hessian="bfgs", acceptance="augmented_lagrangian")

    @classmethod
    def idsqp(cls, *, hessian: str = "exact") -> "SQP":
        """An exact or SR1 Hessian, IDQP and the augmented Lagrangian."""
        return cls(hessian=hessian, acceptance="augmented_lagrangian", subproblem="indefinite")

    def parts(self, problem: Problem) -> Parts:
        has_soft, indefinite = bool(problem.is_nonlinear.any()), self.subproblem == "indefinite"
        hessian = hessian_model(self.hessian, problem)
        # A smooth merit function needs no correction to accept full steps; a maximum does.
        smooth = self.acceptance == "augmented_lagrangian" and problem.is_objective.sum() == 1
        return Parts(
            soft=jnp.asarray(problem.is_nonlinear),
            hessian=SR1() if indefinite and isinstance(hessian, BFGS) else hessian,
            subproblem=(IDQP if indefinite else DualActiveSet)(has_soft),
            acceptance=RULES[self.acceptance]() if has_soft else FeasibleDescent(),
            globalisation=ArcSearch(None if smooth else "least_squares"),
        )
