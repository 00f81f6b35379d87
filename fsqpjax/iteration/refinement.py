"""Refining the cells of intervals between passes, and the proof that their limits hold.

Cells stay as they are during a search, so that each row is one continuous function along the arc.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fsqpjax.functions.simulated import Run
from fsqpjax.iteration.linearise import linearise
from fsqpjax.iteration.rounding import magnitude, plain_noise
from fsqpjax.iteration.state import State
from fsqpjax.iteration.termination.verdict import tolerance
from fsqpjax.iteration.types import Limits, Linearisation, Phase, Step
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.numerics import epsilon, where
from fsqpjax.model.block import Block
from fsqpjax.model.cells import Cells
from fsqpjax.model.interval import IntervalBlock
from fsqpjax.model.problem import Point, Problem
from fsqpjax.results.messages import NO_INTERVAL, NO_RULE, PROVEN, UNPROVEN
from fsqpjax.results.status import Status

PATIENCE = 3  # passes in which flanks bind, as they do in most first steps
CONCAVE = 1 / 8  # of a flank's slack, the least fall in its slope; a sliding peak gives 1/2
MOST_RETESTS = 2


def refined(problem: Problem, last: Linearisation, step: Step, state: State) -> State:
    """With cells that suit what was seen by the search for a `step` from the `last` iterate."""
    trial = step.point
    places = [i for i, cells in enumerate(trial.index_set) if isinstance(cells, Cells)]
    if not places:
        return state
    spans, index_set = list(problem.spans()), list(state.point.index_set)
    running, converged = (state.status == status for status in (Status.RUNNING, Status.CONVERGED))
    unguarded = ((step.cut < 1) | (state.stall.length > 1)) & ~state.stall.passed
    plans, due = {}, jnp.bool_(False)
    for i in places:
        (block, span), cells = spans[i], index_set[i]
        flanked, crowded = jnp.all(cells.is_own), jnp.any(trial.index_set[i].is_crowded)
        binds, hindered = _flanks_in_the_way(block, i, span, last, state)
        retest = binds & converged & (cells.retests < MOST_RETESTS)
        index_set[i] = cells = cells._replace(
            hindered=(cells.hindered + 1) * hindered, retests=cells.retests + retest
        )
        to_hills = retest | (running & (cells.hindered >= PATIENCE) & ~crowded)
        plans[i] = to_hills, running & flanked & crowded, running & ~flanked & (crowded | unguarded)
        due |= jnp.any(jnp.stack(plans[i]))

    def with_new_cells() -> State:
        duals, renewed, point = state.duals.rows, list(index_set), state.point
        heights = where(duals != 0, jnp.inf, where(point.live, point.values, -jnp.inf))
        for i, (to_hills, to_part, to_flanks) in plans.items():
            cells, span = index_set[i], spans[i][1]
            tops = jnp.max(heights[span].reshape(cells.low.size, -1), axis=1)
            cells = cells.parted(to_part * trial.index_set[i].rivals, tops)
            cells = when(to_hills, cells.on_hills, choose(to_flanks, cells.with_flanks(), cells))
            duals = duals.at[span].set(
                jnp.zeros_like(duals[span]).at[cells.owners].add(duals[span])
            )
            renewed[i] = cells
        return _revalued(problem, state._replace(duals=state.duals._replace(rows=duals)), renewed)

    point = state.point._replace(index_set=tuple(index_set))
    state = when(due, with_new_cells, state._replace(current=state.current._replace(point=point)))
    return state._replace(current=state.current._replace(point=anchored(state.point)))


def _flanks_in_the_way(
    block: Block, place: int, span: slice, last: Linearisation, state: State
) -> tuple[Array, Array]:
    """Whether some bind, in a row that is not level; and whether the step showed them concave.

    The linearisation of a convex row understates it, so that is a true limit.
    """
    if block.code.degree <= 1:
        return jnp.bool_(False), jnp.bool_(False)
    before, cells = last.point.index_set[place], state.point.index_set[place]
    values, noise = (
        rows[span].reshape(-1, block.width) for rows in (last.point.values, last.noise)
    )
    varies = (jnp.ptp(values, axis=0) > epsilon(noise) ** -0.25 * noise).ravel()
    duals = state.duals.rows[span] * (before.is_flank & varies) * jnp.all(cells.is_own)
    kept, s = duals * (before.sites == cells.sites), state.point.x - last.point.x
    bends = (state.current.jacobian @ s - last.jacobian @ s)[span]
    slack = (jnp.max(values, axis=0) - values).ravel()
    return jnp.any(duals != 0), kept @ bends < -CONCAVE * kept @ slack


def _revalued(problem: Problem, state: State, index_set: list[Any]) -> State:
    """The same iterate, with its rows on these cells."""
    old, anything = state.point, jnp.full(problem.size, jnp.inf, state.scale.dtype)
    point = problem.evaluate(old.x, tuple(index_set), anything, ~old.feasible, Run(old.run.outputs))
    size = magnitude(problem, old.x, state.scale, state.sizes)
    # A search for feasibility has weighed the old rows.
    entering = state.phase.entering | (state.phase.phase != Phase.OPTIMISE)
    return state._replace(
        current=linearise(problem, point._replace(run=old.run), size, state.current.linearity),
        phase=state.phase._replace(entering=entering),
        stall=state.stall.after(jnp.bool_(True)),
        status=jnp.int32(Status.RUNNING),
    )


def inherited(index_set: tuple[Any, ...]) -> tuple[Any, ...]:
    """Those of another solve, for a warm start."""
    return tuple(
        at.with_flanks()._replace(retests=0 * at.retests) if isinstance(at, Cells) else at
        for at in index_set
    )


def anchored(point: Point) -> Point:
    """As an iterate, whose sites its trials compare theirs with."""
    index_set = (at.anchored() if isinstance(at, Cells) else at for at in point.index_set)
    return point._replace(index_set=tuple(index_set))


def proof(problem: Problem, state: State, limits: Limits) -> Array | int:
    """Whether each row's ceiling is within `tol` of its limit, beside the size of its terms."""
    point, holds, has_rules = state.point, [], []
    terms = plain_noise(problem, state.current) / epsilon(point.x)
    for i, (block, span) in enumerate(problem.spans()):
        if isinstance(block, IntervalBlock):
            ceiling = point.index_set[i].ceiling
            limit = point.fun if i < len(problem.objectives) else 0.0
            limit = point.x[block.levels.start] if block.levels else limit
            own, values, live = (
                rows[span].reshape(-1, block.width) for rows in (terms, point.values, point.live)
            )
            values, live = where(live, values, -jnp.inf), jnp.any(live, axis=0)
            highest = values + tolerance(limits) * own >= jnp.max(values, axis=0)
            size = jnp.max(where(highest, own, epsilon(own) * own), axis=0)
            size += jnp.abs(block.offsets(block.limits)).ravel()
            is_open = ~block.is_closed(block.limits[None]).ravel()
            holds.append(is_open | (live & (ceiling <= limit + tolerance(limits) * size)))
            has_rules.append(ceiling == ceiling)
    if not holds:
        return NO_INTERVAL
    unproven = where(jnp.all(jnp.concatenate(has_rules)), UNPROVEN, NO_RULE)
    shown = point.finite if state.incumbent is None else point.finite & ~state.incumbent.stands
    return where(jnp.all(jnp.concatenate(holds)) & shown, PROVEN, unproven)
