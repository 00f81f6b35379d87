import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax import problems


@functools.partial(jax.jit, static_argnums=0)
def on_circle(method, x0):
    """The Maratos example: a full step raises both the objective and the violation."""
    return fq.minimize(
        lambda x: 2 * (x @ x - 1) - x[0], x0, constraints=fq.Equality(lambda x: x @ x - 1),
        method=method, history=True, max_iter=50,
    )  # fmt: skip


def errors(solution):
    return np.linalg.norm(solution.history.x[: solution.iterations + 1] - np.array([1, 0]), axis=1)


@pytest.mark.parametrize("rule", ["filter", "l1", "augmented_lagrangian"])
def test_maratos_example_takes_full_steps_and_converges_quadratically(rule):
    solution = on_circle(fq.SQP(acceptance=rule), np.array([np.cos(0.1), np.sin(0.1)]))
    error = errors(solution)
    assert solution.success and error[-1] < 1e-8
    # The first step has no multipliers to build a Hessian with. A cut step keeps half the error.
    assert np.all(error[2:] < error[1:-1] / 20)
    k = np.flatnonzero(error > 1e-14)[-1]
    assert np.log(error[k]) / np.log(error[k - 1]) > 1.8  # the order of convergence


@pytest.mark.parametrize(
    "method", [fq.SQP(), fq.SQP.pdsqp(), fq.SQP.idsqp(), fq.SQP.idsqp(hessian="sr1")]
)
def test_presets_solve_hs71(method):
    solution = problems.hs71().solve(method=method)
    assert solution.success and solution.fun == pytest.approx(17.0140173, rel=1e-7)


def test_inconsistent_first_qp():
    rows = [fq.Inequality(lambda x: x**2, lower=4)]  # at 0.1 its linearisation needs x > 20
    solution = fq.minimize(lambda x: x, 0.1, constraints=rows, bounds=(0, 3), method=fq.SQP())
    assert solution.success and solution.x == pytest.approx(2)


def test_nonconvex_qp():
    solution = fq.minimize(
        lambda x: x[0] ** 2 - x[1] ** 2 - x[0] * x[1],
        [0.3, 0.2],
        bounds=(-1, 1),
        method=fq.SQP.idsqp(),
    )
    assert solution.success
    assert_allclose(solution.x, [0.5, 1], atol=1e-7)


@pytest.mark.parametrize(
    "rows",
    [
        [fq.Inequality(lambda x: x @ x - 1), fq.Inequality(lambda x: 4 - x[0] * x[1])],
        [fq.Equality(lambda x: x @ x + 1)],
    ],
)
def test_infeasible_problem_is_detected_quickly(rows):
    solution = fq.minimize(lambda x: x[0], [1, 2], constraints=rows, method=fq.SQP())
    assert solution.status == fq.Status.INFEASIBLE and solution.iterations <= 20
    assert "Left violated: constraints[" in solution.message


def test_dependent_equalities_and_affine_rows_at_every_iterate():
    rows = [
        fq.Equality(lambda x: jnp.array([1.0, 2.0]) * (x @ x - 1)),
        fq.Linear([1, -1, 0], 0, 0),
    ]
    solution = fq.minimize(jnp.sum, [2, 2, 0], constraints=rows, method=fq.SQP(), history=True)
    assert solution.success
    assert_allclose(solution.x, -(3**-0.5), atol=1e-7)
    assert_allclose(
        solution.history.x[: solution.iterations + 1] @ np.array([1, -1, 0]), 0, atol=1e-13
    )


@pytest.mark.parametrize("problem", [problems.oet4(), problems.cw3()], ids=["minimax", "family"])
def test_grids(problem):
    solution = problem.solve(method=fq.SQP())
    assert solution.success and solution.fun == pytest.approx(problem.optimum, rel=1e-6)
    assert solution.stats.working_set < 200  # of at least 501 rows


def test_a_working_set_is_restored_from_an_inconsistent_start_or_found_infeasible():
    def solve(floor):
        wave = fq.Inequality(lambda x, t: floor + jnp.sin(t) - x @ x, over=np.linspace(0, 3, 3001))
        return fq.minimize(jnp.sum, [0.01, 0.02], constraints=wave, bounds=(0, 2), method=fq.SQP())

    solutions = jax.vmap(solve)(np.array([2.0, 8.0]))
    assert list(solutions.status) == [fq.Status.CONVERGED, fq.Status.INFEASIBLE]
    assert_allclose(solutions.fun[0], 3**0.5, atol=1e-7)
    assert_allclose(solutions.violation[1], 1, atol=1e-7)
