"""Rows that lose their slope, as the cone r² <= t² does at its apex, and in t wherever t = 0.

A QP sees nothing of such a row's inside, and its multiplier there proves nothing.
"""

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.curvature import Curvature
from fsqpjax.iteration.rounding import ROUNDING, is_violated
from fsqpjax.iteration.types import Linearisation, LocalModel
from fsqpjax.kernels.control import when
from fsqpjax.kernels.matrix import by_column, diagonal_of, entries, largest
from fsqpjax.kernels.numerics import epsilon, ratio, where
from fsqpjax.model.problem import Problem


def is_at_apex(problem: Problem, current: Linearisation) -> Array:
    """(m,) curved rows that bind with no slope, or so slight a one that their terms underflow."""
    x, least = current.point.x, _underflow(current)
    vanishes = abs(current.jacobian) @ (jnp.abs(x) + least**0.5) < least
    return _reads_zero(problem, current) & vanishes


def must_leave_apex(problem: Problem, current: Linearisation, soft: Array) -> Array:
    """Whether to step aside from the start. For a hard row, see `incumbent.py`."""
    apex = soft & ~problem.is_equality & is_at_apex(problem, current)
    return jnp.any(apex) & jnp.any(_is_held(problem, current, current.point.values >= 0))


def is_dead_zone(model: LocalModel, new: Linearisation) -> Array:
    """Whether a row that binds has lost its gradient, and shows no way on."""
    binds = where(model.phase.hard, new.point.values >= 0, is_violated(new))
    return jnp.any(model.problem.is_curved & binds & _has_slope(model.current) & ~_has_slope(new))


def holds_by_rounding(model: LocalModel, new: Linearisation) -> Array:
    """Whether a step out of an apex was cut until a row's violation read 0, though it rises."""
    problem, s = model.problem, new.point.x - model.point.x
    if not problem.is_curved.any():
        return jnp.bool_(False)

    def hidden() -> Array:
        way = ratio(s, jnp.max(jnp.abs(s)))
        rises = new.jacobian @ way > ROUNDING * epsilon(s) * (abs(new.jacobian) @ jnp.abs(way))
        left = is_at_apex(problem, model.current) & rises
        return jnp.any(zero & (left | (is_at_apex(problem, new) & _has_slope(new))))

    zero = _reads_zero(problem, new)
    return when(jnp.any(zero), hidden, jnp.bool_(False))


def is_trapped(model: LocalModel, duals: Array, new: Linearisation) -> Array:
    """Whether a violated inequality has lost its slope in a variable that a limit holds.

    No later QP could ask for more t, and r would be dragged to 0. The `duals` (m,) are the QP's.
    """
    problem, old = model.problem, model.current.jacobian
    if not (model.phase.may_be_soft and problem.is_curved.any()):
        return jnp.bool_(False)
    lost = jnp.abs(entries(new.jacobian)) < epsilon(duals) ** 0.75 * jnp.abs(entries(old))
    lost &= by_column(old, _is_held(problem, new, duals > 0))
    free = model.phase.soft & ~model.phase.hard & ~problem.is_equality & problem.is_steady
    return model.phase.optimising & jnp.any(free & (new.violations > 0) & largest(old, lost, 1))


def is_cornered(
    model: LocalModel, duals: Array, curvature: Curvature, terms: Array, size: Array
) -> Array:
    """Whether r has been dragged to 0 all the same, as it is from a start with t = 0.

    Over a move of `size` (n,), the rows' curvature in t then dwarfs the gradient's `terms` (n,).
    """
    problem, current, eps = model.problem, model.current, epsilon(size)
    if not (model.phase.may_be_soft and problem.is_curved.any()):
        return jnp.bool_(False)
    weights = duals * (problem.is_curved & ~problem.is_equality & (current.violations > 0))
    bend = -diagonal_of(curvature.of_constraints)
    blind = weights @ abs(current.jacobian) <= eps**2 * bend * model.magnitude
    blind &= (eps**0.5 * bend * size**2 > terms @ size) & _is_held(problem, current, duals > 0)
    return model.phase.optimising & jnp.any(weights > 0) & jnp.any(blind)


def _underflow(current: Linearisation) -> float:
    """Below this, a sum may have lost a term that was too small for a float."""
    return float(jnp.finfo(current.noise.dtype).tiny) / epsilon(current.noise)


def _reads_zero(problem: Problem, current: Linearisation) -> Array:
    point = current.point
    return problem.is_curved & point.live & (jnp.abs(point.values) < _underflow(current))


def _has_slope(current: Linearisation) -> Array:
    return largest(current.jacobian, entries(current.jacobian) != 0, axis=1)


def _is_held(problem: Problem, current: Linearisation, binding: Array) -> Array:
    """(n,) variables on a bound, or in one of the affine inequalities that are `binding` (m,)."""
    walls = (problem.is_wall & binding).astype(current.noise.dtype)
    return problem.is_on_bound(current.point.x) | (walls @ abs(current.jacobian) > 0)
