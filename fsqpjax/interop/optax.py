"""An Optax transformation that keeps parameters feasible."""

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.model.bounds import read_bounds
from fsqpjax.model.build import as_list
from fsqpjax.model.layout import flatten, read_variables
from fsqpjax.model.statements import Constraints, Inequality, PyTree
from fsqpjax.model.status import Status
from fsqpjax.solve.driver import Driver, Task
from fsqpjax.solve.minimize import solve
from fsqpjax.solve.options import prepare

if TYPE_CHECKING:
    import optax


class FeasibleState(NamedTuple):
    feasible: Array  # whether the last update led to a feasible point
    status: Array  # of its projection


def keep_feasible(
    constraints: Constraints = (), *, bounds: Any = None, tol: Any = 1e-4, max_iter: Any = 50
) -> "optax.GradientTransformationExtraArgs":
    """Replace each update by the nearest one that leaves the parameters feasible.

    Chain it last, and pass `params` to `update`; `args=` there goes to the constraints. The
    projection is by feasible SQP from the current parameters, so it is safe even when cut short.
    """
    import optax  # slow to import, and only needed here

    def init(params: PyTree) -> FeasibleState:
        return FeasibleState(jnp.bool_(True), jnp.int32(Status.CONVERGED))

    def update(
        updates: PyTree, state: FeasibleState, params: PyTree = None, *, args: Any = (), **_: Any
    ) -> tuple[PyTree, FeasibleState]:
        if params is None:
            raise ValueError("keep_feasible needs params: call update(updates, state, params).")
        x, layout = read_variables(params, "params")
        lower, upper = read_bounds(bounds, layout, x.dtype)
        proposed = flatten(updates, x.dtype)

        def step_to(y: Array) -> Array:
            """y - x, an ulp shorter if adding it back to x would cross a bound."""
            step = lax.stop_gradient(y - x)
            inside = jnp.where(x + step > upper, jnp.nextafter(step, -jnp.inf), step)
            inside = jnp.where(x + step < lower, jnp.nextafter(step, jnp.inf), inside)
            return inside + (y - lax.stop_gradient(y))

        def as_applied(statement: Any) -> Any:
            """The statement at the rounded point that `optax.apply_updates` will give."""

            def g(y: PyTree, *rest: Any) -> Any:
                return statement.g(layout.unflatten(x + step_to(flatten(y, x.dtype))), *rest)

            return replace(statement, g=g) if isinstance(statement, Inequality) else statement

        def gap(y: PyTree, *_: Any) -> Array:
            return jnp.sum((flatten(y, x.dtype) - x - proposed) ** 2) / 2

        rows = [as_applied(statement) for statement in as_list(constraints)]
        options = {"constraints": rows, "bounds": bounds, "tol": tol, "max_iter": max_iter}
        driver, task = prepare(gap, params, args, **options)
        nearest, state = _project(driver, task, x + proposed)
        step = layout.unflatten(step_to(nearest))
        return jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), step, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


@functools.partial(jax.jit, static_argnums=0)
def _project(driver: Driver, task: Task, wanted: Array) -> tuple[Array, FeasibleState]:
    """The feasible point (n,) nearest to `wanted`, with no solve if that is feasible itself."""
    problem = task.problem
    clipped = jnp.clip(wanted, problem.lower, problem.upper)
    sites = problem.first_sites()
    point = problem.evaluate(clipped, sites, jnp.zeros(problem.size, wanted.dtype))

    def projected() -> tuple[Array, FeasibleState]:
        solution = solve(driver, task)
        return flatten(solution.x, wanted.dtype), FeasibleState(solution.feasible, solution.status)

    as_it_is = clipped, FeasibleState(jnp.bool_(True), jnp.int32(Status.CONVERGED))
    return lax.cond(point.admitted, lambda: as_it_is, projected)
