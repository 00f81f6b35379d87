"""In a trust region, the QP may keep the negative curvature of its Hessian."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.iteration.curvature import Quadratic
from fsqpjax.iteration.subproblem import with_box
from fsqpjax.iteration.types import Direction, Limits, LocalModel
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.nonconvex_qp import descend
from fsqpjax.kernels.numerics import finite, where
from fsqpjax.parts.hessian.exact import is_gauss_newton
from fsqpjax.parts.subproblem.active_set import DualActiveSet


@dataclass(frozen=True)
class NonconvexQP(DualActiveSet):
    """From the convex QP's solution, descend to a local minimiser with the Hessian as it is."""

    def within(
        self, state: Any, model: LocalModel, quadratic: Quadratic, limits: Limits, free: Direction
    ) -> Direction:
        convex = super().within(state, model, quadratic, limits, free)
        return with_true_hessian(model, quadratic, convex, pinned=False)


def with_true_hessian(
    model: LocalModel, quadratic: Quadratic, first: Direction, pinned: Array | bool
) -> Direction:
    """Go on from the `first` direction. If `pinned`, its active rows stay so."""
    if quadratic.matrix is None:
        return first
    factor, subproblem = quadratic.factor, with_box(model, first.subproblem)
    # Before there are multipliers, the Hessian lacks the curvature of the constraints.
    unknown = model.restart & bool(model.problem.is_nonlinear.any()) | is_gauss_newton(model)

    def scaled(d: Array, transposed: bool = False) -> Array:
        """R·d or R'·d"""
        options = {"left_side": True, "transpose_a": transposed}
        return lax.linalg.triangular_solve(factor, d[:, None], **options)[:, 0]

    matrix = finite(quadratic.matrix) + jnp.diag(quadratic.floor / model.scales.variable**2)

    def times(d: Array) -> Array:
        return where(unknown, scaled(scaled(d), True), matrix @ d)

    active = first.solution.active
    held = pinned & (active.basis.rows >= 0)
    found = descend(subproblem.qp, times, scaled(first.d), active, held)
    found = found._replace(steps=found.steps + first.solution.steps)
    curvature, new = found.d @ times(found.d), Direction.of(subproblem, found, first.elastic)
    new = new._replace(
        curvature=jnp.minimum(curvature, 0.0), omega=curvature, steering=first.steering
    )
    return choose(first.solved & new.solved, new, first)
