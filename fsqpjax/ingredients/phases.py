"""Which phase a point calls for."""

import jax.numpy as jnp
from jax import Array

from fsqpjax.ingredients.linearise import AFFINE_ROUNDING
from fsqpjax.ingredients.state import Linearisation, Phase
from fsqpjax.model.problem import Problem


def first_phase(problem: Problem, here: Linearisation, relaxed: Array) -> Array:
    """The earliest phase whose work is not done here. `relaxed` (m,) rows need not hold."""
    excess = problem.violations(here.point.values) - AFFINE_ROUNDING * here.noise
    off_affine = jnp.any(problem.is_affine & (excess > 0))
    admissible = ~jnp.any(problem.is_nonlinear & ~relaxed & (here.point.values > 0))
    seeking = jnp.where(off_affine | admissible, Phase.PROJECT, Phase.FEASIBILITY)
    return jnp.where(here.point.admitted, Phase.OPTIMISE, seeking).astype(jnp.int32)


def on_a_bound(problem: Problem, here: Linearisation) -> Array:
    x = here.point.x
    return jnp.any(((x <= problem.lower) | (x >= problem.upper)) & (problem.lower < problem.upper))
