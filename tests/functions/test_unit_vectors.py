"""The shortcut for products with a diagonal matrix, against plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax.functions.jaxprs import equations
from fsqpjax.functions.unit_vectors import MANY, on_unit_vectors

N = MANY + 1
A, B = np.random.default_rng(0).normal(size=(2, N, N)) / N**0.5
X, TALL = np.cos(np.arange(N)), np.vstack([A, B])
# Each with the full products that are left in its Jacobian, in forward and in reverse mode.
FUNCTIONS = {
    "on the left": (lambda x: jnp.tanh(A @ x) / (2 + X), 0, 0),
    "on the right": (lambda x: jnp.exp(x * X - x) @ B, 0, 0),
    "oblong": (lambda x: jnp.sin(TALL @ -x), 0, 0),
    "in a call": (lambda x: jax.jit(lambda y: A @ y)(jax.jit(jnp.sin)(x)) * (B @ x), 0, 0),
    "two layers": (lambda x: B @ jnp.tanh(A @ x), 1, 1),
    "reordered": (lambda x: (A @ x[::-1])[::-1] + jnp.roll(B @ jnp.roll(x, 1), 1), 2, 2),
    "mixed with a sum": (lambda x: jax.nn.softmax(A @ (x - x.mean())), 1, 1),
    "in a loop": (lambda x: jax.lax.fori_loop(0, 2, lambda _, y: A @ y, x), 1, 1),
    "complex": (lambda x: jnp.abs((A + 1j * B) @ x), 1, 1),
}


def full_products(program):
    dots = (e for e in equations(program.jaxpr) if e.primitive.name == "dot_general")
    return sum(e.outvars[0].aval.ndim == 2 for e in dots)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_are_those_of_plain_jax_with_fewer_products(name):
    function, *left = FUNCTIONS[name]

    def pushed(function, x):
        return on_unit_vectors(lambda v: jax.jvp(function, (x,), (v,))[1], N, x.dtype).T

    def pulled(function, x):
        values, pull_back = jax.vjp(function, x)
        return on_unit_vectors(lambda v: pull_back(v)[0], values.size, x.dtype)

    def total(x):
        return jnp.sum(function(x) ** 3)

    x, true = jnp.asarray(X), jax.jit(jax.jacobian(function))(X)
    for mode, count in zip((pushed, pulled), left, strict=True):
        traced = jax.jit(mode, static_argnums=0).trace(function, x)
        assert_allclose(traced.lower().compile()(x), true, atol=1e-12)
        assert full_products(traced.jaxpr) == count
    ours = jax.jit(lambda x: pushed(jax.grad(total), x))(x)
    assert_allclose(ours, jax.jit(jax.hessian(total))(x), atol=1e-10)


def test_an_infinite_slope_stays_in_its_own_row():
    pull_back = jax.vjp(
        lambda x: jnp.sqrt(np.abs(A) @ x - np.abs(A[0, 0]) * np.eye(N)[0]), np.eye(N)[0]
    )[1]
    slopes = on_unit_vectors(lambda v: pull_back(v)[0], N, float)
    assert np.isinf(slopes[0]).all() and np.isfinite(slopes[1:]).all()


def test_the_derivative_of_a_solution_by_such_a_matrix():
    def nearest(matrix):
        rows = fq.Equality(lambda x: jnp.sinh(matrix @ x) - jnp.sinh(X))
        return fq.minimize(lambda x: x @ x, np.zeros(N + 3), constraints=rows).x[0]

    matrix = np.eye(N, N + 3) + TALL[: N + 3].T / 3
    exact = jax.grad(lambda m: (m.T @ jnp.linalg.solve(m @ m.T, X))[0])(matrix)
    assert_allclose(jax.grad(nearest)(matrix), exact, atol=1e-8)
