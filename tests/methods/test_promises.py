"""Feasible iterates, safe evaluation and independence of units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax import problems
from fsqpjax.parts.hessian.secant import BFGS
from fsqpjax.runtime.options import prepare

HS43 = problems.hs43()
ROWS = HS43.constraints[0].g
STARTS = np.random.default_rng(0).normal(0, 2, (20, 4))


def check_promises():
    seen = {"objective": [], "constraints": []}

    def recorded(name, function):
        def call(x):
            # With an effect, such as `debug.callback` has, the members would run one at a time.
            def note(x):
                seen[name].append(np.array(x))
                return False

            flag = jax.ShapeDtypeStruct((), bool)
            return function(x + jax.pure_callback(note, flag, jax.lax.stop_gradient(x)))

        return call

    def solve(x0):
        rows = fq.Inequality(recorded("constraints", ROWS))
        options = {"constraints": rows, "bounds": (-1.5, 2.5), "history": True, "max_iter": 50}
        return fq.minimize(recorded("objective", HS43.objective), x0, **options)

    solutions = jax.block_until_ready(jax.vmap(solve)(STARTS))
    jax.effects_barrier()
    assert np.all(solutions.success)
    assert_allclose(solutions.fun, -44, rtol=1e-8)
    assert np.max(jax.vmap(ROWS)(np.array(seen["constraints"]))) > 0
    assert np.max(jax.vmap(ROWS)(np.array(seen["objective"]))) <= 0
    assert np.min(seen["constraints"]) >= -1.5 and np.max(seen["constraints"]) <= 2.5
    for x, fun, last in zip(
        solutions.history.x, solutions.history.fun, solutions.iterations, strict=True
    ):
        feasible = np.max(jax.vmap(ROWS)(x), axis=1)[: last + 1] <= 0
        assert np.all(feasible[np.argmax(feasible) :])
        assert np.all(np.diff(fun[: last + 1][feasible]) <= 0)


def test_promises_from_recorded_calls():
    check_promises()


def test_promises_in_lockstep_with_refilled_lanes(lockstep):
    check_promises()


@jax.jit
def hs71_in_units(scale, offset, rows, units):
    problem = problems.hs71()
    inequality, equality = sorted(problem.constraints, key=lambda c: isinstance(c, fq.Equality))
    return fq.minimize(
        lambda y: scale * (problem.objective(y / units) + offset),
        np.array(problem.x0) * units,
        constraints=[
            fq.Inequality(lambda y: rows[0] * inequality.g(y / units)),
            fq.Equality(lambda y: rows[1] * equality.h(y / units)),
        ],
        bounds=(units, 5 * units),
    )


@pytest.mark.parametrize("seed", range(20))
def test_units_change_neither_the_answer_nor_the_effort(seed):
    rng = np.random.default_rng(seed)
    scale, rows, units = (10 ** rng.uniform(-p, p, k) for p, k in ((8, ()), (6, 2), (3, 4)))
    plain = hs71_in_units(np.float64(1), np.float64(0), np.ones(2), np.ones(4))
    scaled = hs71_in_units(np.float64(scale), np.float64(rng.normal(0, 1e4)), rows, units)
    assert scaled.success and abs(scaled.iterations - plain.iterations) <= 2
    assert_allclose(scaled.x / units, [1, 4.74299963, 3.82114998, 1.37940829], atol=1e-6)


def solved_by_bfgs(objective, x0, **options):
    driver, task = prepare(objective, x0, **options)
    assert isinstance(driver.method.parts(task.problem).hessian, BFGS)
    solution = fq.minimize(objective, x0, **options)
    assert solution.success
    return solution


def test_many_variables_and_few_rows_are_solved_by_bfgs_in_few_iterations():
    target = np.random.default_rng(0).normal(size=200)
    solution = solved_by_bfgs(
        lambda x: jnp.sum(jnp.cosh(x - target)),
        2 + target**2,
        constraints=fq.Linear(np.ones(200), upper=target.sum() - 200),
        method=fq.FSQP(hessian="bfgs"),
    )
    assert solution.iterations < 100
    assert_allclose(solution.x, target - 1, atol=1e-5)


def test_bfgs_is_quick_when_most_variables_start_nearly_right():
    bump = np.exp(-100 * np.linspace(-1, 1, 40) ** 2)
    difference = np.diff(np.eye(40), axis=0)
    solution = solved_by_bfgs(
        lambda x: jnp.sum((x - bump) ** 2) + 5 * jnp.sum(jnp.diff(x) ** 2),
        np.zeros(40),
        method=fq.FSQP(hessian="bfgs"),
    )
    assert solution.iterations < 100
    smoothed = np.linalg.solve(np.eye(40) + 5 * difference.T @ difference, bump)
    assert_allclose(solution.x, smoothed, atol=1e-6)


def test_a_function_with_only_a_first_derivative_is_solved_by_bfgs():
    @jax.custom_vjp
    def bowl(x):
        return jnp.sum(jnp.cosh(x - 1))

    def pull_back(x, bar):
        return (bar * jax.pure_callback(np.sinh, x, x - 1, vmap_method="expand_dims"),)

    bowl.defvjp(lambda x: (bowl(x), x), pull_back)
    assert_allclose(solved_by_bfgs(bowl, [4, -2]).x, 1, atol=1e-6)
