"""Each check raises `AssertionError` if its subject differs from plain JAX on a program."""

import functools

import jax
import numpy as np
from jax import lax
from numpy.testing import assert_allclose

import fsqpjax as fq
from experiments.differential.programs import N
from fsqpjax.functions.code import FORWARD, REVERSE
from fsqpjax.model.build import build
from fsqpjax.runtime.fusion.loops import fused
from fsqpjax.runtime.interpreted.run import Workload
from fsqpjax.runtime.lockstep.queue import in_lockstep
from fsqpjax.runtime.tiers import Tiers
from fsqpjax.sparse.problem import statements

MEMBERS = 3
X = np.random.default_rng(0).integers(-4, 5, (MEMBERS, N)) / 2
K = np.arange(MEMBERS, dtype=np.int32)


def _assert_same(ours, plain):
    assert_allclose(ours, plain, rtol=1e-12, atol=1e-12)


@functools.lru_cache(1)
def _plain(program):
    return np.array(jax.jit(lambda x, k: lax.map(lambda member: program(*member), (x, k)))(X, K))


@functools.lru_cache(1)
def _stated(program):
    return build(lambda x, k: x[0], X[0], (K[0],), fq.Equality(program), None)[0]


def fusion(program):
    closed = jax.make_jaxpr(program)(X[1], K[1])
    _assert_same(jax.jit(fused(closed))(X[1], K[1])[0], _plain(program)[1])


def interpreted(program, *inputs):
    """The leaves of its result, with NumPy for every operation that has a rule."""
    return Tiers(program).interpreted(jax.make_jaxpr(program)(*inputs), list(inputs), Workload())


def interpreter(program):
    _assert_same(interpreted(program, X[1], K[1])[0], _plain(program)[1])


def lockstep(program):
    function = _stated(program).constraints[0].function
    closed = jax.make_jaxpr(lambda x, k: function(x, None, (k,)))(X[0], K[0])
    (together,) = jax.jit(lambda x, k: in_lockstep(closed, MEMBERS, x, k))(X, K)
    _assert_same(together, _plain(program))


def readings(program):
    """The patterns hold every first and second derivative, and the degree is no understatement."""
    problem = _stated(program)
    block, side = problem.constraints[0], statements(problem, problem.first_index_set())[1]
    if block.second_order != (FORWARD, REVERSE):
        return  # the sparse path does not take it
    weights = np.random.default_rng(0).uniform(1, 2, block.size)

    def derivatives(x, k):
        def total(x):
            return weights @ program(x, k)

        hessian = jax.hessian(total)(x)
        jacobian, gradient = jax.jacfwd(program)(x, k), jax.grad(total)(x)
        # JAX's two modes disagree about an index that breaks its promise to be in range.
        return jax.numpy.allclose(weights @ jacobian, gradient, 1e-2, 1e-2), jacobian, hessian

    agree, *found = jax.jit(lambda: lax.map(lambda member: derivatives(*member), (X + 0.01, K)))()
    if not np.all(agree):
        return
    for order, true in enumerate(map(np.nan_to_num, found), 1):
        pattern = side.nonzeros(jax.ShapeDtypeStruct((N,), X.dtype), order).toarray()
        assert not np.any((true != 0) & ~pattern), f"the pattern of order {order} lacks an entry"
        assert block.code.degree >= order or not true.any(), "the degree is too low"


CHECKS = fusion, interpreter, lockstep, readings
