"""Inputs on which a status was once untrue. Each stands for a kind, and both methods get it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import fsqpjax as fq

F32, F64 = np.float32, np.float64
both_methods = pytest.mark.parametrize("method", [fq.FSQP(), fq.SQP()], ids=["FSQP", "SQP"])


def square(x):
    return x @ x


@functools.partial(jax.jit, static_argnums=0)
def valley(method, x0, centre, stiffness):
    def rosenbrock(x):
        u, v = x - centre
        return (1 - u) ** 2 + stiffness * (v - u**2) ** 2

    return fq.minimize(rosenbrock, x0, method=method)


@both_methods
@pytest.mark.parametrize(
    ("dtype", "centre", "stiffness"), [(F32, 100, 100), (F32, 0, 1e5), (F64, 1000, 1e6)]
)
def test_valley_that_is_stiff_or_far_from_the_origin(method, dtype, centre, stiffness):
    x0 = np.array([centre - 1.2, centre + 1], dtype)
    solution = valley(method, x0, dtype(centre), dtype(stiffness))
    assert solution.success and solution.fun <= {F32: 1e-6, F64: 1e-16}[dtype]


@both_methods
def test_a_valley_whose_floor_lies_between_the_floats_gives_no_false_success(method):
    for centre, stiffness in [(300, 1e5), (300, 1e6)]:
        for u in np.linspace(4, 20, 16):
            solution = valley(
                method, F32([centre + u, centre + u * u]), F32(centre), F32(stiffness)
            )
            assert not solution.success or solution.fun < 0.1
    near = valley(method, F32([301.1, 301.21]), F32(300), F32(1e3))  # so failing always will not do
    assert near.success and near.fun < 1e-4


@pytest.mark.parametrize("dtype", [F64, F32])
def test_exact_fits_whose_residual_flips_between_two_floats(dtype):
    def fit(rate, answer):
        return fq.minimize(
            lambda x: (1 + jnp.tanh(rate * x) - (1 + jnp.tanh(3 * rate * (answer / 3)))) ** 2,
            dtype(0),
        )

    rates, answers = (np.random.default_rng(0).normal(size=(2, 500)) * [[0.4], [1]]).astype(dtype)
    solutions = jax.vmap(fit)(rates, answers)
    assert solutions.success.mean() >= 0.985 and solutions.fun.max() < 10 * np.finfo(dtype).eps ** 2


@functools.partial(jax.jit, static_argnums=0)
def least_with_product(method, x0):
    return fq.minimize(square, x0, constraints=fq.Inequality(jnp.prod, lower=1), method=method)


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize("start", [F64(1e-3), F32(0.05)], ids=["float64", "float32"])
def test_a_path_through_huge_values_does_not_loosen_the_test(method, start):
    solution = least_with_product(method, np.full(6, start))
    assert solution.success and solution.fun == pytest.approx(6, rel=1e-5)


def test_residuals_are_those_of_the_kkt_conditions_in_the_users_units():
    rows, box = fq.Inequality(jnp.prod, lower=1), (None, [9, 0.5])
    solution = fq.minimize(square, [8, 0.3], constraints=rows, bounds=box, max_iter=2)
    x, (_, (row,), bounds) = solution.x, solution.multipliers
    gaps = np.append(row * (x.prod() - 1), bounds * (x - np.array(box[1])))
    expected = np.abs(2 * x + row * x[::-1] + bounds).max(), 0, np.abs(gaps).max()
    assert_allclose(solution.residuals, expected, atol=1e-12)
    assert solution.residuals.complementarity > 1e-6


@both_methods
def test_saddle_of_the_violation(method):
    solution = least_with_product(method, np.zeros(6))
    assert solution.success and solution.fun == pytest.approx(6) and solution.iterations < 50


@functools.partial(jax.jit, static_argnums=0)
def best_fit(method, basis, values):
    error = fq.Max(lambda c: basis @ c - values, abs=True)
    return fq.minimize(error, jnp.zeros_like(basis[0]), method=method)


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize("slope", [F64(1e10), F32(1e6)], ids=["float64", "float32"])
def test_steep_rows_at_zero(method, slope):
    solution = best_fit(method, np.full((1, 1), slope), np.ones(1, slope.dtype))
    assert solution.success and solution.fun <= 1e-6
    assert solution.x[0] == pytest.approx(1 / slope, rel=1e-6, abs=0)


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize(("dtype", "end"), [(F64, 1e4), (F64, 1e-3), (F32, 300)])
def test_raw_units_at_zero(method, dtype, end):
    t = np.linspace(0, end, 21)
    values = np.sin(3 * t / end) + t / (2 * end)
    solution = best_fit(method, np.vander(t, 4).astype(dtype), values.astype(dtype))
    assert solution.success and solution.fun == pytest.approx(0.0234861, rel=1e-4)


@both_methods
@pytest.mark.parametrize("dtype", [F64, F32])
def test_multipliers_without_bound_are_no_certificate(method, dtype):
    solution = fq.minimize(
        lambda x: 3 * x[0] + x[1], np.array([0.5, 0.5], dtype), bounds=(-1, 1),
        constraints=fq.Equality(lambda x: x[0] ** 2 + x[1] - 1), method=method,
    )  # fmt: skip
    assert solution.success
    assert_allclose(solution.x, [-1, 0], atol=1e-6)


@both_methods
@pytest.mark.parametrize("tiny", [F64(1e-13), F32(1e-6)], ids=["float64", "float32"])
def test_a_tiny_entry_in_the_start(method, tiny):
    rows = [fq.Linear([1, 1], 2, 2), fq.Linear([0, 1], 1, 1), fq.Linear([1, 0], lower=0)]
    solution = fq.minimize(
        square, np.array([tiny, 0.5], tiny.dtype), constraints=rows, method=method
    )
    assert solution.success
    assert_allclose(solution.x, 1, rtol=1e-6)


@both_methods
def test_stepping_into_a_dead_zone(method):
    row = fq.Inequality(lambda x: jnp.prod(x**1.5), lower=1)
    solution = fq.minimize(jnp.sum, [10, 20, 30], constraints=row, bounds=(0, None), method=method)
    assert solution.success
    assert_allclose(solution.x, 1, rtol=1e-6)


@both_methods
@pytest.mark.parametrize("upper", [F64(60), F32(26)], ids=["float64", "float32"])
def test_large_but_bounded(method, upper):
    solution = fq.minimize(lambda x: -jnp.exp(x), upper / upper, bounds=(0, upper), method=method)
    assert solution.success and solution.x == upper


@both_methods
def test_infinite_slope_on_a_bound(method):
    a = np.linspace(-1, 1, 100)
    moments = np.stack([a**0, a, a**2, 3 * a**3 - 2 * a, a < 0])
    rows = fq.Linear(moments, [1, -0.1, 0.5, -0.3, 0.3], [1, 0.1, 0.6, -0.2, 0.4])
    solution = fq.minimize(
        lambda p: p @ jnp.log(p), np.ones(100), constraints=rows, bounds=(0, None), method=method
    )
    assert solution.success and solution.fun == pytest.approx(-4.386294338, abs=1e-8)


LINKS = np.array([0.34, 0, 0.4, 0, 0.4, 0, 0.13], F32)
LIMITS = np.array([2.9, 2, 2.9, 2, 2.9, 2, 3], F32)
POSE, BALL = np.array([0, 0.5, 0, -1, 0, 0.8, 0], F32), np.array([0.25, 0.2, 0.55], F32)


def end_of_arm(angles, joints=7):
    """The joints turn about z and y alternately."""
    x = y = z = 0
    for i in reversed(range(joints)):
        c, s = jnp.cos(angles[i]), jnp.sin(angles[i])
        x, y, z = (c * x + s * z, y, c * z - s * x) if i % 2 else (c * x - s * y, s * x + c * y, z)
        z = z + LINKS[i]
    return jnp.stack([x, y, z])


def clearance(angles):
    return square(end_of_arm(angles, 3) - BALL) - 0.15**2


@pytest.mark.slow
@both_methods
def test_an_arm_reaches_whatever_slsqp_reaches(method):
    def reach(target):
        rows = [fq.Equality(lambda q: end_of_arm(q) - target), fq.Inequality(clearance, lower=0)]
        options = {"constraints": rows, "bounds": (-LIMITS, LIMITS), "method": method}
        return fq.minimize(lambda q: square(q - POSE), POSE, **options)

    poses = (LIMITS * np.random.default_rng(0).uniform(-1, 1, (600, 7))).astype(F32)
    tip, gap = jax.jit(end_of_arm), jax.jit(clearance)
    targets = np.array([tip(pose) for pose in poses if gap(pose) > 0])
    solutions = jax.device_get(jax.vmap(reach)(targets))
    assert solutions.success.mean() > 0.99 and solutions.violation[solutions.success].max() < 1e-5
    for target in targets[~solutions.success]:
        rows = [
            {"type": "eq", "fun": lambda q, target=target: tip(q) - target},
            {"type": "ineq", "fun": gap},
        ]
        box = optimize.Bounds(-LIMITS, LIMITS)
        peer = optimize.minimize(
            lambda q: square(q - POSE), POSE.astype(F64), bounds=box, constraints=rows
        )
        assert not peer.success
