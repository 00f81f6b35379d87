"""The trust-region and two-phase methods, each on what it is known for."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax import problems

PRESETS = "filter_sqp", "sl1qp", "slinfqp", "slp_eqp", "burke_han"
METHODS = {name: getattr(fq.SQP, name)() for name in PRESETS}
# The objective, an equality and two inequalities, so that one compiled solver serves for all.
CASES = {
    "maratos": lambda x: [2 * (x @ x - 1) - x[0], x @ x - 1, -1, -1],
    "inconsistent": lambda x: [x[0] + x[1] ** 2, 0, 4 - x[0] ** 2, -1],
    "ridge": lambda x: [(x[0] - 1) ** 2 - 1e-3 * (x[1] - 2) ** 2, 0, -1, -1],
    "trough": lambda x: [x[1] + 1e-5 * (x[1] - x[0]) ** 2, 0, -1, -1],
    "slope": lambda x: [-x[0] - x[1], 0, -1, -1],
    "apart": lambda x: [x[0], 0, x @ x - 1, 4 - x[0] * x[1]],
    "no root": lambda x: [x[0], x @ x + 1, -1, -1],
    "beyond a disc": lambda x: [x[0] + x[1], 0, x @ x - 1, 3 - x[0] - x[1]],
}


@functools.partial(jax.jit, static_argnums=0)
def _solve(method, number, x0, bounds, max_iter):
    def rows(x):
        return jnp.array([case(x) for case in CASES.values()])[number]

    constraints = [fq.Equality(lambda x: rows(x)[1]), fq.Inequality(lambda x: rows(x)[2:])]
    return fq.minimize(
        lambda x: rows(x)[0], x0, constraints=constraints, bounds=tuple(bounds), method=method,
        max_iter=max_iter,
    )  # fmt: skip


def solve(name, case, x0, bounds=(-np.inf, np.inf), max_iter=100):
    """The solution after at most `max_iter` iterations."""
    return _solve(
        METHODS[name],
        list(CASES).index(case),
        np.float64(x0),
        np.float64(bounds).reshape(2, -1) * np.ones(2),
        max_iter,
    )


@pytest.mark.parametrize("name", PRESETS)
class TestEachPreset:
    def test_takes_full_steps_on_the_maratos_example(self, name):
        x0 = [np.cos(0.1), np.sin(0.1)]
        error = [
            np.linalg.norm(solve(name, "maratos", x0, max_iter=k).x - np.eye(2)[0])
            for k in (1, 2, 3)
        ]
        # The first Hessian has no multipliers. After it, a cut step would keep half the error.
        assert error[1] < error[0] / 20 and error[2] < 10 * error[1] ** 2
        assert solve(name, "maratos", x0).success

    def test_makes_progress_where_the_first_linearisation_is_inconsistent(self, name):
        start = [0.1, 1], (0, 3)  # the linearised row needs x > 20
        assert solve(name, "inconsistent", *start, max_iter=2).violation < 3.9
        solution = solve(name, "inconsistent", *start)
        assert solution.success
        assert_allclose(solution.x, [2, 0], atol=1e-7)

    @pytest.mark.parametrize("case", ["apart", "no root", "beyond a disc"])
    def test_detects_an_infeasible_problem_within_20_iterations(self, name, case):
        assert solve(name, case, [1, 2], max_iter=20).status == fq.Status.INFEASIBLE

    def test_finishes_where_the_last_steps_are_tiny_beside_the_box(self, name):
        solution = solve(name, "trough", [10, 1], ([-np.inf, 0], [np.inf, np.inf]))
        assert solution.success and solution.fun < 1e-20

    def test_never_takes_the_box_for_a_bound(self, name):
        held = solve(name, "slope", [1, 1], max_iter=2)
        assert held.status == fq.Status.MAX_ITER and np.all(held.multipliers.bounds == 0)
        solution = solve(name, "slope", [1, 1], (-1e6, 1e6))
        assert solution.success and np.all(solution.x == 1e6)
        assert_allclose(solution.multipliers.bounds, 1)


@pytest.mark.parametrize("name", PRESETS[:-1])
def test_negative_curvature_is_followed_to_the_box(name):
    # Beside the ridge the slope is 2e-7, and a convex model creeps. Burke-Han's is convex.
    x0, bounds = [1, 2 + 1e-4], (0, 1e3)
    assert abs(solve(name, "ridge", x0, bounds, max_iter=2).x[1] - 2) > 1
    assert abs(solve("burke_han", "ridge", x0, bounds, max_iter=2).x[1] - 2) < 0.1


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"globalization": "trust_region", "acceptance": "primal_dual"}, "multipliers together"),
        ({"subproblem": "slp_eqp"}, "to bound its linear program"),
        ({"subproblem": "slp_eqp", "globalization": "trust_region", "hessian": "bfgs"}, "negative"),
        ({"subproblem": "elastic", "globalization": "trust_region", "acceptance": "filter"}, "pen"),
        ({"acceptance": "linf"}, "in the ℓ1 norm"),
        ({"acceptance": "augmented_lagrangian", "working_set": "exchange"}, "every grid point"),
        ({"globalization": "trust"}, "must be one of 'line_search', 'trust_region'"),
    ],
)
def test_a_senseless_combination_is_refused_with_the_reason(options, reason):
    with pytest.raises(ValueError, match=reason):
        fq.SQP(**options)


def test_the_sparse_path_is_refused_to_a_trust_region():
    method = fq.SQP(globalization="trust_region", linear_algebra="sparse")
    with pytest.raises(ValueError, match="globalization='trust_region' rules out the sparse path"):
        problems.hs71().solve(method=method)


def reach(method, radius, warm_start=None):
    """A minimax objective, in a disc that a grid of tangents describes."""
    angles = np.linspace(0, np.pi / 2, 2001)
    disc = fq.Inequality(lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - radius, over=angles)
    return fq.minimize(
        fq.Max(lambda x: (x - 3) ** 2), [2.0, -1.0] if warm_start is None else warm_start.x,
        constraints=disc, method=method, warm_start=warm_start,
    )  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", PRESETS)
def test_minimax_on_a_grid_in_a_batch_with_a_warm_start_and_a_derivative(name):
    @jax.jit
    @jax.vmap
    def solved(radius, last):
        solution, slope = jax.jvp(lambda r: reach(METHODS[name], r, last), (radius,), (1.0,))
        return solution, slope.x

    radii = np.array([1.0, 2.0])
    shapes = jax.eval_shape(jax.vmap(functools.partial(reach, METHODS[name])), radii)
    nothing = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    cold, slope = solved(radii, nothing)
    assert cold.success.all() and np.all(cold.stats.working_set < 100)
    assert_allclose(cold.x, np.outer(radii, [0.5**0.5] * 2), atol=1e-7)
    assert_allclose(slope, 0.5**0.5, atol=1e-6)
    warm = solved(1.01 * radii, cold)[0]
    assert warm.success.all() and np.all(warm.iterations <= 2)
