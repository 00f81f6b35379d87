"""The one loop that runs every method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import io_callback

from fsqpjax.ingredients.start import WarmStart, first_state
from fsqpjax.ingredients.state import Limits, Method, Phase, State
from fsqpjax.ingredients.stopping import FIRST_ORDER, relative_violations
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import epsilon, with_entry
from fsqpjax.model.problem import Problem
from fsqpjax.model.solution import Iterate, Multipliers, Solution
from fsqpjax.model.status import Status

Callback = Callable[[Iterate], Any]


def run(
    problem: Problem, x0: Array, limits: Limits, warm: WarmStart | None, *, method: Method,
    callback: Callback | None, history: int | None,
) -> tuple[State, Iterate | None]:  # fmt: skip
    """Iterate until the status is set. `history` is the number of iterates to make room for."""

    def iterate(carry: tuple[State, Any, Array]) -> tuple[State, Any, Array]:
        state, record, passes = carry
        stepped = method.step(problem, state, limits)
        # An iterate is reported once it has been tested, and again only if it is the last.
        report = _report(problem, state)._replace(optimality=stepped.optimality)
        if record is not None:
            record = _recorded(record, report)
        if callback is not None:
            due = (stepped.iterations > state.iterations) | (stepped.status != Status.RUNNING)
            stop = _ask(callback, report, due) & (stepped.status == Status.RUNNING)
            halted = stepped._replace(
                here=state.here, iterations=state.iterations, status=jnp.int32(Status.STOPPED)
            )
            stepped = choose(stop, halted, stepped)
        return stepped, record, passes + 1

    def running(carry: tuple[State, Any, Array]) -> Array:
        # Recovery takes a few passes that do not move. The cap is a backstop for the bound on them.
        state, _, passes = carry
        return (state.status == Status.RUNNING) & (passes // 16 <= state.iterations + 1)

    state = first_state(problem, method, x0, warm)
    record = None if history is None else _blank_record(_report(problem, state), history)
    state, record, _ = lax.while_loop(running, iterate, (state, record, jnp.int32(0)))
    unfinished = state.status == Status.RUNNING
    state = state._replace(status=jnp.where(unfinished, Status.LINE_SEARCH_FAILED, state.status).astype(jnp.int32))
    return state, None if record is None else _recorded(record, _report(problem, state))


def solution_of(
    problem: Problem, method: Method, state: State, limits: Limits, history: Iterate | None
) -> Solution:
    """The state in the user's terms."""
    point, report = state.point, _report(problem, state)
    violations = problem.violations(point.values)
    loose = jnp.maximum(limits.tol, epsilon(point.x) ** (1 / 3)) / FIRST_ORDER
    relative = relative_violations(problem, state.here, state.scales)
    broken = jnp.where(method.relaxed(problem), relative > loose, ~point.admitted & (violations > 0) & (~problem.is_affine | (relative > 0)))
    by_constraint = [
        jnp.max(jnp.where(broken, violations, 0.0)[span], initial=0.0)
        for _, span in list(problem.spans())[len(problem.objectives) :]
    ]
    optimising = state.phase == Phase.OPTIMISE
    return Solution(
        x=report.x,
        fun=point.fun,
        status=state.status,
        success=state.status == Status.CONVERGED,
        feasible=point.admitted & ~jnp.any(broken),
        violation=report.violation,
        violations=jnp.array(by_constraint, point.x.dtype),
        optimality=state.optimality,
        multipliers=multipliers_of(
            problem, point.sites, optimising * state.duals.rows, optimising * state.duals.bounds
        ),
        iterations=state.iterations,
        stats=state.stats,
        history=history,
        memory=WarmStart.of(state),
    )


def multipliers_of(problem: Problem, sites: Any, rows: Array, bounds: Array) -> Multipliers:
    """Multipliers of the `rows` (m,) and `bounds` (n,), shaped as the problem was stated."""
    shaped = [
        block.gather(rows[span], at) for (block, span), at in zip(problem.spans(), sites, strict=True)
    ]
    split = len(problem.objectives)
    objective = shaped[:split] if problem.objective_is_list else shaped[0]
    return Multipliers(objective, tuple(shaped[split:]), problem.layout.unflatten(bounds))


def _report(problem: Problem, state: State) -> Iterate:
    point = state.point
    outside = jnp.maximum(problem.lower - point.x, point.x - problem.upper)
    violation = jnp.maximum(jnp.max(problem.violations(point.values)), jnp.max(outside))
    violation = jnp.where(point.finite | point.admitted, violation, jnp.nan)
    x = problem.layout.unflatten(point.x)
    return Iterate(state.iterations, x, point.fun, violation, state.optimality)


def _blank_record(like: Iterate, length: int) -> Iterate:
    def blank(leaf: Array) -> Array:
        fill = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else -1
        return jnp.full((length, *leaf.shape), fill, leaf.dtype)

    return jax.tree.map(blank, like)


def _recorded(record: Iterate, report: Iterate) -> Iterate:
    return jax.tree.map(lambda rows, row: with_entry(rows, report.iteration, row), record, report)


def _ask(callback: Callback, report: Iterate, due: Array) -> Array:
    """Call the user on the host. True, or StopIteration, ends the solve."""

    def on_host(report: Iterate, due: Array) -> bool:
        try:
            return bool(due and callback(report))
        except StopIteration:
            return True

    return io_callback(on_host, jax.ShapeDtypeStruct((), bool), report, due)
