"""Solving one problem."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from jax import lax

from fsqpjax.derivatives.implicit import differentiable
from fsqpjax.functions.layout import PyTree
from fsqpjax.iteration.outcome import with_whole_variables
from fsqpjax.methods.method import Method
from fsqpjax.model.statements import Constraints, Objective
from fsqpjax.results.solution import Solution
from fsqpjax.runtime.driver import Callback, Driver, Task
from fsqpjax.runtime.options import MAX_ITER, prepare
from fsqpjax.runtime.programs import Program
from fsqpjax.runtime.schedule import scheduled


def minimize(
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
) -> Solution:
    """Find a local minimum of `objective` subject to `constraints` and `bounds`.

    It works under `jit`, `vmap` and `grad`. Wrong arguments raise; numerical failure is a status.

    Args:
        objective: a scalar function `f(x, *args)`, an `fq.Max`, or a list of those.
        x0: the start, any pytree of arrays or a module, whose other leaves pass through. Work is
            done in its dtype. It need not be feasible.
        args: further arguments of every function.
        constraints: one or several of `fq.Inequality`, `fq.Equality` and `fq.Linear`.
        bounds: `(lower, upper)`, each a scalar, None, or shaped like `x0`.
        method: `fq.FSQP()`, the default, or `fq.SQP()`.
        tol: the relative accuracy of `x` that the termination test asks for, beyond what rounding
            hides: 1e-8 in float64, 1e-4 in float32.
        max_iter: the most steps to take.
        warm_start: the solution of a problem of the same shapes, whose Hessian estimate, active
            set and step sizes are reused. The start is still `x0`.
        callback: called on the host with each iterate. Returning True stops the solve.
        history: whether to record the iterates in the solution.

    >>> disc = fq.Inequality(lambda x: x @ x - 1)
    >>> print(f"{fq.minimize(lambda x: x[0] + x[1], [0, 0], constraints=disc).fun:.3f}")
    -1.414
    """
    driver, task = prepare(
        objective, x0, args, constraints=constraints, bounds=bounds, method=method, tol=tol,
        max_iter=max_iter, warm_start=warm_start, callback=callback, history=history,
    )  # fmt: skip
    return with_whole_variables(
        rationed(solve, driver, driver, task, lambda task: (task,)), task.problem.layout
    )


@Program
def solve(driver: Driver, task: Task) -> Solution:
    outcome = scheduled(driver.solve, lax.stop_gradient(task))
    return differentiable(task.problem, task.x0, outcome).solution(task.problem)


def rationed(
    program: Program[Solution], static: Hashable, driver: Driver, task: Task,
    inputs: Callable[[Task], tuple[Any, ...]], repeats: float = 1,
) -> Solution:  # fmt: skip
    """Call `program` on the `inputs` of a task, and leave cheap code if it has many iterations."""
    if driver.callback is not None or task.problem.has_effects:  # they would show a second start
        return program(static, *inputs(task))

    def limited(max_iter: Any) -> tuple[Any, ...]:
        count: Any = np.asarray(max_iter, np.int32) if isinstance(max_iter, int) else max_iter
        return inputs(task._replace(limits=task.limits._replace(max_iter=count)))

    def used(solution: Solution) -> int:
        return int(np.asarray(solution.iterations).max(initial=0))

    return program.rationed(static, limited, task.limits.max_iter, used, repeats)
