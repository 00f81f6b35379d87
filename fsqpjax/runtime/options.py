"""From the arguments of `minimize` to a checked `Driver` and `Task`."""

import numbers
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from fsqpjax.functions.code import HIGHEST_ORDER
from fsqpjax.functions.layout import Function, PyTree, is_tracing, namespace, real_array
from fsqpjax.iteration.types import Limits
from fsqpjax.kernels.numerics import epsilon
from fsqpjax.methods.fsqp import FSQP
from fsqpjax.methods.method import Method
from fsqpjax.model.build import build
from fsqpjax.model.statements import Constraints, Objective
from fsqpjax.results.memory import Packed
from fsqpjax.results.solution import Solution
from fsqpjax.runtime.callback import Callback
from fsqpjax.runtime.driver import Driver, Task

MAX_ITER = 1000


def prepare(
    objective: Objective,
    x0: PyTree,
    args: Any = (),
    *,
    constraints: Constraints = (),
    bounds: Any = None,
    method: Method | None = None,
    tol: Any = None,
    max_iter: Any = MAX_ITER,
    warm_start: Solution | None = None,
    callback: Callback | None = None,
    history: bool = False,
    has_aux: bool = False,
    simulation: Function | None = None,
    max_evaluations: Any = None,
) -> tuple[Driver, Task]:
    method = FSQP() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an object such as fq.FSQP() or fq.SQP(), got {method!r}.")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one iterate, got {callback!r}.")
    for name, flag in ("history", history), ("has_aux", has_aux):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")
    if history and not isinstance(max_iter, numbers.Integral):
        raise TypeError("history=True needs max_iter as a Python integer, to size its arrays.")
    order = HIGHEST_ORDER if method.second_derivatives else 1
    problem, x, boxes = build(objective, x0, args, constraints, bounds, order, has_aux, simulation)
    for box in boxes:  # whatever it reads may have changed since the last solve
        box.runner.forget()
    problem = method.arranged(problem)
    if problem.has_pools and is_tracing(()) and jax.sharding.get_abstract_mesh().empty:
        problem = problem.tabulated(now=True)
    tol = method.default_tol(epsilon(x)) if tol is None else tol
    points = _read_budget(max_evaluations, problem.boxes.runs if problem.boxes else 1)
    limits = Limits(_read_tol(tol, x.dtype), read_count(max_iter, "max_iter"), points)
    driver = Driver(method, _hashable(callback), int(max_iter) + 1 if history else None, boxes)
    return driver, Task(problem, x, limits, _read_warm_start(warm_start))


def read_count(value: Any, name: str) -> Array:
    """A non-negative integer, which may be traced."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        value = max(-1, min(int(value), 2**30))
    count = real_array(value, name)
    if count.ndim or count.dtype.kind not in "iu":
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if namespace(count) is np and count < 0:
        raise ValueError(f"{name} must not be negative.")
    return count.astype(np.int32)


def _read_budget(value: Any, runs: int) -> Array | None:
    """In points, each of which takes so many `runs`."""
    if value is None:
        return None
    count = read_count(value, "max_evaluations")
    if namespace(count) is np and count < runs:
        raise ValueError(f"max_evaluations must be at least {runs}, which the start takes.")
    return count // np.int32(runs)


def _read_tol(value: Any, dtype: Any) -> Array:
    tol = real_array(value, "tol", dtype)
    if tol.ndim or (namespace(tol) is np and not 0 < float(value) < np.inf):
        raise ValueError(f"tol must be a positive number, or None for the default, got {value!r}.")
    return tol


def _read_warm_start(solution: Any) -> Packed | None:
    if solution is not None and not isinstance(solution, Solution):
        raise TypeError(
            f"warm_start must be an earlier fq.Solution, got {type(solution).__name__}. "
            "To start from a point, pass it as x0."
        )
    return None if solution is None else solution.memory


def _hashable(callback: Any) -> Any:
    """The callback keys the compiled solver, and a dataclass or a list subclass has no hash."""
    return callback if isinstance(callback, Hashable) else callback.__call__
