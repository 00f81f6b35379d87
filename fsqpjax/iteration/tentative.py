"""Steps on the pools of fine grids, while nobody is shown the iterates.

They stand only if they lead to a solution on the whole grid. Otherwise the solve begins again and
passes over the grid at every trial, so that a solve which is cut short keeps every promise.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.iteration.linearise import linearise
from fsqpjax.iteration.rounding import ROUNDING, magnitude
from fsqpjax.iteration.stall import Stall
from fsqpjax.iteration.state import State
from fsqpjax.iteration.types import Limits, Linearisation
from fsqpjax.kernels.control import when
from fsqpjax.kernels.numerics import where
from fsqpjax.model.block import Block
from fsqpjax.model.pool import PooledBlock
from fsqpjax.model.problem import Point, Problem
from fsqpjax.results.status import Status

ON_POOLS, AFTER_POOLS, ON_WHOLE_GRID = range(3)
LEAST_ITERATIONS = 50  # a lower `max_iter` is likely to be met, and the steps would be wasted


def eligible(problem: Problem, soft: Any) -> Problem | None:
    """The problem whose trials may look at pools alone, or None if none may.

    A hard row may not, since it must hold on its whole grid before the objective is evaluated.
    """
    tabled = [(b, at) for b, at in problem.spans() if getattr(b, "table", None) is not None]
    if not tabled or problem.boxes:
        return None
    free = problem.is_objective | (isinstance(soft, np.ndarray) and soft)
    chosen = {id(block) for block, span in tabled if free[span].all() and not block.levels}

    def heeding(block: Any) -> Block:
        return replace(block, tentative=True) if id(block) in chosen else block

    return problem.with_blocks(heeding) if chosen else None


def begun(problem: Problem, first: State, limits: Limits) -> tuple[State, Array]:
    """The state and the stage for the first step."""
    worthwhile = (limits.max_iter >= LEAST_ITERATIONS) & (first.status == Status.RUNNING)
    current = first.current._replace(point=_marked(problem, first.point, worthwhile))
    return first._replace(current=current), jnp.int32(ON_WHOLE_GRID) * ~worthwhile


def reviewed(
    problem: Problem, soft: Any, state: State, stage: Array, first: State
) -> tuple[State, Array]:
    """After a step. The pools are left at their solution, or as soon as they stall."""
    stalled = (state.stall.length > 0) & ~state.stall.passed & state.point.feasible
    due = (stage == ON_POOLS) & ((state.status == Status.CONVERGED) | stalled)
    state, usable = when(
        due, lambda: _on_whole_grid(problem, soft, state, first), (state, jnp.bool_(True))
    )
    stage = where(due, jnp.int32(AFTER_POOLS), stage)
    failed = (state.status != Status.CONVERGED) & (state.status < Status.STOPPED)
    again = (stage != ON_WHOLE_GRID) & (failed | ~usable)
    return lax.cond(
        again,
        lambda: (first._replace(stats=state.stats), jnp.int32(ON_WHOLE_GRID)),
        lambda: (state, stage),
    )


def _on_whole_grid(problem: Problem, soft: Any, state: State, first: State) -> tuple[State, Array]:
    """The state after a pass, and whether it is fit to go on from."""
    old, x = state.current, state.point.x
    believed = _marked(problem, old.point, jnp.bool_(False))
    allowed = _worst(problem, old) + ROUNDING * old.noise * (soft | ~problem.is_nonlinear)
    hard = where(soft, jnp.inf, allowed)
    point = problem.evaluate(x, believed.index_set, hard, veto=~believed.feasible)
    new = linearise(problem, point, magnitude(problem, x, state.scale, state.sizes), old.linearity)
    sound = point.finite & point.feasible
    confirmed = sound & jnp.all(_worst(problem, new) <= allowed)
    # The multipliers belong to the old rows.
    kept = old._replace(point=believed._replace(fun=point.fun), violations=new.violations)
    # What the parts have learnt is of a problem that lacked some rows.
    stall = Stall.none(x, not problem.has_second_derivatives)._replace(restart=jnp.bool_(True))
    current, stall, status = lax.cond(
        confirmed,
        lambda: (kept, state.stall, state.status),
        lambda: (new, stall, jnp.int32(Status.RUNNING)),
    )
    usable = confirmed | (sound & ~(point.fun > first.point.fun))
    return state._replace(current=current, stall=stall, status=status), usable


def _marked(problem: Problem, point: Point, on_pools: Array) -> Point:
    """The point, with the mark that tells its trials to stay `on_pools`."""
    index_set = tuple(
        block.marked(at, on_pools) if isinstance(block, PooledBlock) and at is not None else at
        for block, at in zip(problem.blocks, point.index_set, strict=True)
    )
    return point._replace(index_set=index_set)


def _worst(problem: Problem, at: Linearisation) -> Array:
    """(m,) the highest objective, or the greatest violation, in each row's working set.

    The termination test has seen only those rows, and `fun` may come from another.
    """
    point = at.point
    level = jnp.max(where(problem.is_objective & point.live, point.values, -jnp.inf))
    return where(problem.is_objective, level, problem.pooled(at.violations))
