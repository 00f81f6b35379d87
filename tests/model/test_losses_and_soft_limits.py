"""Robust losses and soft limits as terms, against closed forms and other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import fsqpjax as fq

DATA = np.array([0.9, 1.0, 1.1, 1.3, 9.0])
K = np.arange(12.0)


def huber(f_scale):
    return fq.SumSquares(lambda x, *_: x - DATA, loss="huber", f_scale=f_scale)


def test_a_robust_term_in_a_sum_and_the_slopes_by_its_scale_and_weight():
    """The outlier pulls with the force of `f_scale`, and the penalty with half its weight."""

    def location(f_scale, weight):
        return fq.minimize(huber(f_scale) + weight * fq.SumPositive(lambda x: x), 0.0).x

    value, slopes = jax.value_and_grad(location, (0, 1))(0.5, 0.2)
    assert_allclose([value, *slopes], [(4.3 + 0.5 - 0.1) / 4, 1 / 4, -1 / 8])
    assert np.isnan(jax.jit(lambda f_scale: fq.minimize(huber(f_scale), 0.0).fun)(-0.5))


def test_a_robust_term_as_a_limit():
    lowest = fq.minimize(lambda x: x, 1.0, constraints=fq.Inequality(huber(0.5), upper=12))
    expected = optimize.brentq(lambda x: 2 * special.huber(0.5, x - DATA).sum() - 12, -5, 1)
    assert lowest.success and lowest.x == pytest.approx(expected)


def line(origin, dtype, **loss):
    y = 20 + 3 * K + 0.1 * np.cos(5 * K) + 30 * (K == 4)
    with jax.enable_x64(dtype == "float64"):
        term = fq.SumSquares(lambda x, t: x[0] + x[1] * t - y, **loss)
        return jax.device_get(fq.minimize(term, np.zeros(2, dtype), (origin + K,)))


def test_a_robust_line_on_unix_times_keeps_its_digits_or_blames_the_precision():
    near, far = (line(origin, "float64", loss="huber", f_scale=0.01) for origin in (0, 1.7e9))
    assert far.success and far.iterations <= 25 and far.x[1] == pytest.approx(near.x[1], abs=1e-5)
    assert "centre and scale" in line(1.7e9, "float32", loss="huber", f_scale=0.01).message


def test_a_loss_that_ignores_every_residual_is_no_success():
    found = line(0, "float32", loss="arctan", f_scale=1e-12)
    assert not found.success and "f_scale" in found.message


def controller(x0, weight=50.0, steps=8):
    """A store that must stay below 1, and that the control can lower by 0.2 in a step."""

    def levels(u):
        return x0 + jnp.cumsum(u + 0.1)

    cost = fq.SumSquares(lambda u: u) + weight * fq.SumPositive(lambda u: levels(u) - 1)
    hard = {"constraints": fq.Inequality(levels, upper=1), "bounds": (-0.3, 0.3)}
    return (
        fq.minimize(cost, jnp.zeros(steps), bounds=(-0.3, 0.3)),
        fq.minimize(fq.SumSquares(lambda u: u), jnp.zeros(steps), **hard),
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_soft_limit_is_exact_where_it_can_hold_and_keeps_a_gradient_where_not(dtype):
    def assessed(x0):
        soft, hard = controller(x0)
        return soft.fun, (soft, hard)

    with jax.enable_x64(dtype == "float64"):
        both = jax.jit(jax.vmap(jax.grad(assessed, has_aux=True)))
        slopes, (soft, hard) = jax.device_get(both(jnp.array([0.0, 0.6, 1.5])))
    assert soft.success.all() and hard.success.tolist() == [True, True, False]
    assert_allclose(soft.x[:2], hard.x[:2], atol=1e-5)
    assert_allclose(soft.x[2], [-0.3, -0.3, -0.2] + [-0.1] * 5, atol=1e-5)
    assert_allclose(slopes, [0, 2 * 0.05, 2 * 50 + 2 * 0.2], atol=1e-4)


def test_hinge_losses_against_highs():
    rng = np.random.default_rng(0)
    points = np.c_[rng.normal(size=(30, 2)), np.ones(30)]
    signed = points * np.sign(points @ [1, 2, 0.5] + rng.normal(size=30))[:, None]
    rows = np.hstack([-signed, -np.eye(30)])
    bounds = [(None, None)] * 3 + [(0, None)] * 30
    least = optimize.linprog([0] * 3 + [1] * 30, rows, -np.ones(30), bounds=bounds).fun
    hinge = fq.SumPositive(lambda w: 1 - signed @ w)
    found = fq.minimize(hinge, np.zeros(3))
    assert found.success and found.fun == pytest.approx(least)
    limit = fq.Inequality(hinge, upper=least + 1)
    shortest = fq.minimize(lambda w: w @ w, np.zeros(3), constraints=limit, method=fq.SQP())
    assert shortest.success and np.maximum(1 - signed @ shortest.x, 0).sum() == pytest.approx(
        least + 1
    )


def test_a_lone_term_has_aux():
    median = fq.minimize(2 * fq.SumAbs(lambda x: (x - DATA, {"twice": 2 * x})), 0.0, has_aux=True)
    assert_allclose([median.x, median.aux["twice"]], [1.1, 2.2])
    worst = fq.Max(lambda x, t: (x - t, x * t), over=DATA, abs=True)
    assert_allclose(fq.minimize(worst, 0.0, has_aux=True).aux, 4.95 * DATA)
    with pytest.raises(TypeError, match="one plain function or one term"):
        fq.minimize(worst + huber(1), 0.0, has_aux=True)


@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_soft_limit_that_is_just_met_but_for_rounding_needs_no_control(as_constraint):
    """The tank fills exactly to its brim, in tenths, which float32 cannot hold."""
    rng = np.random.default_rng(0)
    inflows, starts = rng.integers(0, 4, (100, 6)) / 10, rng.integers(0, 30, 100) / 10

    def solve(inflow, start, brim):
        effort = fq.SumSquares(lambda u: u)
        spill = fq.SumPositive(lambda u: start + jnp.cumsum(inflow - u) - brim)
        if as_constraint:
            return fq.minimize(effort, jnp.zeros(6), constraints=fq.Inequality(spill))
        return fq.minimize(effort + 50 * spill, jnp.zeros(6))

    with jax.enable_x64(False):
        solution = jax.vmap(solve)(inflows, starts, starts + inflows.sum(axis=1))
        assert solution.success.all()
        assert jnp.abs(solution.x).max() < 1e-6
