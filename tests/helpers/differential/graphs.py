"""Random programs for the code generator: arithmetic on every dtype, and graphs with control flow.

A graph's values are small whole numbers, so its sums are exact in any order. Its arrays are shared,
viewed and updated in branches and loops, which is where a buffer could be reused too soon.
"""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.helpers.differential.programs import INDICES, pick, shaped

INTEGERS = "int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"
FLOATS = "float32", "float64"
ON_FLOATS = [
    lax.exp, lax.exp2, lax.expm1, lax.log, lax.log1p, lax.tanh, lax.logistic, lax.sqrt, lax.rsqrt,
    lambda x: lax.cbrt(jnp.minimum(jnp.abs(x), 99) * jnp.sign(x)),  # XLA's loses digits on more
    lax.sin, lax.cos, lax.tan, lax.asin, lax.acos, lax.atan, lax.sinh, lax.cosh,
    lax.asinh, lax.acosh, lax.atanh, lax.erf, lax.erfc, lax.floor, lax.ceil, lax.round, jnp.round,
    jnp.log2, lax.is_finite, lambda x: x**-3, lambda x: 1 / (0 * x),
    lambda x: 1 / (x + np.arange(x.size) % 2),
]  # fmt: skip
ON_NUMBERS = [jnp.negative, jnp.abs, jnp.sign, jnp.square, lambda x: x**5, jnp.argmax, jnp.argmin]
PAIRS = [
    lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.eq, lax.ne, lax.lt, lax.le,
    lax.gt, lax.ge, lambda x, y: lax.clamp(y, x, y[::-1]), lambda x, y: jnp.stack([x, y]).max(0),
    lambda x, y: jnp.stack(lax.sort((x[:99], y[:99]))), lambda x, y: lax.cummin(x),
    lambda x, y: jnp.searchsorted(jnp.sort(x[:99]), y),
]  # fmt: skip
FLOAT_PAIRS = [lax.pow, lax.atan2, jnp.copysign, lambda x, y: jnp.stack([x, y], 1).sum(1)]
INTEGER_PAIRS = [
    lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lax.shift_left, lax.shift_right_logical,
    lax.shift_right_arithmetic, lambda x, y: ~x, lambda x, y: lax.population_count(x), jnp.dot,
    jnp.floor_divide,
]  # fmt: skip
SHAPES = (), (3,), (8,), (9,), (130,), (3, 3), (2, 9), (9, 3), (9, 9), (13, 17), (130, 3), (3, 2, 9)


def extremes(rng, dtype, count):
    if dtype in FLOATS:
        top = float(np.finfo(dtype).max)
        chosen = [np.nan, np.inf, -np.inf, 0.0, -0.0, top, -top, 1, -1, 0.5, 2.5, -7.25, 3e9, 1e-9]
    else:
        info = np.iinfo(dtype)
        chosen = [info.min, info.max, info.max - 1, 0, 1, 2, 7, info.bits, info.bits - 1]
        chosen += [-1, -2] * (info.min < 0)
    return np.array(chosen, dtype)[rng.integers(len(chosen), size=count)]


def arithmetic(seed):
    """Operations on the extremes of a dtype, of which either side may be a constant; and inputs."""
    rng = np.random.default_rng(seed)
    dtype, count = pick(rng, FLOATS * 3 + INTEGERS), pick(rng, [1, 7, 32, 201])
    x, y, fixed = (extremes(rng, dtype, count) for _ in range(3))
    unary = pick(rng, ON_FLOATS * (dtype in FLOATS) + ON_NUMBERS)
    binary = pick(rng, PAIRS + (FLOAT_PAIRS if dtype in FLOATS else INTEGER_PAIRS))
    other = pick(rng, (*FLOATS, *INTEGERS, "bool"))

    def program(x, y):
        # The generator sees through the barrier. XLA would trap as it folded some divisions.
        constant = lax.optimization_barrier(jnp.asarray(fixed))
        pairs = (x, y), (x, constant), (constant, y), (constant, constant[::-1])
        singles = [(unary(v), lax.convert_element_type(v, other)) for v in (x, constant)]
        return [*singles[0], *singles[1], *(binary(*pair) for pair in pairs)]

    return program, (x, y)


def graph(seed):
    """A program of arrays that read one another, and its inputs."""
    rng = np.random.default_rng(seed)
    dtype = pick(rng, [*FLOATS, "int32"])
    inputs = [rng.integers(-3, 4, pick(rng, SHAPES)).astype(dtype) for _ in range(3)]
    if dtype in FLOATS and seed % 4 == 0:
        for array in (x for x in inputs if x.size > 1):
            array.flat[rng.integers(array.size)] = pick(rng, [np.nan, np.inf, -np.inf])
    k = np.array(pick(rng, [-200, -1, 0, 1, 2, 5, 100, 2**31 - 1])).astype(pick(rng, INDICES))

    def program(k, *arrays):
        return _grown(seed, list(arrays), k, depth=2, steps=6)[-4:]

    return program, (k, *inputs)


def _grown(seed, pool, k, depth, steps):
    """The `pool` and some new arrays. A seed gives the same ones however often it is traced."""
    rng, pool = np.random.default_rng(seed), list(pool)
    for _ in range(steps):
        x = pick(rng, pool[-3:] + pool)
        step = pick(rng, STEPS + CONTROL * (depth > 0))
        if step in CONTROL:
            pool += step(rng, pool, k, depth - 1)
        else:
            pool.append(step(rng, x, partial(_found, rng, pool), k))
    return pool


def _found(rng, pool, shape):
    """An array of the pool with this shape, the very same if there is one."""
    same = [x for x in pool if x.shape == tuple(shape)]
    x = pick(rng, same[-2:] or pool)
    return x if same else shaped(x, tuple(shape), x.dtype)


def _small(x):
    return jnp.where(jnp.abs(x) > 9, jnp.sign(x), x)


def _combined(rng, x, other, k):
    y = other([pick(rng, [n, n, 1]) for n in x.shape])
    chosen = lambda x, y: jnp.where(x > y, x, -y)  # noqa: E731
    return _small(pick(rng, [jnp.add, jnp.multiply, jnp.maximum, chosen])(x, y))


def _moved(rng, x, other, k):
    if not x.ndim:
        return jnp.full(pick(rng, SHAPES), x)
    padding = [pick(rng, [(0, 0, 0), (1, 2, 0), (-1, 1, 1)]) for _ in x.shape]
    return pick(rng, [
        jnp.transpose, jnp.ravel, jnp.flip, lambda x: x[::2], lambda x: x.reshape(x.shape[::-1]),
        lambda x: lax.pad(x, x.dtype.type(1), padding),
        lambda x: jnp.stack([x, other(x.shape)], -1),
        lambda x: jnp.concatenate([other(x.shape), x], x.ndim - 1), lambda x: jnp.tile(x, 2),
        lambda x: x + lax.broadcasted_iota(x.dtype, x.shape, 0) % 3,
    ] if x.size < 400 and x.ndim < 4 else [jnp.transpose, lambda x: x[::2]])(x)  # fmt: skip


def _reduced(rng, x, other, k):
    axis = pick(rng, [None, *range(x.ndim)])
    function = pick(rng, [jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.any, jnp.all, jnp.cumsum])
    return _small(function(x, axis).astype(x.dtype))


def _multiplied(rng, x, other, k):
    if not x.ndim:
        return -x
    axis, extra = int(rng.integers(x.ndim)), pick(rng, [(), (3,), (9,)] if x.size < 400 else [()])
    first = bool(rng.integers(2))
    y = other((x.shape[axis], *extra) if first else (*extra, x.shape[axis]))
    return _small(jnp.tensordot(x, y, (axis, 0 if first else len(extra))))


def _indexed(rng, x, other, k):
    if not x.ndim:
        return x + (k % 3).astype(x.dtype)
    axis, rows = int(rng.integers(x.ndim)), jnp.stack([k, k * k, -k]).astype("int32")
    one = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
    start = k.astype("uint16") if k.dtype.itemsize == 1 else k  # or plain JAX may clamp it wrongly
    return pick(rng, [
        lambda: lax.dynamic_slice_in_dim(x, start, 1, axis),
        lambda: lax.dynamic_update_slice_in_dim(x, other(one), start, axis),
        lambda: lax.dynamic_update_slice_in_dim(x, lax.slice_in_dim(x, 0, 1, 1, axis), start, axis),
        lambda: jnp.take(x, rows, axis, mode="fill", fill_value=2),
        lambda: _small(x.at[rows].add(other((3, *x.shape[1:])))),
        lambda: x.at[len(x) // 2].set(other(x.shape[1:])),
    ])()  # fmt: skip


def _body(rng, pool, k, depth, shapes):
    """A function from a count and some arrays to arrays of these `shapes`."""
    seed = int(rng.integers(1 << 30))

    def body(i, carry):
        own = np.random.default_rng(seed)
        grown = _grown(seed, [*pool, *carry], k + jnp.asarray(i).astype(k.dtype), depth, steps=3)
        return [_found(own, grown, shape) for shape in shapes]

    return body


def _branch(rng, pool, k, depth):
    shapes = [pick(rng, pool).shape for _ in range(2)]
    bodies = [_body(rng, pool, k, depth, shapes) for _ in range(pick(rng, [2, 3]))]
    return lax.switch(k.astype("int32") % 3, [lambda body=body: body(0, []) for body in bodies])


def _loop(rng, pool, k, depth):
    first = [pick(rng, pool[-3:]) for _ in range(2)]
    body = _body(rng, pool, k, depth, [x.shape for x in first])
    return lax.fori_loop(0, k.astype("int32") % 4, body, first)


def _scan(rng, pool, k, depth):
    first, length = pick(rng, pool[-3:]), pick(rng, [1, 3, 3, 9])
    rows = _found(rng, pool, (length, pick(rng, [3, 9])))
    shape = pick(rng, [x.shape for x in pool if math.prod(x.shape) < 200] or [()])
    body = _body(rng, pool, k, 0, [first.shape, shape])
    return list(lax.scan(
        lambda now, row: body(row[0], [now, row[1]]), first, (jnp.arange(length), rows),
        reverse=bool(rng.integers(2)),
    ))  # fmt: skip


STEPS = [_combined, _combined, _moved, _reduced, _multiplied, _indexed, _indexed]
CONTROL = [_branch, _loop, _scan]
