"""The local model without its Hessian.

A linear program is solved as a QP with very little curvature, which gives its shortest solution.
"""

import jax.numpy as jnp
from jax import Array

from fsqpjax.iteration.curvature import Quadratic
from fsqpjax.iteration.types import LocalModel
from fsqpjax.kernels.numerics import epsilon, where


def flat(model: LocalModel) -> Quadratic:
    """A quadratic term that is slight beside the linear one, anywhere in `model.box`."""
    assert model.box is not None
    phase, change = model.phase, jnp.abs(model.current.jacobian) @ model.box
    of_objective = jnp.max(phase.objective * phase.weight * change)
    size = where(of_objective > 0, of_objective, phase.soft * phase.elastic_weight @ change)
    curvature: Array = epsilon(size) ** (1 / 3) * where(size > 0, size, 1.0)
    return Quadratic(jnp.diag(model.box / jnp.sqrt(curvature)), None, 0 * size)


def without_objective(model: LocalModel) -> LocalModel:
    """So that an elastic subproblem only lowers the violation."""
    phase = model.phase._replace(weight=model.phase.weight * ~model.problem.is_objective)
    return model._replace(phase=phase, level=0 * model.level)
