"""For a sum of squares: Gauss-Newton until the objective falls slowly, and then Newton.

The test is Fletcher and Xu's. Their way back is left out, since on large residuals each good Newton
step would earn a poor Gauss-Newton one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.curvature import Curvature, Observation, Quadratic, Secant
from fsqpjax.iteration.protocols import HessianModel
from fsqpjax.iteration.types import Duals, LocalModel
from fsqpjax.kernels.numerics import epsilon, where
from fsqpjax.model.problem import Point, Problem
from fsqpjax.parts.hessian.exact import FIRST_REGULARISATION, Regularisation

FAST_FALL = 0.2  # of the objective in a step; a slower one shows that the residuals stay large
FIRST_DAMPING = 1.0  # Marquardt's; the matrix is nearly singular where parameters trade off


class Hybrid(NamedTuple):
    regularisation: Regularisation
    fun: Array  # at the last pass; inf before the first, and -inf once the steps are Newton's


class GaussNewton(HessianModel):
    def init(self, n: int, dtype: Any) -> Hybrid:
        return Hybrid(Regularisation.first(dtype), jnp.array(jnp.inf, dtype))

    def observe(
        self, state: Any, problem: Problem, point: Point, duals: Duals, restart: Array
    ) -> Observation:
        provisional = falls_fast(state.fun, point.fun)
        curvature = Curvature(*problem.hessians(point, duals.rows, duals.active, provisional))
        return Observation(curvature.diagonal, curvature, provisional)

    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        assert seen.exact is not None and seen.provisional is not None
        first = where(seen.provisional, FIRST_DAMPING, FIRST_REGULARISATION)
        regularisation, quadratic = state.regularisation.applied(
            model, seen.exact.matrix, first.astype(state.fun.dtype)
        )
        fun = where(seen.provisional | ~model.point.feasible, model.point.fun, -jnp.inf)
        return Hybrid(regularisation, where(jnp.isnan(fun), jnp.inf, fun)), quadratic

    def update(self, state: Any, secant: Secant) -> Any:
        return state._replace(regularisation=state.regularisation.adapted(secant))


def falls_fast(before: Array, now: Array) -> Array:
    """A fall to next to nothing ends an exact fit, whose test then needs true curvature."""
    vanishes = (jnp.abs(now) < epsilon(now) ** 0.5 * before) & (before < jnp.inf)
    return (before - now >= FAST_FALL * jnp.abs(before)) & (now < before) & ~vanishes
