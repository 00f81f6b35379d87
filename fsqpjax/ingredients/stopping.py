"""When to stop at a point that passes the termination test. A rule can only ask for more."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.termination import Termination
from fsqpjax.ingredients.types import Direction, Limits, LocalModel

PATIENCE = 2  # stalls to sit out while the Newton step is within the resolution, but not spent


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
        patience = jnp.where(test.spent, 0, PATIENCE)
        polished = test.polished | (test.spent & ~model.phase.optimising)  # no answer to polish
        done = test.stationary & ~saddle & (polished | (model.stalls > patience))
        d = direction.d + jnp.where(saddle | ~test.probe, test.step, 0.0)
        return done, direction._replace(d=d, curvature=saddle * test.curvature, probe=saddle)
