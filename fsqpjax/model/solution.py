"""What a solve returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fsqpjax.model.statements import PyTree
from fsqpjax.model.status import Status


class Multipliers(NamedTuple):
    """Signed so that `objective·∇f + Σ constraints·∇g + bounds = 0`."""

    objective: PyTree  # shaped like the objective's values; a list for a list of objectives
    constraints: tuple[PyTree, ...]  # one for each constraint, shaped like its values
    bounds: PyTree  # like x


class Residuals(NamedTuple):
    """The KKT conditions in the user's units, each by its largest entry."""

    stationarity: Array  # |∇f + J'λ + bounds|
    feasibility: Array  # the same as `Solution.violation`
    complementarity: Array  # |multiplier × slack|


class Stats(NamedTuple):
    objective_evaluations: Array  # points at which all the objectives were evaluated
    constraint_evaluations: Array  # likewise for the constraints
    gradients: Array  # rows differentiated, in all
    qp_steps: Array  # rows added to or dropped from active sets
    working_set: Array  # grid rows in the last QP
    working_set_total: Array  # the same, summed over the iterations


class Iterate(NamedTuple):
    """What a callback is given. `Solution.history` holds the same, with a leading axis."""

    iteration: Array
    x: PyTree
    fun: Array  # NaN while a feasible method is still infeasible
    violation: Array
    optimality: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The result of a solve: a pytree of arrays, with leading axes if it was batched."""

    x: PyTree
    fun: Array
    status: Array
    success: Array
    feasible: Array
    violation: Array  # the worst, in the user's units
    violations: Array  # (constraints,) the worst of each constraint that does not hold, else 0
    optimality: Array  # the measure of the termination test, which is compared with `tol`
    multipliers: Multipliers
    iterations: Array
    stats: Stats
    history: Iterate | None
    memory: Any  # what `warm_start` reuses; not a stable format
    residuals: Residuals | None = None

    @property
    def message(self) -> str:
        """Cause and remedy. For a batch, one line for each status that occurs."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message is not available inside jit or vmap. Use status there.")
        status = np.asarray(self.status)
        if status.ndim:
            codes, counts = np.unique(status, return_counts=True)
            return "\n".join(
                f"{count} of {status.size} {Status(code).name}. {Status(code).message}"
                for code, count in zip(codes, counts, strict=True)
            )
        broken = np.flatnonzero(np.asarray(self.violations))
        names = ", ".join(f"constraints[{i}] by {self.violations[i]:.3g}" for i in broken)
        return Status(int(status)).message + (f" Left violated: {names}." if names else "")

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or isinstance(
            self.status, jax.core.Tracer
        ):
            return f"Solution(x={self.x}, fun={self.fun}, status={self.status})"
        with np.printoptions(precision=7, threshold=12, edgeitems=3):
            fields = {
                name: jax.tree.map(np.asarray, getattr(self, name))
                for name in ("x", "fun", "violation", "optimality", "iterations")
            }
            lines = [f"  {name:<11} {value}" for name, value in fields.items()]
        if np.ndim(self.status):
            return "\n".join([f"Solution, batch of {np.shape(self.status)}", self.message, *lines])
        return "\n".join([f"Solution: {Status(int(self.status)).name}", self.message, *lines])
