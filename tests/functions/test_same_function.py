"""The solver minimises the function that it was given, as plain JAX means it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import fsqpjax as fq
from fsqpjax.codegen.cpu import CPU
from fsqpjax.codegen.graph import Unsupported
from fsqpjax.codegen.writer import written
from fsqpjax.runtime.lockstep.queue import in_lockstep
from fsqpjax.runtime.options import prepare
from fsqpjax.sparse.pattern import structure
from fsqpjax.sparse.problem import SparseProblem
from tests.helpers.differential.checks import CHECKS
from tests.helpers.differential.guarded import run
from tests.helpers.differential.programs import MAKERS, draw

N = 200
ONCE_DIFFERED = [683]  # the gradient of a slice from an 8-bit start
SPARSE = fq.SQP(linear_algebra="sparse")


def problem_of(objective, x0, *args, **options):
    return prepare(objective, x0, args, **options)[1].problem


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(2 * len(MAKERS)), *ONCE_DIFFERED])
def test_random_programs(seed):
    for check in CHECKS:
        check(draw(seed)[0])


UPPER = np.triu(np.ones((4, 4), bool))
ODD_OPERATIONS = {
    "apply": lambda w: w.at[1].apply(jnp.exp),
    "many booleans": lambda w: jnp.stack(
        [jnp.max(jnp.tile(w > 9, 1100)), jnp.min(jnp.tile(w < 9, 1100))]
    ),
    "ignored triangle": lambda w: lax.linalg.triangular_solve(
        jnp.where(UPPER, w, jnp.nan), w[:, None], left_side=True
    ),
    "narrow sums": lambda w: jnp.cumsum(jnp.tile(w / 7, 120).astype("float16")),
    "index out of range": jax.grad(lambda w: jnp.sum(w[np.array([1, 7])] ** 2)),
}


@pytest.mark.parametrize("name", ODD_OPERATIONS)
def test_the_generator_keeps_odd_operations_or_refuses_them(name):
    operation, w = ODD_OPERATIONS[name], jnp.arange(1.0, 5.0)
    closed = jax.make_jaxpr(operation)(w)
    if name in ("apply", "narrow sums"):
        pytest.raises(Unsupported, written, closed, CPU)
    else:
        assert_allclose(run(written(closed, CPU), closed, [w])[0], jax.jit(operation)(w), 1e-12)


TABLE = np.where(np.arange(N) % 2, -0.0, np.arange(N))
ODD_LOOKUPS = {
    "int8": lambda x, k: lax.dynamic_slice(
        x * TABLE, (k.astype("int8"),), (2,), allow_negative_indices=False
    ),
    "uint8": lambda x, k: jax.grad(lambda t: t[k.astype("uint8")] ** 2)(x * jnp.arange(256.0)),
    "rbg": lambda x, k: x * jax.random.normal(jax.random.key(k, impl="rbg"), (3,)),
    "negative zero": lambda x, k: 1 / (x * TABLE)[k],
}


@pytest.mark.parametrize("name", ODD_LOOKUPS)
def test_lockstep_keeps_odd_lookups(name):
    lookup, x, k = ODD_LOOKUPS[name], np.ones((4, 1)), np.array([0, 3, 100, 127])
    function = problem_of(fq.Max(lookup), x[0], k[0]).objectives[0].function
    member = jax.make_jaxpr(lambda x, k: function(x, None, (k,)))(x[0], k[0])
    (together,) = jax.jit(lambda x, k: in_lockstep(member, 4, x, k))(x, k)
    assert_array_equal(together, lax.map(lambda pair: lookup(*pair).ravel(), (x, k)))


@pytest.mark.slow
def test_a_batch_through_diffrax_runs_in_lockstep(lockstep):
    def misfit(rate, end):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        ys = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, 1.0, args=rate).ys
        return (ys[0] - end) ** 2

    ends = np.array([0.25, 0.64])
    rates = jax.jit(jax.vmap(lambda end: fq.minimize(misfit, 0.1, (end,)).x))(ends)
    assert_allclose(rates, 2 - 2 * np.sqrt(ends), rtol=1e-6)


@pytest.mark.parametrize("inner", [jnp.positive, lambda x: jnp.sort(x[:, None] @ np.ones((1, 2)))])
def test_a_mapped_value_in_a_closure_with_a_constant_start_under_shard_map(inner):
    mesh, targets = jax.make_mesh((2,), ("a",), axis_types=(AxisType.Auto,)), np.arange(4.0)

    def solve(target):
        return fq.minimize(lambda x: jnp.sum(inner(x - target) ** 2), np.zeros(2)).x[0]

    mapped = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=P("a"), out_specs=P("a"))
    assert_allclose(jax.jit(mapped)(targets), targets, atol=1e-8)


def assert_sparse_derivatives_match(rows, true=None):
    x = np.linspace(1, 2, N)
    stated = rows if isinstance(rows, fq.Linear) else fq.Equality(rows)
    problem, true = problem_of(jnp.sum, x, constraints=stated, method=SPARSE), true or rows
    weights, vector = (np.random.default_rng(0).normal(size=k) for k in (problem.size, N))

    @jax.jit
    def products(x):
        point = problem.evaluate(x, problem.first_index_set(), jnp.full(problem.size, jnp.inf))
        hessian = problem.hessians_at(x, point.index_set, weights)[0]
        ours = point.values[1:], (problem.jacobian(point) @ vector)[1:], hessian @ vector
        second = jax.jvp(jax.grad(lambda x: weights[1:] @ true(x)), (x,), (vector,))[1]
        return ours, (*jax.jvp(true, (x,), (vector,)), second)

    for ours, plain in zip(*products(x), strict=True):
        assert_allclose(ours, plain, atol=1e-10)


def test_a_pattern_drawn_from_a_key_follows_the_key():
    for key in map(jax.random.key, (0, 1)):
        assert_sparse_derivatives_match(
            lambda x, key=key: jnp.where(
                jax.random.bernoulli(key, shape=(N,)), x**2, x[jax.random.permutation(key, N)]
            )
        )


def test_a_sparse_matrix_with_odd_indices_means_what_todense_says():
    places = np.array([[0, -1], [-1, 2], [1, N], [3, 0], [1, 1]])
    matrix = BCOO((np.arange(1.0, 6.0), places), shape=(3, N))
    whole = matrix.todense()
    assert_sparse_derivatives_match(fq.Linear(matrix, upper=0.0), lambda x: whole @ x)
    assert_sparse_derivatives_match(lambda x: (matrix @ x) ** 2, lambda x: (whole @ x) ** 2)
    vector = BCOO.fromdense(np.eye(N)[3])
    assert_sparse_derivatives_match(lambda x: (vector @ x)[None] ** 2)


def test_a_rule_with_slopes_that_its_values_lack_is_in_the_pattern():
    through = jax.custom_jvp(lambda x: jnp.round(x).astype(int).astype(x.dtype))
    through.defjvps(lambda t, _, x: jnp.roll(t, 1))
    assert_sparse_derivatives_match(lambda x: through(x) ** 2)


def test_a_program_that_cannot_be_read_is_solved_densely_or_refused_with_the_reason():
    def rows(x):
        cell = jax.new_ref(jnp.zeros_like(x))
        cell[...] = x**2
        return cell[...][::-1] - 1

    stated = {"objective": jnp.sum, "x0": np.ones(N), "constraints": fq.Equality(rows)}
    assert not isinstance(problem_of(**stated), SparseProblem)
    with pytest.raises(ValueError, match="cannot be used"):
        problem_of(**stated, method=SPARSE)


def test_a_pattern_that_lacks_an_entry_leads_to_no_success(monkeypatch):
    true = structure.Statements.nonzeros

    def lacking(self, x, order):
        pattern = true(self, x, order).tolil()
        pattern[0, 2] &= order == 2 or self.size == 1
        return pattern.tocsr()

    monkeypatch.setattr(structure.Statements, "nonzeros", lacking)
    rows = fq.Inequality(lambda x: x[:2] + x[2] / 1000 - 1.25)
    solution = fq.minimize(
        lambda x: jnp.sum((x - np.array([2, 0, 0])) ** 2),
        np.zeros(3),
        constraints=rows,
        method=SPARSE,
    )
    assert not solution.success and "pattern" in solution.message


def test_a_rule_that_once_raised_is_read_again():
    def keyed(slope):
        square = jax.custom_vjp(lambda x: x * x)
        square.defvjp(lambda x: (x * x, x), lambda x, bar: (slope() * x * bar,))
        return jax.tree.structure(problem_of(lambda x: square(x[0] - 0.125), np.ones(1)))

    keyed(lambda: 1 / 0)
    assert keyed(lambda: 3.0) != keyed(lambda: 2.0) == keyed(lambda: 2.0)


def test_each_closure_fills_its_own_list():
    def watched():
        seen = []

        def objective(x):
            jax.debug.callback(lambda x: seen.append(x), x)
            return x @ x

        return seen, problem_of(objective, np.ones(2)).objectives[0].function

    (first, _), (second, function) = watched(), watched()
    jax.block_until_ready(function(np.ones(2), None, ()))
    jax.effects_barrier()
    assert (len(first), len(second)) == (0, 1)


def test_an_interval_that_is_declared_affine_holds_at_every_iterate():
    below = fq.Inequality(
        lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1,
        over=fq.Interval(0, 3, cells=2),
        linear=True,
    )
    solution = fq.minimize(
        lambda x: jnp.sum((x - np.array([3, 4])) ** 2), [0.5, 0], constraints=below,
        method=fq.SQP(), history=True, max_iter=30,
    )  # fmt: skip
    assert solution.success and np.nanmax(solution.history.violation) == 0
    assert_allclose(solution.x, [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize("kind", [fq.FSQP, fq.SQP])
def test_without_second_derivatives_none_is_even_traced(kind):
    traced = []
    slope = jax.custom_jvp(jnp.sinh)
    slope.defjvps(lambda t, _, x: traced.append(x) or -t)
    cosh = jax.custom_jvp(jnp.cosh)
    cosh.defjvps(lambda t, _, x: slope(x) * t)

    def solve(centre):
        disc = fq.Inequality(lambda x: x @ x - 1)
        method = kind(second_derivatives=False)
        solution = fq.minimize(
            lambda x: cosh(x - centre).sum(), [0, 0], constraints=disc, method=method
        )
        return solution.x[0], solution.success

    (x, success), slope_of_x = jax.value_and_grad(solve, has_aux=True)(0.25)
    assert success and not traced
    assert_allclose([x, slope_of_x], [0.25, 1], rtol=1e-6)
    with pytest.raises(ValueError, match="second derivatives"):
        kind(hessian="exact", second_derivatives=False)
