"""What a solve returns."""

from collections import Counter
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fsqpjax.model.layout import is_variable
from fsqpjax.model.messages import Advice, Diagnosis, explain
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
    diagnosis: Array | None = None  # what `message` reads; not a stable format

    @property
    def message(self) -> str:
        """Cause and remedy. For a batch, one line for each that occurs."""
        return explained(self, Advice())

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or isinstance(
            self.status, jax.core.Tracer
        ):
            return f"Solution(x={self.x}, fun={self.fun}, status={self.status})"
        with np.printoptions(precision=7, threshold=12, edgeitems=3):
            shown = {
                name: jax.tree.map(_plain, getattr(self, name))
                for name in ("x", "fun", "violation", "optimality", "iterations")
            }
            lines = [f"  {name:<11} {value}" for name, value in shown.items()]
        if np.ndim(self.status):
            return "\n".join([f"Solution, batch of {np.shape(self.status)}", self.message, *lines])
        return "\n".join([f"Solution: {Status(int(self.status)).name}", self.message, *lines])


def _plain(leaf: Any) -> Any:
    return np.asarray(leaf) if is_variable(leaf) else leaf


def explained(solution: Solution, advice: Advice) -> str:
    if isinstance(solution.status, jax.core.Tracer):
        raise TypeError("message is not available inside jit or vmap. Use status there.")
    status, single = np.asarray(solution.status), solution.fun.dtype == np.float32
    facts = status[..., None]
    if solution.diagnosis is not None:
        facts = np.concatenate([facts, solution.diagnosis], axis=-1)
    kinds, counts = np.unique(facts.reshape(-1, facts.shape[-1]), axis=0, return_counts=True)
    lines: Counter[tuple[Status, str]] = Counter()
    for (code, *found), count in zip(kinds.tolist(), counts, strict=True):
        lines[Status(code), explain(Status(code), Diagnosis(*found), single, advice)] += count
    if status.ndim:
        return "\n".join(f"{n} of {status.size} {s.name}. {text}" for (s, text), n in lines.items())
    violations = np.asarray(solution.violations)
    names = ", ".join(
        f"constraints[{i}] by {violations[i]:.3g}" for i in np.flatnonzero(violations)
    )
    return next(iter(lines))[1] + (f" Left violated: {names}." if names else "")


# For `jax.export`. The names are stored, so they stay. A solution's fields are stored by name,
# so that it can gain more; the tuples' are not, so they cannot.
for _tuple in (Multipliers, Residuals, Stats, Iterate):
    jax.export.register_namedtuple_serialization(
        _tuple, serialized_name=f"fsqpjax.{_tuple.__name__}"
    )
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="fsqpjax.Solution",
    serialize_auxdata=lambda _: " ".join(field.name for field in fields(Solution)).encode(),
    deserialize_auxdata=lambda names: names.decode().split(),
    from_children=lambda names, children: Solution(**dict(zip(names, children, strict=True))),
)
