"""Functions that JAX can differentiate in one way only, and derivatives that are right or NaN."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax.functions.code import FORWARD, REVERSE
from fsqpjax.runtime.options import prepare
from tests.helpers.planted import draws
from tests.helpers.planted.families import FAMILIES


def forward_only(x):
    """The identity, through a loop whose length is not known."""
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + x / 2), (0, 0 * x))[1]


def on_host(x):
    return jax.pure_callback(np.array, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def reversed_by(forward):
    """The identity, with a rule for reverse mode and no second derivative."""
    function = jax.custom_vjp(forward)
    function.defvjp(lambda x: (function(x), None), lambda _, bar: (forward(bar),))
    return function


reverse_only = reversed_by(forward_only)


def flow(x):
    return odeint(lambda y, t: x, 0 * x, jnp.arange(2.0))[1]


@pytest.mark.parametrize(
    ("identity", "modes"),
    [
        (lambda x: x, (FORWARD, REVERSE)),
        (forward_only, (FORWARD, FORWARD)),
        (flow, (REVERSE, REVERSE)),
        (reverse_only, None),
        (reversed_by(on_host), None),
    ],
)
def test_the_best_order_is_found(identity, modes):
    problem = prepare(lambda x: jnp.sum(identity(x) ** 2), np.ones(2))[1].problem
    assert problem.objectives[0].second_order == modes


def test_a_function_with_no_derivative_is_named():
    with pytest.raises(TypeError, match=r"constraints\[0\] cannot be differentiated"):
        fq.minimize(jnp.sum, np.ones(2), constraints=fq.Inequality(on_host))


@pytest.mark.parametrize(
    ("name", "dtype", "least"), [("valley", "float32", 0.8), ("valley", "float64", 0.95)]
)
def test_differences_of_gradients_give_no_false_success(name, dtype, least):
    stated = FAMILIES[name]
    family = replace(stated, objective=lambda z, p: stated.objective(reverse_only(z), p))
    batch = draws.draws(stated, 100, dtype, seed=5)
    solutions = jax.vmap(functools.partial(draws.solve, family, fq.FSQP()))(batch)
    solved, false = draws.verdicts(stated, batch, solutions.x, solutions.success)
    assert not false.any() and solved.mean() >= least


def nearest(p, identity, over, watch=lambda x: None):
    """To 2(cos p, sin p), inside the lines that touch the unit circle."""

    def gap(x):
        watch(x)
        return jnp.sum((identity(x) - 2 * jnp.stack([jnp.cos(p), jnp.sin(p)])) ** 2)

    def line(x, t):
        return identity(x[0] * jnp.cos(t) + x[1] * jnp.sin(t)) - 1

    return fq.minimize(gap, jnp.zeros(2, p.dtype), constraints=fq.Inequality(line, over=over))


def turned(p):
    return np.stack([-np.sin(p), np.cos(p)], axis=-1)


def test_reverse_only_functions_on_an_interval_have_a_derivative_from_feasible_points():
    seen, p = [], np.float64(0.3)

    def watch(x):
        jax.debug.callback(lambda x: seen.append(np.hypot(*x)), x)

    over = fq.Interval(-1, 1, cells=7)
    jacobian = jax.jacfwd(lambda p: nearest(p, reverse_only, over, watch).x)(p)
    assert_allclose(jacobian, turned(p), atol=1e-6)
    assert max(seen) <= 1 + 1e-12


def test_functions_on_the_host_that_cannot_be_batched_get_a_working_set():
    solution = nearest(np.float64(0.3), reversed_by(on_host), np.linspace(-1, 1, 81))
    assert solution.success and solution.stats.working_set < 81
    assert_allclose(solution.x, [np.cos(0.3), np.sin(0.3)], atol=1e-6)


def test_a_forward_only_function_has_a_gradient_through_the_solve():
    def solved(c):
        return fq.minimize(lambda x: jnp.cosh(forward_only(c * x) - 1), 0.0).x

    assert jax.grad(solved)(2.0) == pytest.approx(-0.25)


@pytest.mark.slow
def test_a_peak_near_the_edge_of_a_cell_in_float32():
    p = np.linspace(-0.9, 0.9, 400, dtype=np.float32)
    slopes = jax.vmap(jax.jacfwd(lambda p: nearest(p, lambda x: x, fq.Interval(-1, 1)).x))(p)
    assert_allclose(slopes, turned(p), atol=3e-3)


def test_differentiating_failed_solves_never_evaluates_the_objective():
    seen = []

    def solved(level):
        def objective(x):
            jax.debug.callback(lambda x, level: seen.append(x**2 + level), x, level)
            return level * x

        return fq.minimize(objective, 1.0, constraints=fq.Inequality(lambda x: x**2 + level)).fun

    slopes = jax.jit(jax.vmap(jax.grad(solved)))
    assert np.isnan(slopes(np.array([1.0, 2.0]))).all() and not seen
    assert_allclose(slopes(np.array([1.0, -4.0])), [np.nan, 3])
    assert max(seen) <= 0


def test_a_solution_that_is_not_isolated_has_nan_only_where_it_is_loose():
    def solved(p):
        rows = [fq.Equality(lambda x, i=i: x[3] - p[i], linear=True) for i in (1, 2)]
        solution = fq.minimize(
            lambda x: 1 + (x[:2] @ x[:2] - p[0]) ** 2 + (x[2] - p[0]) ** 2 + p[0],
            np.array([0.3, 0.7, 0, 0]), constraints=rows,
        )  # fmt: skip
        return jnp.append(solution.x, solution.fun)

    along = jax.jit(lambda change: jax.jvp(solved, (np.ones(3),), (change,))[1])
    assert_allclose(along(np.ones(3)), [np.nan, np.nan, 1, 1, 1], atol=1e-6)
    assert np.isnan(along(np.array([0, 1.0, 0]))[3])  # the two equalities would contradict
