"""Fits whose columns are nearly parallel, whose start is in other units, or that have plateaus."""

import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq

K = np.arange(12.0)
TERMS = {
    "squares": fq.SumSquares,
    "plain": lambda r: lambda x: jnp.mean(r(x) ** 2),
    "abs": fq.SumAbs,
    "max": functools.partial(fq.Max, abs=True),
}
NIST = json.loads(Path(__file__).with_name("nist.json").read_text())


def fitted(residuals, x0, dtype="float64", norm="squares", **options):
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(fq.minimize(TERMS[norm](residuals), np.array(x0, dtype), **options))


@pytest.mark.parametrize("norm", TERMS)
@pytest.mark.parametrize(
    ("dtype", "origin", "error"),
    [("float64", 1.7e9, 1e-6), ("float64", 1.7e12, 2e-3), ("float32", 45000, 4e-3)],
)
def test_a_line_far_from_the_origin(norm, dtype, origin, error):
    """The error is a few roundings of the intercept, over the spread of the abscissae."""
    line = fitted(lambda x: x[0] + x[1] * (origin + K) - (20 + 3 * K), [0, 0], dtype, norm)
    assert line.success and line.x[1] == pytest.approx(3, abs=error)


def test_a_line_on_unix_times_under_a_bound_and_through_a_point():
    def residuals(x):
        return x[0] + x[1] * (1.7e9 + K) - (20 + 3 * K)

    bounded = fitted(residuals, [0, 0], bounds=(None, [None, 2]))
    assert bounded.success and bounded.x[1] == 2 and bounded.fun == pytest.approx(143)
    pinned = fitted(residuals, [0, 0], constraints=fq.Linear([1, 1.7e9], 13, 13))
    assert pinned.success and pinned.x[1] == pytest.approx(3 + 7 * K.sum() / (K @ K))


@pytest.mark.parametrize("norm", TERMS)
def test_a_parabola_on_years_is_right_or_blames_the_precision(norm):
    def residuals(x):
        return x[0] + x[1] * (2010 + K) + x[2] * (2010 + K) ** 2 - (173 + 2 * (K - 6) ** 2)

    double, single = (fitted(residuals, [0, 0, 0], dtype, norm) for dtype in ("float64", "float32"))
    assert double.success and double.x[2] == pytest.approx(2)
    assert not single.success and "centre" in single.message and "float64" in single.message


@pytest.mark.parametrize("spacing", [1, 60, 3600])
def test_unix_times_that_float32_cannot_part_are_no_success(spacing):
    line = fitted(lambda x: x[0] + x[1] * (1.7e9 + spacing * K) - 3 * K, [0, 0], "float32")
    assert not line.success and "centre" in line.message


def test_redundant_parameters_are_no_lack_of_precision():
    y = 20 + 3 * K + (-1) ** K
    line = fitted(lambda x: x[0] + (x[1] + 0.3 * x[2]) * K - y, [0, 0, 0], "float32")
    assert line.success and line.x[1] + 0.3 * line.x[2] == pytest.approx(3 - 6 / 143, rel=1e-5)


@pytest.mark.parametrize(("degree", "points"), [(14, 50), (70, 300)], ids=["loop", "library"])
def test_a_poor_basis(degree, points):
    t = np.linspace(0, 1, points)
    basis = (
        np.vander(t, degree + 1) if degree < 20 else 1e9 + np.cos(np.outer(3 * t, range(degree)))
    )
    least = np.sum((basis @ np.linalg.lstsq(basis, np.sin(12 * t), 0)[0] - np.sin(12 * t)) ** 2)
    fit = fitted(lambda x: basis @ x - np.sin(12 * t), np.zeros(basis.shape[1]))
    assert fit.success and fit.fun < 1.001 * least + 1e-8 * (degree > 20)


@pytest.mark.parametrize("norm", TERMS)
@pytest.mark.parametrize("size", [1e-12, 1e-9, 1e9, 1e12])
def test_a_start_in_other_units(norm, size):
    t = np.linspace(0, 4, 9)

    def residuals(x):
        return x[0] * jnp.exp(-x[1] * t) - 3 * size * np.exp(-t / 2)

    decay = fitted(residuals, [1, 1], "float32", norm)
    assert decay.success
    assert_allclose(decay.x, [3 * size, 0.5], rtol=1e-3)


def test_a_saturation_constant_of_micromoles_from_ones():
    s = np.geomspace(1e-7, 2e-5, 10, dtype="float32")
    noise = 1 + np.random.default_rng(0).normal(0, 0.02, (64, 10)).astype("float32")

    def solve(y):
        model = fq.SumSquares(lambda x: x[0] * s / (x[1] + s) - y)
        return fq.minimize(model, np.ones(2, "float32"), bounds=(0, None))

    fits = jax.jit(jax.vmap(solve))(4e4 * s / (2e-6 + s) * noise)
    assert fits.success.all()
    assert_allclose(fits.x[:, 1], 2e-6, rtol=0.2)


@pytest.mark.parametrize("norm", TERMS)
def test_no_step_leaps_onto_a_plateau(norm):
    t = np.arange(1, 7)
    rise = fitted(
        lambda x: x[0] * (1 - jnp.exp(-x[1] * t)) + 500 * np.expm1(-t / 2), [1, 1], norm=norm
    )
    assert rise.success
    assert_allclose(rise.x, [500, 0.5])


def gaussian(x):
    t = np.linspace(-5, 5, 21)
    return (
        x[0] * jnp.exp(-(((t - x[1]) / x[2]) ** 2) / 2) + x[3] - 1e5 * np.exp(-2 * (t + 2) ** 2) - 1
    )


def test_a_tall_peak_is_found_from_a_low_one():
    peak = fitted(gaussian, [1, 0, 1, 0], "float32")
    assert peak.success
    assert_allclose(abs(peak.x[:3]), [1e5, 2, 0.5], rtol=1e-4)


def test_a_rate_that_runs_off_to_where_it_has_no_effect_is_no_success():
    spike = fitted(lambda x: x[0] * jnp.exp(-x[1] * K) - np.where(K == 0, 5, -1), [1, 1], "float32")
    assert not spike.success and "no effect" in spike.message


def test_a_1_norm_fit_comes_back_from_a_time_constant_that_has_no_effect():
    t = np.linspace(0, 10, 21)
    y = 1e-6 * (2 + 7 * np.exp(-t / 1.7))
    for last in np.linspace(0.021, 0.024, 7):
        x0 = [np.median(y), y[0] - np.median(y), last]
        found = fitted(lambda x: x[0] + x[1] * jnp.exp(-t / x[2]) - y, x0, "float32", "abs")
        assert not found.success or found.x[2] == pytest.approx(1.7, rel=1e-3)


def test_a_model_that_cancels_is_right_or_says_so():
    t = np.arange(1, 9)

    def solve(rise):
        def residuals(x):
            return x[0] * rise(x[1] * t) / x[1] + 2 * np.expm1(-0.3 * t) / 0.3

        return fitted(residuals, [1, 1e-5], "float32", bounds=([0, 1e-6], None))

    naive, careful = solve(lambda u: 1 - jnp.exp(-u)), solve(lambda u: -jnp.expm1(-u))
    assert np.allclose(naive.x, [2, 0.3], 1e-3) if naive.success else "expm1" in naive.message
    assert careful.success and np.allclose(careful.x, [2, 0.3], 1e-3)


def test_exact_data_and_a_sentinel_in_the_1_norm():
    exact = fitted(lambda x: x[0] + x[1] * (2010 + K) - (50 - K), [0, 0], "float32", "abs")
    assert exact.success and exact.x[1] == pytest.approx(-1, abs=1e-3)
    y = np.where(K == 4, 1e9, 1 + 2 * K)
    spoilt = fitted(lambda x: x[0] + x[1] * K - y, [0, 0], "float32", "abs")
    assert spoilt.success and np.allclose(spoilt.x, [1, 2], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_equations_with_no_root_nearby_end_where_their_jacobian_is_singular(dtype):
    """Freudenstein and Roth's, whose local minimum Moré, Garbow and Hillstrom give."""

    def residuals(x):
        cubics = (jnp.array([5 - x[1], x[1] + 1]) * x[1] - np.array([2, 14])) * x[1]
        return x[0] + cubics - np.array([13, 29])

    for x0 in [0.5, -2], [0, 0], [1, 1]:
        found = fitted(residuals, x0, dtype)
        assert found.success and found.fun == pytest.approx(48.9842, abs=2e-4)


def test_an_arm_points_straight_at_a_target_out_of_its_reach():
    def gap(angles):
        tip = jnp.array([jnp.cos(jnp.cumsum(angles)).sum(), jnp.sin(jnp.cumsum(angles)).sum()])
        return tip - jnp.array([5, 1])

    for x0 in np.random.default_rng(0).integers(-3, 4, (60, 4)):
        found = fitted(gap, x0)
        assert found.success and found.fun == pytest.approx((26**0.5 - 4) ** 2)


@pytest.mark.parametrize("norm", ["squares", "max"])
def test_a_parameter_that_is_not_used_is_no_plateau_and_no_lack_of_precision(norm):
    """The start is a saddle, and the step off it moves the last parameter too."""
    a, b = (1 + 0.05 * np.cos(5 * K)) * [np.cos(K), np.sin(K)]
    circle = fitted(lambda x: (x[0] - a) ** 2 + (x[1] - b) ** 2 - x[2] ** 2, [0] * 4, norm=norm)
    assert circle.success and abs(circle.x[2]) == pytest.approx(1, abs=0.05)


def test_a_minimax_fit_follows_a_valley_in_which_height_and_bias_cancel():
    def ranges(x):
        squares = (x[0] - 5 * np.cos(K + 1)) ** 2 + (x[1] - 5 * np.sin(K + 1)) ** 2 + x[2] ** 2
        return jnp.sqrt(squares + 0.01) + x[3] - 6 - 0.1 * np.sin(5 * K + 5)

    found = fitted(ranges, [-1, -3, -3, -3], norm="max")
    assert found.success and found.fun < 0.073


def test_parameters_that_multiply_each_other_are_not_refitted_as_if_linear():
    """Brown's almost linear function."""
    found = fitted(
        lambda x: jnp.append((x + x.sum() - 5)[:3], x.prod() - 1), [-0.2, 0.1, 0.2, -0.1], "float32"
    )
    assert found.success and found.fun < 1e-9


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6])
def test_a_1_norm_regression_on_many_points(seed):
    rng = np.random.default_rng(seed)
    table = np.column_stack([np.ones(15_000), rng.normal(size=(15_000, 2))])
    y = table @ [1, 2, -3] + rng.laplace(size=15_000)
    fit = fitted(lambda x, a, b: a @ x - b, [0, 0, 0], "float32", "abs", args=(table, y))
    x = np.zeros(3)
    for _ in range(200):  # iteratively reweighted least squares
        weights = np.maximum(abs(table @ x - y), 1e-9) ** -0.5
        x = np.linalg.lstsq(weights[:, None] * table, weights * y)[0]
    assert fit.success and np.allclose(fit.x, x, atol=2e-3)


@pytest.mark.parametrize("x0", [[0, 0, 0, 0], [1, 1, 1, 1]])
def test_a_rational_minimax_fit_stays_on_its_side_of_the_poles(x0):
    t = np.linspace(0, 5, 20)

    def ratio(x):
        return (x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t * t)

    truth = np.array([1e9, 3e9, 1 / 3, 1])
    fit = fitted(lambda x: ratio(x) - ratio(truth), x0, norm="max", history=True, max_iter=200)
    path = fit.history.x[: fit.iterations + 1]
    assert fit.success and np.allclose(fit.x, truth)
    assert np.all(1 + np.outer(path[:, 2], t) + np.outer(path[:, 3], t * t) > 0)


def decays(x, t):
    return jnp.exp(-jnp.outer(t, x[1::2])) @ x[::2]


MODELS = {
    "BoxBOD": lambda x, t: x[0] * (1 - jnp.exp(-x[1] * t)),
    "MGH10": lambda x, t: x[0] * jnp.exp(x[1] / (t + x[2])),
} | dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], decays)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("start", [0, 1])
def test_nist(name, start):
    data = NIST[name]
    t, y = np.array(data["x"]), np.array(data["y"])
    fit = fitted(lambda x: MODELS[name](x, t) - y, data["starts"][start])
    assert fit.success and (start == 0 or fit.iterations <= (8 if "Lanczos" in name else 15))
    assert_allclose(fit.x, data["certified"], rtol=1e-6)
