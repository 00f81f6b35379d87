"""What a solve returns."""

from collections import Counter
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fsqpjax.functions.layout import PyTree
from fsqpjax.results.messages import Advice, Diagnosis, explain
from fsqpjax.results.report import report
from fsqpjax.results.status import Status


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
    """The result of a solve: a pytree of arrays, with leading axes if it was batched.

    Attributes:
        x: the point, shaped like `x0`.
        fun: the objective there; of several, the largest.
        status: why the solve stopped, as an integer that equals a member of `fq.Status`.
        success: whether that is `CONVERGED`.
        message: the cause and the remedy, in words. It is not available inside `jit`.
        feasible: whether every constraint holds, to rounding.
        violation: the worst violation of a constraint, in your units.
        violations: for each constraint its worst violation, or 0 if it holds.
        optimality: the length of the Newton step beside `x`; at most `tol` after a success.
        residuals: the largest errors in the optimality conditions, in your units: `stationarity`,
            `feasibility` and `complementarity`.
        multipliers: `objective`, `constraints` and `bounds`, each shaped like what it belongs to,
            and signed so that ∇f + J'λ + bounds = 0.
        iterations: the steps taken.
        stats: the counts `objective_evaluations`, `constraint_evaluations`, `gradients` (one for
            each row), `qp_steps`, `working_set` and `working_set_total`.
        history: if asked for, `iteration`, `x`, `fun`, `violation` and `optimality`, each with
            `max_iter + 1` rows.
        aux: with `has_aux=True`, what else the objective returns at `x`. Where the objective may
            not be evaluated, its floats are NaN.
        memory, diagnosis: what `warm_start` and `message` read. They are not storage formats.
    """

    x: PyTree
    fun: Array
    status: Array
    success: Array
    feasible: Array
    violation: Array
    violations: Array  # (constraints,)
    optimality: Array
    multipliers: Multipliers
    iterations: Array
    stats: Stats
    history: Iterate | None
    memory: Any
    residuals: Residuals | None = None
    diagnosis: Array | None = None
    aux: PyTree = None

    @property
    def message(self) -> str:
        """Cause and remedy. For a batch, one line for each that occurs."""
        return explained(self, Advice())

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or isinstance(
            self.status, jax.core.Tracer
        ):
            return f"Solution(x={self.x}, fun={self.fun}, status={self.status})"
        shape = np.shape(self.status)
        if shape:
            title = f"Solution: a batch of {' × '.join(map(str, shape))}"
        else:
            title = f"Solution: {Status(int(self.status)).name}"
        names = "fun", "violation", "optimality", "iterations"
        figures = {name: getattr(self, name) for name in names}
        return report(title, self.message, self.x, figures, bool(shape))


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
