"""The state before the first iteration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.linearise import AFFINE_ROUNDING, linearise
from fsqpjax.ingredients.phases import first_phase, on_a_bound
from fsqpjax.ingredients.state import Duals, Hessian, Method, Phase, Recovery, Scales, State
from fsqpjax.kernels.numerics import epsilon, finite
from fsqpjax.model.block import Block, Sites
from fsqpjax.model.problem import Problem
from fsqpjax.model.solution import Stats
from fsqpjax.model.status import Status


class WarmStart(NamedTuple):
    """What one solve passes to a similar one."""

    usable: Array
    hessian: Hessian
    duals: Duals
    sites: tuple[Sites, ...]
    reference: Array  # (n,)
    steepest: Array  # (n,)
    method: Any

    @staticmethod
    def of(state: State) -> "WarmStart":
        sound = (state.status <= Status.MAX_ITER) | (state.status >= Status.STOPPED)
        usable = sound & (state.phase == Phase.OPTIMISE) & jnp.isfinite(state.scales.depth)
        return WarmStart(
            usable, state.hessian, state.duals, state.point.sites, state.scales.reference,
            state.scales.steepest, state.memory,
        )  # fmt: skip


def first_state(problem: Problem, method: Method, x0: Array, warm: WarmStart | None) -> State:
    """Clip `x0` (n,) to the bounds, evaluate there, and pick the phase to begin with."""
    m, n, dtype = problem.size, x0.size, x0.dtype
    rows, variables = jnp.zeros(m, dtype), jnp.zeros(n, dtype)
    no, yes, zero, inf = jnp.bool_(False), jnp.bool_(True), jnp.int32(0), jnp.array(jnp.inf, dtype)
    x = jnp.clip(x0, problem.lower, problem.upper)
    crossed = problem.has_crossed_sides
    # With no box to be inside, or no point, any finite stand-in will do: the solve ends at once.
    broken = ~jnp.all(jnp.isfinite(x))
    x = jnp.where(jnp.isfinite(x), x, finite(jnp.clip(0 * variables, problem.lower, problem.upper)))

    identity = jnp.eye(n, dtype=dtype)
    hessian = Hessian(identity, identity if method.keeps_matrix() else None, inf, inf)
    duals = Duals(rows, variables, jnp.full(n + 1, -1, jnp.int32))
    sites = problem.first_sites()
    if warm is not None:
        _check_fits(warm, (variables, hessian, duals, sites, method.first_memory(problem)))
        sites = warm.sites
    allowed = jnp.where(method.relaxed(problem), jnp.inf, _affine_rounding(problem, x, sites))
    point = problem.evaluate(x, sites, allowed, veto=broken | crossed)
    here = linearise(problem, point, variables)

    phase = first_phase(problem, here, method.relaxed(problem))
    inset = ~point.finite & on_a_bound(problem, here)
    off_affine = jnp.any(problem.is_affine & (problem.violations(point.values) > allowed))
    undefined = ~point.finite & ~inset & ~off_affine
    status = jnp.where(crossed, Status.INFEASIBLE_LINEAR, Status.RUNNING)
    status = jnp.where(broken | (undefined & ~crossed), Status.NONFINITE, status)
    evaluations = (point.admitted.astype(jnp.int32), jnp.int32(bool(problem.constraints)))
    return State(
        here=here._replace(point=point._replace(x=jnp.where(broken, x0, x))),
        phase=jnp.where(inset, Phase.PROJECT, phase).astype(jnp.int32),
        status=status.astype(jnp.int32),
        iterations=zero,
        optimality=inf,
        duals=duals,
        hessian=hessian,
        penalty=rows,
        scales=Scales(
            centre=x, length=variables, reference=variables, curvature=jnp.zeros((m, n), dtype),
            flat=jnp.zeros(m, bool), size=rows, objective=rows[0], weight=rows, steepest=variables,
            secant=variables, stride=inf, depth=-inf,
        ),
        recovery=Recovery(
            reset=yes, remeasure=no, cautious=no, elastic=no, inset=inset, stalls=zero, idle=zero,
            blocked=zero, attempts=zero, target=inf, best=inf,
        ),
        stats=Stats(*evaluations, jnp.sum(point.live, dtype=jnp.int32), zero, zero, zero),
        memory=method.first_memory(problem),
        inherited=warm,
    )  # fmt: skip


def _affine_rounding(problem: Problem, x: Array, sites: tuple[Sites, ...]) -> Array:
    """(m,) the violation that rounding explains in each affine row without a grid; else 0."""

    def of_block(block: Block, at: Sites) -> Array:
        if type(block) is not Block or not block.affine:
            return jnp.zeros(block.size, x.dtype)
        return jnp.abs(block.jacobian(x, problem.data, at)) @ jnp.abs(x)

    terms = jnp.concatenate(list(map(of_block, problem.blocks, sites)))
    return AFFINE_ROUNDING * epsilon(x) * terms


def _check_fits(warm: WarmStart, expected: Any) -> None:
    given = (warm.reference, warm.hessian, warm.duals, warm.sites, warm.method)
    same_shapes = jax.tree.map(jnp.shape, given) == jax.tree.map(jnp.shape, expected)
    same_method = type(warm.method) is type(expected[-1])
    if not (same_shapes and same_method and warm.reference.dtype == expected[0].dtype):
        raise ValueError(
            "warm_start comes from a problem with other shapes, another dtype or another method. "
            "To reuse only its point, pass warm_start.x as x0."
        )
