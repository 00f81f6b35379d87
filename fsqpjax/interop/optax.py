"""An Optax transformation that keeps parameters feasible."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.functions.layout import PyTree, flatten, read_variables
from fsqpjax.model.bounds import read_bounds
from fsqpjax.model.build import as_list
from fsqpjax.model.statements import Constraints, Equality, Inequality
from fsqpjax.model.terms import mapped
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
    constraints: Constraints = (),
    *,
    bounds: Any = None,
    tol: Any = 1e-4,
    max_iter: Any = 50,
    simulation: Callable[..., Any] | None = None,
) -> "optax.GradientTransformationExtraArgs":
    """An Optax transformation: replace each update by the nearest that keeps `params` feasible.

    Chain it last, and pass `params` to `update`; `args=` there goes to the constraints. The
    projection is by feasible SQP from the current parameters, so it is safe even when cut short.

    Args:
        constraints, bounds, simulation: as for `fq.minimize`, on the parameters.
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
        # Leaves that are not trained are not projected, and the constraints still see them.
        structure: Any
        whole, structure = jax.tree.flatten(params, is_leaf=_is_none)
        steps = structure.flatten_up_to(updates)
        trained = [
            _is_inexact(leaf) and _is_inexact(change)
            for leaf, change in zip(whole, steps, strict=True)
        ]
        seen = [v if t else _updated(v, u) for v, u, t in zip(whole, steps, trained, strict=True)]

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
        # Work is in float32 at least, and on arrays, since a list of numbers would become one.
        wide = jax.tree.map(lambda leaf: jnp.asarray(leaf, _widened(leaf)), part(whole))
        x, layout = read_variables(wide, "params")
        lower, upper = read_bounds(bounds, layout, x.dtype)
        proposed = flatten(jax.tree.map(_like, part(steps), wide), x.dtype)

        dtypes = list(map(_dtypes, *(jax.tree.leaves(part(own)) for own in (whole, steps))))

        def by_leaf(function: Callable[..., Array], *vectors: Array) -> Array:
            leaves = (jax.tree.leaves(layout.unflatten(jnp.asarray(v))) for v in vectors)
            return flatten(list(map(partial(_by_parts, function), dtypes, *leaves)), x.dtype)

        def step_to(y: Array) -> Array:
            """About y - x, such that adding it to each leaf stays inside the bounds."""
            step = by_leaf(_safe_step, *lax.stop_gradient((x, y, lower, upper)))
            return step + (y - lax.stop_gradient(y))

        def rounded(stated: Callable[..., Any]) -> Callable[..., Any]:
            """The function at the rounded point that `optax.apply_updates` will give."""

            def function(y: PyTree, *rest: Any) -> Any:
                point = layout.unflatten(by_leaf(_applied, x, step_to(flatten(y, x.dtype))))
                return stated(joined(point, seen), *rest)

            return function

        def as_applied(statement: Any) -> Any:
            if not isinstance(statement, Inequality | Equality):
                return statement
            name = "g" if isinstance(statement, Inequality) else "h"
            changes: dict[str, Any] = {name: mapped(getattr(statement, name), rounded)}
            return replace(statement, **changes)

        def gap(y: PyTree, *_: Any) -> Array:
            return jnp.sum((flatten(y, x.dtype) - x - proposed) ** 2) / 2

        if rows := list(map(as_applied, statements)):
            options = {"constraints": rows, "bounds": bounds, "tol": tol, "max_iter": max_iter}
            driver, task = prepare(
                gap, wide, args, simulation=simulation and rounded(simulation), **options
            )
            nearest, state = _project(driver, task, x + proposed)
        else:
            nearest, state = jnp.clip(x + proposed, lower, upper), init(params)
        step = step_to(nearest)
        broken = jnp.any(jnp.isnan(proposed) | ~jnp.isfinite(step))
        end = by_leaf(_applied, x, step)
        inside = jnp.all((end >= lower) & (end <= upper))
        status = jnp.where(broken, jnp.int32(Status.NONFINITE), state.status)
        typed = jax.tree.map(_like, layout.unflatten(step), part(steps))
        return joined(typed, steps), FeasibleState(state.feasible & inside & ~broken, status)

    return optax.GradientTransformationExtraArgs(init, update)


class _Dtypes(NamedTuple):
    """The real ones of a leaf and of its update."""

    leaf: Any
    update: Any


def _dtypes(leaf: Any, update: Any) -> _Dtypes:
    return _Dtypes(*(jnp.finfo(jnp.result_type(own)).dtype for own in (leaf, update)))


def _widened(leaf: Any) -> Any:
    return jnp.promote_types(jnp.result_type(leaf), jnp.float32)


def _like(value: Any, other: Any) -> Array:
    if jnp.iscomplexobj(value) != jnp.iscomplexobj(other):
        raise TypeError("keep_feasible needs a leaf and its update both real, or both complex.")
    return jnp.asarray(value, jnp.result_type(other))


def _by_parts(function: Callable[..., Array], dtypes: _Dtypes, *leaves: Array) -> Array:
    if not jnp.iscomplexobj(leaves[0]):
        return function(dtypes, *leaves)
    return lax.complex(*(function(dtypes, *map(part, leaves)) for part in (jnp.real, jnp.imag)))


def _safe_step(dtypes: _Dtypes, x: Array, y: Array, lower: Array, upper: Array) -> Array:
    """From `x` to about `y`, as an update can hold it: an ulp inwards if it crosses a bound."""

    def inwards(dtype: Any, value: Array, end: Array) -> Array:
        below, above = (jnp.nextafter(value.astype(dtype), way) for way in (-jnp.inf, jnp.inf))
        return jnp.where(end > upper, below, jnp.where(end < lower, above, value))

    if dtypes.leaf != x.dtype:
        y = _rounded(dtypes.leaf, y)
        y = inwards(dtypes.leaf, y, y)
    step = _rounded(dtypes.update, y - x)
    return inwards(dtypes.update, step, _applied(dtypes, x, step))


def _applied(dtypes: _Dtypes, x: Array, step: Array) -> Array:
    """What `optax.apply_updates` makes of a leaf."""
    return _rounded(dtypes.leaf, x + step)


def _rounded(dtype: Any, array: Array) -> Array:
    """Not a cast to `dtype` and back, which XLA may skip."""
    if (info := jnp.finfo(dtype)).bits >= jnp.finfo(array.dtype).bits:
        return array
    rounded, least = (
        lax.reduce_precision(array, info.nexp, info.nmant),
        float(info.smallest_subnormal),
    )
    if dtype != jnp.float16:  # a device flushes the subnormals of any other
        return rounded
    subnormal = array + lax.stop_gradient(jnp.round(array / least) * least - array)
    return jnp.where(jnp.abs(array) < float(info.tiny), subnormal, rounded)


def _updated(leaf: Any, update: Any) -> Any:
    """A leaf that is not trained, such as a count, as `optax.apply_updates` will leave it."""
    moves = all(
        hasattr(own, "dtype") and jnp.issubdtype(own.dtype, jnp.number) for own in (leaf, update)
    )
    return jnp.asarray(leaf + update).astype(leaf.dtype) if moves else leaf


def _is_none(node: Any) -> bool:
    return node is None


def _is_inexact(leaf: Any) -> bool:
    if not (hasattr(leaf, "dtype") or type(leaf) in (float, complex)):
        return False
    inexact = jnp.issubdtype(dtype := jax.typeof(leaf).dtype, jnp.inexact)
    if inexact and dtype.itemsize < 2:
        raise TypeError(f"keep_feasible takes floats of 16 bits or more, and not {dtype}.")
    return inexact


@Program
def _project(driver: Driver, task: Task, wanted: Array) -> tuple[Array, FeasibleState]:
    """The feasible point (n,) nearest to `wanted`, with no solve if that is feasible itself."""
    problem = task.problem
    clipped = jnp.clip(problem.layout.padded(wanted), problem.lower, problem.upper)
    index_set = problem.first_index_set()
    point = problem.evaluate(clipped, index_set, jnp.zeros(problem.size, wanted.dtype))

    def projected() -> tuple[Array, FeasibleState]:
        solution = solve(driver, task)
        return flatten(solution.x, wanted.dtype), FeasibleState(solution.feasible, solution.status)

    as_it_is = clipped[: wanted.size], FeasibleState(jnp.bool_(True), jnp.int32(Status.CONVERGED))
    return lax.cond(point.feasible, lambda: as_it_is, projected)
