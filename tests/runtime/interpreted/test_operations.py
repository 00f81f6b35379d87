"""Each NumPy rule, against JAX, on values that include NaN, infinities, ties and bad indices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from experiments.differential.checks import interpreted
from fsqpjax.functions.jaxprs import equations
from fsqpjax.runtime.interpreted import operations

ODD = [0.0, -0.0, 1.0, 1.0, -2.5, 3.0, np.nan, np.inf, -np.inf, 1e-3, 7.0, -1.0]
WHOLE = np.int32([-7, 7, 0, 3, -1, 2, 99, -99, 1, 4, 0, -3])


def elementwise(a, k):
    b, p, q = a[::-1], a > 0, k > 0
    return (
        a + b, a - b, a * b, a / b, -a, abs(a), jnp.square(a), a**3, a**-2, a**b, a**k, a == b,
        a != b, a < b, a <= b, a >= b, jnp.maximum(a, b), jnp.minimum(a, b), jnp.sign(a),
        jnp.isfinite(a), jnp.sqrt(a), lax.rsqrt(a), jnp.exp(a), jnp.log(a), lax.rem(a, b),
        lax.clamp(b[0], a, b[1]), jnp.copysign(b, a), p & q, p | q, p ^ q, ~p, ~k, k & 5,
        jnp.where(p, a, b), jnp.where(p[2], a, b), jnp.array(a), lax.stop_gradient(a),
        lax.div(k, k[::-1]), lax.rem(k, k[::-1]), k // 3, k % 3, a.astype(bool), k.astype(a.dtype),
        jax.grad(lambda a: jnp.sum(a * a + a))(a), lax.optimization_barrier(a),
    )  # fmt: skip


def of_scalars(a, k):
    return [elementwise(a[i::6], k[i::6]) for i in (0, 1)], a[0] / a[1], a[4] ** 2, ~(a[6] > 0)


def reductions(a, k):
    m = a.reshape(3, 4)
    return (
        m.sum(0), m.max(1), m.min(), m.argmax(1), (m > 9).argmax(0), k.sum(), k.max(), a[:0].sum(),
        (m > 0).any(0), (m > 0).all(), a[:6].argmax(),
    )  # fmt: skip


def moves(a, k):
    m, at = a.reshape(3, 4), {"allow_negative_indices": False}
    return (
        m.T, m[1, 1::2], jnp.broadcast_to(m[:, None], (3, 2, 4)), jnp.full(3, a[4]), jnp.flip(m, 1),
        jnp.concatenate([m, m], 1), jnp.stack([m, m], 1), jnp.split(m, [1], 1), jnp.unstack(m.T),
        jnp.tile(m, (2, 1)), lax.pad(m, a[5], [(1, 0, 1), (0, 2, 0)]), jnp.empty(2) * 0,
        lax.broadcasted_iota(a.dtype, (2, 3), 1),
        [lax.dynamic_slice(m, (k[i], k[i + 1]), (2, 2), **at) for i in (0, 1, 7)],
        [lax.dynamic_update_slice(m, -m[:1], (k[i], k[2]), **at) for i in (0, 6, 8)],
        [jnp.take(m, k.reshape(2, 6), axis, mode="clip") for axis in (0, 1)],
        [m.at[k].add(a[2], mode=mode) for mode in ("clip", "drop")],
        m.at[:, k].add(jnp.ones((3, 12), a.dtype), mode="drop"),
    )  # fmt: skip


def products(a, k):
    m, w = a.reshape(3, 4), k.astype(a.dtype).reshape(3, 4)
    return (
        m @ w[0], w[:, 0] @ m, m @ w.T, a[6:7] @ a[:1], a[:0] @ a[:0], (k > 0) @ w.ravel(),
        jnp.einsum("ij,ik->jk", w, w), jnp.einsum("bi,bi->b", m, w), jnp.tensordot(w, w, 2),
    )  # fmt: skip


def control(a, k):
    first = lax.scan(lambda c, v: (c + v, c), k[0], k, reverse=True)
    doubled = lax.while_loop(lambda v: v < 100, lambda v: 2 * v, a[5])
    solved = lax.custom_linear_solve(lambda v: a[5] * v, a, lambda _, v: v / a[5])
    return first, doubled, solved, lax.switch(k[1], [jnp.negative, jnp.flip, jnp.abs], a)


PROGRAMS = elementwise, of_scalars, reductions, moves, products, control


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("program", PROGRAMS)
def test_numpy_gives_the_values_and_types_that_jax_does(program, dtype):
    inputs = np.array(ODD, dtype), WHOLE
    plain = jax.tree.leaves(jax.jit(program)(*inputs))
    for i, (ours, theirs) in enumerate(zip(interpreted(program, *inputs), plain, strict=True)):
        assert_allclose(ours, theirs, 8 * np.finfo(dtype).eps, strict=True, err_msg=f"result {i}")


def test_those_programs_use_every_rule():
    traced = (jax.make_jaxpr(program)(np.array(ODD), WHOLE).jaxpr for program in PROGRAMS)
    used = {
        e.primitive.name for jaxpr in traced for e in equations(jaxpr) if operations.operation(e)
    }
    known = {*operations.ANY_DTYPE, *operations.REDUCTIONS, *operations.RULES}
    assert known - used <= {"empty2"}  # JAX makes it only in derivatives


def test_an_operation_with_no_rule_goes_to_jax():
    def program(a):
        key = jax.random.fold_in(jax.random.key(1), 2)
        return jnp.sort(a), a.astype(jnp.int32), a.astype(jnp.float16) + 1, jax.random.bits(key)

    inputs = np.array(ODD)
    for ours, theirs in zip(interpreted(program, inputs), jax.jit(program)(inputs), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
