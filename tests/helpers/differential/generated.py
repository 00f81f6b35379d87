"""The code generator against plain JAX, between guard pages."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from fsqpjax.codegen import machine_code
from fsqpjax.codegen.cpu import CPU
from fsqpjax.codegen.gpu import GPU
from fsqpjax.codegen.graph import Unsupported
from fsqpjax.codegen.writer import written
from tests.helpers.differential import graphs, programs
from tests.helpers.differential.guarded import run

# With less written out, small arrays take the loops that large ones do.
TARGETS = CPU, replace(CPU, unrolled=2), CPU, GPU, replace(GPU, unrolled=4)
ODD = np.nan, np.inf, -np.inf, -0.0


def chain(seed):
    """One of the programs that the rewriters meet, with odd inputs half of the time."""
    rng = np.random.default_rng(seed)
    x, (program, names) = rng.integers(-4, 5, programs.N) / 2, programs.draw(seed)
    # Plain JAX 0.10 loses a NaN in the maximum of 4096 entries or more, which we keep.
    if rng.integers(2) and "reduction" not in names:
        x[rng.integers(programs.N, size=2)] = rng.choice(ODD, 2)
    return program, (x, np.int32(rng.integers(3)))


KINDS = graphs.arithmetic, graphs.graph, chain


def assert_same(ours, theirs, signs):
    """To rounding; and with the `signs` of zeros too."""
    for found, true in zip(ours, jax.tree.leaves(theirs), strict=True):
        true = np.asarray(true)
        assert (found.shape, found.dtype) == (true.shape, true.dtype)
        if true.dtype.kind != "f":
            assert_array_equal(found, true)
        elif signs:
            assert_allclose(found, true, 8 * np.finfo(true.dtype).eps, np.finfo(true.dtype).tiny)
            assert_array_equal(np.signbit(found[true == 0]), np.signbit(true[true == 0]))
        else:
            assert_allclose(found, true, 1e-12, 1e-12)


def check(seed):
    """Raises `AssertionError` on a difference. A program that has no kernel is drawn again."""
    kind, target = KINDS[seed % len(KINDS)], TARGETS[seed % len(TARGETS)]
    for attempt in itertools.count():
        program, inputs = kind(seed // len(KINDS) + attempt * 10**6)
        closed = jax.make_jaxpr(program)(*inputs)
        try:
            function = written(closed, target)
            break
        except Unsupported:
            assert kind is chain, "only half precision, keys and long sorts have no rule"
    ours, signs = run(function, closed, inputs, seed % 2), kind is graphs.arithmetic
    try:
        assert_same(ours, jax.jit(program)(*inputs), signs)
    except AssertionError:
        with jax.disable_jit():  # under `jit`, XLA takes x + 0 for x, and the like
            assert_same(ours, program(*map(jnp.asarray, inputs)), signs)
    if seed % 7 == 0:
        optimised = run(function, closed, inputs, compiled=machine_code.optimised)
        for first, second in zip(ours, optimised, strict=True):
            assert first[first == first].tobytes() == second[second == second].tobytes()


def case(seed):
    return KINDS[seed % len(KINDS)].__name__, lambda: check(seed)
