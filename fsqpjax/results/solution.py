"""What a solve returns."""

from collections import Counter
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.functions.layout import PyTree
from fsqpjax.results.members import Members
from fsqpjax.results.messages import PROVEN, Advice, Diagnosis, explain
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

    @property
    def points(self) -> Array:
        """Those at which anything was evaluated."""
        return jnp.maximum(self.objective_evaluations, self.constraint_evaluations)


class Iterate(NamedTuple):
    """What a callback is given. `Solution.history` holds the same, with a leading axis."""

    iteration: Array
    x: PyTree
    fun: Array  # NaN while a feasible method is still infeasible
    violation: Array
    optimality: Array


class CountedIterate(NamedTuple):
    """The same, for a problem with a simulation or a black box."""

    iteration: Array
    x: PyTree
    fun: Array
    violation: Array
    optimality: Array
    runs: Array  # so far, as `max_evaluations` counts them


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution(Members):
    """The result of a solve: a pytree of arrays, with leading axes if it was batched.

    A batch has a `len`, and `solutions[i]` is a member.

    Attributes:
        x: the point, shaped like `x0`.
        fun: the objective there; of several, the largest.
        status: why the solve stopped, as an integer that equals a member of `fq.Status`.
        success: whether that is `CONVERGED`.
        message: the cause and the remedy, in words. It is not available inside `jit`.
        feasible: whether every constraint holds, to rounding.
        violation: the worst violation of a constraint, in your units.
        certified: whether the limits on each `fq.Interval` are proven at all its points, and not
            only sampled. With no interval it is false.
        violations: for each constraint its worst violation, or 0 if it holds.
        optimality: the length of the Newton step beside `x`; at most `tol` after a success.
            If a black box is noisy, it is instead the accuracy that the noise allows.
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
        simulated: with a `simulation`, what that returns at `x`.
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
    residuals: Residuals
    diagnosis: Array
    aux: PyTree = None
    simulated: PyTree = None

    @property
    def certified(self) -> Array:
        place = Diagnosis._fields.index("proof")  # a stored export may end before it
        return (self.diagnosis[..., place : place + 1] == PROVEN).any(axis=-1)

    @property
    def message(self) -> str:
        """Cause and remedy. For a batch, one line for each that occurs."""
        return explained(self, Advice())

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Solution(x={self.x}, fun={self.fun}, status={self.status})"
        names = "fun", "violation", "optimality", "iterations"
        figures = {name: getattr(self, name) for name in names}
        batched = bool(np.ndim(self.status))
        return report(title_of("Solution", self), self.message, self.x, figures, batched)


class Forwarding:
    """A larger result, which shows the main fields of its `solution` as its own."""

    solution: Solution

    @property
    def x(self) -> PyTree:
        return self.solution.x

    @property
    def fun(self) -> Array:
        return self.solution.fun

    @property
    def aux(self) -> PyTree:
        return self.solution.aux

    @property
    def simulated(self) -> PyTree:
        return self.solution.simulated

    @property
    def success(self) -> Array:
        return self.solution.success

    @property
    def status(self) -> Array:
        return self.solution.status

    @property
    def certified(self) -> Array:
        return self.solution.certified


def is_traced(solution: Solution) -> bool:
    """Whether its leaves have no values to print."""
    status = solution.status
    return isinstance(status, jax.core.Tracer) or not isinstance(
        status, Array | np.ndarray | np.generic
    )


def title_of(kind: str, solution: Solution) -> str:
    if shape := np.shape(solution.status):
        return f"{kind}: a batch of {' × '.join(map(str, shape))}"
    return f"{kind}: {Status(int(solution.status)).name}"


def explained(solution: Solution, advice: Advice) -> str:
    if isinstance(solution.status, jax.core.Tracer):
        raise TypeError("message is not available inside jit or vmap. Use status there.")
    status, single = np.asarray(solution.status), solution.fun.dtype == np.float32
    facts = np.concatenate([status[..., None], solution.diagnosis], axis=-1)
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


def register_for_export(result: Any) -> None:
    """A dataclass's fields are stored by name, so that it can gain more."""
    jax.export.register_pytree_node_serialization(
        result,
        serialized_name=f"fsqpjax.{result.__name__}",
        serialize_auxdata=lambda _: " ".join(field.name for field in fields(result)).encode(),
        deserialize_auxdata=lambda names: names.decode().split(),
        from_children=lambda names, children: result(**dict(zip(names, children, strict=True))),
    )


# These names are stored, so they stay. The tuples' fields are not, so they cannot gain more.
register_for_export(Solution)
for _tuple in (Multipliers, Residuals, Stats, Iterate, CountedIterate):
    jax.export.register_namedtuple_serialization(
        _tuple, serialized_name=f"fsqpjax.{_tuple.__name__}"
    )
