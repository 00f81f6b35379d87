"""Generated code against plain JAX and closed forms, between guard pages."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import expm, lu_factor, lu_solve, solve_triangular
from jax.scipy.spatial.transform import Rotation
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal

from fsqpjax.codegen import writer
from fsqpjax.codegen.cpu import CPU
from fsqpjax.codegen.graph import Unsupported
from fsqpjax.functions.unit_vectors import on_unit_vectors
from tests.helpers.differential import generated
from tests.helpers.differential.guarded import run
from tests.helpers.differential.sweep import differences

RNG = np.random.default_rng(0)


def ours(program, *inputs):
    closed = jax.make_jaxpr(program)(*inputs)
    return run(writer.written(closed, CPU), closed, inputs)


@pytest.mark.parametrize("seed", range(45))
def test_some_random_programs(seed):
    generated.check(seed)


@pytest.mark.slow
def test_more_random_programs():
    assert differences(generated.case, range(45, 300)) == 0


def test_a_blend_does_not_read_past_the_last_entry():
    generated.check(379)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["exp", "log", "log1p", "tanh"])
def test_elementary_functions_are_within_a_few_units_in_the_last_place(name, dtype):
    top = 0.98 * np.log(np.finfo(dtype).max)
    wide, near = RNG.uniform(-top, top, 5001), RNG.uniform(-1, 1, 5001)
    slight = near * 10 ** RNG.uniform(-20, 0, near.size)
    x = np.concatenate([np.exp(wide) if "log" in name else wide, near, slight, 1 + slight])
    x = (np.abs(x) if name == "log" else x).astype(dtype)
    true = getattr(np, name)(x.astype(np.longdouble))
    errors = np.abs(ours(getattr(jnp, name), x)[0] - true) / np.spacing(np.abs(true).astype(dtype))
    assert errors.max() <= (4 if name == "tanh" else 2)


def test_a_long_sum_keeps_its_accuracy():
    tenths = np.full(1_000_003, 0.1, np.float32)
    assert_allclose(ours(lambda x: (x.sum(), x @ x), tenths), [100_000.3, 10_000.03], rtol=1e-5)


def test_zero_times_infinity_is_nan_but_for_a_unit_vector():
    x = np.array([np.inf, 1.0])
    assert np.isnan(ours(lambda x: x @ np.array([0.0, 1.0]), x)[0])
    (jacobian,) = ours(lambda x: on_unit_vectors(lambda v: v * x, 2, x.dtype), x)
    assert_array_equal(jacobian, np.diag(x))


@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (2, 11, 11), (51, 51)])
def test_factorisations_agree_with_lapack(shape):
    a, b = RNG.normal(size=shape), RNG.normal(size=(*shape[:-1], 3))
    definite = a @ a.mT + np.eye(shape[-1])

    def program(a, definite, b):
        factor = jnp.linalg.cholesky(definite)
        solves = [
            lax.linalg.triangular_solve(
                definite, b if left else b.mT, left_side=left, lower=lower, transpose_a=turned
            )
            for left, lower, turned in itertools.product([False, True], repeat=3)
        ]
        solves += [solve_triangular(definite.mT, b, lower=True), jnp.linalg.cholesky(definite.mT)]
        solves += [solve_triangular(definite / 99, definite.mT, unit_diagonal=True)]
        solves += [lu_solve(lu_factor(a), b)]
        slopes = jax.grad(lambda a: jnp.linalg.solve(a, b).sum())(a)
        singular = lax.linalg.lu(jnp.ones_like(a).at[..., 0].set(0))
        return factor, jnp.linalg.cholesky(-definite), *solves, slopes, *singular, *lax.linalg.lu(b)

    for found, true in zip(
        ours(program, a, definite, b), jax.jit(program)(a, definite, b), strict=True
    ):
        assert_allclose(found, true, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_large_products_go_to_blas_in_any_layout(dtype):
    a, b = (RNG.integers(-3, 4, shape).astype(dtype) for shape in [(3, 35, 41), (41, 37)])

    def program(a, b):
        tall, turned = a[0], jnp.flip(b.T)
        return (
            tall @ b, b.T @ tall.T, tall @ turned.T, tall.T @ (2 * tall), a @ b,
            jnp.einsum("ijk,ijl->lk", a, a[..., 1:]), jnp.einsum("ijk,kl->lji", a + 1, b),
        )  # fmt: skip

    assert writer.written(jax.make_jaxpr(program)(a, b), CPU).body.count("gemm(") == 7
    for found, true in zip(ours(program, a, b), program(a, b), strict=True):
        assert_array_equal(found, true)


@pytest.mark.parametrize("shape", [(70, 9), (9, 70), (70, 70)])
def test_the_triangle_of_a_qr_factorisation(shape):
    a = RNG.normal(size=shape)
    found = ours(lambda a: (jnp.linalg.qr(a, mode="r"), jnp.linalg.qr(a.T, mode="r")), a)
    assert_allclose(found[0], np.linalg.qr(a, "r"), atol=1e-11)
    assert_allclose(found[1], np.linalg.qr(a.T, "r"), atol=1e-11)


def matrix(x):
    return jnp.outer(x, x) + jnp.eye(3)


EVERYDAY = {
    "a table": lambda x: jnp.interp(5 * x, np.arange(9.0), np.arange(9.0) ** 2),
    "a polynomial": lambda x: jnp.polyval(x, x) + jnp.sinc(x),
    "statistics": lambda x: norm.logcdf(x) + jnp.median(x) * jnp.std(x) + logsumexp(x),
    "matrices": lambda x: jnp.linalg.inv(matrix(x)) * jnp.linalg.slogdet(matrix(x))[1],
    "an exponential": lambda x: expm(matrix(x)),
    "a rotation": lambda x: Rotation.from_rotvec(x).as_matrix() @ jnp.cross(x, x[::-1]),
    "assignments": lambda x: jnp.empty(3).at[:].set(jax.device_put(x)).at[1].add(x[0]) ** 3,
    "a network": lambda x: jax.nn.softmax(jax.checkpoint(jax.nn.gelu)(x)) + jax.nn.softplus(x),
}


@pytest.mark.parametrize("name", EVERYDAY)
def test_everyday_functions_and_their_hessians(name):
    def program(x):
        return EVERYDAY[name](x), jax.hessian(lambda x: jnp.sum(EVERYDAY[name](x) ** 2))(x)

    x = np.array([0.23, -0.5, 0.9])
    for found, true in zip(ours(program, x), jax.jit(program)(x), strict=True):
        assert_allclose(found, true, rtol=1e-10, atol=1e-12)


def test_a_branch_for_another_platform_is_not_written():
    def program(x):
        return lax.platform_dependent(x, cpu=jnp.negative, default=lax.erf_inv)

    assert ours(program, 2.0) == [-2]


def test_a_loop_updates_its_array_in_place():
    def program(x):
        return lax.fori_loop(0, 999, lambda i, x: x.at[i + 1].add(x[i]), x)

    assert_array_equal(ours(program, np.ones(1000))[0], np.arange(1, 1001))
    assert writer.written(jax.make_jaxpr(program)(np.ones(1000)), CPU).scratch < 9000


@pytest.mark.parametrize(
    "program, reason",
    [
        (lax.erf_inv, "erf_inv has no rule"),
        (lambda x: x.astype("float16"), "has no rule for float16"),
        (lambda x: jax.random.uniform(jax.random.key(0), x.shape), "random_seed has no rule"),
        (lambda x: jax.debug.print("{}", x), "has an effect"),
    ],
)
def test_what_has_no_rule_is_named(program, reason):
    with pytest.raises(Unsupported, match=reason):
        ours(program, np.ones(2))


def test_a_program_too_long_for_a_threads_stack_is_made_compact_or_refused(monkeypatch):
    a = np.arange(900.0).reshape(30, 30)
    length = writer.written(jax.make_jaxpr(jnp.dot)(a, a[0]), CPU).body.count("\n")
    monkeypatch.setattr(writer, "MOST_INSTRUCTIONS", length - 1)
    assert np.array_equal(ours(jnp.dot, a, a[0])[0], a @ a[0])
    monkeypatch.setattr(writer, "MOST_INSTRUCTIONS", 10)
    with pytest.raises(Unsupported, match="over 10 instructions"):
        ours(jnp.sin, np.ones(20))
