"""Minima that a global search has met, so that a solve which is bound for one can end early."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.state import State
from fsqpjax.iteration.types import Phase
from fsqpjax.kernels.numerics import first_max


class Known(NamedTuple):
    x: Array  # (k, n) NaN in an unused place
    fun: Array  # (k,)
    radius: Array  # (n,)

    def near(self, x: Array, fun: Array) -> Array:
        """(k,) A point that is lower than a minimum is on its way to another."""
        return jnp.all(jnp.abs(self.x - x) <= self.radius, axis=1) & (fun >= self.fun)

    def holds(self, state: State) -> Array:
        return jnp.any(self.near(state.point.x, state.point.fun)) & (
            state.phase.phase == Phase.OPTIMISE
        )

    def reached_from(self, x: Array, fun: Array) -> tuple[Array, Array]:
        place = first_max(self.near(x, fun))
        return self.x[place], self.fun[place]
