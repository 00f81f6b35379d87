"""Complex arithmetic in a kernel, against XLA's."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from fsqpjax.codegen import writer
from fsqpjax.codegen.cpu import CPU
from fsqpjax.codegen.graph import Unsupported
from tests.helpers.differential.guarded import run

RNG = np.random.default_rng(0)


def _both(program, *inputs):
    closed = jax.make_jaxpr(program)(*inputs)
    found = run(writer.written(closed, CPU), closed, inputs)
    return zip(found, jax.tree.leaves(jax.jit(program)(*inputs)), strict=True)


def _random(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_zeros_and_infinities_are_as_in_xla(dtype):
    parts = 0.0, 1.5, -0.25, np.inf, -np.inf, np.nan
    numbers = np.array([complex(*pair) for pair in itertools.product(parts, parts)], dtype)
    z, w = (np.ascontiguousarray(v) for v in np.broadcast_arrays(numbers, numbers[:, None]))

    def program(z, w):
        # XLA's releases differ on exp and abs where neither part is finite.
        u = jnp.where(jnp.isfinite(z.real) | jnp.isfinite(z.imag), z, 0)
        results = z / w, z * w, z - w, jnp.exp(u), jnp.conj(z), 1 / (1 + 1 / z)
        return [(v.real, v.imag) for v in results], abs(u), z == w, z != w, z.astype(bool)

    for found, true in _both(program, z, w):
        assert_allclose(found, true, 8 * np.finfo(dtype).eps, np.finfo(dtype).eps)


def test_a_modulus_and_a_quotient_do_not_overflow():
    z = (_random(9) * np.logspace(-30, 30, 9)).astype(np.complex64)
    for found, true in _both(lambda z, w: (abs(z), z / w), z, z * np.complex64(3 - 1j)):
        assert_allclose(found, true, rtol=1e-6)


@pytest.mark.parametrize("size", [3, 70])
def test_programs_and_their_derivatives(size):
    table, places = _random(size, size), RNG.integers(-size, size + 2, 5)

    def program(z, x):
        loop = lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] / 2j), (0, z))[1]
        return (
            table @ z, x @ table.T, jnp.vdot(z, z), jnp.polyval(z, jnp.exp(1j * x)), z**-3, z**0,
            jnp.square(z), jnp.cumsum(z), jnp.where(x > 0, z, 1j), jnp.take(z, places), loop,
            z.at[places].add(1j * x[0]).at[1].set(2), jnp.pad(z[::-1], 2, constant_values=1j),
            lax.cond(x[0] > 0, jnp.conj, jnp.negative, z), jnp.stack(jnp.split(z[:2], 2)),
            lax.dynamic_slice(z, [jnp.argmax(x)], [2]), z.astype(np.complex64), jnp.angle(z),
            jax.hessian(lambda x: jnp.abs(jnp.exp(1j * x) @ z / (x[0] + 1j)))(x),
        )  # fmt: skip

    for found, true in _both(program, _random(size), RNG.normal(size=size)):
        assert found.dtype == true.dtype
        assert_allclose(found, true, rtol=1e-11, atol=1e-12)


def test_any_other_operation_is_left_to_xla():
    with pytest.raises(Unsupported, match="sin has no rule for complex"):
        writer.written(jax.make_jaxpr(jnp.sin)(1j), CPU)
