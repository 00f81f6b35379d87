"""An Optax transformation that keeps parameters feasible."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.functions.layout import PyTree, flatten, read_variables
from fsqpjax.model.bounds import read_bounds
from fsqpjax.model.build import as_list
from fsqpjax.model.statements import Constraints, Equality, Inequality
from fsqpjax.results.status import Status
from fsqpjax.runtime.driver import Driver, Task
from fsqpjax.runtime.minimize import solve
from fsqpjax.runtime.options import prepare
from fsqpjax.runtime.programs import Program

if TYPE_CHECKING:
    import optax


class FeasibleState(NamedTuple):
    feasible: Array  # whether the last update led to a feasible point
    status: Array  # of its projection


def keep_feasible(
    constraints: Constraints = (), *, bounds: Any = None, tol: Any = 1e-4, max_iter: Any = 50
) -> "optax.GradientTransformationExtraArgs":
    """An Optax transformation: replace each update by the nearest that keeps `params` feasible.

    Chain it last, and pass `params` to `update`; `args=` there goes to the constraints. The
    projection is by feasible SQP from the current parameters, so it is safe even when cut short.

    Args:
        constraints, bounds: as for `fq.minimize`, on the parameters.
        tol, max_iter: likewise, for each projection.

    >>> import optax
    >>> optimiser, params = optax.chain(optax.sgd(1), fq.keep_feasible(bounds=(0, 1))), jnp.ones(2)
    >>> updates, _ = optimiser.update(jnp.array([5, 0.25]), optimiser.init(params), params)
    >>> print(optax.apply_updates(params, updates))
    [0.   0.75]
    """
    import optax  # slow to import, and only needed here

    statements = as_list(constraints)

    def init(params: PyTree) -> FeasibleState:
        return FeasibleState(jnp.bool_(True), jnp.int32(Status.CONVERGED))

    def update(
        updates: PyTree, state: FeasibleState, params: PyTree = None, *, args: Any = (), **_: Any
    ) -> tuple[PyTree, FeasibleState]:
        if params is None:
            raise ValueError("keep_feasible needs params: call update(updates, state, params).")
        # Leaves that are not trained stay as they are, and the constraints still see them.
        structure: Any
        whole, structure = jax.tree.flatten(params, is_leaf=_is_none)
        steps = structure.flatten_up_to(updates)
        trained = [
            _is_float(leaf) and _is_float(change) for leaf, change in zip(whole, steps, strict=True)
        ]

        def part(leaves: list[Any]) -> PyTree:
            return structure.unflatten(
                [v if t else None for v, t in zip(leaves, trained, strict=True)]
            )

        def joined(tree: PyTree, rest: list[Any]) -> PyTree:
            new = iter(jax.tree.leaves(tree))
            return structure.unflatten(
                [next(new) if t else v for v, t in zip(rest, trained, strict=True)]
            )

        if not any(trained):
            return updates, state
        x, layout = read_variables(part(whole), "params")
        lower, upper = read_bounds(bounds, layout, x.dtype)
        proposed = flatten(part(steps), x.dtype)

        def step_to(y: Array) -> Array:
            """y - x, an ulp shorter if adding it back to x would cross a bound."""
            step = lax.stop_gradient(y - x)
            inside = jnp.where(x + step > upper, jnp.nextafter(step, -jnp.inf), step)
            inside = jnp.where(x + step < lower, jnp.nextafter(step, jnp.inf), inside)
            return inside + (y - lax.stop_gradient(y))

        def as_applied(statement: Any) -> Any:
            """The statement at the rounded point that `optax.apply_updates` will give."""
            if not isinstance(statement, Inequality | Equality):
                return statement
            name = "g" if isinstance(statement, Inequality) else "h"

            def function(y: PyTree, *rest: Any) -> Any:
                point = layout.unflatten(x + step_to(flatten(y, x.dtype)))
                return getattr(statement, name)(joined(point, whole), *rest)

            changes: dict[str, Any] = {name: function}
            return replace(statement, **changes)

        def gap(y: PyTree, *_: Any) -> Array:
            return jnp.sum((flatten(y, x.dtype) - x - proposed) ** 2) / 2

        if rows := list(map(as_applied, statements)):
            options = {"constraints": rows, "bounds": bounds, "tol": tol, "max_iter": max_iter}
            driver, task = prepare(gap, part(whole), args, **options)
            nearest, state = _project(driver, task, x + proposed)
        else:
            nearest, state = jnp.clip(x + proposed, lower, upper), init(params)
        new = layout.unflatten(step_to(nearest))
        typed = jax.tree.map(
            lambda a, b: a.astype(jnp.result_type(b)),
            jax.tree.leaves(new),
            jax.tree.leaves(part(steps)),
        )
        return joined(typed, steps), state

    return optax.GradientTransformationExtraArgs(init, update)


def _is_none(node: Any) -> bool:
    return node is None


def _is_float(leaf: Any) -> bool:
    is_array = hasattr(leaf, "dtype") or type(leaf) is float
    return is_array and jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


@Program
def _project(driver: Driver, task: Task, wanted: Array) -> tuple[Array, FeasibleState]:
    """The feasible point (n,) nearest to `wanted`, with no solve if that is feasible itself."""
    problem = task.problem
    clipped = jnp.clip(wanted, problem.lower, problem.upper)
    index_set = problem.first_index_set()
    point = problem.evaluate(clipped, index_set, jnp.zeros(problem.size, wanted.dtype))

    def projected() -> tuple[Array, FeasibleState]:
        solution = solve(driver, task)
        return flatten(solution.x, wanted.dtype), FeasibleState(solution.feasible, solution.status)

    as_it_is = clipped, FeasibleState(jnp.bool_(True), jnp.int32(Status.CONVERGED))
    return lax.cond(point.feasible, lambda: as_it_is, projected)
