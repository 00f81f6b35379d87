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


def test_leaves_that_are_not_trained_pass_through_and_the_constraints_see_them():
    params = {"w": jnp.zeros(2), "radius": jnp.array(2.0), "count": jnp.array(3), "gone": None}
    updates = {"w": jnp.array([3.0, 4.0]), "radius": None, "count": jnp.array(1), "gone": None}
    keep = fq.keep_feasible(fq.Inequality(lambda p: p["w"] @ p["w"] - p["radius"] ** 2))
    new, _ = keep.update(updates, keep.init(params), params)
    assert new["radius"] is None and new["count"] == 1
    assert_allclose(new["w"], [1.2, 1.6], atol=1e-3)


def test_bounds_alone_on_a_large_masked_model():
    params = {"w": jnp.zeros(6000), "b": jnp.zeros(2)}
    upper = {"w": np.linspace(0, 2, 6000), "b": np.zeros(2)}
    keep = optax.masked(fq.keep_feasible(bounds=(None, upper)), {"w": True, "b": False})
    new, _ = keep.update(jax.tree.map(jnp.ones_like, params), keep.init(params), params)
    assert_allclose(new["w"], np.minimum(upper["w"], 1))
    assert_allclose(new["b"], 1)


@pytest.mark.parametrize("leaf", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("update", ["float32", "bfloat16"])
def test_narrow_floats_stay_inside_their_bounds(leaf, update):
    params = {"w": jnp.array([0.3, 0.3], leaf), "b": jnp.array(0.3)}
    updates = {"w": jnp.array([-5, 5], update), "b": jnp.array(0.1)}
    keep = fq.keep_feasible(bounds=(0.11, 0.73))
    new, state = jax.jit(keep.update)(updates, keep.init(params), params)
    low, high = np.array(optax.apply_updates(params, new)["w"], float)
    assert state.feasible and 0.11 <= low < 0.112 and 0.725 < high <= 0.73


def test_a_list_of_scalars_is_updated_and_a_nan_is_not_feasible():
    keep, params = fq.keep_feasible(bounds=(0, 1)), [jnp.array(0.5), jnp.array(0.5)]
    new, state = keep.update([jnp.array(2.0), jnp.array(-0.25)], keep.init(params), params)
    assert state.feasible and new == [0.5, -0.25]
    _, state = keep.update([jnp.array(jnp.nan), jnp.array(0.0)], state, params)
    assert not state.feasible and state.status == fq.Status.NONFINITE


def stepped(keep, params, updates):
    new, state = jax.jit(keep.update)(updates, keep.init(params), params)
    assert jax.tree.map(jnp.result_type, new) == jax.tree.map(jnp.result_type, updates)
    return optax.apply_updates(params, new), state


@pytest.mark.parametrize("constraints", [(), fq.Inequality(lambda p: p[0] - p[1])])
def test_subnormal_halves_are_kept(constraints):
    params = jnp.array([3e-5, 5e-5], jnp.float16)
    new, state = stepped(fq.keep_feasible(constraints, bounds=(1e-5, 1)), params, 0 * params)
    assert state.feasible and (new == params).all()


@pytest.mark.parametrize("dtype", [jnp.complex64, jnp.complex128])
def test_a_complex_leaf_is_projected(dtype):
    keep = fq.keep_feasible(fq.Inequality(lambda z: jnp.abs(z) ** 2 - 1))
    new, state = stepped(keep, jnp.array([0.1 + 0.1j], dtype), jnp.array([5 + 5j], dtype))
    assert state.feasible and abs(new[0]) <= 1
    assert_allclose(new, (1 + 1j) / 2**0.5, atol=1e-3)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_narrow_leaves_stay_feasible_under_apply_if_finite(dtype):
    def excess(p):
        return jnp.sum(p.astype(jnp.float32) ** 2) - 1

    keep = fq.keep_feasible(fq.Inequality(excess), bounds=(0.013, 0.9))
    optimiser = optax.apply_if_finite(optax.chain(optax.sgd(1.0), keep), 3)
    params = jnp.full(3, 0.5, dtype)
    state, update = optimiser.init(params), jax.jit(optimiser.update)
    for gradient in np.random.default_rng(0).normal(size=(40, 3)):
        updates, state = update(gradient.astype(dtype), state, params)
        before, params = params, optax.apply_updates(params, updates)
        wide = np.array(params, float)
        assert excess(params) <= 0 and wide.min() >= 0.013 and wide.max() <= 0.9
    assert (params != before).any()


def test_constraints_see_a_count_as_it_will_be_and_eight_bits_are_refused():
    keep = fq.keep_feasible(fq.Inequality(lambda p: p["w"] * p["count"] - 1))
    params = {"w": jnp.array(0.0), "count": jnp.array(1)}
    new, _ = stepped(keep, params, {"w": jnp.array(5.0), "count": jnp.array(3)})
    assert_allclose(new["w"], 0.25, rtol=1e-4)
    tiny = jnp.ones(2, jnp.float8_e4m3fn)
    with pytest.raises(TypeError, match="float8_e4m3fn"):
        stepped(fq.keep_feasible(bounds=(0, 1)), tiny, tiny)
