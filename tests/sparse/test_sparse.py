"""The sparse path, against closed forms, the dense path and a published optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import isotonic_regression, nnls

import fsqpjax as fq
from fsqpjax import problems
from fsqpjax.methods import linear_algebra
from fsqpjax.runtime.options import prepare
from fsqpjax.sparse.problem import SparseProblem
from tests.helpers import sparse_problems

SQP, FSQP = fq.SQP(linear_algebra="sparse"), fq.FSQP(linear_algebra="sparse")


def rises(n):
    return sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)


@pytest.mark.slow
def test_the_cart_pole_reaches_ipopts_optimum_and_a_warm_start_stays_there():
    problem = sparse_problems.collocation(1000)
    solve = jax.jit(lambda x0, last: problem.solve(x0, method=fq.SQP(), warm_start=last))
    cold = jax.eval_shape(lambda: problem.solve(problem.x0, method=fq.SQP()))
    first = solve(problem.x0, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), cold))
    assert first.success and first.iterations <= 20
    assert first.fun == pytest.approx(58.8306055, rel=1e-8)
    assert first.stats.qp_steps < 75  # the first QP's interior point crawls, and is given up
    again = solve(first.x, first)
    assert again.success and again.stats.qp_steps <= 4


def test_float32_is_sparse_too_and_releases_bounds_whose_multipliers_are_slight():
    problem = sparse_problems.oscillator(3000)
    exact = problem.solve(problem.x0)
    with jax.enable_x64(False):
        found = problem.solve(problem.x0)
    assert found.success and found.x.dtype == np.float32
    assert_allclose(found.x, exact.x, atol=1e-3)


@pytest.mark.parametrize("name", ["network", "solid"])
def test_a_network_and_a_solid_meet_their_optimality_conditions(name):
    problem = getattr(sparse_problems, name)(3000)
    found = problem.solve(problem.x0)
    assert found.success and found.stats.qp_steps < 20

    def lagrangian(x):
        rows = problem.equalities(jnp, x, 0) if problem.equalities else []
        pairs = zip(rows, found.multipliers.constraints, strict=True)
        return problem.objective(jnp, x, 0) + sum(row @ duals for row, duals in pairs)

    downhill = np.clip(found.x - jax.grad(lagrangian)(found.x), *problem.bounds)
    assert_allclose(downhill, found.x, atol=1e-8)
    assert found.violation < 1e-10


@pytest.mark.slow
def test_a_hessian_that_is_convex_only_on_the_active_rows_keeps_newtons_rate():
    problem = sparse_problems.drone(1000)
    solution = problem.solve(problem.x0, method=fq.SQP())
    assert solution.success and solution.iterations < 15


def test_a_saddle_on_weakly_active_bounds_is_left():
    def objective(x):
        return jnp.sum(x**2) - 3 * jnp.sum(x[1:] * x[:-1])

    solution = fq.minimize(objective, np.zeros(300), bounds=(0, 1))
    assert solution.success
    assert_allclose(solution.x, 1)


def test_a_batch_of_isotonic_fits_and_their_gradients():
    data = np.linspace(0, 3, 400) + np.random.default_rng(0).normal(size=(2, 400))

    def middle(data):
        rows = fq.Linear(rises(400), lower=0)
        x = fq.minimize(lambda x: jnp.sum((x - data) ** 2), np.zeros(400), constraints=rows).x
        return x[200], x

    for slopes, x, y in zip(
        *jax.jit(jax.vmap(jax.grad(middle, has_aux=True)))(data), data, strict=True
    ):
        exact = isotonic_regression(y).x
        assert_allclose(x, exact, atol=1e-9)
        assert_allclose(slopes, (exact == exact[200]) / np.sum(exact == exact[200]), atol=1e-8)


def test_feasible_iterates_among_many_curved_rows():
    problem = sparse_problems.pursuit(600)
    solution = problem.solve(problem.x0, history=True, max_iter=40)
    taken = slice(solution.iterations + 1)
    assert solution.success and solution.residuals.stationarity < 1e-6
    assert np.all(solution.history.violation[taken] == 0)
    assert np.all(np.diff(solution.history.fun[taken]) <= 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n"), [("chain", 10_000), ("controller", 1000), ("pursuit", 10_000)]
)
def test_large_problems_take_few_iterations(name, n):
    problem = getattr(sparse_problems, name)(n)
    solution = problem.solve(problem.x0, 0.5, method=fq.SQP(), max_iter=25)
    assert solution.success and solution.residuals.stationarity < 1e-6


@pytest.mark.slow
def test_pivoting_goes_on_while_it_converges():
    problem = sparse_problems.fit(1000)
    solution = problem.solve(problem.x0)
    assert solution.success and solution.fun == pytest.approx(485.356646, rel=1e-8)  # IPOPT's
    assert solution.stats.qp_steps < 35


@pytest.mark.slow
def test_a_full_hessian_is_solved_by_limited_memory_and_differentiated():
    centre = np.random.default_rng(0).normal(size=6000)

    def solved(total):
        objective = lambda x: jnp.sum((x - centre) ** 2) + jnp.sum(x[:3000]) ** 2  # noqa: E731
        return fq.minimize(
            objective, 0 * centre, constraints=fq.Linear(1 + 0 * centre, total, total)
        ).x

    x, slopes = jax.jit(lambda total: jax.jvp(solved, (total,), (1.0,)))(2.0)
    # Each half moves as one: the second by b, and the first by b less its own sum.
    first, second = centre[:3000].sum(), centre[3000:].sum()
    b = (2 - second - first / 3001) / (3000 + 3000 / 3001)
    assert_allclose(x[3000:], centre[3000:] + b, atol=1e-7)
    assert_allclose(slopes[3000:], 1 / (3000 + 3000 / 3001), rtol=1e-6)


@pytest.mark.parametrize("method", [FSQP, fq.SQP.primal_dual(), fq.SQP(hessian="lbfgs")], ids=str)
def test_hs71(method):
    solution = problems.hs71().solve(method=method)
    assert solution.success and solution.fun == pytest.approx(17.0140173, rel=1e-7)


@pytest.mark.slow
def test_second_derivatives_and_infeasibility():
    def nearest(r):
        rows = [fq.Inequality(lambda x: x @ x - r * abs(r)), fq.Linear([1.0, 0.0], upper=r)]
        return fq.minimize(
            lambda x: jnp.sum((x - 3) ** 2), np.zeros(2), constraints=rows, method=SQP
        )

    def both(r):
        return nearest(r).status, jax.hessian(lambda r: nearest(r).x[0] * nearest(r).fun)(r)

    status, curvature = jax.jit(lambda radii: jax.lax.map(both, radii))(np.array([1.0, -1.0]))
    assert list(status) == [fq.Status.CONVERGED, fq.Status.INFEASIBLE]
    assert_allclose(curvature[0], (6 - 4 * 18**0.5) / 2**0.5, rtol=1e-6)


def test_affine_rows_that_contradict_each_other():
    rows = [fq.Linear(rises(300), lower=0.01)]
    solution = fq.minimize(jnp.sum, np.zeros(300), constraints=rows, bounds=(0, 1))
    assert solution.status == fq.Status.INFEASIBLE_LINEAR


@pytest.mark.parametrize(
    "convert", [sparse.csr_matrix, BCOO.from_scipy_sparse, BCSR.from_scipy_sparse]
)
def test_sparse_matrices_keep_their_pattern(convert):
    rows = fq.Linear(convert(sparse.csr_array(rises(500))), lower=0)
    structure = prepare(jnp.sum, np.zeros(500), constraints=rows)[1].problem.structure
    assert structure.ordering.elimination.entries < 6 * 1000


def test_auto_takes_exact_hessians_for_a_portfolio():
    risk = np.cov(np.random.default_rng(0).normal(size=(300, 400)))
    budget = fq.Linear(np.ones(300), 1, 1)
    problem = prepare(lambda x: x @ risk @ x, np.ones(300), constraints=budget, bounds=(0, 1))[
        1
    ].problem
    assert not isinstance(problem, SparseProblem)
    assert isinstance(linear_algebra.hessian_model("auto", problem), linear_algebra.Exact)


TANGLE = np.random.default_rng(0).integers(0, 60_000, (3, 60_000))


@pytest.mark.parametrize(
    ("rows", "method", "reason"),
    [
        (lambda x: x[TANGLE].prod(axis=0), None, "would fill in"),
        (lambda x: x - x.mean(), None, "Jacobian may have over"),
        (lambda x: x[1:] - x[:-1], fq.SQP(hessian="bfgs"), "hessian='bfgs' rules out"),
        (lambda x: jnp.sum(x) ** 2, fq.SQP(hessian="exact"), "Hessian is full"),
    ],
)
def test_what_is_too_large_is_refused_with_the_reason(rows, method, reason):
    with pytest.raises(ValueError, match=reason):
        fq.minimize(jnp.sum, np.zeros(60_000), constraints=fq.Inequality(rows), method=method)


@pytest.mark.parametrize("shape", [np.square, np.abs, np.exp])
def test_a_convex_regression_in_float32(shape):
    """Its second differences are nearly dependent. As a sum of hinges it has only bounds."""
    t = np.linspace(-1, 1, 300)
    y = shape(t) + 0.1 * np.random.default_rng(0).normal(size=t.size)
    hinges = np.c_[t**0, -(t**0), t, -t, np.maximum(t[:, None] - t[1:-1], 0)]
    convex = fq.Inequality(lambda x, y: jnp.diff(x, 2), lower=0, linear=True)
    with jax.enable_x64(False):
        fit = fq.minimize(lambda x, y: jnp.mean((x - y) ** 2), 0 * y, (y,), constraints=convex)
    assert fit.success
    assert np.allclose(fit.x, hinges @ nnls(hinges, y)[0], atol=2e-3)
