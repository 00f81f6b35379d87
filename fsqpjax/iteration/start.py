"""The state before the first iteration."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.functions.simulated import Stencil
from fsqpjax.iteration.incumbent import Incumbent
from fsqpjax.iteration.linearise import first_linearity, linearise
from fsqpjax.iteration.measuring.measurements import Measurements
from fsqpjax.iteration.phase import first_phase
from fsqpjax.iteration.protocols import Parts
from fsqpjax.iteration.refinement import anchored, inherited
from fsqpjax.iteration.rounding import AFFINE_ROUNDING
from fsqpjax.iteration.stall import Stall
from fsqpjax.iteration.state import Memory, State
from fsqpjax.iteration.types import Duals, Phase, Sizes
from fsqpjax.kernels.basis import EMPTY
from fsqpjax.kernels.numerics import epsilon, finite, where
from fsqpjax.model.block import IndexSet
from fsqpjax.model.problem import Problem
from fsqpjax.results.memory import Packed
from fsqpjax.results.solution import Stats
from fsqpjax.results.status import Status


class WarmStart(NamedTuple):
    """What one solve passes to a similar one. None of it reaches the termination test."""

    usable: Array
    duals: Duals
    index_set: tuple[IndexSet, ...]
    memory: Memory
    distance: Array  # (n,) that x has come, for a start near the answer shows no size

    @staticmethod
    def of(state: State) -> "WarmStart":
        sound = (state.status <= Status.MAX_ITER) | (state.status >= Status.STOPPED)
        usable = sound & (state.phase.phase == Phase.OPTIMISE) & ~state.phase.entering
        distance = state.sizes.way(state.point.x)
        duals = _in_every_slot(state.duals)
        return WarmStart(usable, duals, state.point.index_set, state.memory, distance)

    @staticmethod
    def unpacked(packed: Packed, parts: Parts, problem: Problem) -> "WarmStart":
        cold, slots = _cold(parts, problem), problem.no_active_rows.size
        cold = cold._replace(duals=_in_every_slot(cold.duals))
        if not packed.fits(cold):
            raise ValueError(
                "warm_start comes from a problem with other shapes, another dtype or another "
                "method. To reuse only its point, pass warm_start.x as x0."
            )
        warm = packed.unpacked(cold)
        active = warm.duals.active[:slots]
        if not problem.bounded:
            active = jnp.where(active < problem.size, active, EMPTY)
        return warm._replace(duals=warm.duals._replace(active=active))


def _in_every_slot(duals: Duals) -> Duals:
    """With n + 1 slots or more, so that a warm start fits whether or not there are bounds."""
    lacking = duals.bounds.size + 1 - duals.active.size
    if lacking <= 0:
        return duals
    return duals._replace(active=jnp.append(duals.active, np.full(lacking, EMPTY, np.int32)))


def _cold(parts: Parts, problem: Problem) -> WarmStart:
    m, n, dtype = problem.size, problem.layout.size, problem.lower.dtype
    memory = Memory(
        parts.hessian.init(n, dtype),
        parts.subproblem.init(problem),
        parts.acceptance.init(problem),
        parts.globalisation.first_state(problem),
    )
    duals = Duals(jnp.zeros(m, dtype), jnp.zeros(n, dtype), problem.no_active_rows)
    return WarmStart(jnp.bool_(False), duals, problem.first_index_set(), memory, duals.bounds)


def clipped_start(problem: Problem, x0: Array) -> Array:
    """(n,) For an empty box or a NaN any finite stand-in does, as the solve ends at once."""
    x = jnp.clip(x0, problem.lower, problem.upper)
    return finite(x, finite(jnp.clip(jnp.zeros_like(x), problem.lower, problem.upper)))


def first_state(parts: Parts, problem: Problem, x0: Array, warm: WarmStart | None) -> State:
    """Clip `x0` (n,) to the bounds, evaluate there, and pick the phase to begin with."""
    n, dtype = x0.size, x0.dtype
    no, zero, variables = jnp.bool_(False), jnp.int32(0), jnp.zeros(n, dtype)
    x, crossed = clipped_start(problem, x0), problem.has_crossed_sides
    broken = ~jnp.all(jnp.isfinite(jnp.clip(x0, problem.lower, problem.upper)))

    _, duals, index_set, memory, _ = _cold(parts, problem)
    index_set = index_set if warm is None else inherited(warm.index_set)
    rounding = AFFINE_ROUNDING * epsilon(x) * problem.affine_terms(x, index_set)
    allowed = where(parts.soft, jnp.inf, rounding)
    point = anchored(problem.evaluate(x, index_set, allowed, veto=broken | crossed))
    if problem.is_differenced:  # the first pass measures the noise, and then takes differences
        point = point.with_stencil(Stencil.empty(x[: problem.layout.visible]))
    current = linearise(problem, point, jnp.abs(point.x), first_linearity(problem))

    is_warm = no if warm is None else warm.usable
    phase = first_phase(problem, current, parts.soft, is_warm)
    off_affine = jnp.any(problem.is_affine & (current.violations > allowed))
    undefined = ~point.finite & (phase.bound_push == 0) & ~off_affine
    status = where(crossed, Status.INFEASIBLE_LINEAR, Status.RUNNING)
    status = where(broken | (undefined & ~crossed), Status.NONFINITE, status)
    evaluations = (point.feasible.astype(jnp.int32), jnp.int32(bool(problem.constraints)))
    distance = variables if warm is None else where(warm.usable, warm.distance, 0.0)
    sizes = Sizes(
        origin=x, first=variables, travel=variables, typical=variables, inherited=distance
    )
    return State(
        current=current._replace(point=current.point._replace(x=where(broken, x0, point.x))),
        duals=duals,
        scale=variables,
        sizes=sizes,
        phase=phase,
        memory=memory,
        stall=Stall.none(x, not problem.has_second_derivatives),
        warm=is_warm,
        postponed=no,
        cancelling=no,
        status=status.astype(jnp.int32),
        iterations=zero,
        optimality=jnp.array(jnp.inf, dtype),
        stats=Stats(*evaluations, jnp.sum(point.live, dtype=jnp.int32), zero, zero, zero),
        incumbent=Incumbent.none(problem, current, parts.soft),
        measurements=Measurements.none(problem, x),
    )
