"""The minimax problems of the thesis's Table 4.1.

dav and kiwi1 (Shor's problem) follow Lukšan and Vlček (2000), and polk1 to polk4 follow Polak,
Mayne and Higgins (1991).
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from fsqpjax.model.statements import Inequality, Linear, Max
from fsqpjax.problems.benchmark import Benchmark
from fsqpjax.problems.hock_schittkowski import hs43, hs84, hs113, hs117


def _penalised(parent: Any, moved: slice, kept: slice, weight: float) -> Benchmark:
    """`parent`, with the constraints `moved` turned into further objectives f + weight·g."""

    def rows(x: Array) -> Array:
        return jnp.concatenate([
            jnp.array(c.A, x.dtype) @ x - jnp.array(c.upper, x.dtype) if isinstance(c, Linear)
            else c.g(x)
            for c in parent.constraints
        ])  # fmt: skip

    def objectives(x: Array) -> Array:
        return parent.objective(x) + weight * jnp.pad(rows(x)[moved], (1, 0))

    return replace(
        parent, objective=Max(objectives), constraints=(Inequality(lambda x: rows(x)[kept]),)
    )


def p43m() -> Benchmark:
    return _penalised(hs43(), slice(2), slice(2, None), 15)


def p84m() -> Benchmark:
    return _penalised(hs84(), slice(4, None), slice(4), 20)


def p113m() -> Benchmark:
    return _penalised(hs113(), slice(3), slice(3, None), 10)


def p117m() -> Benchmark:
    return _penalised(hs117(), slice(2), slice(2, None), 10)


def dav() -> Benchmark:
    def f(x: Array) -> Array:
        t = 0.2 * jnp.arange(1, 21, dtype=x.dtype)
        return (x[0] + x[1] * t - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2

    return Benchmark(Max(f), [25, 5, -5, -1], 115.7064395)


def polk1() -> Benchmark:
    def f(x: Array) -> Array:
        return jnp.exp(0.001 * x[0] ** 2 + jnp.stack([x[1] - 1, x[1] + 1]) ** 2)

    return Benchmark(Max(f), [50, 0.05], math.e)


def polk2() -> Benchmark:
    def f(x: Array) -> Array:
        shared = 1e-8 * x[0] ** 2 + x[2:] @ x[2:] + 3 * x[3] ** 2
        return jnp.exp(shared + jnp.stack([x[1] + 2, x[1] - 2]) ** 2)

    return Benchmark(Max(f), [100] + [0.1] * 9, math.exp(4))


def polk3() -> Benchmark:
    """Not CUTEst's POLAK3: the weights here are those that give the thesis's value."""

    def f(x: Array) -> Array:
        i, j = jnp.arange(10, dtype=x.dtype)[:, None], jnp.arange(11, dtype=x.dtype)[None]
        return jnp.sum(jnp.exp((x[None] - jnp.sin(i + 2 * j)) ** 2) / (i + j + 1), axis=1)

    return Benchmark(Max(f), [1] * 11, 3.703482717)


def polk4() -> Benchmark:
    def f(x: Array) -> Array:
        steep = 1e5 * ((x[0] - 2) ** 2 - 1) + x[1] ** 2
        return jnp.stack([2 * x @ x - x[0] - 1, 0.01 * (x @ x - 1), steep])

    return Benchmark(Max(f), [0.9, 0.1], 0.0)


_SHOR_CENTRES = (
    (0, 0, 0, 0, 0), (2, 1, 1, 1, 3), (1, 2, 1, 1, 2), (1, 4, 1, 2, 2), (3, 2, 1, 0, 1),
    (0, 2, 1, 0, 1), (1, 1, 1, 1, 1), (1, 0, 1, 2, 1), (0, 0, 2, 1, 0), (1, 1, 2, 0, 0),
)  # fmt: skip
_SHOR_WEIGHTS = (1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5)


def kiwi1() -> Benchmark:
    def f(x: Array) -> Array:
        distances = jnp.sum((x[None] - jnp.array(_SHOR_CENTRES, x.dtype)) ** 2, axis=1)
        return jnp.array(_SHOR_WEIGHTS, x.dtype) * distances

    return Benchmark(Max(f), [0, 0, 0, 0, 1], 22.60016210)
