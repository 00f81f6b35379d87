"""Random programs from JAX's operations, with odd parameters, dtypes, indices and sizes.

Each maker draws an operation (v, k) -> array, for a vector v and a small integer k. The sizes lie
on both sides of the thresholds in the generator and in lockstep.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO

N = 24
FLOATS = "float64", "float64", "float32", "float16", "bfloat16"
DTYPES = *FLOATS, "int32", "int64", "int8", "bool"
INDICES = "int32", "int32", "int64", "int8", "uint8", "uint32"
MODES = None, "clip", "drop", "fill", "promise_in_bounds"


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def shaped(v, shape, dtype="float64"):
    array = jnp.resize(v, math.prod(shape)).reshape(shape)
    return array > 0 if dtype == "bool" else array.astype(dtype)


def places(rng, size, count):
    """A function of k, for indices that may be negative, repeated or out of range."""
    dtype, moves = np.dtype(pick(rng, INDICES)), rng.random() < 0.5
    dtype = np.dtype("uint8") if dtype == "int8" and size > 127 else dtype  # or JAX refuses it
    drawn = rng.integers(-size - 2, size + 3, count)
    drawn = drawn.clip(max(np.iinfo(dtype).min, -120), 120).astype(dtype)
    return lambda k: drawn + k.astype(dtype) if moves else jnp.asarray(drawn)


def elementwise(rng):
    function = pick(rng, [
        jnp.sin, jnp.square, jnp.abs, jnp.floor, jax.nn.relu, jax.nn.softplus, lax.stop_gradient,
        lambda v: v * v[::-1], lambda v: jnp.where(v > 0, v, -0.0), lambda v: 2 * v - 1,
        lambda v: jnp.where(np.arange(v.size) % 3 == 0, v, jnp.roll(v, 2)),
        lax.optimization_barrier,
    ])  # fmt: skip
    return lambda v, k: function(v)


def movement(rng):
    order, step = rng.permutation(3), int(rng.integers(1, 3))
    padding = [tuple(map(int, rng.integers([-1, 0, 0], [2, 2, 2]))) for _ in order]
    return lambda v, k: lax.pad(shaped(v, (2, 3, 4)).transpose(order), v[0], padding)[:, ::step]


def reduction(rng):
    shape, dtype = pick(rng, [(3, 8), (3, 33), (63, 65), (64, 64), (2, 2100)]), pick(rng, DTYPES)
    function, axis = pick(rng, [jnp.sum, jnp.max, jnp.min, jnp.any]), pick(rng, [None, 0, 1])
    top = pick(rng, [0, 2])  # so that every entry may be false
    return lambda v, k: function(shaped(jnp.minimum(v, top), shape, dtype), axis)


def product(rng):
    b, rows, inner, columns = pick(rng, [
        (1, 1, 4100, 1), (1, 1, 9, 7), (1, 3, 4, 5), (1, 9, 8, 9), (1, 12, 9, 6), (3, 2, 5, 2),
        (1, 1, 513, 512), (2, 1, 6, 1), (1, 1, 40, 12), (1, 13, 40, 1),
    ])  # fmt: skip
    left, form = pick(rng, DTYPES), pick(rng, ["bij,bjk->bik", "bij,bjk->kbi"])
    right = pick(rng, [left, "float32", "float64"])
    return lambda v, k: jnp.einsum(
        form, shaped(v, (b, rows, inner), left), shaped(v[::-1], (b, inner, columns), right)
    )


def running(rng):
    shape, dtype = pick(rng, [(4, 6), (500, 1), (513, 2)]), pick(rng, DTYPES[:-1])
    function, axis = pick(rng, [lax.cumsum, lax.cumsum, lax.cummax]), int(rng.integers(2))
    reverse = bool(rng.integers(2))
    return lambda v, k: function(shaped(v, shape, dtype), axis, reverse)


def gather(rng):
    size, mode, pulled = pick(rng, [6, 100, 300]), pick(rng, MODES), rng.random() < 0.5
    index, shape = places(rng, size, 5), pick(rng, [(size,), (size, 2)])

    def taken(table, k):
        return table.at[index(k)].get(mode=mode, fill_value=1 if mode in ("drop", "fill") else None)

    if pulled:
        return lambda v, k: jax.grad(lambda t: jnp.sum(taken(t, k) ** 2))(shaped(v, shape))
    return lambda v, k: taken(shaped(v, shape), k)


def scatter(rng):
    size, mode, dtype = pick(rng, [6, 100, 300]), pick(rng, MODES), pick(rng, DTYPES[:-1])
    name = pick(rng, ["add", "add", "set", "apply", "max", "subtract"])
    # Which of two writes to one place wins is not defined.
    index = places(rng, size, 1 if name in ("set", "apply") else 4)

    def scattered(v, k):
        at = shaped(v, (size, 2), dtype).at[index(k)]
        update = jnp.square if name == "apply" else shaped(v[::-1], (index(k).size, 2), dtype)
        return getattr(at, name)(update, mode=mode)

    return scattered


def window(rng):
    size, width, writes = pick(rng, [6, 100, 300]), int(rng.integers(1, 4)), rng.random() < 0.5
    start = places(rng, size, 1)

    def moved(v, k):
        table, at = shaped(v, (size,)), (start(k)[0],)
        if writes and size > np.iinfo(at[0].dtype).max:  # or plain JAX 0.10 clamps it wrongly
            at = (at[0].astype("uint16"),)
        if writes:
            return lax.dynamic_update_slice(table, -shaped(v, (width,)), at)
        return lax.dynamic_slice(table, at, (width,))

    return moved


def triangle(rng):
    names = "lower", "transpose_a", "unit_diagonal"
    options = {name: bool(rng.random() < 0.25) for name in names}
    size, ignored = pick(rng, [3, 7]), pick(rng, [0.0, np.nan])
    used = np.tri(size, dtype=bool) if options["lower"] else np.tri(size, dtype=bool).T

    def solved(v, k):
        matrix = jnp.where(used, jnp.sin(shaped(v, (size, size))) + 4 * np.eye(size), ignored)
        return lax.linalg.triangular_solve(matrix, shaped(v, (size, 2)), left_side=True, **options)

    return solved


def control(rng):
    def scanned(v, k):
        return lax.scan(lambda c, u: (c / 2 + u, c), v[0], v, reverse=bool(reverse))[1]

    def counted(v, k):
        return lax.fori_loop(0, 3, lambda i, y: y.at[i + 1].add(y[i]), shaped(v, (N,)))

    def chosen(v, k):
        return lax.switch(k, [jnp.negative, jnp.flip, jnp.square], v)

    def ordered(v, k):
        return jnp.sort(shaped(v, (6, 4)), axis=reverse)

    reverse = int(rng.integers(2))
    return pick(rng, [scanned, counted, chosen, ordered])


def randomness(rng):
    kind, seed, folds = pick(rng, ["threefry2x32", "rbg"]), int(rng.integers(99)), rng.integers(2)

    def shuffled(v, k):
        key = jax.random.key(seed, impl=kind)
        key = jax.random.fold_in(key, k) if folds else key
        return v[jax.random.permutation(key, v.size)] * jax.random.bernoulli(key, shape=v.shape)

    return shuffled


def sparse_matrix(rng):
    where = rng.integers(-N - 2, N + 2, (12, pick(rng, [1, 2, 2]))).astype(np.int32)
    matrix = BCOO((rng.integers(1, 4, 12).astype(float), where), shape=(N,) * where.shape[1])
    return lambda v, k: matrix @ shaped(v, (N,))


def rule(rng):
    """Its derivative has entries that its values lack, as a straight-through estimator's has."""
    shift = int(rng.integers(3))
    rounded = jax.custom_jvp(lambda v: jnp.round(v).astype(int).astype(v.dtype))
    rounded.defjvps(lambda t, _, v: jnp.roll(t, shift))
    return lambda v, k: rounded(v) ** 2


MAKERS = (
    elementwise, movement, reduction, product, running, gather, scatter, window, triangle, control,
    randomness, sparse_matrix, rule,
)  # fmt: skip


def draw(seed):
    """A function from x (N,) and k to a vector, and the names of its operations."""
    rng = np.random.default_rng(seed)
    makers = [MAKERS[seed % len(MAKERS)], *(pick(rng, MAKERS) for _ in range(rng.integers(3)))]
    operations = [maker(rng) for maker in makers]

    def program(x, k):
        results = []
        for operation in operations:
            results.append(jnp.ravel(operation(x, k)).astype(x.dtype))
            # Halves add up exactly, so that no later step can turn a rounding error into a jump.
            x = shaped(results[-1], (N,))
            x = jnp.clip(x + lax.stop_gradient(jnp.round(2 * x + 0.013) / 2 - x), -3, 3)
        return jnp.concatenate(results)

    return program, [maker.__name__ for maker in makers]
