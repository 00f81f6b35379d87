"""Sums of terms, against closed forms and other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import fsqpjax as fq
from tests.helpers.typed.sums import SUMS

METHODS = pytest.mark.parametrize("method", [fq.FSQP(), fq.SQP()], ids=["FSQP", "SQP"])
DATA, TIMES = np.array([3.0, -0.2, 0.0, -2.0]), np.linspace(0, 4, 9)
NORM = fq.SumAbs(lambda x, *_: x)


def lasso(weight, x0=0 * DATA, **options):
    return fq.minimize(fq.SumSquares(lambda x: x - DATA) + weight * NORM, x0, **options)


def shrunk(weight):
    return np.sign(DATA) * np.maximum(np.abs(DATA) - weight / 2, 0)


def decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES)


def test_a_lasso_shrinks_and_shows_nothing_hidden():
    seen = []
    solution = lasso(1.0, np.ones(4), history=True, max_iter=20, callback=seen.append)
    assert solution.success
    assert_allclose(solution.x, shrunk(1.0), atol=1e-9)
    assert solution.multipliers.constraints == () and solution.violations.shape == (0,)
    assert solution.multipliers.objective == pytest.approx(1)
    assert solution.multipliers.bounds.shape == (4,) and solution.history.x.shape == (21, 4)
    for iterate in seen:
        true = np.sum((iterate.x - DATA) ** 2 + np.abs(iterate.x))
        assert iterate.fun == pytest.approx(true, rel=1e-14) and iterate.violation == 0


@pytest.mark.parametrize("weight", [1.0, 0.0])
def test_the_derivative_by_the_weight(weight):
    slopes, slope = jax.jacrev(lambda w: ((s := lasso(w)).x, s.fun))(weight)
    assert_allclose(slopes, -np.sign(shrunk(weight)) / 2, atol=1e-8)
    assert slope == pytest.approx(np.abs(shrunk(weight)).sum())


def test_a_traced_negative_weight_is_a_status_of_that_member_alone():
    solutions = jax.vmap(lasso)(jnp.array([5.0, -1.0]))
    assert list(solutions.status) == [fq.Status.CONVERGED, fq.Status.NONFINITE]
    assert_allclose(solutions.x[0], shrunk(5.0), atol=1e-9)
    assert "no weight is negative" in solutions.message


def test_batches_and_warm_starts():
    objective = fq.SumSquares(lambda x, y: x - y) + NORM
    solutions = fq.minimize_batch(
        objective, 0 * DATA, (np.stack([DATA, -DATA]),), in_axes=(None, 0)
    )
    assert_allclose(solutions.x, [shrunk(1.0), -shrunk(1.0)], atol=1e-9)
    first = lasso(1.0)
    second = lasso(1.1, first.x, warm_start=first)
    assert second.success and second.iterations <= 2
    assert_allclose(second.x, shrunk(1.1), atol=1e-9)


@METHODS
def test_least_deviations_ignore_an_outlier_and_never_rise(method):
    record = 2 * np.exp(-0.5 * TIMES) + 3 * (TIMES == 1)
    objective = fq.SumAbs(lambda x: decay(x) - record)
    fit = fq.minimize(objective, np.ones(2), method=method, history=True, max_iter=30)
    assert fit.success and fit.fun == pytest.approx(3)
    assert_allclose(fit.x, [2, 0.5], atol=1e-8)
    assert np.all(np.diff(fit.history.fun[: fit.iterations + 1]) <= 0)


def test_the_residuals_of_an_objective_are_not_evaluated_at_an_infeasible_point():
    seen = []

    def residuals(x):
        jax.debug.callback(lambda x: seen.append(float(x @ x)), x)
        return jnp.sinh(x - 2)

    disc = fq.Inequality(lambda x: x @ x, upper=2)
    solution = fq.minimize(
        fq.SumAbs(residuals) + fq.SumSquares(residuals), [5, -4], constraints=disc
    )
    assert solution.success and seen and max(seen) <= 2 + 1e-15
    assert_allclose(solution.x, 1, atol=1e-7)


@METHODS
def test_a_limit_on_turnover_has_one_multiplier(method):
    held, returns = np.array([0.5, 0.5, 0]), np.array([1.0, 2, 4])

    def rebalanced(limit):
        rows = [
            fq.Linear([1, 1, 1], 1, 1),
            fq.Inequality(fq.SumAbs(lambda x: x - held), upper=limit),
        ]
        return fq.minimize(
            lambda x: -returns @ x, np.ones(3), constraints=rows, bounds=(0, 1), method=method
        )

    solution = rebalanced(0.4)
    assert solution.success and solution.violations.shape == (2,)
    assert_allclose(solution.x, [0.3, 0.5, 0.2], atol=1e-9)
    assert solution.multipliers.constraints[1].shape == ()
    assert solution.multipliers.constraints[1] == pytest.approx(1.5)
    impossible = rebalanced(-1.0)
    assert impossible.status == fq.Status.INFEASIBLE and "constraints[1] by 1" in impossible.message


def test_a_limit_that_is_not_met_leaves_the_derivatives_alone():
    def nearest(target):
        wide = fq.Inequality(NORM, upper=10)
        return fq.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * DATA, constraints=wide).x

    assert_allclose(jax.jacfwd(nearest)(DATA), np.eye(4), atol=1e-8)


@pytest.mark.parametrize("noise", [0.0, 0.05, 2.0])
def test_a_bounded_fit_agrees_with_scipy_whatever_its_residuals(noise):
    record = 3 * np.exp(-0.7 * TIMES) + noise * np.random.default_rng(0).normal(size=TIMES.size)
    box = np.zeros(2), np.array([3.01, 5])
    fit = fq.minimize(fq.SumSquares(lambda x: decay(x) - record), np.ones(2), bounds=box)
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    peer = optimize.least_squares(lambda x: decay(x) - record, np.ones(2), "3-point", box, **tight)
    assert (
        fit.success and fit.iterations <= 12 and fit.fun == pytest.approx(2 * peer.cost, abs=1e-12)
    )
    assert_allclose(fit.x, peer.x, atol=1e-6)


def test_large_residuals_get_true_curvature():
    """Brown and Dennis's problem, with the optimum that Moré, Garbow and Hillstrom give."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = fq.minimize(fq.SumSquares(residuals), [25, 5, -5, -1])
    assert fit.success and fit.iterations <= 14 and fit.fun == pytest.approx(85822.2, abs=0.1)


def test_small_residuals_take_fewer_steps_than_newtons_method():
    dose, rng = np.linspace(0, 10, 100), np.random.default_rng(0)

    def curve(x):
        return x[0] + x[1] / (1 + jnp.exp(x[2] * (x[3] - dose)))

    def solve(method, record):
        misfit = fq.SumSquares(lambda x: curve(x) - record)
        return fq.minimize(misfit, [0, 1, 1, 5], bounds=(0, 10), method=method)

    truths = np.array([0.5, 2, 1.5, 4]) * rng.uniform(0.8, 1.2, (8, 4))
    records = np.array([curve(x) + rng.normal(0, 0.02, 100) for x in truths])
    terms, plain = (
        jax.vmap(lambda y, h=hessian: solve(fq.FSQP(hessian=h), y))(records)
        for hessian in ("auto", "exact")
    )
    assert terms.success.all() and terms.iterations.sum() < 0.65 * plain.iterations.sum()
    assert_allclose(terms.x, plain.x, rtol=1e-6)


@pytest.mark.slow
def test_a_term_of_weight_0_does_not_lead_away_from_the_answer():
    family = SUMS["summed_lasso"]
    p, x0 = jax.tree.map(lambda leaf: leaf[30], family.draws(100, 0))
    solution = jax.jit(lambda p: fq.minimize(x0=x0, **family.stated(p)))(p)
    assert p["weight"] == 0 and solution.success
    assert_allclose(solution.x, np.linalg.lstsq(p["A"], p["y"])[0], atol=1e-9)


@pytest.mark.slow
def test_in_lockstep(lockstep):
    def fit(rate):
        def residuals(x):
            return decay(x) - 2 * jnp.exp(-rate * TIMES)

        return fq.minimize(fq.SumSquares(residuals) + fq.SumAbs(residuals), np.ones(2)).x[1]

    rates = np.linspace(0.2, 2, 20)
    assert_allclose(jax.jit(jax.vmap(fit))(rates), rates, atol=1e-7)


def test_a_sum_of_squares_is_tested_with_true_curvature():
    """At 0 the Gauss-Newton matrix is positive, and the objective has a maximum."""
    solution = fq.minimize(fq.SumSquares(lambda x: jnp.stack([x, x**2 - 2])), 0.0)
    assert solution.success and abs(solution.x) == pytest.approx(1.5**0.5)


@pytest.mark.parametrize(
    "over", [np.linspace(0, 1, 5001), fq.Interval(0, 1)], ids=["grid", "interval"]
)
def test_a_largest_value_adds_to_other_terms(over):
    """The largest |x - t| is 1 - x up to x = 1/2."""
    objective = fq.Max(lambda x, t: x - t, over=over, abs=True) * 2 + (lambda x: 4 * x**2) - 1
    solution = fq.minimize(objective, 3.0)
    assert solution.success and solution.x == pytest.approx(0.25)
    assert solution.fun == pytest.approx(0.75)


def test_a_norm_is_limited_at_each_point_of_a_grid():
    limit = fq.Inequality(fq.SumAbs(lambda x, t: x - t), upper=3, over=np.array([0.0, 0.5, 1]))
    solution = fq.minimize(fq.SumSquares(lambda x: x - 4), np.zeros(2), constraints=limit)
    assert_allclose(solution.x, 1.5)
    assert_allclose(solution.multipliers.constraints[0], [5, 0, 0], atol=1e-8)


def test_a_projection_keeps_a_norm_limited():
    optimiser = optax.chain(optax.sgd(1), fq.keep_feasible(fq.Inequality(NORM, upper=2)))
    updates, _ = optimiser.update(-DATA, optimiser.init(0 * DATA), 0 * DATA)
    assert_allclose(updates, [1.5, 0, 0, -0.5], atol=1e-6)


@pytest.mark.slow
def test_a_global_search_meets_each_kink_once():
    objective = fq.SumAbs(lambda x: x**2 - 1) + (lambda x: 0.1 * x.sum())
    result = fq.mlsl(objective, jax.random.key(0), bounds=(np.full(2, -2.0), 2), max_solves=32)
    assert_allclose(result.minima.fun, [-0.2, 0, 0, 0.2], atol=1e-8)
    assert_allclose(result.x, -1)


@pytest.mark.slow
def test_total_variation_on_5000_points():
    """The optimality conditions: the running sum of the residuals stays within half the weight.

    That sum adds up 5000 errors, so float32 is held to its `tol` in each entry instead.
    """

    def denoised(signal):
        objective = fq.SumSquares(lambda x: x - signal) + 4 * fq.SumAbs(jnp.diff)
        solution = fq.minimize(objective, 0 * signal)
        assert solution.success
        return np.array(solution.x)

    signal = np.repeat([0, 2, -1, 1, 0], 1000) + np.random.default_rng(0).normal(0, 0.3, 5000)
    x = denoised(signal)
    running, jumps = np.cumsum(x - signal), np.abs(np.diff(x)) > 1e-6
    assert abs(running[-1]) <= 1e-6 and np.abs(running).max() <= 2 + 1e-6
    assert_allclose(running[:-1][jumps], 2 * np.sign(np.diff(x))[jumps], atol=1e-6)
    assert_allclose(denoised(signal.astype("float32")), x, rtol=0, atol=1e-4)


def _solve(objective=NORM, **options):
    return fq.minimize(objective, np.ones(2), **options)


REFUSED = {
    "negative weight": lambda: -2 * NORM,
    "or be subtracted": lambda: jnp.sum - NORM,
    "not be convex": lambda: NORM - NORM,
    "must be finite": lambda: np.nan * NORM,
    "must be a scalar": lambda: np.ones(2) * NORM,
    "lower limit on a term": lambda: _solve(constraints=fq.Inequality(NORM, lower=1)),
    "equality on a term": lambda: _solve(constraints=fq.Equality(NORM)),
    "Give it a grid": lambda: _solve(constraints=fq.Inequality(NORM, over=fq.Interval(0, 1))),
    "must return a scalar": lambda: _solve(NORM + jnp.sin),
    "is complex": lambda: _solve(fq.SumAbs(lambda x: 1j * x)),
    "one plain function": lambda: _solve(NORM + NORM, has_aux=True),
    "must return a pair": lambda: _solve(jnp.sum, has_aux=True),
    "sides must be equal": lambda: _solve(constraints=fq.Linear([1j, 1], 0, 1)),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_form_that_cannot_be_lifted_is_refused(reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        REFUSED[reason]()


def test_a_large_lasso_changes_its_active_set_in_blocks():
    rng = np.random.default_rng(0)
    basis, y = np.linalg.qr(rng.normal(size=(400, 250)))[0], rng.normal(size=400)
    lasso = fq.SumSquares(lambda x: basis @ x - y) + 2 * fq.SumAbs(lambda x: x)
    solution, free = fq.minimize(lasso, np.zeros(250)), y @ basis
    assert solution.success and solution.stats.qp_steps < 50
    assert_allclose(solution.x, np.sign(free) * np.maximum(np.abs(free) - 1, 0), atol=1e-8)
