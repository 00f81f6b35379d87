"""From the solver's state to the user's terms."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.functions.layout import Layout
from fsqpjax.functions.simulated import Run
from fsqpjax.iteration.diagnosis import diagnose
from fsqpjax.iteration.protocols import Parts
from fsqpjax.iteration.rounding import is_violated
from fsqpjax.iteration.start import WarmStart
from fsqpjax.iteration.state import State
from fsqpjax.iteration.termination.first_order import bound_gaps
from fsqpjax.iteration.types import Limits, Linearisation, Phase
from fsqpjax.kernels.numerics import epsilon, where
from fsqpjax.model.auxiliary import aux_at
from fsqpjax.model.block import IndexSet
from fsqpjax.model.problem import Problem
from fsqpjax.model.simulation import as_function, shaped_outputs
from fsqpjax.results.memory import Packed
from fsqpjax.results.solution import CountedIterate, Iterate, Multipliers, Residuals, Solution
from fsqpjax.results.status import Status


class Answer(NamedTuple):
    """The part of a solution that has derivatives."""

    x: Array  # (n,)
    fun: Array
    rows: Array  # (m,) multipliers
    bounds: Array  # (n,) multipliers


class Outcome(NamedTuple):
    answer: Answer
    index_set: tuple[IndexSet, ...]
    length: Array  # (n,) the variables' scales
    run: Run
    rest: Solution  # with None in place of the answer

    @property
    def is_evaluable(self) -> Array:
        """Whether the objective may be evaluated at the answer."""
        return self.rest.feasible | ~jnp.isnan(self.answer.fun)

    def solution(self, problem: Problem) -> Solution:
        """Shape the answer as the problem was stated."""
        x, fun, rows, bounds = self.answer
        spans, split = list(problem.spans()), len(problem.objectives)
        shaped = [
            spans[i][0].gather(rows[spans[i][1]], self.index_set[i])
            for i in (*range(split), *problem.stated_constraints)
        ]
        layout, aux = problem.layout, None
        objective = shaped[:split] if problem.objective_is_list else shaped[0]
        multipliers = Multipliers(objective, tuple(shaped[split:]), layout.unflatten(bounds))
        own, data, simulated = x[: layout.visible], problem.given(), None
        if (simulation := problem.simulation) is not None:
            (known, *labels), data = self.run.outputs, data[1:]
            outputs = as_function(known, simulation.function, own, data), *labels
            simulated, data = shaped_outputs(outputs, *simulation.form), (*outputs, *data)
        if problem.aux is not None:
            aux = aux_at(problem.aux, own, data, self.is_evaluable)
        return replace(
            self.rest, x=layout.unflatten(x), fun=fun, multipliers=multipliers, aux=aux,
            simulated=simulated,
        )  # fmt: skip


def outcome_of(
    problem: Problem, parts: Parts, state: State, limits: Limits, history: Iterate | None
) -> Outcome:
    converged = (state.status == Status.CONVERGED) & ~state.current.singular
    misread = problem.lacks_entries(state.point, state.current.jacobian, state.scale, converged)
    state = state._replace(status=where(misread, jnp.int32(Status.QP_FAILED), state.status))
    state = _with_incumbent(state)
    point, violations = state.point, state.current.violations
    beyond_rounding = is_violated(state.current) & (state.status != Status.CONVERGED)
    excluding = ~point.feasible & (violations > where(problem.is_affine, state.current.noise, 0.0))
    broken = where(parts.soft, beyond_rounding, excluding)
    spans = [span for _, span in problem.spans()]
    by_constraint = [
        jnp.max(where(broken, violations, 0.0)[spans[i]], initial=0.0)
        for i in problem.stated_constraints
    ]
    optimising = (state.phase.phase == Phase.OPTIMISE) & ~state.phase.entering
    rows, bounds = (where(optimising, duals, 0.0) for duals in state.duals[:2])
    violation = _worst_violation(problem, state.current)
    slack = point.values - where(problem.is_objective, point.fun, 0.0)
    products = jnp.append(rows * slack * ~problem.is_equality, bound_gaps(problem, point.x, bounds))
    stationarity, complementarity = (
        where(optimising, jnp.max(jnp.abs(entries)), jnp.nan)
        for entries in (rows @ state.current.jacobian + bounds, products)
    )
    absent: Array = None  # type: ignore[assignment]
    rest = Solution(
        x=absent,
        fun=absent,
        status=state.status,
        success=state.status == Status.CONVERGED,
        feasible=point.feasible & ~jnp.any(broken),
        violation=violation,
        violations=jnp.array(by_constraint, point.x.dtype),
        optimality=state.optimality,
        multipliers=Multipliers(absent, (), absent),
        iterations=state.iterations,
        stats=state.stats,
        history=history,
        memory=Packed.of(WarmStart.of(state)),
        residuals=Residuals(stationarity, violation, complementarity),
        diagnosis=diagnose(problem, state, limits, misread),
    )
    answer = Answer(point.x, point.fun, _with_idle_terms(problem, rows, point.values), bounds)
    return Outcome(answer, point.index_set, state.scale, point.run, rest)


def _with_incumbent(state: State) -> State:
    """While it stands, it is a solution only if the solve has come back to it."""
    if (incumbent := state.incumbent) is None:
        return state
    status, near = state.status, epsilon(state.scale) ** 0.5 * state.sizes.typical
    solved = (status == Status.CONVERGED) & jnp.all(jnp.abs(state.point.x - incumbent.x) <= near)
    unsolved = incumbent.stands & ~solved
    failed = unsolved & (status != Status.MAX_ITER) & (status < Status.STOPPED)
    phase = state.phase._replace(
        phase=where(unsolved, jnp.int32(Phase.OPTIMISE), state.phase.phase),
        entering=state.phase.entering | unsolved,
    )
    return state._replace(
        current=incumbent.shown(state.current),
        phase=phase,
        status=where(failed, jnp.int32(Status.LINE_SEARCH_FAILED), status),
        optimality=where(unsolved, jnp.inf, state.optimality),
    )


def _with_idle_terms(problem: Problem, rows: Array, values: Array) -> Array:
    """(m,) multipliers. A term of weight 0 has none, but its rows bind as that weight rises."""
    if problem.guarded == len(problem.objectives) or len(problem.objectives) > 1:
        return rows
    idle = ~problem.pooled(rows != 0, lambda block: block.levels is not None)
    binds = problem.is_guarded & problem.is_lifted & idle & (values == 0)
    return where(binds, jnp.finfo(rows.dtype).tiny, rows)


def with_whole_variables(solution: Solution, layout: Layout) -> Solution:
    """Put back the leaves of the start that are no variables."""
    return solution if layout.others is None else replace(solution, x=layout.restored(solution.x))


def iterate_of(problem: Problem, state: State) -> Iterate:
    current = state.incumbent.shown(state.current) if state.incumbent else state.current
    point, violation = current.point, _worst_violation(problem, current)
    x = problem.layout.unflatten(point.x)
    iterate = Iterate(state.iterations, x, point.fun, violation, state.optimality)
    if problem.simulation is None and problem.boxes is None:
        return iterate
    runs = state.stats.points * (problem.boxes.runs if problem.boxes else 1)
    return CountedIterate(*iterate, runs)  # type: ignore[return-value]


def _worst_violation(problem: Problem, current: Linearisation) -> Array:
    point = current.point
    outside = jnp.maximum(problem.lower - point.x, point.x - problem.upper)
    violation = jnp.maximum(jnp.max(current.violations), jnp.max(outside))
    return where(point.finite | point.feasible, violation, jnp.nan)
