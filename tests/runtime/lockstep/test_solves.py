"""Whole solves by an accelerator's schedule, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fsqpjax as fq

pytestmark = pytest.mark.usefixtures("lockstep")


@pytest.mark.slow
def test_gradients_of_nested_batches_and_bad_members_change_no_other():
    def distance(point, radius):
        disc = fq.Inequality(lambda x: x @ x - radius * abs(radius))
        return fq.minimize(lambda x: jnp.sum((x - point) ** 2), np.zeros(2), constraints=disc).fun

    slopes = jax.vmap(jax.vmap(jax.value_and_grad(distance, 1), (None, 0)), (0, None))
    slopes, points = jax.jit(slopes), 4 + np.random.default_rng(0).normal(size=(5, 2))
    radii = np.linspace(0.5, 1.5, 6)
    gaps = np.linalg.norm(points, axis=1)[:, None] - radii
    good = np.array(slopes(points, radii))
    assert_allclose(good, [gaps**2, -2 * gaps], rtol=1e-7)
    mixed = np.array(slopes(points, np.append([np.nan, -1], radii[2:])))
    assert np.isnan(mixed[..., :2]).all()
    assert_array_equal(mixed[..., 2:], good[..., 2:])


@pytest.mark.slow
def test_a_sharded_batch_of_fits_on_a_grid():
    rates, mesh = np.linspace(0.5, 2, 50), jax.make_mesh((4,), ("all",))
    error = fq.Max(
        lambda x, t, rate: rate * t**2 - x[0] - x[1] * t, over=np.linspace(0, 1, 501), abs=True
    )
    fits = fq.minimize_batch(error, np.zeros(2), (rates,), in_axes=(None, 0), mesh=mesh)
    assert_allclose(fits.fun, rates / 8, rtol=1e-7)


@pytest.mark.slow
def test_mlsl_takes_its_whole_budget_in_one_round():
    search = jax.jit(
        lambda key: fq.mlsl(
            lambda x: jnp.sum(jnp.cos(x)), key, bounds=(np.zeros(2), 12), max_solves=96
        )
    )
    found = search(jax.random.key(0))
    assert found.state.rounds == 1 and found.solves == found.minima.hits.sum() == 96
    assert_allclose(found.minima.fun[:4], -2, atol=1e-10)


def test_the_derivatives_of_an_indexed_function_have_no_scatter(lockstep):
    pairs = np.stack(np.triu_indices(3, 1), axis=1)
    nearest = fq.Max(lambda x, pair: (x[pair[0]] - x[pair[1]] + 2) ** 2, over=pairs)
    solve = jax.jit(jax.vmap(lambda x0: fq.minimize(nearest, x0, bounds=(0, 1)).x))
    starts = np.random.default_rng(0).uniform(size=(4, 3))
    assert "stablehlo.scatter" not in solve.lower(starts).as_text()
    assert_allclose(solve(starts), np.tile([0, 0.5, 1], (4, 1)), atol=1e-8)
