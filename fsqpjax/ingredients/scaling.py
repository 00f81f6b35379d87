"""Measuring the problem's own scales, which is what frees the methods from its units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.ingredients.linearise import least_length
from fsqpjax.ingredients.state import Hessian, Phase, Scales, State
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.numerics import entry, epsilon, finite, first_max, indices, ratio
from fsqpjax.model.block import Block, Sites
from fsqpjax.model.interval import IntervalBlock
from fsqpjax.model.problem import Point, Problem

FIRST_DAMPING = 3e-3
SEEKING_CURVATURE = 0.1  # over a length, in the phases that have no objective
NEARBY = 0.05  # scales hold within this fraction of their lengths
FAR = 1e3


def refresh(problem: Problem, state: State, least_curvature: float | None) -> State:
    """Measure the scales if they are due, and start the Hessian estimate if that is.

    That estimate curves by at least `least_curvature` times the objective's size over a length.
    With None, the optimisation starts from H = I, as in the thesis.
    """
    reset, optimising = state.recovery.reset, state.phase == Phase.OPTIMISE

    def renewed() -> tuple[Scales, Hessian]:
        scales, old = _measure(problem, state), state.hessian
        diagonal = _first_hessian(problem, state, scales, least_curvature)
        matrix = None if old.matrix is None else jnp.diag(diagonal)
        one = jnp.ones_like(old.damping)
        fresh = Hessian(jnp.diag(diagonal**-0.5), matrix, FIRST_DAMPING * one, one)
        return scales, choose(reset, fresh, old)

    scales, hessian = when(reset | state.recovery.remeasure, renewed, (state.scales, state.hessian))
    # The target is a weighted violation, so new weights must not meet it by themselves.
    violations = problem.violations(state.point.values)
    reweighting = ratio(scales.weight @ violations, state.scales.weight @ violations, 1.0)
    recovery = state.recovery._replace(target=state.recovery.target * reweighting)
    state = state._replace(scales=scales, hessian=hessian, recovery=recovery)
    if state.inherited is None:
        return state
    # A warm start is held back until the optimisation begins, and is spent once.
    warm = state.inherited
    due = warm.usable & optimising
    scales = scales._replace(
        steepest=jnp.where(due, warm.steepest, scales.steepest),
        reference=jnp.where(due, jnp.maximum(warm.reference, scales.reference), scales.reference),
    )
    hessian, duals, memory = choose(
        due, (warm.hessian, warm.duals, warm.method), (hessian, state.duals, state.memory)
    )
    return state._replace(
        scales=scales, hessian=hessian, duals=duals, memory=memory,
        inherited=warm._replace(usable=warm.usable & ~due),
    )  # fmt: skip


def observed(problem: Problem, scales: Scales, slopes: Array, step: Array, change: Array) -> Scales:
    """Take note of the `slopes` (n,) at an iterate, and of their `change` over a `step`."""
    scales = scales._replace(steepest=jnp.maximum(scales.steepest, slopes))
    if problem.has_second_derivatives:
        return scales
    stride = jnp.max(jnp.abs(step) / scales.length)
    # Over a shorter step than this the change may be noise, as from finite differences.
    telling = (stride > epsilon(step) ** (1 / 3)) | (jnp.isinf(scales.stride) & (stride > 0))
    secant = jnp.where(telling, jnp.abs(change) / stride, scales.secant)
    return scales._replace(secant=secant, stride=jnp.where(telling, stride, scales.stride))


def row_weights(problem: Problem, state: State) -> Array:
    """(m,) the last multipliers; before there are any, the largest objectives in equal shares."""
    point = state.point
    top = problem.is_objective & point.live & (point.values >= point.fun)
    shares = ratio(top, jnp.sum(top).astype(point.x.dtype))
    return jnp.where(jnp.any(state.duals.rows != 0), state.duals.rows, shares)


def is_near(scales: Scales, x: Array) -> Array:
    """Whether the scales still hold at `x`."""
    return jnp.all(jnp.abs(x - scales.centre) <= NEARBY * scales.length)


def is_outgrown(scales: Scales, x: Array) -> Array:
    """Whether `x` has gone so far that nothing learnt with these scales is worth keeping."""
    return jnp.any(jnp.abs(x - scales.centre) > FAR * scales.length)


def scattered(n: int, dtype: jnp.dtype, seed: int = 1) -> np.ndarray:
    """(n,) fixed numbers of size 0.5 to 1 and mixed sign, with no symmetry to get caught in."""
    generator = np.random.default_rng(seed)
    return (generator.uniform(0.5, 1.0, n) * generator.choice([-1, 1], n)).astype(dtype)


def _measure(problem: Problem, state: State) -> Scales:
    point, old = state.point, state.scales
    x, slopes = point.x, jnp.abs(state.here.jacobian)
    curvature, flat = _second_derivatives(problem, point)
    bends = jnp.abs(curvature)

    top = first_max(jnp.where(problem.is_objective & point.live, point.values, -jnp.inf))
    # The objective's level is arbitrary. A typical variable's Newton decrease stands in for it:
    # the least is tiny if any one slope is, and the greatest is huge if any one curvature is tiny.
    slope, bend = entry(slopes, top), entry(bends, top)
    decrease = _median(ratio(slope**2, bend * (slope > 0), jnp.inf))
    level = jnp.where(problem.is_objective, finite(decrease), jnp.abs(point.values))

    def change(length: Array) -> Array:
        return slopes @ length + bends @ (length * length / 2)

    def lengths(known: Array) -> Array:
        """For each variable, the shortest move that changes some row by that row's own size."""
        size = (level + change(known))[:, None]
        linear = ratio(slopes, size)
        rates = linear + jnp.sqrt(linear * linear + 2 * ratio(bends, size))
        # An objective that is not being minimised must not hold the steps back.
        idle = problem.is_objective & (state.phase != Phase.OPTIMISE)
        rate = jnp.max(jnp.where(idle[:, None], 0.0, rates), axis=0)
        return jnp.maximum(known, finite(ratio(2.0, rate)))

    width = problem.upper - problem.lower
    length = lengths(jnp.abs(x))
    length = jnp.where(length > 0, length, lengths(length))
    length = jnp.where((length > 0) | (old.reference > 0), length, 1.0)
    length = jnp.where(width > 0, jnp.minimum(length, width), length)
    length = jnp.maximum(length, least_length(old.reference))

    size = problem.pooled(change(length))
    objective = entry(change(length), top)
    objective = jnp.where(objective > 0, objective, 1.0)
    weight = 1 / jnp.where(size > 0, size, jnp.where(level > 0, problem.pooled(level), 1.0))
    # The last attempt at feasibility is in the user's units, so that it ends at least violation.
    worst = jnp.max(problem.violations(point.values))
    last = (state.phase == Phase.FEASIBILITY) & (state.recovery.attempts >= 2) & (worst > 0)
    weight = jnp.where(last, 1 / worst, weight)
    first = (state.phase == Phase.OPTIMISE) & jnp.isinf(old.depth)
    # The objective's size understates its fall from the tail of a well, or from very near zero.
    depth = point.fun - jnp.maximum(objective, 1.0) * epsilon(x) ** -1.5
    return Scales(
        centre=x,
        length=length,
        reference=jnp.where((old.reference == 0) | first, length, old.reference),
        curvature=curvature,
        flat=flat,
        size=size,
        objective=objective,
        weight=jnp.where(state.recovery.reset, weight, old.weight),
        steepest=old.steepest,
        secant=old.secant,
        stride=old.stride,
        depth=jnp.where(first, depth, old.depth),
    )


def _median(values: Array) -> Array:
    """The upper median of the finite `values` (n,), or inf. A sort would stop XLA fusing."""
    known = jnp.isfinite(values)
    not_above = jnp.sum(values[None] <= values[:, None], axis=1)
    return jnp.min(jnp.where(2 * not_above > jnp.sum(known), values, jnp.inf))


def _second_derivatives(problem: Problem, point: Point) -> tuple[Array, Array]:
    """The diagonal of each row's Hessian (m, n), and which rows are flat (m,)."""
    x, n = point.x, point.x.size
    # One mixed direction more shows up the cross terms that the diagonal misses.
    mixed = indices(n + 1)[:, None] == n
    directions = jnp.where(mixed, scattered(n, x.dtype)[None], jnp.eye(n + 1, n, dtype=x.dtype))

    def of_block(block: Block, sites: Sites) -> Array:
        if block.affine or not block.function.code.has_second_derivatives:
            return jnp.zeros((block.size, n + 1), x.dtype)

        def along(v: Array) -> Array:
            def slope(x: Array) -> Array:
                return jax.jvp(lambda x: block.values(x, problem.data, sites), (x,), (v,))[1]

            return jax.jvp(slope, (x,), (v,))[1]

        return jax.vmap(along, out_axes=1)(directions)

    second = problem.per_row(of_block, point, n + 1)
    knowable = problem.mask(
        lambda block: (
            block.function.code.has_second_derivatives and not isinstance(block, IntervalBlock)
        )
    )
    curved = problem.pooled(point.live & jnp.any(second != 0, axis=1))
    return jnp.where(point.live[:, None], finite(second[:, :n]), 0.0), knowable & ~curved


def _first_hessian(problem: Problem, state: State, scales: Scales, least: float | None) -> Array:
    """(n,) a positive diagonal: true curvature, with a floor that keeps steps to about a length."""
    if least is None:
        diagonal = jnp.ones_like(scales.length)
    else:
        curvature = jnp.abs(row_weights(problem, state) @ scales.curvature)
        diagonal = jnp.maximum(curvature, least * scales.objective / scales.length**2)
    return jnp.where(state.phase == Phase.OPTIMISE, diagonal, SEEKING_CURVATURE / scales.length**2)
