import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq


def size(params):
    return params["w"] @ params["w"] - 1


def test_every_step_is_feasible_and_training_reaches_the_constrained_optimum():
    def loss(params):
        return jnp.sum((params["w"] - jnp.array([3.0, 4.0])) ** 2) + (params["b"] - 1) ** 2

    keep = fq.keep_feasible(fq.Inequality(size), bounds=(None, {"w": None, "b": 0.3}))
    optimiser = optax.chain(optax.sgd(0.02, momentum=0.5), keep)

    def train(carry, _):
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), (size(params), params["b"])

    with jax.enable_x64(False):
        params = {"w": jnp.array([-0.5, 0.1]), "b": jnp.array(-0.7)}
        (params, _), (sizes, biases) = jax.lax.scan(
            train, (params, optimiser.init(params)), length=150
        )
    assert np.max(sizes) <= 0 and np.max(biases) <= np.float32(0.3)
    assert_allclose(params["w"], [0.6, 0.8], atol=1e-3)
    assert params["b"] == pytest.approx(0.3)


def test_params_are_required():
    with pytest.raises(ValueError, match="params"):
        fq.keep_feasible().update(np.ones(2), None)
