"""The termination test: a function of the point, its derivatives and its multipliers.

With r the gradient of the Lagrangian, H its true Hessian and Z a basis for the null space of the
active rows, the Newton step δ is the move onto those rows, less Z(Z'HZ)⁻¹Z'r. `verdict.py` judges
that step. The test also says whether to trust the verdict, and which directions are still to try.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fsqpjax.iteration.apex import near_apex, unseen_room
from fsqpjax.iteration.curvature import Curvature, Observation, Surveyed, exact_curvature
from fsqpjax.iteration.rounding import ROUNDING
from fsqpjax.iteration.termination.evidence import is_flat, is_irregular
from fsqpjax.iteration.termination.first_order import FirstOrder, first_order
from fsqpjax.iteration.termination.newton import newton_step
from fsqpjax.iteration.termination.precision import cause_of_blindness, outgrown_sizes
from fsqpjax.iteration.termination.probes import Probe, chosen_probe, off_singularity
from fsqpjax.iteration.termination.saddles import second_order, with_inflection
from fsqpjax.iteration.termination.verdict import (
    AIM,
    Verdict,
    greatest_decrease,
    is_hidden_by_constant,
    tolerance,
    vanishing,
    verdict_on,
)
from fsqpjax.iteration.types import Direction, Duals, Limits, LocalModel
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.matrix import diagonal_of, entries, with_entries
from fsqpjax.kernels.numerics import epsilon, finite, norm, ratio, where
from fsqpjax.results.messages import CONSTANT

SAME_MULTIPLIERS = 0.1  # a Hessian from multipliers this near the present ones stands for theirs
TOO_STIFF = 2.0  # the Newton step is added to a QP's that promises so many times less


class Termination(NamedTuple):
    duals: Duals
    optimality: Array  # the length of the Newton step beside x, or of the QP's until that is near
    decrease: Array  # that the Newton step promises
    along: Array  # its part along the active rows
    resolution: Array  # the decrease that counts as none
    intrinsic: Array  # the same, were there no constant in the objective
    verdict: Verdict
    trusted: Array  # it passes, with a Hessian and multipliers that can be relied on
    irregular: Array  # it would pass, but for multipliers that grow without bound
    cornered: Array  # or for a cone that it cannot see into
    outgrown: Array  # (n,) or for remembered sizes that are far too large
    flat: Array  # nothing varies here, so passing proves nothing about the points around
    step: Array  # (n,) a part of the Newton step that the QP missed, or 0
    probe: Probe
    wanted: Array  # it is due, and waits for a measurement
    blur: Array  # how far noise leaves x in doubt, in sizes; or 0
    diagonal: Array | None  # (n,) of a Hessian by differences, or 0 if none was taken

    @property
    def proven(self) -> Array:
        """Whether it is a solution with no further step tried."""
        below_rounding = self.verdict.below_rounding & (
            self.verdict.accurate | (self.decrease <= self.intrinsic)
        )
        return self.trusted & (below_rounding | (self.verdict.error <= AIM))


def termination_test(
    model: LocalModel, direction: Direction, seen: Observation, limits: Limits,
    surveyed: Surveyed | None = None,
) -> Termination:  # fmt: skip
    """True curvature is dear, so it waits until the QP's own step gains little, or fails."""
    kkt, eps = first_order(model, direction), epsilon(limits.tol)
    spacing = eps * model.magnitude
    length, diagonal = jnp.max(jnp.abs(direction.d) / model.local_size), jnp.abs(seen.diagonal)
    x_rounding = diagonal @ (spacing * spacing) + ROUNDING * float(jnp.finfo(length.dtype).tiny)
    x_rounding = x_rounding if surveyed is None else x_rounding + surveyed.negligible
    short = limits.tol * model.local_size
    if model.problem.is_curved.any():
        zero = vanishing(model, limits)
        short = where(jnp.abs(model.point.x) < zero, jnp.maximum(short, zero), short)
    due = kkt.gap + kkt.decrease <= kkt.noise + x_rounding + eps * diagonal @ model.magnitude**2
    due |= jnp.all(jnp.abs(direction.d) <= short) | (model.retested & ~model.postponed)
    due = kkt.sound & (due if seen.provisional is None else due & ~seen.provisional)
    wanted = jnp.bool_(False)
    if surveyed is not None:  # it costs nothing, once the measurements have been made
        wanted, due = due & ~surveyed.ready & ~surveyed.spent, kkt.sound & surveyed.ready

    no, none, still = jnp.bool_(False), jnp.int32(0), jnp.zeros_like(direction.d)
    zero, never = (jnp.array(value, length.dtype) for value in (0, np.inf))
    measured = kkt.sound | (direction.solved & ~jnp.bool_(direction.solution.exact))
    untested = Termination(
        duals=kkt.duals, optimality=where(measured, length, never), decrease=never, along=never,
        resolution=zero, intrinsic=kkt.row_noise + x_rounding,
        verdict=Verdict(
            accurate=no, neighbourhood=still, error=never, below_rounding=no, hidden=none,
            polished=no,
        ),
        trusted=no, irregular=no, cornered=no, outgrown=still > 0, flat=no, step=still,
        probe=Probe(step=still, curvature=zero, attempts=none, faint=no, least=-never),
        wanted=wanted, blur=zero, diagonal=None if model.problem.has_second_derivatives else still,
    )  # fmt: skip
    tested = partial(_with_true_curvature, model, direction, seen, limits, kkt, spacing, surveyed)
    return when(due, tested, untested)


def _with_true_curvature(
    model: LocalModel, direction: Direction, seen: Observation, limits: Limits, kkt: FirstOrder,
    spacing: Array, surveyed: Surveyed | None,
) -> Termination:  # fmt: skip
    problem, eps = model.problem, epsilon(spacing)
    curvature, same_duals = (
        _true_curvature(model, kkt.duals, seen) if surveyed is None else (surveyed.curvature, True)
    )
    underflow = ROUNDING * float(jnp.finfo(spacing.dtype).tiny)
    x_rounding = jnp.abs(curvature.diagonal) @ (spacing * spacing / 2) + underflow
    x_rounding = x_rounding if surveyed is None else x_rounding + surveyed.negligible
    resolution, intrinsic = kkt.noise + x_rounding, kkt.row_noise + x_rounding
    notable = jnp.minimum(resolution, intrinsic + eps**0.5 * kkt.terms @ model.local_size)
    noise = eps**0.75 * kkt.terms + curvature.gradient_noise
    size = model.size
    variation = (kkt.terms + curvature.rounding(size) / eps) @ size
    in_null_space = partial(newton_step, model, curvature, kkt.gradient, noise, variation)
    newton, room, down = second_order(model, direction, in_null_space, notable, variation)

    diagonal = curvature.diagonal
    if surveyed is not None:  # across the active rows there is only the model's
        diagonal = jnp.maximum(diagonal, surveyed.diagonal)
        step, gain = surveyed.best_step(kkt.gradient)
        better = newton._replace(step=step, decrease=gain, greatest=gain)
        newton = choose(gain > TOO_STIFF * newton.greatest, better, newton)
    away = off_singularity(model, kkt, diagonal, notable)
    shift = ROUNDING * model.current.noise * jnp.sign(kkt.duals.rows) * ~problem.is_objective
    onto, parted, back = _across_rows(direction, shift, away)
    whole = onto + newton.step * finite(newton.greatest / newton.decrease, 1.0)
    error, slack, apex = jnp.abs(whole), spacing, jnp.bool_(False)
    if seen.exact is not None and problem.is_curved.any():
        # So near an apex, the Newton step is made of the rounding of the row's huge curvature.
        apex = near_apex(model, curvature, kkt.terms, vanishing(model, limits))
        error = where(apex, jnp.abs(direction.d), error)
        slack += apex * vanishing(model, limits) / ROUNDING

    # The gradient whose Newton step would gain no more than the resolution.
    coupled = curvature.rounding(model.magnitude) / eps / model.local_size  # as y is to z in y·z
    stiffness = where(diagonal == 0, coupled, jnp.abs(diagonal))
    slight = jnp.sqrt(2 * resolution) * jnp.sqrt(stiffness)
    verdict = verdict_on(model, limits, kkt, curvature, newton, error, slack, x_rounding, slight)
    decrease = greatest_decrease(model, kkt, newton)
    hidden = verdict.below_rounding & (decrease > intrinsic)
    hidden &= is_hidden_by_constant(model, limits, kkt, error, resolution, variation)
    due = (verdict.passes | model.retested) & model.phase.optimising
    blind = when(due, lambda: cause_of_blindness(model, kkt, curvature), jnp.int32(0))
    blur = jnp.zeros_like(resolution)
    if surveyed is not None:
        blind = where(surveyed.blind > 0, surveyed.blind, blind)
        blur = jnp.sqrt(2 * resolution) * surveyed.spread
        # Along a set of minimisers the Newton step is an error of the slope over no curvature.
        level = surveyed.has_level & kkt.is_balanced(tolerance(limits))
        level |= (surveyed.negligible > 0) & jnp.all(kkt.excess <= 0)
        level &= model.retested
        verdict = verdict._replace(below_rounding=verdict.below_rounding | level)
        hidden &= ~level
    verdict = verdict._replace(
        accurate=verdict.accurate & (blind == 0),
        below_rounding=verdict.below_rounding & ~hidden & (blind == 0),
        hidden=where(hidden, jnp.int32(CONSTANT), blind),
    )
    outgrown = outgrown_sizes(model, curvature, whole, tolerance(limits))
    outgrown &= verdict.passes | model.is_stuck
    irregular = verdict.passes & is_irregular(model, kkt.duals, curvature, shift, parted)
    unseen = eps**0.5 * unseen_room(model, kkt.duals.rows, curvature)
    cornered = verdict.passes & (unseen > kkt.terms @ size)
    trusted = verdict.passes & ~irregular & ~cornered & ~jnp.any(outgrown)
    trusted &= same_duals | _balance_as_well(model, kkt, slight) | jnp.any(apex)
    missed = newton.decrease > TOO_STIFF * (kkt.decrease + kkt.gap)
    step = newton.step * (missed & (kkt.gradient @ newton.step < 0))  # it may turn past a saddle
    # Newton's method is slow only where the curvature vanishes, as it does at an inflection.
    optimality = jnp.max(error / model.local_size)
    slow = ~verdict.accurate | (optimality > model.last_optimality / 10)
    slow = slow if surveyed is None else surveyed.unsteady
    if (squares := curvature.squares) is not None:  # no square has one while its own slope rules
        bending = jnp.abs(newton.step @ curvature.matrix @ newton.step)
        slow &= ~verdict.accurate | (2 * bending >= norm(squares.root @ newton.step) ** 2)
    onward = where(jnp.abs(model.level) < underflow, jnp.sign(-kkt.gradient), newton.step * slow)
    down = with_inflection(model, direction, down, onward, size)
    away = model.phase.optimising * (away + back)
    return Termination(
        duals=kkt.duals,
        optimality=optimality,
        decrease=decrease,
        along=newton.decrease,
        resolution=resolution,
        intrinsic=intrinsic,
        verdict=verdict,
        trusted=trusted,
        irregular=irregular,
        cornered=cornered,
        outgrown=outgrown,
        flat=is_flat(model, kkt.gradient, kkt.terms, curvature, down.curvature, resolution),
        step=step * room,
        probe=chosen_probe(down, away, trusted, notable, resolution, decrease),
        wanted=jnp.bool_(False),
        blur=blur,
        diagonal=None if problem.has_second_derivatives else curvature.diagonal,
    )


def _across_rows(direction: Direction, shift: Array, away: Array) -> Array:
    """(3, n) moves: onto the active rows, by their rounding `shift` (m,), and back from `away`."""
    qp = direction.subproblem.qp
    if qp.is_unconstrained:
        return jnp.zeros((3, away.size), away.dtype)
    shifts = [finite(qp.rhs), *(qp.extend(-rows, 0.0, 0.0) for rows in (shift, qp.a @ away))]
    return lax.map(partial(direction.solution.least_change, qp), jnp.stack(shifts))[0]


def _balance_as_well(model: LocalModel, kkt: FirstOrder, slight: Array) -> Array:
    """Whether the last multipliers were this test's own, and leave much the same gradient.

    Multipliers that are not unique never settle, and the Hessian of any of them will do.
    """
    change = model.duals.rows @ model.current.jacobian + model.duals.bounds - kkt.gradient
    return model.retested & jnp.all(jnp.abs(change) <= SAME_MULTIPLIERS * kkt.terms + slight)


def _true_curvature(model: LocalModel, duals: Duals, seen: Observation) -> tuple[Curvature, Array]:
    """The Hessian, and whether it is that of these multipliers.

    An exact model has just computed it for the last ones, which serves if they have hardly moved.
    """
    problem = model.problem
    if seen.exact is None:
        return exact_curvature(problem, model.point, duals), jnp.bool_(True)
    groups = np.stack([problem.is_objective, problem.is_curved]) * model.scales.row
    change, size = groups @ jnp.abs(duals.rows - model.duals.rows), groups @ jnp.abs(duals.rows)
    growth = ratio(size[1], groups[1] @ jnp.abs(model.duals.rows))
    share = seen.exact.of_constraints
    curvature = seen.exact._replace(of_constraints=with_entries(share, growth * entries(share)))
    # Multipliers that vanish never settle, and their curvature is nothing beside the objective's.
    theirs = jnp.abs(diagonal_of(share)) @ model.scales.variable**2
    slight = epsilon(size) ** 0.5 * jnp.maximum(model.scales.objective - theirs, 0.0)
    return curvature, jnp.all(change <= SAME_MULTIPLIERS * size + slight)
