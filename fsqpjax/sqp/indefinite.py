"""The search direction of IDSQP."""

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.direction import Direction, with_solution
from fsqpjax.ingredients.hessian import least_curvature
from fsqpjax.ingredients.state import Phase, State
from fsqpjax.kernels.control import when
from fsqpjax.kernels.indefinite_qp import solve_indefinite_qp

# The convex QP with its factor scaled by this gives p₀: short, feasible, and on the nearby rows.
SHORTENING = 0.03


def indefinite_direction(state: State, short: Direction) -> tuple[Direction, Array]:
    """IDQP from the `short` step, and the ω of the penalty rule without its violation term."""
    length = jnp.maximum(state.scales.length, jnp.abs(state.point.x))

    def improved() -> tuple[Direction, Array]:
        assert state.hessian.matrix is not None
        scaled = state.hessian.matrix * jnp.outer(length, length)
        floor = least_curvature(short.here, short.duals, scaled, length, state.hessian.damping)
        qp = short.posed.qp._replace(factor=jnp.diag(length))
        step = solve_indefinite_qp(qp, scaled, short.d / length, short.solved.rows, floor)
        solved = step.solved._replace(steps=step.solved.steps + short.solved.steps)
        return with_solution(short, short.posed._replace(qp=qp), solved), step.gain / 2

    applies = short.ok & ~short.elastic & (state.phase == Phase.OPTIMISE)
    return when(applies, improved, (short, short.solved.length**2))
