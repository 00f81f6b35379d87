"""Ordinary problems on which a status was once wrong, for both methods and the SciPy route."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import fsqpjax as fq
from tests.helpers.planted import draws
from tests.helpers.planted.families import FAMILIES as PLANTED
from tests.helpers.typed import tuned
from tests.helpers.typed.family import FREE, Family, split, square

F32, F64 = "float32", "float64"
IDENTITY, TRIDIAGONAL = np.eye(3), tuned.TRIDIAGONAL


class Row(NamedTuple):
    family: Family
    p: object
    x0: object
    x: object = None  # the first entries of the answer
    fun: float | None = None
    tol: float | None = None
    iterations: int = 20  # at most, with second derivatives


def stated(objective, **rows):
    return Family(None, objective, **rows)


def distance(x, p):
    return (x[:3] - p[1]) @ p[0] @ (x[:3] - p[1])


BUDGET = stated(distance, affine_inequality=tuned.onto_diamond.affine_inequality)
LASSO = stated(
    lambda x, p: square(x[:3] - p) + 2 * x[3:].sum(),
    affine_inequality=lambda x, p: split(x[:3], x[3:]),
)
SHIFTED = stated(lambda x, p: p[0] + square(x - p[1]))
SADDLE = stated(lambda x, p: x[0] ** 2 - x[1] ** 2, bounds=(-0.1, 0.1))
SPHERE = stated(lambda x, p: p @ x**2, equality=lambda x, p: x @ x - 1, bounds=(-2.0, 2.0))
FAR = stated(lambda x, p: -x[0], inequality=lambda x, p: ((x - p) / (2 * p)) ** 2 - 1)
ZEROS, TOWNS = np.zeros(6), np.array([[-2, -3], [-3, 1], [-2, -2]])
ROWS = {
    "rows hold variables at 0": Row(
        tuned.held_at_zero, np.ones(5), np.zeros(5), [0, 0, 0, 1.06178, 0.87322], 3.0198888
    ),
    "a trajectory from rest": Row(
        tuned.unicycle, {"goal": np.ones(2), "effort": 0.1}, np.zeros(18), fun=0.4915620
    ),
    "the manual's 1-norm": Row(BUDGET, (IDENTITY, [1.1, -0.1, -0.3]), ZEROS, [0.9, 0, -0.1]),
    "weakly active rows": Row(BUDGET, (IDENTITY, [2, -2, 3]), ZEROS, [0, 0, 1], iterations=9),
    "a weak vertex": Row(BUDGET, (IDENTITY, [-2, 1, 0]), ZEROS, [-1, 0, 0], iterations=9),
    "a minimum of 0": Row(BUDGET, (TRIDIAGONAL, [0, 0.02, 0.13]), ZEROS, [0, 0.02, 0.13]),
    "no first step": Row(LASSO, [0.5, 2.5, 2], ZEROS, [0, 1.5, 1], 7.25),
    "no first step, with ties": Row(LASSO, [1, -1, 4], ZEROS, [0, 0, 3], 9),
    "an exact fit": Row(tuned.exact_fit, {"a": 2, "b": -1, "c": 0}, [1, 0, 5], [2, -1, 0]),
    "a saddle in a box": Row(SADDLE, 0, np.zeros(2), fun=-0.01),
    "a saddle with idle bounds": Row(SPHERE, [3, 4, 2], [1, 0, 0], fun=2),
    "a constant": Row(SHIFTED, (1e6, 0.3), np.zeros(3), [0.3] * 3),
    "a constant and a loose tol": Row(SHIFTED, (1e7, 1), np.zeros(1), [1], tol=1e-3),
    "a far limit": Row(FAR, 1e10, np.ones(1), [3e10]),
    "a cone's apex": Row(
        tuned.cones, {"towns": TOWNS, "weights": np.ones(3)}, [0, 1, 100, 100, 100], [-2, -2],
        1 + 10**0.5, iterations=100,
    ),
    "a truss": Row(
        tuned.truss, {"load": [0, 2], "limit": 1}, [100, 100, 100, 100, 0, 0], [0.1],
        2.1 + 0.15 * 2**0.5, iterations=30,
    ),
}  # fmt: skip


def as_arrays(tree, dtype):
    return jax.tree.map(lambda v: np.asarray(v, dtype), tree, is_leaf=lambda v: type(v) is list)


def assert_right(row, x, fun, error):
    error = row.tol or error
    if row.x is not None:
        assert_allclose(x[: len(row.x)], row.x, rtol=error, atol=error)
    if row.fun is not None:
        assert fun == pytest.approx(row.fun, rel=error)


@functools.cache
def solver(family, method, tol, wrap):
    return wrap(functools.partial(family.solve, method, False, tol=tol))


def plain(solve):
    return solve


@pytest.mark.parametrize(
    ("method", "dtype", "wrap"),
    [
        pytest.param(fq.FSQP(), F32, plain, id="FSQP-float32-plain"),
        pytest.param(fq.FSQP(), F32, jax.jit, id="FSQP-float32", marks=pytest.mark.slow),
        pytest.param(fq.FSQP(), F64, jax.jit, id="FSQP-float64", marks=pytest.mark.slow),
        pytest.param(fq.SQP(), F32, jax.jit, id="SQP-float32", marks=pytest.mark.slow),
        pytest.param(fq.SQP(), F64, jax.jit, id="SQP-float64", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", ROWS)
def test_it_is_solved_and_says_so(name, method, dtype, wrap):
    row = ROWS[name]
    solution = solver(row.family, method, row.tol, wrap)(*as_arrays((row.p, row.x0), dtype))
    assert solution.success and solution.feasible, solution.message
    assert solution.iterations <= row.iterations and solution.x.dtype == dtype
    assert_right(row, solution.x, solution.fun, {F32: 2e-4, F64: 1e-5}[dtype])


def by_differences(row, unit=1.0):
    family, (p, x0) = row.family, as_arrays((row.p, row.x0), F64)
    values = jax.jit(lambda x: family.values(x, p))
    rows = [
        {"type": kind, "fun": lambda x, i=i: -np.array(values(x)[i])}
        for i, kind in ((1, "ineq"), (2, "eq"))
        if values(x0)[i].size
    ]
    box = None if family.bounds is FREE else optimize.Bounds(*family.bounds)
    result = optimize.minimize(
        lambda x: unit * float(values(x)[0]), x0, method=fq.scipy_method, constraints=rows,
        bounds=box, tol=row.tol,
    )  # fmt: skip
    assert_right(row, result.x, result.fun / unit, 2e-5)
    return result


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ROWS if name != "a cone's apex"])
def test_by_the_scipy_route_with_no_gradients(name):
    result = by_differences(ROWS[name])
    assert result.success, result.message


@pytest.mark.slow
def test_differences_always_reach_a_cones_apex_and_mostly_prove_it():
    """Which solves find no room for their last differences there depends on the rounding."""
    results = [by_differences(ROWS["a cone's apex"], 1 + k / 64) for k in range(16)]
    assert sum(result.success for result in results) >= 11


@pytest.mark.slow
@pytest.mark.parametrize("method", [fq.SQP(), fq.FSQP()], ids=["SQP", "FSQP"])
def test_a_long_trajectory_from_rest_ends_at_newtons_rate(method):
    stages = 400
    step, times = 3 / stages, np.linspace(0, 1, stages + 1)

    def defects(x):
        heading, (speed, turn) = x["states"][:-1, 2], x["controls"].T
        rates = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turn], axis=1)
        return jnp.diff(x["states"], axis=0) - step * rates, x["states"][0]

    guess = {"states": np.outer(times, [0.9, 0.8, 1]), "controls": np.full((stages, 2), 0.4)}
    solution = fq.minimize(
        lambda x: square(x["states"][-1, :2] - 1) + 0.1 * step * square(x["controls"]), guess,
        constraints=fq.Equality(defects), method=method,
    )  # fmt: skip
    assert solution.success and solution.iterations <= 7 and solution.violation < 1e-12

    def by_shooting(controls):
        speed, turn = controls.reshape(2, -1)
        heading = step * (jnp.cumsum(turn) - turn)
        end = step * jnp.stack([speed @ jnp.cos(heading), speed @ jnp.sin(heading)])
        return square(end - 1) + 0.1 * step * square(controls)

    peer = optimize.minimize(
        jax.jit(jax.value_and_grad(by_shooting)), np.full(2 * stages, 0.4), jac=True,
        method="L-BFGS-B", tol=1e-14,
    )  # fmt: skip
    assert solution.fun == pytest.approx(peer.fun, rel=1e-7)


def test_a_limit_on_a_double_eigenvalue_is_called_a_kink():
    def eigenvalues(x):
        return jnp.linalg.eigvalsh(jnp.array([[x[0], x[1]], [x[1], x[2]]]))

    solution = fq.minimize(
        lambda x: -x[0] - 2 * x[2] + x[1] / 2, [0.1, 0.2, -0.3],
        constraints=fq.Inequality(eigenvalues, upper=1), max_iter=100,
    )  # fmt: skip
    if solution.success:
        assert solution.fun == pytest.approx(-3, abs=1e-6)
    else:
        assert "kink in constraints[0]" in solution.message and "noise" not in solution.message


@pytest.mark.parametrize("dtype", [F32, F64])
def test_two_steps_reach_a_weak_vertex_though_rounding_breaks_a_row(dtype):
    row = ROWS["a weak vertex"]
    solution = row.family.solve(fq.FSQP(), False, *as_arrays((row.p, row.x0), dtype), max_iter=2)
    assert_right(row, solution.x, solution.fun, 1e-5)


def planted_draw(name, dtype, number, method, wrap=plain):
    """Whether one draw of a planted family is solved, and in how many iterations."""
    family = PLANTED[name]
    batch = draws.with_variations(family, draws.draws(family, 250, dtype, 2))
    solve = wrap(functools.partial(draws.solve, family, method))
    solution = solve(jax.tree.map(lambda leaf: leaf[number], batch))
    one = jax.tree.map(lambda leaf: leaf[number : number + 1], batch)
    solved, _ = draws.verdicts(family, one, solution.x[None], solution.success[None])
    return solved.all(), solution.iterations


def test_a_newton_step_that_turns_uphill_is_not_added():
    assert planted_draw("valley", "float64", 428, fq.FSQP())[0]


@pytest.mark.slow
def test_an_infinite_slope_does_not_make_the_penalty_method_cycle():
    solved, iterations = planted_draw("divergence", "float32", 99, fq.SQP(), jax.jit)
    assert solved and iterations < 50


def test_a_step_that_begins_short_does_not_count_as_a_full_one():
    solved, iterations = planted_draw("soft_maximum", "float64", 364, fq.SQP())
    assert solved and iterations < 100


def test_an_active_row_does_not_enter_the_qp_again():
    assert planted_draw("assignment", "float32", 237, fq.FSQP())[0]


def test_a_constant_does_not_make_a_curved_valley_pass_for_level():
    family = PLANTED["valley"]
    batch = draws.varied(family, draws.draws(family, 250, "float32", 2))
    solutions = jax.jit(jax.vmap(functools.partial(draws.solve, family, fq.FSQP())))(batch)
    solved, false = draws.verdicts(family, batch, solutions.x, solutions.success)
    assert solved.mean() > 0.98 and not false.any()
