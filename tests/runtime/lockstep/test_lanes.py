"""Programs on lanes give what each member gives alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from fsqpjax.runtime.lockstep import queue

TABLE = np.arange(12.0).reshape(4, 3)


def collatz(x, k):
    def step(carry):
        n, total = carry
        halved = lax.while_loop(lambda m: m % 2 == 0, lambda m: m // 2, n)
        return lax.cond(n % 2 == 0, lambda: halved, lambda: 3 * n + 1), total + x * n

    return lax.while_loop(lambda carry: carry[0] > 1, step, (k + 1, x))[1]


def rare_loop(x, k):
    """The inner loop would never end for a member that does not take the branch."""

    def step(carry):
        i, x = carry

        def slow():
            return lax.while_loop(lambda c: c[0] != 7, lambda c: (c[0] + 1, c[1] + x), (k, x))[1]

        return i + 1, lax.cond((k < 7) & (i == 2), slow, lambda: x / 2)

    return lax.while_loop(lambda carry: carry[0] < k % 5 + 1, step, (0, x))[1]


def indexing(x, k):
    rows = jnp.take(TABLE * x, jnp.stack([k % 4, k]), axis=0, mode="clip")
    patched = lax.dynamic_update_slice(TABLE * x, rows[:, :2], (k % 5, k % 2))
    return patched @ lax.dynamic_index_in_dim(TABLE, k % 4, keepdims=False) + x.at[k % 3].set(1)[0]


def pulled_back_indexing(x, k):
    def total(table):
        pairs = jnp.array([[0, 1], [2, 2], [3, 0]]) + k % 3
        gaps = jax.vmap(lambda pair: table[pair[0]] - table[pair[1]])(pairs)
        return jnp.sum(gaps**3) + jnp.sum(table[pairs] ** 2) * table[k % 4, k % 3]

    return jax.hessian(total)(TABLE * x)


def libraries(x, k):
    summed = lax.scan(lambda c, v: (c * v + k, c), 1.0, x, reverse=True)[1]
    noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), k), (3,))
    return jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(3), jnp.sort(summed) + noise)


@pytest.mark.parametrize("width", [6, 64])
@pytest.mark.parametrize("member", [collatz, rare_loop, indexing, pulled_back_indexing, libraries])
def test_lanes_agree_with_members_in_turn(member, width, monkeypatch):
    monkeypatch.setattr(queue, "FULL_WIDTH", width)
    monkeypatch.setattr(queue, "QUORUM", 2)
    x, k = np.random.default_rng(0).normal(size=(41, 3)), np.arange(41)
    program = jax.make_jaxpr(member)(x[0], k[0])
    (together,) = jax.jit(lambda x, k: queue.in_lockstep(program, 41, x, k))(x, k)
    assert_allclose(together, lax.map(lambda pair: member(*pair), (x, k)), rtol=1e-10)


def test_the_lanes_count_the_users_intermediate_results():
    def width(points):
        program = jax.make_jaxpr(lambda x: jnp.sum(jnp.sin(x * jnp.arange(points))))(1.0)
        return queue.width_for(program.jaxpr, 10**6)

    assert width(10**6) * 8 * 10**6 <= queue.MEMORY and width(10) > 10**5
