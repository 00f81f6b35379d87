"""The first-order test.

Each component of the Lagrangian's gradient is compared with the terms that it is the sum of, and
with what the true curvature adds over the variable's length. Both carry its units, and neither
comes from the Hessian estimate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.linearise import least_length
from fsqpjax.ingredients.merit import Merit
from fsqpjax.ingredients.scaling import NEARBY, is_near
from fsqpjax.ingredients.state import Duals, Linearisation, Phase, Scales, State
from fsqpjax.kernels.numerics import epsilon, ratio
from fsqpjax.model.problem import Problem

# Violation and complementarity enter the objective at first order, the residual only at second.
FIRST_ORDER = 100.0
CANCELLATION = 100.0  # constraints' terms count up to this many times the objective's


class Verdict(NamedTuple):
    duals: Duals
    optimality: Array
    converged: Array  # the test holds to `tol`
    settled: Array  # it holds as well as rounding allows; enough once no step helps
    slopes: Array  # (n,) the size of the terms of the gradient


def first_order_test(
    problem: Problem, state: State, direction: Direction, merit: Merit, tol: Array
) -> Verdict:
    here, scales = direction.here, state.scales
    point, jacobian, eps = here.point, here.jacobian, epsilon(tol)
    x, near = point.x, is_near(scales, point.x)
    length = _local_length(scales, x)
    duals = _polished(problem, here, direction.duals)
    size = jnp.abs(duals.rows)
    residual = jnp.abs(duals.rows @ jacobian + duals.bounds)

    own_slopes = (size * problem.is_objective) @ jnp.abs(jacobian)
    own_bends = near * jnp.abs((duals.rows * problem.is_objective) @ scales.curvature)
    own = jnp.max((own_slopes + own_bends * length + scales.secant) * length)
    cap = CANCELLATION * own / length
    slopes = jnp.minimum(size @ jnp.abs(jacobian), cap)
    bends = jnp.minimum(near * jnp.maximum(duals.rows @ scales.curvature, 0.0) * length, cap)
    bends = jnp.maximum(bends, jnp.where(scales.stride <= NEARBY, scales.secant, 0.0))
    # Beside a singularity the curvature says nothing about slopes a length away.
    steepest = jnp.maximum(scales.steepest, slopes)
    terms = slopes + jnp.minimum(bends, steepest * tol**-0.5)
    whole = _extent(terms, x, length)
    # A component whose terms all vanish together is judged against the other free variables.
    free = jnp.max(jnp.where(duals.bounds == 0, terms * length, 0.0))
    floor = (1e-3 * free + eps**0.5 * whole) / jnp.maximum(length, scales.reference)
    stationarity = jnp.max(_relative(residual, terms + floor))

    level = jnp.where(problem.is_objective, point.fun, 0.0)
    to_bound = jnp.where(duals.bounds > 0, problem.upper - x, x - problem.lower)
    gap = size @ jnp.abs(point.values - level)
    gap += jnp.sum(jnp.where(duals.bounds != 0, jnp.abs(duals.bounds) * to_bound, 0.0))
    complementarity = _relative(jnp.maximum(gap - 16 * merit.noise, 0.0), whole)
    violation = jnp.max(_relative_violations(problem, here, scales) * merit.goal.relaxed)
    first_order = FIRST_ORDER * jnp.maximum(complementarity, violation)

    sound = (state.phase == Phase.OPTIMISE) & direction.ok & direction.regular & point.finite
    sound &= ~jnp.any(here.undefined & (size > 0))
    optimality = jnp.where(sound, jnp.maximum(stationarity, first_order), jnp.inf)
    # The step must promise nothing more either: the test is weak along a flat valley.
    spent = (-merit.slope <= tol / FIRST_ORDER * whole + 16 * merit.noise) | (whole == 0)
    spent &= ~jnp.any((direction.posed.push != 0) & (direction.d != 0))

    loose = _loose(tol)
    terms = slopes + jnp.maximum(bends, scales.secant) + floor
    hidden = jnp.sqrt(100 * merit.noise * terms / length)  # a slope whose gain rounding would hide
    settled = jnp.all(residual <= loose * terms + jnp.minimum(hidden, 0.01 * terms))
    settled &= sound & (first_order <= loose)
    return Verdict(duals, optimality, (optimality <= tol) & spent, settled, slopes)


def is_violated(problem: Problem, here: Linearisation, scales: Scales, tol: Array) -> Array:
    """(m,) rows that are too far from holding for even a settled point to pass."""
    return FIRST_ORDER * _relative_violations(problem, here, scales) > _loose(tol)


def _loose(tol: Array) -> Array:
    return jnp.maximum(tol, epsilon(tol) ** (1 / 3))


def _relative_violations(problem: Problem, here: Linearisation, scales: Scales) -> Array:
    """(m,) violations beyond rounding, as fractions of each row's own size."""
    x = here.point.x
    length = _local_length(scales, x)
    bends = is_near(scales, x) * jnp.abs(scales.curvature) * length / 2
    size = problem.pooled(_extent(jnp.abs(here.jacobian) + bends, x, length))
    excess = problem.violations(here.point.values) - 8 * here.noise
    return _relative(jnp.maximum(excess, 0.0), size)


def _extent(slopes: Array, x: Array, length: Array) -> Array:
    """What `slopes` (..., n) add up to over x itself, or over the length of any one variable.

    Each length alone changes a row by its whole size, so a sum over them would grow with n.
    """
    return jnp.maximum(slopes @ jnp.abs(x), jnp.max(slopes * length, axis=-1))


def _local_length(scales: Scales, x: Array) -> Array:
    measured = is_near(scales, x) * scales.length
    return jnp.maximum(jnp.maximum(jnp.abs(x), measured), least_length(scales.reference))


def _relative(error: Array, size: Array) -> Array:
    return jnp.where(error == 0, 0.0, ratio(error, size, jnp.inf))


def _polished(problem: Problem, here: Linearisation, duals: Duals) -> Duals:
    """The QP's multipliers, less what they owe to the Hessian estimate where that is plain."""
    constant = jnp.all((duals.rows * problem.is_objective) @ here.jacobian == 0)
    rows = jnp.where(constant & ~problem.is_objective, 0.0, duals.rows)
    if not problem.bounded:
        return duals._replace(rows=rows)
    x, push = here.point.x, -(rows @ here.jacobian)
    at_upper = (duals.bounds > 0) | (x >= problem.upper)
    at_lower = (duals.bounds < 0) | (x <= problem.lower)
    bounds = jnp.where(jnp.where(push > 0, at_upper, at_lower), push, 0.0)
    return duals._replace(rows=rows, bounds=bounds)
