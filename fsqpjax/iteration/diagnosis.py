"""Noting what a message needs to know of the problem, and of where the solve ended."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.iteration.apex import is_at_apex
from fsqpjax.iteration.refinement import proof
from fsqpjax.iteration.state import State
from fsqpjax.iteration.types import Limits, Phase
from fsqpjax.kernels.control import when
from fsqpjax.kernels.matrix import scaled, squared
from fsqpjax.kernels.numerics import entry, first_max, indices, where
from fsqpjax.model.block import Block
from fsqpjax.model.problem import Problem
from fsqpjax.results.messages import ABS, MAX, NOWHERE, SPECTRUM, START, Diagnosis


def diagnose(problem: Problem, state: State, limits: Limits, misread: Array) -> Array:
    """A `Diagnosis`, as one vector of integers."""
    point = state.point
    # Functions are numbered from 0 for the objective, and from 1 for the constraints.
    stated = {place: i for i, place in enumerate(problem.stated_constraints, 1)}
    numbers = [
        b.levels.owner if b.levels else stated.get(i, 0) for i, b in enumerate(problem.blocks)
    ]
    of_row = np.repeat(numbers, [block.size for block in problem.blocks]).astype(np.int32)

    def first(rows: Array) -> Array:
        return jnp.max(where(rows, of_row, NOWHERE))

    used = jnp.concatenate(
        [b.live(s) for b, s in zip(problem.blocks, point.index_set, strict=True)]
    )
    no_value = first(used & ~point.live & (point.feasible | ~problem.is_guarded))
    kinked = [(n, kind) for n, b in zip(numbers, problem.blocks, strict=True) if (kind := _kink(b))]
    number, kind = kinked[-1] if kinked else (NOWHERE, 0)
    apex = is_at_apex(problem, state.current)
    if state.incumbent is not None:
        apex = where(state.incumbent.stands, state.incumbent.apex, apex)
    diagnosis = Diagnosis(
        kinked=number,
        kink=kind,
        no_value=where(jnp.all(jnp.isfinite(point.x)), no_value, START),
        no_gradient=first(state.current.undefined),
        seeking=state.phase.phase != Phase.OPTIMISE,
        flat=state.phase.flat,
        no_room=_has_opposed_rows(problem, state),
        no_slope=first(apex),
        hidden=state.stall.hidden,
        misread=misread,
        weighted=problem.traced_weights,
        proof=proof(problem, state, limits),
    )
    if state.measurements and state.measurements.noise:
        diagnosis = diagnosis._replace(noisy=state.measurements.noise.is_large)
    if problem.residuals:
        search = partial(problem.first_undefined_residual, point)
        found = when(point.feasible & ~point.finite, search, jnp.int32(NOWHERE))
        diagnosis = diagnosis._replace(no_residual=found)
    return jnp.stack([jnp.asarray(fact, jnp.int32) for fact in diagnosis])


def _kink(block: Block) -> int:
    kinks = block.code.kinks
    return SPECTRUM if "spectrum" in kinks else ABS if "abs" in kinks else MAX if kinks else 0


def _has_opposed_rows(problem: Problem, state: State) -> Array | bool:
    """Whether the tightest inequality faces another, with next to no room between them."""
    rows = problem.mask(lambda block: block.equalities != "all" and not block.levels)
    rows &= ~problem.is_objective
    if rows.sum() < 2:
        return False
    jacobian = scaled(state.current.jacobian, columns=state.scale)
    lengths = jnp.sqrt(squared(jacobian) @ jnp.ones_like(state.scale))
    depth = where(rows & state.point.live & (lengths > 0), state.point.values / lengths, -jnp.inf)
    tightest = first_max(depth)
    normal = (indices(depth.size) == tightest).astype(depth.dtype) @ jacobian
    cosines = jacobian @ normal / (lengths * entry(lengths, tightest))
    return jnp.any((cosines < -0.999) & (jnp.abs(depth + jnp.max(depth)) < 1e-3))
