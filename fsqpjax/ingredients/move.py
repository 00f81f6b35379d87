"""Moving to the point that the search accepted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction
from fsqpjax.ingredients.hessian import next_hessian
from fsqpjax.ingredients.linearise import linearise
from fsqpjax.ingredients.search import Arc
from fsqpjax.ingredients.state import Hessian, Linearisation, State
from fsqpjax.kernels.control import choose, when
from fsqpjax.model.problem import Problem

TINY_STEP = 1e-6  # δ in the thesis


class Move(NamedTuple):
    there: Linearisation  # the next iterate, which is the same one unless `taken`
    taken: Array
    retreated: Array  # the search succeeded, but at a point with no gradient
    step: Array  # (n,)
    change: Array  # (n,) in the gradient of the Lagrangian
    hessian: Hessian


def take_step(problem: Problem, state: State, direction: Direction, arc: Arc, kind: str) -> Move:
    """Differentiate at the accepted point, and update the Hessian estimate of this `kind`."""
    here, duals = direction.here, direction.duals

    def moved() -> Move:
        there = linearise(problem, arc.point, state.scales.reference)
        retreat = jnp.any(there.undefined) & ~jnp.any(here.undefined) & here.point.admitted
        there = choose(retreat, here, there)
        step = there.point.x - here.point.x
        change = duals.rows @ (there.jacobian - here.jacobian)
        # A step that a row outside the working set cut to nothing teaches nothing (section 5.2).
        skip = here.rough | there.rough | ((arc.t <= TINY_STEP) & arc.cut_outside)
        lesson = jnp.where(skip, 0.0, step)
        hessian = next_hessian(kind, problem, state, there, direction, arc.t, lesson, change)
        return Move(there, ~retreat, retreat, step, change, hessian)

    elsewhere = jnp.any(arc.point.x != here.point.x) | (arc.point.admitted != here.point.admitted)
    no, zero = jnp.bool_(False), jnp.zeros_like(here.point.x)
    return when(arc.accepted & elsewhere, moved, Move(here, no, no, zero, zero, state.hessian))
