"""Fine grids, against linear programs over all their points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import fsqpjax as fq
from fsqpjax.functions.jaxprs import equations
from fsqpjax.runtime.options import prepare

POINTS = 20_001
LINE = np.linspace(0, 1, POINTS)
SPIKES = [1, 4321, 12_345, POINTS - 2]


def rows_of(spike=None, height=0.0, slope=0.0, order=slice(None)):
    """Each point is (a, b), for b - a·x. One point's may be raised, or made steep."""
    points = np.stack([LINE**0, LINE, LINE**2, np.sin(3 * LINE)], axis=1)
    if spike is not None:
        points[spike] += [0, slope, 0, height]
    return points[order]


def gap(x, point):
    return point[3] - point[:3] @ x


def least_worst(points):
    a, b, level = points[:, :3], points[:, 3], -np.ones((POINTS, 1))
    rows = np.block([[-a, level], [a, level]])
    return linprog([0, 0, 0, 1], rows, np.append(-b, b), bounds=(None, None)).fun


def least_above(points):
    return linprog([1, 1 / 2, 1 / 3], -points[:, :3], -points[:, 3], bounds=(None, None)).fun


@jax.jit
def fit(points, max_iter):
    return fq.minimize(fq.Max(gap, over=points, abs=True), np.zeros(3), max_iter=max_iter)


@functools.partial(jax.jit, static_argnames="method")
def above(points, x0, max_iter, method=None):
    limit = fq.Inequality(gap, over=points)
    options = {"constraints": limit, "max_iter": max_iter, "method": method}
    return fq.minimize(lambda x: x[0] + x[1] / 2 + x[2] / 3, x0, **options)


SHUFFLED = np.random.default_rng(0).permutation(POINTS)
GRIDS = {
    "smooth": {},
    "in no order": {"order": SHUFFLED},
    "a spike in no order": {"spike": 777, "height": 0.3, "order": SHUFFLED},
    **{f"a spike at {at}": {"spike": at, "height": 0.3} for at in SPIKES},
    # At the start these are no worse than their neighbours, so no pool holds them.
    **{f"a steep point at {at}": {"spike": at, "slope": -0.2} for at in SPIKES},
}


@pytest.mark.parametrize("grid", GRIDS)
def test_the_answer_is_that_of_the_whole_grid(grid):
    points = rows_of(**GRIDS[grid])
    found = fit(points, 100)
    assert found.success and found.fun == pytest.approx(least_worst(points), abs=2e-7)
    assert found.fun == pytest.approx(np.abs(_gaps(found.x, points)).max(), abs=1e-14)
    for method in (None, fq.SQP()):
        found = above(points, np.array([2.0, 0, 0]), 100, method=method)
        assert found.success and found.fun == pytest.approx(least_above(points), abs=2e-7)
        assert _gaps(found.x, points).max() <= 1e-14 and found.iterations <= 20


def _gaps(x, points):
    return points[:, 3] - points[:, :3] @ x


@pytest.mark.parametrize("grid", ["smooth", "in no order", "a steep point at 4321"])
def test_a_solve_that_is_cut_short_keeps_the_promises_on_the_whole_grid(grid):
    points = rows_of(**GRIDS[grid])
    fits = [fit(points, limit) for limit in (*range(8), 100)]
    assert_allclose([np.abs(_gaps(s.x, points)).max() for s in fits], [s.fun for s in fits])
    assert np.all(np.diff([s.fun for s in fits]) <= 1e-14)
    for limit in range(6):
        assert _gaps(above(points, np.array([2.0, 0, 0]), limit, method=None).x, points).max() <= 0


@jax.jit
def beside_a_hidden_row(x0):
    """x[0] >= 0 at every point, which hides x[0] + 5·x[1] >= 0 at one until that is violated."""
    limit = fq.Inequality(lambda x, a: -x[0] - a * x[1], over=5.0 * (np.arange(POINTS) == 4321))
    return fq.minimize(lambda x: jnp.sum((x + 1) ** 2), x0, constraints=limit)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [[0, 0.0], [0, 1.3]], ids=["bars every step", "cuts a step short"])
def test_a_point_that_no_pool_shows_is_soon_found(x0):
    found = beside_a_hidden_row(np.array(x0))
    assert found.success and found.iterations <= 5
    assert_allclose(found.x, 0, atol=1e-8)


def test_an_objective_is_evaluated_only_where_every_point_holds():
    points, seen = rows_of(4321, slope=-0.2), []

    def cost(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), jax.lax.stop_gradient(x))
        return x[0] + x[1] / 2 + x[2] / 3

    solve = jax.jit(lambda x: fq.minimize(cost, x, constraints=fq.Inequality(gap, over=points)))
    found = jax.block_until_ready(solve(np.array([2.0, 0, 0])))
    jax.effects_barrier()
    assert found.success and found.fun == pytest.approx(least_above(points), abs=2e-7)
    assert len(seen) > 3 and max(_gaps(x, points).max() for x in seen) <= 1e-15


@pytest.mark.slow
def test_limits_for_each_point_in_float32_with_a_gradient():
    def height(lift):
        floor = LINE**0.25  # its tangent at √t = 1/2 is the answer
        limit = fq.Inequality(lambda x, t: x[0] + x[1] * jnp.sqrt(t) - lift, lower=floor, over=LINE)
        return fq.minimize(lambda x: x[0] + x[1] / 2, jnp.ones(2, "float32"), constraints=limit).fun

    value, slope = jax.jit(jax.value_and_grad(height))(np.float32(0.5))
    assert value == pytest.approx(0.5 + 0.5**0.5, rel=1e-4) and slope == pytest.approx(1, 1e-3)


@pytest.mark.slow
def test_a_spike_that_is_met_late_in_float32_is_no_success_until_it_is_levelled():
    def error(x, t, p):
        spike = jnp.exp(-(((t - 0.37) * 2000) ** 2)) / 5
        fraction = (x[0] + x[1] * t + x[2] * t * t) / (1 + x[3] * t)
        return jnp.sin(p[0] * t) + p[1] / (1 + t) + spike - fraction

    @functools.partial(jax.vmap, in_axes=(None, 0))
    def least(grid, p):
        worst, box = fq.Max(error, over=grid, abs=True), (np.array([-99, -99, -99, -0.9]), 99)
        return fq.minimize(worst, jnp.zeros(4, "float32"), (p,), bounds=box)

    line, data = (
        np.linspace(0, 1, 4001, dtype="f"),
        np.float32(1 + np.indices((4, 4)).reshape(2, -1).T),
    )
    solve, rng = jax.jit(least), np.random.default_rng(0)
    ordered = solve(line, data)
    for found in (solve(rng.permutation(line), data) for _ in range(3)):
        assert np.all(found.success)
        assert_allclose(found.fun, ordered.fun, atol=4e-4)  # the default tol, times x


def test_only_what_the_whole_batch_shares_is_tabulated():
    weights = np.arange(3.0)

    def operations(rate):
        @jax.jit
        def family(x, t):
            return jnp.cos(weights * t) @ x - jnp.exp(rate * t) * jnp.sin(t)

        block = prepare(fq.Max(family, over=LINE), np.zeros(3))[1].problem.objectives[0]
        names = {equation.primitive.name for equation in equations(block.rest.code.jaxpr)}
        assert "exp" in names and not names & {"cos", "sin"}
        assert isinstance(block.table.terms[0], np.ndarray)

    jax.eval_shape(operations, 1.0)


def test_a_row_keeps_its_tilt_when_it_is_kept_so_that_the_exchange_does_not_cycle():
    found = fq.problems.cw2(501).solve()
    assert found.success and found.stats.qp_steps < 100
