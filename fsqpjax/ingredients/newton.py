"""The Newton step on the active set, with true curvature, by projected conjugate gradients.

The QP's Hessian is only the preconditioner. So the step is the same whatever the Hessian model,
the units, the origin or the orientation of the axes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.ingredients.curvature import Curvature
from fsqpjax.ingredients.rounding import ROUNDING
from fsqpjax.ingredients.scaling import generic_vector
from fsqpjax.ingredients.types import Direction, LocalModel
from fsqpjax.kernels.numerics import epsilon, finite, norm, ratio

MAX_CG_STEPS = 50
CG_TOLERANCE = 1e-6  # about the chance that the start has too little of a direction to find it
UNSEEN_CURVATURE = 0.1  # of the rounding that hides it: along a very narrow valley it is far less
LEAST_CREDIT = 0.01  # the bound on the error of differences is for the worst case


class NewtonStep(NamedTuple):
    step: Array  # (n,)
    decrease: Array  # that the quadratic model promises: half the squared Newton decrement
    greatest: Array  # that it may promise, if the curvature is in doubt
    downward: Array  # (n,) a direction of negative curvature, one radius long, or 0
    curvature: Array  # along it


class _CG(NamedTuple):
    newton: NewtonStep
    gradient: Array  # (n,) at the end of the step, so that no gain is counted twice
    residual: Array  # a move along the active rows, as is
    p: Array  # the conjugate direction
    steps: Array
    running: Array


def newton_step(
    model: LocalModel, direction: Direction, curvature: Curvature, gradient: Array, noise: Array
) -> NewtonStep:
    """`gradient` (n,) is the Lagrangian's, and `noise` (n,) is its rounding error.

    The decrease is a sum over conjugate directions, whichever those are. They start from a mix of
    the gradient and a generic vector, which finds the flat and the downward directions that the
    gradient has too little of.
    """
    tangents = direction.solution.tangents(direction.subproblem.qp)
    eps, zero, dot = epsilon(gradient), jnp.zeros_like(gradient), tangents.dot

    def length_of(move: Array) -> Array:
        return jnp.sqrt(dot(move, move))

    downhill = tangents.downhill(gradient)
    generic = generic_vector(model.problem, model.point.x)
    generic = tangents.generic(generic / norm(generic))
    # Signed so that the two cannot cancel, as they often would with one degree of freedom.
    generic *= jnp.where(dot(generic, downhill) < 0, -0.5, 0.5)
    first = tangents.purified(ratio(downhill, length_of(downhill)) + generic)
    blur = jnp.abs(curvature.diagonal) @ (eps * model.magnitude) ** 2
    least = CG_TOLERANCE * length_of(first)

    def iterate(cg: _CG) -> _CG:
        v = tangents.step(cg.p)
        product = curvature.times(v)
        bend, rounding = v @ product, jnp.abs(v) @ curvature.rounding(v)
        slope = cg.gradient @ v
        slope = jnp.sign(slope) * jnp.maximum(jnp.abs(slope) - noise @ jnp.abs(v), 0.0)
        to_radius = 1 / jnp.max(jnp.abs(v) / model.radius)
        size = jnp.where(jnp.abs(bend) > rounding, jnp.abs(bend), UNSEEN_CURVATURE * rounding)
        length = jnp.where(slope == 0, 0.0, jnp.abs(slope) / size)
        unseen = unseen_gain(model, blur, to_radius * slope, length / to_radius)
        gain = jnp.maximum(jnp.abs(slope) * length / 2, unseen)
        negative = bend < -rounding - curvature.doubt(v)
        move = -jnp.sign(slope) * jnp.minimum(length, to_radius)
        newton = NewtonStep(
            cg.newton.step + move * v,
            cg.newton.decrease + gain,
            cg.newton.greatest + gain / _credit(curvature, v, size, rounding),
            negative * to_radius * v,
            negative * to_radius**2 * bend,
        )
        square = dot(cg.residual, cg.residual)
        residual = tangents.downhill(square / bend * product, cg.residual)
        p = residual + dot(residual, residual) / square * cg.p
        running = (bend > rounding) & (length_of(residual) > least)
        return _CG(newton, cg.gradient + move * product, residual, p, cg.steps + 1, running)

    nothing = NewtonStep(zero, zero[0], zero[0], zero, zero[0])
    start = _CG(nothing, gradient, first, first, jnp.int32(0), length_of(first) > eps**0.5)
    limit = min(2 * gradient.size, MAX_CG_STEPS)
    newton = lax.while_loop(lambda cg: cg.running & (cg.steps < limit), iterate, start).newton
    return newton._replace(step=finite(newton.step), downward=finite(newton.downward))


def _credit(curvature: Curvature, v: Array, size: Array, rounding: Array) -> Any:
    """The share of the curvature's `size` along `v` (n,) that is beyond doubt."""
    if curvature.error is None:
        return 1.0
    least = jnp.minimum(LEAST_CREDIT, ratio(rounding / LEAST_CREDIT, size, 1.0))
    return jnp.maximum(1 - ratio(curvature.doubt(v), size), least)


def unseen_gain(model: LocalModel, blur: Array, slope: Array, length: Array) -> Array:
    """What a `slope` may gain if the curvature misleads. It and the step's `length` are in radii.

    Where the `blur` from rounding x takes a good part of f's digits, the floats may all lie off
    the floor of a curved valley, which overstates the curvature along it. There a Newton step that
    spans many floats passes only if the slope or the level is itself lost in rounding.
    """
    level, eps = jnp.abs(model.level), epsilon(slope)
    coarse = (blur > eps**0.6 * level) & (length > eps**0.75)
    return coarse * jnp.minimum(jnp.abs(slope), level) / ROUNDING


def room_along(model: LocalModel, direction: Direction, step: Array) -> Array:
    """The fraction of `step` (n,) that may be added to d before it meets an inactive row."""
    qp, solution = direction.subproblem.qp, direction.solution
    rise = jnp.where(qp.objective, direction.duals.rows, 0.0) @ (model.current.jacobian @ step)
    before = qp.excess(solution.d, solution.gamma)
    after = qp.excess(solution.d + step, solution.gamma + rise)
    rounding = epsilon(step) ** 0.5 * qp.extend(abs(qp.a) @ jnp.abs(step), 0.0, 0.0)
    held = solution.held(before.size)
    blocks = ~held & (after > rounding) & (after > before)
    return jnp.min(jnp.where(blocks, jnp.maximum(-before, 0.0) / (after - before), 1.0))
