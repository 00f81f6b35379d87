"""Each check raises `AssertionError` if its subject differs from plain JAX on a program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import fsqpjax as fq
from fsqpjax.functions.code import FORWARD, REVERSE
from fsqpjax.functions.hoisting import hoisted
from fsqpjax.model.build import build
from fsqpjax.runtime.lockstep.queue import in_lockstep
from fsqpjax.sparse.problem import statements
from tests.helpers.differential.programs import N, draw

MEMBERS = 3
X = np.random.default_rng(0).integers(-4, 5, (MEMBERS, N)) / 2
K = np.arange(MEMBERS, dtype=np.int32)


def _assert_same(ours, program, members):
    """With JAX operation by operation, which compiles least; or under `jit`, which rounds less."""

    def compare(function):
        assert_allclose(ours, [function(X[i], K[i]) for i in members], rtol=1e-12, atol=1e-12)

    try:
        compare(lambda x, k: program(jnp.asarray(x), jnp.asarray(k)))
    except AssertionError:
        compare(jax.jit(program))


@functools.lru_cache(1)
def _stated(program):
    return build(lambda x, k: x[0], X[0], (K[0],), fq.Equality(program), None)[0]


def lockstep(program):
    function = _stated(program).constraints[0].function
    closed = jax.make_jaxpr(lambda x, k: function(x, None, (k,)))(X[0], K[0])
    (together,) = jax.jit(lambda x, k: in_lockstep(closed, MEMBERS, x, k))(X, K)
    _assert_same(together, program, range(MEMBERS))


def hoisting(program):
    """The program as a term in t alone, and again where it reads x."""

    def family(x, t, k):
        return x[0] * jnp.exp(t[0]) * program(t, jnp.int32(1)) + program(x + t, k)

    stated = fq.Max(family, over=X)
    function = build(stated, X[0], (K[0],), (), None)[0].objectives[0].function
    if parted := hoisted(function, (True,) * len(function.constants)):
        ours = jax.jit(lambda x, k: parted.rest(x, X[2], (k, *parted.terms(X[2]))))(X[1], K[1])
        _assert_same([ours], lambda x, k: family(x, jnp.asarray(X[2]), k), [1])


def readings(program):
    """The patterns hold every first and second derivative, and the degree is no understatement."""
    problem = _stated(program)
    block, side = problem.constraints[0], statements(problem, problem.first_index_set())[1]
    if block.second_order != (FORWARD, REVERSE):
        return  # the sparse path does not take it
    weights = np.random.default_rng(0).uniform(1, 2, block.size)

    def values_and_gradient(x, k):
        values, pull = jax.vjp(lambda x: program(x, k), x)
        (gradient,) = pull(weights)
        return (values, gradient), gradient

    derivatives = jax.jit(jax.jacfwd(values_and_gradient, has_aux=True))
    members = (derivatives(x + 0.01, k) for x, k in zip(X, K, strict=True))
    found, gradients = jax.tree.map(lambda *each: np.array(each), *members)
    # JAX's two modes disagree about an index that breaks its promise to be in range.
    if not np.allclose(weights @ found[0], gradients, 1e-2, 1e-2):
        return
    for order, true in enumerate(map(np.nan_to_num, found), 1):
        pattern = side.nonzeros(jax.ShapeDtypeStruct((N,), X.dtype), order).toarray()
        assert not np.any((true != 0) & ~pattern), f"the pattern of order {order} lacks an entry"
        assert block.code.degree >= order or not true.any(), "the degree is too low"


CHECKS = lockstep, readings, hoisting


def case(seed):
    """Each program meets one check."""
    (program, names), check = draw(seed), CHECKS[seed % len(CHECKS)]
    return f"{check.__name__} {names}", lambda: check(program)
