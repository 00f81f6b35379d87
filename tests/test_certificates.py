"""What `tol` means, and the evidence behind a saddle's escape and behind `UNBOUNDED`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import fsqpjax as fq

pytestmark = pytest.mark.slow


def rosenbrock(x, stiffness=100):
    return (1 - x[0]) ** 2 + stiffness * (x[1] - x[0] ** 2) ** 2


def test_a_constant_in_the_objective_does_not_move_the_answer():
    def solve(constant):
        disc = fq.Inequality(lambda x: x @ x - 1)
        x0 = np.float32([-0.5, 0.5])
        return fq.minimize(lambda x: constant + rosenbrock(x), x0, constraints=disc)

    solutions = jax.vmap(solve)(np.float32([0, 1, -1e3, 1e6, -1e9, 1e20]))
    assert np.all(solutions.success)
    assert_allclose(solutions.x, np.tile([0.7864152, 0.6176983], (6, 1)), rtol=1e-4)


def test_tol_is_the_accuracy_of_x_and_a_loose_one_saves_iterations():
    def solve(tol, stiffness):
        return fq.minimize(
            lambda x: rosenbrock(x, stiffness) + (x[2] - 2) ** 4, [-1.2, 1, 0], tol=tol
        )

    tols = np.array([1e-2, 1e-4, 1e-8])
    for stiffness in (1.0, 1e5):
        solutions = jax.vmap(solve)(tols, np.full(3, stiffness))
        assert np.all(solutions.success) and np.all(solutions.optimality <= tols)
        assert np.all(np.abs(solutions.x / np.array([1, 1, 2]) - 1).max(axis=1) <= tols)
        assert stiffness > 1 or solutions.iterations[0] <= solutions.iterations[2] / 2


def test_a_constant_that_stops_the_search_is_named():
    def noisy(x):
        return 1e9 + 128.0 * (x != 0).astype(x.dtype) + (x - 1) ** 2

    solution = fq.minimize(noisy, np.float32(0))
    assert not solution.success and "constant" in solution.message


def test_from_the_corner_of_a_cone_of_rows_it_finds_any_way_down():
    """At 0 every row is weakly active, and 0 is a minimum only if the form is copositive."""
    upper = np.triu(np.random.default_rng(0).integers(-2, 4, (2000, 4, 4))).astype(float)
    forms = upper + upper.transpose(0, 2, 1)
    solutions = jax.vmap(lambda q: fq.minimize(lambda x: x @ q @ x, np.zeros(4), bounds=(0, 1)))(
        forms
    )
    rays = np.random.default_rng(1).dirichlet(np.full(4, 0.3), 5000)
    descends = np.einsum("ri,qij,rj->qr", rays, forms, rays).min(axis=1) < -1e-3
    assert np.all(solutions.success) and 200 < descends.sum() < 1900
    assert np.all((solutions.fun < 0) == descends)


def test_it_leaves_a_start_with_no_slope_and_no_curvature():
    budget = fq.Linear([1, 2, 4], upper=12)
    solution = fq.minimize(
        lambda x: -jnp.prod(x), np.zeros(3), constraints=budget, bounds=(0, None)
    )
    assert solution.success
    assert_allclose(solution.x, [4, 2, 1], rtol=1e-7)


def test_an_apex_with_no_way_out_is_named():
    point = fq.Inequality(lambda x: x @ x)
    solution = fq.minimize(lambda x: x[1] - 2 * x[0], [0, 0], constraints=point, bounds=(0, 1))
    assert solution.feasible and not solution.x.any()
    assert not solution.success and "constraints[0] is zero where it binds" in solution.message


@pytest.mark.parametrize(("dtype", "far"), [("float32", 1e14), ("float64", 1e60)])
def test_an_objective_that_turns_back_far_away_is_not_unbounded(dtype, far):
    def solve(turn):
        return fq.minimize(lambda x: x * (x / turn / 2 - 1), np.ones((), dtype))

    turns = np.array([far**0.5, far, np.inf], dtype)
    solutions = jax.vmap(solve)(turns)
    assert list(solutions.status) == [fq.Status.CONVERGED] * 2 + [fq.Status.UNBOUNDED]
    assert_allclose(solutions.x[:2], turns[:2], rtol=1e-4)


def test_a_linear_program_is_unbounded_when_highs_says_so():
    rng = np.random.default_rng(0)
    rows, costs = rng.integers(-2, 3, (100, 5, 3)) * 1.0, rng.integers(-2, 3, (100, 3)) * 1.0

    def solve(a, c):
        return fq.minimize(lambda x: c @ x, np.zeros(3), constraints=fq.Linear(a, upper=1))

    solutions = jax.vmap(solve)(rows, costs)
    peers = [
        optimize.linprog(c, a, np.ones(5), bounds=(None, None))
        for a, c in zip(rows, costs, strict=True)
    ]
    expected = [fq.Status.CONVERGED if peer.success else fq.Status.UNBOUNDED for peer in peers]
    assert list(solutions.status) == expected and len(set(expected)) == 2
    assert solutions.iterations.max() <= 20
