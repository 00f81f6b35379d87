"""Solving one problem."""

from typing import Any

from jax import lax

from fsqpjax.ingredients.state import Method
from fsqpjax.model.problem import Problem
from fsqpjax.model.solution import Solution
from fsqpjax.model.statements import Constraints, Objective, PyTree
from fsqpjax.solve.derivatives import differentiable
from fsqpjax.solve.driver import Callback, Driver, Task
from fsqpjax.solve.options import MAX_ITER, prepare
from fsqpjax.solve.outcome import with_whole_variables
from fsqpjax.solve.programs import Program
from fsqpjax.solve.schedule import is_tracing, on_cpu, run

TINY_WORK = 20_000  # operations in an iteration, roughly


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
            set and tilting are reused. The start is still `x0`.
        callback: called on the host with each iterate. Returning True stops the solve.
        history: whether to record the iterates in the solution.

    >>> import fsqpjax as fq
    >>> disc = fq.Inequality(lambda x: x @ x - 1)
    >>> print(f"{fq.minimize(lambda x: x[0] + x[1], [0, 0], constraints=disc).fun:.3f}")
    -1.414
    """
    driver, task = prepare(
        objective, x0, args, constraints=constraints, bounds=bounds, method=method, tol=tol,
        max_iter=max_iter, warm_start=warm_start, callback=callback, history=history,
    )  # fmt: skip
    hasty = on_cpu() and _is_tiny(task.problem) and not is_tracing(task)
    return with_whole_variables(solve.in_haste(hasty)(driver, task), task.problem.layout)


@Program
def solve(driver: Driver, task: Task) -> Solution:
    outcome = run(driver, lax.stop_gradient(task))
    return differentiable(task.problem, task.x0, outcome).solution(task.problem)


def _is_tiny(problem: Problem) -> bool:
    work = sum(block.code.work for block in problem.blocks)
    plain = not any(block.is_family() for block in problem.blocks)
    return plain and (work + problem.size * problem.layout.size) * problem.layout.size <= TINY_WORK
