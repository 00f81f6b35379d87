"""The degree read from a program, against JAX's own higher derivatives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fsqpjax.functions.degree import degree

A = np.arange(9.0).reshape(3, 3) - 4


def rolled_out(advance):
    return lambda x: jax.lax.scan(lambda s, u: (advance(s, u),) * 2, 1.0, x)[1]


EXACT = {
    "a constant": (lambda x: jnp.sin(A), 0),
    "a matrix": (lambda x: jnp.exp(A) @ x / 3 - 1, 1),
    "differences": (lambda x: jnp.diff(jnp.cumsum(x[::-1]), prepend=0), 1),
    "fixed indices": (lambda x: x.at[1].add(2)[np.array([2, 0])], 1),
    "a fixed mask": (lambda x: jnp.where(A[0] > -3, x, 0), 1),
    "linear dynamics": (rolled_out(lambda s, u: 0.9 * s + u), 1),
    "a quadratic form": (lambda x: x @ A @ x, 2),
    "squares": (lambda x: jnp.mean(jnp.square(x) + (x - 1) ** 2), 2),
    "a polynomial's coefficients": (lambda x: jnp.polyval(x, A), 1),
    "a cubic": (lambda x: x[0] * x[1] ** 2, 3),
}
UNKNOWN = {
    "a quotient": lambda x: 1 / x,
    "a negative power": lambda x: x**-2,
    "a mask that varies": lambda x: jnp.where(x > 0, x, 0),
    "an index that varies": lambda x: x[x[0].astype(int)],
    "rounding": lambda x: x.astype(int).astype(float),
    "a kink": jnp.abs,
    "a rule of its own": jax.nn.relu,
    "an applied function": lambda x: x.at[1].apply(jnp.exp),
    "a product in place": lambda x: x.at[1].multiply(x[0]),
    "bilinear dynamics": rolled_out(lambda s, u: s * u),
}


def degree_of(function):
    return degree(jax.make_jaxpr(function)(np.ones(3)).jaxpr)


@pytest.mark.parametrize("name", EXACT)
def test_it_is_the_last_order_whose_derivative_is_not_zero(name):
    function, order = EXACT[name]
    x, way = np.random.default_rng(0).normal(size=(2, 3))

    def along(t):
        return function(x + t * way)

    for _ in range(order):
        along = jax.jacfwd(along)
    assert np.any(along(0.3)) and not np.any(jax.jacfwd(along)(0.3))
    assert degree_of(function) == order or (name == "linear dynamics" and not reads_scans())


def reads_scans():
    (scan,) = jax.make_jaxpr(rolled_out(jnp.add))(np.ones(3)).eqns
    return "num_carry" in scan.params


@pytest.mark.parametrize("name", UNKNOWN)
def test_it_backs_off_from_anything_else(name):
    assert degree_of(UNKNOWN[name]) == math.inf
