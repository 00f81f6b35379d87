"""Scales for the variables and rows, which free the steps from the problem's units."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.iteration.slope_errors import presumed_sizes, without_slight_slopes
from fsqpjax.iteration.types import Linearisation, Scales, Sizes
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.matrix import by_row, entries, largest
from fsqpjax.kernels.numerics import epsilon, finite, ratio, where
from fsqpjax.model.interval import IntervalBlock
from fsqpjax.model.problem import Problem

HOMOGENEOUS = 1e-5  # of a row's terms, its constant is only rounding
TURNS = 3.0  # times the move that changes a fit's slope by itself: the largest scale
DEEPEST = 30.0  # times the size of a minimax's rows: a greater Newton decrease shows no scale
SAMPLE = 256  # values that stand for them all in a median, which compares every pair
GROWTH = 1e3  # in an iteration; a slope that has all but vanished says little of the distance to go


def measure_scales(
    problem: Problem, current: Linearisation, weights: Array, duals: Array, curvature: Array,
    previous: Array, sizes: Sizes, optimising: Array,
) -> Scales:  # fmt: skip
    """A variable's scale is the shortest move that changes some row by that row's own size.

    The phase objective is `weights @ values` (m,), and the Lagrangian, with its `duals` (m,), has
    the diagonal `curvature` (n,). Where nothing gives a scale, the `previous` one (n,) stands.
    """
    presumed, current = presumed_sizes(problem, current), without_slight_slopes(problem, current)
    point, slopes = current.point, abs(current.jacobian)
    x, weights, curvature = point.x, jnp.abs(weights), jnp.abs(curvature)

    # The objective's level is arbitrary. The spread of a minimax, or a typical variable's Newton
    # decrease, stands in for it.
    gradient = weights @ slopes
    decrease = finite(median(ratio(gradient**2, curvature * (gradient > 0), jnp.inf)))
    lowest = jnp.min(where(problem.is_objective & point.live, point.values, jnp.inf))
    spread = where(optimising, point.fun - lowest, 0.0)
    if any(isinstance(block, IntervalBlock) for block in problem.objectives):
        # A site that hardly moves gives a trace of curvature, but other rows stop the fall.
        deepest = DEEPEST * (spread + jnp.abs(point.fun))
        decrease = where(spread > 0, jnp.minimum(decrease, deepest), decrease)
    # A value that is only rounding shows no size.
    hidden = current.noise / epsilon(x) - slopes @ jnp.abs(x)
    value = jnp.maximum(jnp.abs(point.values), epsilon(x) ** 0.5 * hidden)
    level = where(problem.is_objective, decrease + spread, value)
    constant = jnp.abs(point.values - current.jacobian @ x)
    ignored = problem.is_objective & ~optimising

    # A row through the origin, such as v <= s, only hands on the scales of its other variables.
    homogeneous = ~problem.is_objective & (constant <= HOMOGENEOUS * (slopes @ jnp.abs(x)))

    def measured(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        passes, found = carry
        size = level + slopes @ jnp.maximum(found, jnp.abs(x))
        size_of_row = by_row(slopes, size * (~ignored & (~homogeneous | (passes > 0))))
        rates = ratio(entries(slopes), size_of_row)
        rate = jnp.maximum(
            largest(slopes, rates, axis=0), jnp.sqrt(ratio(curvature, 2 * weights @ size))
        )
        return passes + 1, where(found > 0, found, finite(ratio(1.0, rate)))

    def incomplete(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < 2) & jnp.any(carry[1] == 0)

    _, variable = lax.while_loop(incomplete, measured, (jnp.int32(0), jnp.zeros_like(x)))
    if problem.is_fit and problem.nonnegative:
        # The misfit may dwarf the model, while a rate or a width has little way to go.
        terms = jnp.abs(duals) @ slopes
        turn = TURNS * ratio(terms, curvature)
        dwarfs = optimising & (point.fun > (terms * jnp.abs(x))[: problem.layout.visible].sum())
        most = where(dwarfs & (turn > 0), jnp.maximum(turn, sizes.travel), jnp.inf)
        variable = jnp.minimum(variable, most)
    if problem.layout.hidden:  # a level moves as far as the rows under it, however high it is
        own = np.arange(x.size) < problem.layout.visible
        moves = by_row(slopes, problem.is_lifted * (slopes @ (own * variable)))
        follows = largest(slopes, (entries(slopes) > 0) * moves, axis=0)
        variable = where(own | (follows == 0), variable, follows)
    variable = where(variable > 0, variable, where(previous > 0, previous, presumed))
    variable = where(variable > 0, variable, 1.0)
    least = floor(sizes)
    if problem.is_fit and problem.is_unconstrained:  # its data show sizes, and the start need not
        data = jnp.abs(point.fun) + jnp.max(slopes @ jnp.abs(x))
        shown = epsilon(x) ** (1 / 3) * finite(ratio(data, jnp.max(slopes, axis=0)))
        least = where(shown > 0, jnp.minimum(least, shown), least)
    variable = problem.tied(jnp.maximum(limited_change(variable, previous, x), least))
    width = problem.upper - problem.lower
    variable = where(width > 0, jnp.minimum(variable, width), variable)

    change = slopes @ variable
    row = problem.pooled(where(problem.is_objective, 0.0, level) + change)
    objective = weights @ change + curvature @ (variable * variable / 2)
    return Scales(variable, where(row > 0, row, 1.0), where(objective > 0, objective, 1.0))


def sizes_at(last: Sizes, x: Array, scale: Array, aside: Array) -> Sizes:
    """A first scale may be a guess, so no typical size exceeds every entry of `x` and the start.

    A start that was moved `aside`, by so many scales, counts as that large: x may come back to 0.
    """
    x0 = last.origin
    first = where(last.first > 0, last.first, jnp.maximum(jnp.abs(x0), scale))
    travel = jnp.maximum(last.travel, jnp.abs(x - x0))
    largest = jnp.max(jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(x0)), aside * first))
    typical = jnp.minimum(jnp.maximum(first, travel), where(largest > 0, largest, jnp.inf))
    return last._replace(first=first, travel=travel, typical=typical)


def afresh(sizes: Sizes, x: Array, chosen: Array) -> Sizes:
    """As if the `chosen` variables (n,) had started at `x`."""
    size, zero = jnp.abs(x), jnp.zeros_like(x)
    new = Sizes(origin=x, first=size, travel=zero, typical=size, inherited=zero)
    return choose(chosen, new, sizes)


def floor(sizes: Sizes) -> Array:
    """(n,) the least scale. Without it a variable that rows hold at 0 would lose its own."""
    return epsilon(sizes.typical) ** (1 / 3) * sizes.typical


def limited_change(scale: Array, previous: Array, x: Array) -> Array:
    """(n,) A step that lands on a zero of a row or of its slope must not wipe out the scale."""
    highest = where(previous > 0, GROWTH * jnp.maximum(previous, jnp.abs(x)), jnp.inf)
    return jnp.clip(scale, epsilon(x) ** (1 / 3) * previous, highest)


def generic_vector(problem: Problem, x: Array, seed: int = 1) -> Array:
    """(n,) fixed numbers of size 0.5 to 1, with no symmetry, that point away from active bounds."""
    generator = np.random.default_rng(seed)
    size = generator.uniform(0.5, 1.0, x.size).astype(x.dtype)
    vector = size * generator.choice([-1, 1], x.size).astype(x.dtype)
    return where(x <= problem.lower, size, where(x >= problem.upper, -size, vector))


def median(values: Array) -> Array:
    """The upper median of the finite `values` (n,), or inf. A long sort has no kernel."""
    if values.size > SAMPLE:
        values = values[np.random.default_rng(0).choice(values.size, SAMPLE, replace=False)]
    known = jnp.isfinite(values)
    not_above = jnp.sum(values[None] <= values[:, None], axis=1)
    return jnp.min(where(2 * not_above > jnp.sum(known), values, jnp.inf))
