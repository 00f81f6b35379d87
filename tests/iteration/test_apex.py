"""Cones stated by their squares, and started where the row has no slope."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fsqpjax as fq

CONE = fq.Inequality(lambda x: x[:2] @ x[:2] - x[2] ** 2)
FORMS = {
    "bound": {"constraints": CONE, "bounds": ([None, None, 0, None], None)},
    "row": {"constraints": [CONE, fq.Inequality(lambda x: -x[2])]},
}
CASES = np.array(list(itertools.product([-3, 1, 2], [-2, 0, 3], [1, 2, 4], [0, 2])), float)


def shrinking(method, form, dtype, x0):
    """Of min |r - a|²/2 + w·t + (y - c)² in the cone: which are right, and their solutions."""

    def solve(case):
        def objective(x):
            return jnp.sum((x[:2] - case[:2]) ** 2) / 2 + case[2] * x[2] + (x[3] - case[3]) ** 2

        return fq.minimize(objective, jnp.array(x0, dtype), method=method, **FORMS[form])

    found = jax.jit(jax.vmap(solve))(CASES.astype(dtype))
    length = np.linalg.norm(CASES[:, :2], axis=1)
    best = (length**2 - np.maximum(length - CASES[:, 2], 0) ** 2) / 2
    return np.abs(found.fun - best) < 1e-3, found


def test_the_feasible_method_takes_no_step_that_underflow_allows():
    right, found = shrinking(fq.FSQP(), "bound", "float32", [0, 0, 0, 1])
    assert np.all(right | ~found.success) and np.all(found.feasible) and not right.all()
    message = jax.tree.map(lambda leaf: leaf[np.argmin(right)], found).message
    assert "constraints[0] is zero where it binds" in message


@pytest.mark.parametrize(("form", "dtype"), [("bound", "float64"), ("row", "float32")])
def test_the_general_method_steps_aside_from_the_apex(form, dtype):
    right, found = shrinking(fq.SQP(), form, dtype, [0, 0, 0, 0])
    assert right.all() and np.mean(found.success) > 0.9 and np.median(found.iterations) < 22


def test_a_point_that_was_dragged_to_the_apex_is_no_success():
    right, found = shrinking(fq.SQP(), "bound", "float32", [1, 1, 0, 1])
    assert np.all(right | ~found.success) and np.mean(found.success) > 0.9


def test_a_rotated_cone_keeps_its_slopes():
    """On z = 0, it is y that loses its slope. The least cost is that of y = 3z = |r|·√3."""
    solve = functools.partial(
        fq.minimize, lambda x: (x[0] - 4) ** 2 / 2 + x[1] + 3 * x[2], method=fq.SQP(),
        constraints=fq.Inequality(lambda x: x[0] ** 2 - x[1] * x[2]), bounds=([None, 0, 0], None),
    )  # fmt: skip
    solution = solve(np.array([0.0, 1, 1]))
    assert solution.success and solution.x[0] == pytest.approx(4 - 12**0.5)
