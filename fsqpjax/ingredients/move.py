"""Moving to the point that the globalisation accepted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.acceptance import ALLOWANCE, Merit
from fsqpjax.ingredients.linearise import linearise, observed_linearity
from fsqpjax.ingredients.rounding import is_violated, magnitude, shown_by_step
from fsqpjax.ingredients.types import Direction, Linearisation, LocalModel, Step
from fsqpjax.kernels.control import choose, when
from fsqpjax.kernels.sparse import entries, largest


class Move(NamedTuple):
    new: Linearisation  # the next iterate, which is the same point unless `taken`
    taken: Array
    retreated: Array  # the step was accepted, but its end has no usable gradient
    fell: Array  # the merit function did, by more than rounding
    s: Array  # (n,) the change in x
    y: Array  # (n,) the change in the Lagrangian's gradient


def move_to(
    model: LocalModel, direction: Direction, merit: Merit, step: Step, x0: Array, pushed: Array
) -> Move:
    """Differentiate at the accepted point. `pushed` says that a bound push has been tried."""
    problem, current, duals = model.problem, model.current, direction.duals.rows
    no, zero = jnp.bool_(False), jnp.zeros_like(model.point.x)
    noise = problem.pooled(step.noise)
    stay = Move(current._replace(noise=jnp.maximum(current.noise, noise)), no, no, no, zero, zero)

    def moved() -> Move:
        size = magnitude(step.point.x, x0, model.scales.variable)
        new = linearise(problem, step.point, size, current.linearity)
        s, y = new.point.x - current.point.x, duals @ (new.jacobian - current.jacobian)
        # A step that was cut until it changed nothing leaves the search's findings standing.
        shown = jnp.maximum((step.cut < 1) * noise, shown_by_step(model, new))
        new = new._replace(
            noise=new.noise + (step.change >= -merit.noise) * shown,
            linearity=observed_linearity(problem, current, new),
        )
        move = Move(new, ~no, no, _fell(model, direction, new, step, merit), s, y)
        return choose(must_retreat(model, new, pushed), stay._replace(retreated=~no), move)

    elsewhere = jnp.any(step.point.x != model.point.x)
    elsewhere |= step.point.admitted != model.point.admitted
    return when(step.accepted & elsewhere, moved, stay)


def _fell(
    model: LocalModel, direction: Direction, new: Linearisation, step: Step, merit: Merit
) -> Array:
    """Whether the step gained more than the rows' noise could fake."""
    problem, soft = model.problem, model.phase.soft
    # A merit function that may not rise cannot cycle, so any fall in it is progress.
    least = jnp.where(jnp.any(soft), merit.noise, 0.0)
    # Between feasible points the objective can show what the penalties' rounding hides.
    holds = ~jnp.any(soft & (is_violated(problem, model.current) | is_violated(problem, new)))
    noise = ALLOWANCE * jnp.abs(direction.duals.rows) @ new.noise
    lower = model.phase.value(new.point) < model.level - noise
    return (step.change < -least) | (jnp.any(soft) & holds & lower)


def must_retreat(model: LocalModel, new: Linearisation, pushed: Array) -> Array:
    """Whether no direction could be found from `new`, though there is another way to try."""
    old, undefined = model.current, ~new.point.finite | jnp.any(new.undefined)
    return jnp.where(
        old.point.admitted & model.phase.minimising,
        (undefined & ~jnp.any(old.undefined)) | is_dead_zone(model, new),
        undefined & jnp.any(model.problem.is_on_bound(new.point.x)) & ~pushed,
    )


def is_dead_zone(model: LocalModel, new: Linearisation) -> Array:
    """Whether a violated row has lost its gradient, so that there is no telling the way back."""
    had, has = (largest(a, entries(a) != 0, axis=1) for a in (model.current.jacobian, new.jacobian))
    return jnp.any(model.phase.soft & is_violated(model.problem, new) & had & ~has)
