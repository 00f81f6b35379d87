"""Results from inside the objective, and complex variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq

TARGET = np.array([3 + 4j, -1j])
LOOK = np.exp(1j * np.arange(3))


def gap(x, target):
    residuals = x - target
    return residuals @ residuals, {"residuals": residuals, "worst": jnp.argmax(jnp.abs(residuals))}


def test_aux_is_taken_at_the_solution_and_has_its_derivative():
    def solve(target):
        return fq.minimize(gap, np.zeros(2), (target,), bounds=(0, 1), has_aux=True)

    target = np.array([0.5, 3.0])
    aux = solve(target).aux
    assert aux["worst"] == 1 and aux["worst"].dtype.kind == "i"
    assert_allclose(aux["residuals"], [0, -2], atol=1e-9)
    slopes = jax.jacrev(lambda target: solve(target).aux["residuals"])(target)
    assert_allclose(slopes, np.diag([0, -1]), atol=1e-9)
    assert fq.minimize(lambda x: x**2, 1.0).aux is None


def test_aux_of_a_batch_is_blank_where_the_objective_may_not_be_evaluated():
    ball = fq.Inequality(lambda x, target: x @ x - target[0])
    targets = np.array([[4.0, 0], [-1, 0]])
    solutions = fq.minimize_batch(
        gap, np.ones(2), (targets,), in_axes=(None, 0), constraints=ball, has_aux=True
    )
    assert_allclose(solutions.aux["residuals"], [[-2, 0], [np.nan] * 2], atol=1e-8)
    assert list(solutions.aux["worst"]) == [0, -1]


def onto_the_ball(target, x0=0 * TARGET, **options):
    ball = fq.Inequality(lambda z: jnp.vdot(z, z).real, upper=1)
    return fq.minimize(lambda z: jnp.sum(jnp.abs(z - target) ** 2), x0, constraints=ball, **options)


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
def test_a_complex_start_gives_a_complex_answer(dtype):
    solution = onto_the_ball(TARGET.astype(dtype), np.zeros(2, dtype), history=True, max_iter=20)
    assert solution.success and solution.x.dtype == solution.history.x.dtype == dtype
    assert_allclose(solution.x, TARGET / 26**0.5, atol=1e-4 if dtype == "complex64" else 1e-8)
    assert solution.fun.dtype == np.finfo(dtype).dtype and "j" in repr(solution)


def test_derivatives_follow_the_convention_of_jax():
    def loss(project):
        return jax.grad(lambda target: (project(target) @ np.array([1j, 2])).real)(TARGET)

    expected = loss(lambda target: target / jnp.linalg.norm(target))
    assert_allclose(loss(lambda target: onto_the_ball(target).x), expected, atol=1e-8)


@pytest.mark.parametrize(
    "row", [fq.Equality(lambda x: LOOK @ x["w"] - 2j), fq.Linear(np.append(0, LOOK), 2j, 2j)]
)
def test_a_complex_equality_holds_in_both_parts_and_its_multiplier_balances(row):
    objective = fq.SumSquares(lambda x: x["w"]) + (lambda x: x["level"])
    bounds = {"level": 1, "w": None}, None
    solution = fq.minimize(objective, {"level": 2, "w": [0j, 0, 0]}, constraints=row, bounds=bounds)
    weights = solution.x["w"]
    assert solution.success and solution.x["level"] == 1
    assert_allclose(weights, 2j * LOOK.conj() / 3, atol=1e-9)
    pulled = jax.vjp(lambda w: LOOK @ w, weights)[1](solution.multipliers.constraints[0])[0]
    assert_allclose(jax.grad(lambda w: jnp.vdot(w, w).real)(weights) + pulled, 0, atol=1e-8)


def test_a_batch_of_complex_starts():
    objective = fq.SumSquares(lambda z: z**2 + 4)
    solutions = fq.minimize_batch(objective, np.array([1 + 1j, 1 - 1j]))
    assert_allclose(solutions.x, [2j, -2j], atol=1e-8)
