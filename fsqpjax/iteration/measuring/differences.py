"""Choosing and running the stencil from which a black box takes its Jacobian.

Differences are *forward*, along the axes, until their error limits progress. Then they are *fine*:
of second order, along directions that the active constraints leave free and that are conjugate in
the Hessian. Their error then costs the same small gain in each, however narrow the valley.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.functions.simulated import Stencil
from fsqpjax.iteration.measuring.noise import Noise, first_line
from fsqpjax.iteration.measuring.site import (
    ANGLE,
    LONGEST_MOVE,
    TANGENT_ANGLE,
    Budget,
    Samples,
    Site,
)
from fsqpjax.kernels.numerics import epsilon, finite, ratio, where

ROUNDS = 8
GREATEST_BEND = 3e3  # errors: more gains nothing, and the reach may be far too long
LENGTHENING, SHORTENING = 100.0, 1 / 8


class Differences(NamedTuple):
    """What the next stencil is made from."""

    diagonal: Array  # (v,) of the Hessian model, or 0
    unseen: Array  # (v,) variables that have yet to show any effect
    least_size: Array  # (v,) of those that showed it only over far longer steps
    first_size: Array  # (v,) at the start
    fine: Array
    surveyed: Array  # the iterate's stencil was fine, and along directions of measured curvature
    due: Array  # it is to be made again

    @staticmethod
    def first(x: Array) -> "Differences":
        no = jnp.bool_(False)
        zeros = jnp.zeros_like(x)
        return Differences(zeros, jnp.ones(x.size, bool), zeros, zeros, no, no, ~no)


class Sides(NamedTuple):
    """What central differences show of the curvature, at no cost."""

    rises: Array  # (v, m) from one side to the other
    bends: Array  # (v, m) second differences
    foreseen: Array  # (v,) that of a unit curvature; 0 if the difference is not central


def forward_steps(site: Site, noise: Noise, diagonal: Array, error: Array) -> Array:
    """(v,) They balance the Lagrangian's `error` against its curvature (Shi et al.)."""
    problem, v, root = site.problem, diagonal.size, jnp.sqrt(noise.relative)
    size, reach = site.size[:v], site.reach[:v]
    first = 2 * root * jnp.minimum(size, size * noise.line[:v] / first_line(site)[:v])
    # The model may be far too stiff across a row, but the row's own slope must still show.
    rows = site.current.point.live & ~(problem.is_objective & (problem.is_objective.sum() == 1))
    slopes = jnp.abs(site.current.jacobian[:, :v]) * rows[:, None]
    shown = finite(
        jnp.min(
            ratio(
                site.current.noise[:, None] + 0 * slopes, jnp.cbrt(noise.relative) * slopes, jnp.inf
            ),
            axis=0,
        )
    )
    least = jnp.maximum(root * reach * noise.is_large / 30, jnp.minimum(shown, root * size))
    balanced = jnp.clip(2 * jnp.sqrt(error / diagonal), least, jnp.maximum(10 * root, 1e-4) * size)
    steps = jnp.minimum(where(diagonal > 0, balanced, first), LONGEST_MOVE * size)
    assert problem.steps is not None
    absolute, relative = problem.steps[0], problem.steps[1] * jnp.maximum(jnp.abs(site.x[:v]), 1.0)
    given = where(relative > 0, relative, absolute)
    return jnp.maximum(where(given > 0, given, steps), site.shortest[:v])


def gain_by_error(steps: Array, diagonal: Array, error: Array, directions: Array) -> Array:
    """That which the errors of forward `steps` (v,) alone would promise along conjugate ones."""
    errors = 2 * error / steps + steps * diagonal / 2
    return jnp.sum((directions[:, : steps.size] * errors) ** 2) / 2


def second_order_moves(site: Site, directions: Array, error: Array, least: Array) -> Array:
    """The `directions` (v, n), each of unit curvature, as moves for differences of second order.

    Over a move the Lagrangian bends by at `least` so much, and by as much more as balances its
    `error` against a third derivative that changes the curvature over one reach.
    """
    length = site.length(directions)
    factor = jnp.cbrt(ratio(error, site.distance(directions)))
    factor = jnp.maximum(jnp.minimum(factor, jnp.sqrt(GREATEST_BEND * error)), jnp.sqrt(least))
    floor = jnp.maximum(epsilon(length) ** 0.75 * site.reach, 10 * site.shortest)
    factor = jnp.maximum(factor, ratio(1.0, jnp.max(jnp.abs(directions) / floor, axis=1)))
    return directions * jnp.minimum(factor, ratio(LONGEST_MOVE, length))[:, None]


def _first_moves(
    site: Site, noise: Noise, last: Differences, free: Array, error: Array
) -> tuple[Array, Array, Array]:
    """(v, n) a basis; and (v,) which moves are along `free` directions, and which take two runs."""
    x, v = site.x, len(free)
    axes, is_tangent = jnp.eye(v, x.size, dtype=x.dtype), last.fine & jnp.any(free != 0, axis=1)
    twice = is_tangent | (last.fine & (noise.made > 1) & (last.diagonal > 0))
    units = jnp.stack([axes * finite(lax.rsqrt(last.diagonal))[:, None], free])
    straight, tangent = jax.vmap(lambda u: second_order_moves(site, u, error, 20 * error))(units)
    steps = forward_steps(site, noise, last.diagonal, error)
    straight = axes * jnp.maximum(steps, twice * jnp.diagonal(straight))[:, None]
    moves = where(is_tangent[:, None], tangent, straight)
    # Long level directions may differ by less than the rounding of x, and then are no basis.
    spacing = epsilon(x) * (jnp.abs(x) + jnp.max(jnp.abs(moves), axis=0))[:v]
    is_tangent &= jnp.all(spacing @ jnp.abs(jnp.linalg.inv(moves[:, :v])) < 0.5)
    return where(is_tangent[:, None], moves, straight), is_tangent, twice


class _Rounds(NamedTuple):
    xs: Array  # (2v, n) one or two points along each direction
    samples: Samples
    factors: Array  # (2, v) of their rises in the difference
    lengths: Array  # (v,) beside the first moves
    tries: Array  # (v,) that failed
    waiting: Array  # (v,)
    unseen: Array  # (v,)
    jacobian: Array  # (m, n) as far as it is known
    number: Array
    budget: Budget


def stencil_at(
    site: Site, noise: Noise, last: Differences, free: Array, error: Array, budget: Budget
) -> tuple[Stencil, Differences, Sides, Budget]:
    """`free` (v, n) holds the conjugate directions."""
    problem, x, v = site.problem, site.x, site.problem.layout.visible
    assert problem.boxes is not None and problem.steps is not None
    guarded = problem.boxes.guarded
    moving = (problem.lower < problem.upper)[:v]
    moves, is_tangent, twice = _first_moves(site, noise, last, free, error)
    width, first_step = (problem.upper - problem.lower)[:v], jnp.abs(jnp.diagonal(moves))
    usual = jnp.minimum(width, 1.0)
    longest = LONGEST_MOVE * jnp.maximum(site.size[:v], usual) / first_step
    adapts = ~twice & jnp.all(problem.steps == 0, axis=0)
    # An objective that ends at a wall may have no second derivative across it.
    slightest = jnp.minimum(10 * site.lag + 100 * jnp.sqrt(noise.relative), TANGENT_ANGLE)
    variation = jnp.max(problem.is_objective * (abs(site.current.jacobian) @ site.size))
    has_digits = error < epsilon(x) ** 0.5 * variation  # or far shorter moves would show only noise
    to_moves = jnp.linalg.inv(moves[:, :v])

    def one_round(r: _Rounds) -> _Rounds:
        at = site._replace(current=site.current._replace(jacobian=r.jacobian))
        a = moves * (r.lengths * moving)[:, None]
        walls = at._replace(hard=site.hard & guarded).walls(a)
        tangent = where(r.tries == 0, slightest, TANGENT_ANGLE)
        angles = site.angles(a, where(is_tangent, tangent, ANGLE) * (1 + r.tries))
        central = twice & (r.tries == 0) & walls.fits(a, angles) & walls.fits(-a, angles)
        far = where(twice & ~central, 2.0, 1.0).astype(x.dtype)[:, None]
        ahead, behind = walls.fits(far * a, angles), walls.fits(-far * a, angles)
        # A move that turns with the inward one keeps the directions independent.
        turn = where(ahead | behind, ahead, walls.inward[:v] @ to_moves >= 0)
        a = where((turn & ~(ahead & behind & (r.tries % 2 == 1)))[:, None], far * a, -far * a)
        share, shift = walls.fitted(a, angles)
        a = where(central[:, None], a, share[:, None] * a + jnp.outer(shift, walls.inward)) / far
        xs = site.inside(jnp.concatenate([a, where(central[:, None], -a, 2 * a * twice[:, None])]))

        new = jnp.tile(r.waiting, 2)
        samples, budget = at.sampled(xs, new, walls, r.budget)
        xs, samples = where(new[:, None], xs, r.xs), r.samples.merged(new, samples)
        second = where(twice, -0.5, 0.0).astype(x.dtype)
        factors = jnp.stack([where(twice, where(central, 0.5, 2.0), 1.0).astype(x.dtype), second])
        factors = where(r.waiting, factors, r.factors)

        good = jnp.all((samples.usable if guarded else samples.defined).reshape(2, v), axis=0)
        good &= jnp.any(xs[:v] != x, axis=1)
        unseen = r.unseen & ~(good & _shows_effect(site, noise, samples)[:v])
        faint, failed = (
            r.waiting & good & unseen & adapts & (r.lengths < longest),
            r.waiting & ~good,
        )
        longer = jnp.maximum(LENGTHENING * r.lengths, jnp.sqrt(noise.relative) * usual / first_step)
        # Near a cone's apex the room along a face may be many decades less than the model foresees.
        cuts = where(is_tangent & has_digits, r.tries, jnp.minimum(r.tries, 1))
        lengths = r.lengths * SHORTENING ** (failed * cuts).astype(x.dtype)
        faint &= (r.tries == 0) & (r.number + 2 < ROUNDS)
        jacobian = r.jacobian
        if guarded and problem.stated_constraints:
            slopes = samples.rises.T @ _weights(site, xs, factors, moving)
            known = jnp.all(samples.defined | ~jnp.tile(moving, 2)) & jnp.all(jnp.isfinite(slopes))
            jacobian = where(known, jnp.hstack([slopes, jacobian[:, v:]]), jacobian)
        return _Rounds(
            xs, samples, factors, where(faint, jnp.minimum(longer, longest), lengths),
            r.tries + failed, faint | failed, unseen, jacobian, r.number + 1, budget,
        )  # fmt: skip

    ones, nowhere = jnp.ones(v, x.dtype), jnp.tile(x, (2 * v, 1))
    first = _Rounds(
        nowhere, site.no_samples(2 * v), jnp.zeros((2, v), x.dtype), ones, jnp.zeros(v, jnp.int32),
        moving, last.unseen, site.current.jacobian, jnp.int32(0), budget,
    )  # fmt: skip
    end = lax.while_loop(
        lambda r: jnp.any(r.waiting) & (r.number < ROUNDS) & ~r.budget.short, one_round, first
    )
    # What could not be measured has no slope, and its points are never run again.
    weights = where(jnp.any(end.waiting), jnp.nan, _weights(site, end.xs, end.factors, moving))
    points = where(jnp.any(end.waiting) | end.budget.short, nowhere, end.xs)[:, :v]
    found = (end.lengths > 1) & ~end.unseen
    size = first_step * end.lengths * noise.relative**-0.25
    learnt = last._replace(
        unseen=end.unseen,
        least_size=where(found, size, last.least_size),
        first_size=where(last.first_size > 0, last.first_size, site.size[:v]),
    )
    ahead, behind = site.length(end.xs - x).reshape(2, v)
    central = is_tangent & (end.factors[0] == 0.5) & ~end.waiting & ~end.budget.short
    central &= jnp.all(end.samples.usable.reshape(2, v), axis=0)
    rises = end.samples.rises
    # Points that are rounded to floats may lie a little aside, on the slope of a valley's wall.
    slopes = weights.T @ rises if guarded else site.current.jacobian[:, :v].T
    bends = jnp.sum((rises - (end.xs - x)[:, :v] @ slopes).reshape(2, v, -1), axis=0)
    foreseen = central * ratio(ahead * behind, site.length(free) ** 2)
    seen = Sides(rises[:v] - rises[v:], bends, foreseen)
    return Stencil(points, where(end.budget.short, 0.0, weights)), learnt, seen, end.budget


def _weights(site: Site, xs: Array, factors: Array, moving: Array) -> Array:
    """(2v, v) from the rises at the points `xs` (2v, n), as they were rounded, to a gradient."""
    v = moving.size
    offsets = jnp.sum(factors[..., None] * (xs - site.x)[:, :v].reshape(2, v, v), axis=0)
    inverse = jnp.linalg.inv(where(moving[:, None], offsets, jnp.eye(v, dtype=xs.dtype)))
    return ((factors * moving)[..., None] * inverse.T).reshape(2 * v, v)


def _shows_effect(site: Site, noise: Noise, samples: Samples) -> Array:
    """(p,) whether some difference has half of the digits that it should have."""
    visible = noise.relative**-0.25
    shows = jnp.any(jnp.abs(samples.rises) > visible * site.current.noise, axis=1)
    for here in site.current.point.run.outputs[:1]:
        shows |= jnp.any(jnp.abs(samples.outputs) > visible * noise.relative * abs(here), axis=1)
    return shows
