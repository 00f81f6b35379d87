"""Limited-memory BFGS (survey, 3.2.3): a diagonal, updated by the last few steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fsqpjax.iteration.curvature import Observation, Quadratic, Secant
from fsqpjax.iteration.protocols import HessianModel
from fsqpjax.iteration.types import Duals, LocalModel
from fsqpjax.kernels.bfgs import DAMPING, damping
from fsqpjax.kernels.cholesky import inverse_cholesky
from fsqpjax.kernels.control import choose
from fsqpjax.kernels.numerics import indices, ratio, where, with_entry
from fsqpjax.model.problem import Point, Problem
from fsqpjax.parts.hessian.secant import first_diagonal, secant_observation

MEMORY = 6


class SecantPairs(NamedTuple):
    diagonal: Array  # (n,)
    s: Array  # (MEMORY, n) the oldest first; 0 where there is none
    y: Array  # (MEMORY, n)


class LBFGS(HessianModel):
    def init(self, n: int, dtype: Any) -> SecantPairs:
        return SecantPairs(jnp.ones(n, dtype), *jnp.zeros((2, MEMORY, n), dtype))

    def observe(
        self, state: Any, problem: Problem, point: Point, duals: Duals, restart: Array
    ) -> Observation:
        return secant_observation(state.diagonal, problem, point, duals, restart)

    def quadratic(self, state: Any, model: LocalModel, seen: Observation) -> tuple[Any, Quadratic]:
        fresh = SecantPairs(first_diagonal(model, seen), 0 * state.s, 0 * state.y)
        state = choose(model.restart, fresh, state)
        return state, self.assembled(state.diagonal, *_updates(state), 0 * model.level)

    def assembled(self, diagonal: Array, plus: Array, minus: Array, floor: Array) -> Quadratic:
        """From a `diagonal` (n,), and the vectors (MEMORY, n) whose squares it gains and loses."""
        matrix = jnp.diag(diagonal) + plus.T @ plus - minus.T @ minus
        return Quadratic(inverse_cholesky(matrix), None, floor)

    def update(self, state: Any, secant: Secant) -> Any:
        """The diagonal takes its own share of the BFGS update (Gilbert and Lemaréchal)."""
        s, y, diagonal = secant.s, secant.y, state.diagonal
        curvature = s @ y
        diagonal *= where(curvature > 0, jnp.clip((y / diagonal) @ y / curvature, 0.1, 10.0), 0.3)
        pushed = diagonal * s
        updated = diagonal + y * y / curvature - pushed * pushed / (pushed @ s)
        diagonal = where(curvature > 0, jnp.maximum(updated, DAMPING * diagonal), diagonal)
        kept = (jnp.concatenate([old[1:], new[None]]) for old, new in ((state.s, s), (state.y, y)))
        return choose(jnp.any(s != 0), SecantPairs(diagonal, *kept), state)


def _updates(pairs: SecantPairs) -> tuple[Array, Array]:
    """The vectors (MEMORY, n) whose squares the updates add, and those that they take away."""

    def update(terms: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], None]:
        (plus, minus), (i, s, y) = terms, inputs
        pushed = pairs.diagonal * s + (plus @ s) @ plus - (minus @ s) @ minus
        share = damping(pushed @ s, y @ s)
        y = share * y + (1 - share) * pushed
        added, taken = (ratio(v, jnp.sqrt(v @ s)) for v in (y, pushed))
        return (with_entry(plus, i, added), with_entry(minus, i, taken)), None

    return lax.scan(update, (0 * pairs.s, 0 * pairs.s), (indices(MEMORY), pairs.s, pairs.y))[0]
