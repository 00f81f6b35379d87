"""Patterns read from programs hold every derivative, and no more than they need."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax.runtime.options import prepare

N = 48
RNG = np.random.default_rng(0)
X, PLACES, SMALL = RNG.uniform(1, 2, N), RNG.integers(0, N, (2, 30)), RNG.normal(size=(3, 3))
MATRIX = BCOO.fromdense(np.eye(N) + np.eye(N, k=3))


@jax.custom_vjp
def reverse_only(x):
    return x**3


reverse_only.defvjp(lambda x: (x**3, x), lambda x, bar: (3 * bar * x**2,))


def solved(x):
    return jnp.linalg.solve(SMALL + jnp.diag(x), x)


def long_scan(x):
    end, path = lax.scan(lambda s, u: (s + 1e-4 * jnp.sin(u * s), s), x[0], jnp.full(3000, x[1]))
    return end, path[::1000]


def stepped(x):
    return lax.scan(lambda s, u: (u * s[::-1], None), x[:2], x[2:6].reshape(2, 2))[0]


# Each has the most entries that a row of its Jacobian may be given.
FUNCTIONS = {
    "slices": (lambda x: jnp.diff(jnp.pad(x, 1) ** 2, 2) * jnp.roll(x, 5), 4),
    "indices": (lambda x: jnp.zeros(N).at[PLACES[0]].add(x[PLACES[1]] ** 2).at[3].set(x[0]), 4),
    "masks": (lambda x: jnp.where(np.arange(N) % 2 == 0, x**2, x[::-1]), 1),
    "polynomials": (lambda x: jnp.polyval(SMALL[0], jnp.log2(x)), 1),
    "products": (lambda x: jnp.sin(jnp.einsum("ij,kj->ki", SMALL, x.reshape(-1, 3))), 3),
    "solves": (lambda x: jax.vmap(solved)(x.reshape(-1, 3)), 3),
    "scans": (lambda x: jax.vmap(stepped)(x.reshape(-1, 6)), 3),
    "long scans": (lambda x: jnp.append(*jax.vmap(long_scan)(x.reshape(-1, 2))), 2),
    "maps": (lambda x: lax.map(lambda v: jnp.cumsum(v**2), x.reshape(-1, 4)), 4),
    "loops": (lambda x: lax.fori_loop(1, 9, lambda i, y: y.at[i].set(x[i] * x[i - 1]), x), 3),
    "choices": (lambda x: lax.cond(x[0] > 0, lambda: x**2, lambda: x[::-1]), 2),
    "moving indices": (lambda x: jax.vmap(lambda v: v[jnp.argmax(v)] * v[0])(x.reshape(-1, 4)), 4),
    "sorts": (lambda x: jnp.sort(x.reshape(-1, 4)) ** 2, 4),
    "a sparse matrix": (lambda x: (MATRIX @ x) ** 2, 2),
    "a rule": (lambda x: reverse_only(x[1:] - x[:-1]) * x[0], 3),
    "a full row and column": (lambda x: jnp.append(x[:-1] * x[-1], jnp.sum(x**3)), N),
    "no rule for it": (lambda x: jnp.fft.fft(x).real ** 2, N),
}  # fmt: skip


def dense(matrix):
    whole = np.zeros(matrix.shape)
    whole[matrix.pattern.rows, matrix.pattern.columns] = matrix.entries
    return whole


@pytest.mark.parametrize("name", FUNCTIONS)
def test_coloured_derivatives_match_dense_ones(name):
    function, most = FUNCTIONS[name]
    stated = {"constraints": fq.Equality(function), "method": fq.SQP(linear_algebra="sparse")}
    problem = prepare(jnp.sum, X, **stated)[1].problem
    weights, index_set = RNG.normal(size=problem.size), problem.first_index_set()

    @jax.jit
    def both(x):
        point = problem.evaluate(x, index_set, jnp.full(problem.size, jnp.inf))
        rows = lambda x: function(x).ravel()  # noqa: E731
        return (
            (problem.jacobian(point), problem.hessians_at(x, index_set, weights)[0]),
            (jax.jacrev(rows)(x), jax.jacrev(jax.grad(lambda x: weights[1:] @ rows(x)))(x)),
        )

    (jacobian, hessian), exact = both(X)
    assert_allclose(dense(jacobian)[1:], exact[0], atol=1e-9)
    assert_allclose(dense(hessian), exact[1], atol=1e-8)
    assert np.bincount(jacobian.pattern.rows)[1:].max() <= most


def test_zeros_in_the_data_and_indices_in_args_are_not_taken_for_structure():
    def rows(x, places):
        return np.eye(N)[:2] @ x + x[places]

    method = fq.SQP(linear_algebra="sparse")
    problem = prepare(
        lambda x, _: x[0], X, (np.arange(2),), constraints=fq.Equality(rows), method=method
    )[1].problem
    assert problem.structure.jacobian.rows.size == 3 * N
