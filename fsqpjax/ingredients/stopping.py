"""When to stop at a point that passes the termination test. A rule can only ask for more."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.termination import Termination
from fsqpjax.ingredients.types import Direction, Limits, LocalModel


@dataclass(frozen=True)
class StoppingRule:
    """Go on while steps still polish x, and try any way down from a saddle first."""

    def limits(self, limits: Limits) -> Limits:
        """As the termination test is to read them."""
        return limits

    def decide(
        self, model: LocalModel, direction: Direction, test: Termination, limits: Limits,
        probed: Array,
    ) -> tuple[Array, Direction]:  # fmt: skip
        """Whether to stop, and if not, the direction with any step that the test found."""
        saddle = test.probe & ~probed
        done = (
            test.stationary
            & ~saddle
            & (test.polished | (model.stalls > jnp.where(test.spent, 0, 2)))
        )
        step = jnp.where(saddle | ~test.probe, test.step, 0.0)
        return done, direction._replace(
            d=direction.d + step, curvature=saddle * test.curvature, probe=saddle
        )
