"""Whether a Newton step δ shows a solution. docs/algorithm.md derives it. A point passes if

it is accurate:             |δ_j| <= tol·size_j, which no value of the objective enters; or
its gain is below rounding: Σ|λ_i c_i| + r'Z(Z'HZ)⁻¹Z'r / 2 <= the objective's rounding error
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.iteration.curvature import Curvature
from fsqpjax.iteration.rounding import ROUNDING
from fsqpjax.iteration.termination.first_order import FirstOrder
from fsqpjax.iteration.termination.newton import NewtonStep
from fsqpjax.iteration.types import Limits, LocalModel
from fsqpjax.kernels.numerics import epsilon, ratio, where

AIM = 1e-2  # of the tolerance, since Newton's step understates the error where it converges slowly
NEGLIGIBLE = 1e-7  # of its typical size: the most that a variable can be, and count as 0
ORDINARY = 100.0  # times its variation; an objective that is larger holds a constant


class Verdict(NamedTuple):
    """On the Newton step."""

    accurate: Array  # it is within the tolerance
    neighbourhood: Array  # (n,) iterates that stay so near each other have settled
    error: Array  # its length in tolerances if so, and otherwise inf
    below_rounding: Array  # its gain, the residual and the violation are all lost in rounding
    hidden: Array  # why the dtype cannot tell, as `messages.py` numbers it; or 0 if it can
    polished: Array  # it is not worth taking

    @property
    def passes(self) -> Array:
        return self.accurate | self.below_rounding


def default_tol(eps: float) -> float:
    """About the square root of the rounding unit, where the test meets rounding."""
    return 1e-8 if eps < 1e-10 else 1e-4


def tolerance(limits: Limits) -> Array:
    """A `tol` below the default asks for more polishing, and never turns success into failure."""
    return jnp.maximum(limits.tol, default_tol(epsilon(limits.tol)))


def vanishing(model: LocalModel, limits: Limits) -> Array:
    """(n,) how near to an apex at 0 counts as there."""
    return jnp.minimum(tolerance(limits), 10 * NEGLIGIBLE) * model.sizes.travel


def greatest_decrease(model: LocalModel, kkt: FirstOrder, newton: NewtonStep) -> Array:
    """The most that is left to gain. A norm cannot fall below 0, whatever its curvature."""
    promised = kkt.gap + newton.greatest
    if not model.problem.nonnegative:
        return promised
    return where(model.phase.optimising, jnp.minimum(promised, model.level), promised)


def is_hidden_by_constant(
    model: LocalModel, limits: Limits, kkt: FirstOrder, error: Array, resolution: Array,
    variation: Array,
) -> Array:  # fmt: skip
    """Whether the step, of sizes `error` (n,), is too long for f's own rounding to excuse it.

    A constant in f can hide any gain. A long step changes f by about this `variation`.
    """
    eps, long = epsilon(error), error > tolerance(limits) ** 0.75 * model.size
    sweeping = error > jnp.minimum(jnp.abs(model.point.x), model.sizes.travel) / 30
    suspect = jnp.any(long & (sweeping | (kkt.noise > ORDINARY * eps * variation)))
    return suspect & (resolution < 4 * ROUNDING * eps * jnp.abs(model.level))


def verdict_on(
    model: LocalModel, limits: Limits, kkt: FirstOrder, curvature: Curvature, newton: NewtonStep,
    error: Array, spacing: Array, x_rounding: Array, slight: Array,
) -> Verdict:  # fmt: skip
    """Of the Newton step, whose entries have the sizes `error` (n,)."""
    tol, eps, scale = tolerance(limits), epsilon(error), model.scales.variable
    residual, rounding = jnp.abs(kkt.gradient), ROUNDING * curvature.rounding(model.magnitude)
    decrease, resolution = greatest_decrease(model, kkt, newton), kkt.noise + x_rounding
    feasible, optimising = jnp.all(kkt.excess <= 0), model.phase.optimising

    accuracy, aim = _accuracy(model, tol, AIM * limits.tol, spacing)
    accurate = optimising & jnp.all(error <= accuracy) & (newton.unseen <= resolution)
    # Conjugate gradients may stop early, so the step must also explain what it is to cancel.
    explained = tol * kkt.terms + ROUNDING / eps * curvature.rounding(accuracy)
    accurate &= jnp.max(residual * scale) <= jnp.max(explained * scale)
    mendable = abs(model.current.jacobian) @ (accuracy - ROUNDING * spacing)
    accurate &= jnp.all(kkt.excess <= model.phase.soft * mendable)

    if model.problem.is_objective.sum() > 1:  # under a soft Hessian the QP may overlook the highest
        move = error + where(model.is_stuck, accuracy, AIM * accuracy)
        accurate &= kkt.gap <= resolution + ROUNDING * _fall(model, kkt, move)
    below_rounding = jnp.all(
        residual <= tol * kkt.terms + slight + rounding + resolution / model.local_size
    )
    below_rounding &= decrease <= resolution
    if model.problem.nonnegative:  # its terms underflow, and so its slopes no longer match it
        below_rounding |= optimising & (model.level < float(jnp.finfo(tol.dtype).tiny) / eps**0.5)
    below_rounding &= feasible

    close = jnp.all(error <= aim)
    balanced = jnp.max((residual - rounding) * scale) <= limits.tol * jnp.max(kkt.terms * scale)
    holds = jnp.all(kkt.excess <= abs(model.current.jacobian) @ (AIM * aim))
    polished = (below_rounding & close) | (balanced & holds & (close | (decrease <= kkt.row_noise)))
    if model.problem.size_factor > 1:  # long sums hide the last gains, and each pass is dear
        polished |= holds & (jnp.max(error / model.local_size) < AIM**2 * model.last_optimality)
    polished &= accurate
    if curvature.squares is not None:  # the step is made of the residuals' rounding
        polished |= below_rounding & (decrease <= x_rounding)
    # A point of least violation is no answer, and needs no polishing.
    polished = lax.select(optimising, polished, below_rounding)
    length = where(accurate, jnp.max(ratio(error, accuracy)), jnp.inf)
    # A crawl along a curved valley would stay within a loose tolerance for many steps.
    neighbourhood = jnp.maximum(aim, default_tol(eps) / tol * accuracy)
    return Verdict(
        accurate=accurate, neighbourhood=neighbourhood, error=length, below_rounding=below_rounding,
        hidden=jnp.int32(0), polished=polished,
    )  # fmt: skip


def _fall(model: LocalModel, kkt: FirstOrder, move: Array) -> Array:
    """How far a `move` (n,) can lower the objectives: less, if their columns cancel."""
    jacobian, x, rows = model.current.jacobian, model.point.x, model.problem.is_objective
    net, gross = jnp.max(rows * jnp.abs(jacobian @ x)), jnp.max(rows * (abs(jacobian) @ abs(x)))
    move *= jnp.minimum(ratio(net, gross, 1.0) / AIM, 1.0)
    return jnp.max(rows * (abs(jacobian) @ move + model.current.noise)) + kkt.terms @ move


def _accuracy(model: LocalModel, tol: Array, aim: Array, spacing: Array) -> list[Array]:
    """(n,) the errors that `tol` and the `aim` allow in x, whose floats have this `spacing` (n,).

    Far from the origin |x| overstates a variable's size, so that is at most the way it has come.
    """
    x, shares = jnp.abs(model.point.x), jnp.stack([tol, aim])[:, None]
    zero = jnp.minimum(shares, NEGLIGIBLE) * model.sizes.typical
    if not model.problem.is_curved.any():  # at a cone's apex, each further digit is dear
        # If all of x counts as zero, it may only be in other units than its start.
        zero = where(jnp.all(x <= zero[0]), NEGLIGIBLE**2 * AIM * model.sizes.typical, zero)
    distance = model.sizes.way(model.point.x)
    # A variable may end where it began, but a detour must not loosen a loose `tol` still more.
    way = jnp.maximum(distance, default_tol(epsilon(x)) / tol * model.sizes.travel)
    allowed = shares * jnp.minimum(x, way) + AIM * zero * (x < AIM * model.magnitude)
    allowed = where(x <= zero[0], zero, allowed)
    return list(allowed + ROUNDING * spacing)
