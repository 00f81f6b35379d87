"""The discretised semi-infinite problems of the thesis's Tables 5.1 and 5.2.

oet1 to oet7 are Oettershagen's (1982); cw2, cw3 and cw5 are Coope and Watson's (1985). Each optimum
is the one for 501 points.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.model.statements import Inequality, Max
from fsqpjax.problems.benchmark import Benchmark


class _Approximation(NamedTuple):
    residual: Callable[[Array, Array], Array]
    interval: tuple[float, float]
    start: list[float]
    first_value: float  # a little above the worst residual at the start
    optimum: float
    affine: bool = False


def _exponentials(x: Array, w: Array) -> Array:
    terms = x.size // 2
    return 1 / (1 + w) - sum(x[i] * jnp.exp(x[terms + i] * w) for i in range(terms))


_OET = {
    1: _Approximation(
        lambda x, w: w**2 - x[0] * w - x[1] * jnp.exp(w), (0, 2), [0, 0], 4, 0.5382431192, True
    ),
    2: _Approximation(_exponentials, (-0.5, 0.5), [0, 0], 2, 0.08715963388),
    3: _Approximation(
        lambda x, w: jnp.sin(w) - x[0] - x[1] * w - x[2] * w**2,
        (0, 1), [0, 0, 0], 0.841471, 4.505052892e-3, True,
    ),
    4: _Approximation(
        lambda x, w: jnp.exp(w) - (x[0] + x[1] * w) / (1 + x[2] * w),
        (0, 1), [0, 0, 0], 2.718282, 4.295430694e-3,
    ),
    5: _Approximation(
        lambda x, w: jnp.sqrt(w) - x[3] + (x[0] * w**2 + x[1] * w + x[2]) ** 2,
        (0.25, 1), [1, 1, 1, 1], 9, 2.650086634e-3,
    ),
    6: _Approximation(_exponentials, (-0.5, 0.5), [1, 1, -3, -1], 4.130411, 2.069736973e-3),
    7: _Approximation(_exponentials, (-0.5, 0.5), [0, 0, 0, -7, -3, -1], 2, 4.445574828e-5),
}  # fmt: skip


def _oet(number: int, points: int = 501, *, constrained: bool = False) -> Benchmark:
    """Chebyshev approximation, as a minimax or as: minimise u subject to |residual| <= u."""
    residual, interval, start, first_value, optimum, affine = _OET[number]
    grid = np.linspace(*interval, points)
    if not constrained:
        return Benchmark(Max(residual, over=grid, abs=True), start, optimum)
    families = (
        Inequality(lambda x, w: residual(x[:-1], w) - x[-1], over=grid, linear=affine),
        Inequality(lambda x, w: -residual(x[:-1], w) - x[-1], over=grid, linear=affine),
    )
    return Benchmark(lambda x: x[-1], [*start, first_value], optimum, families)


oet1, oet2, oet3, oet4, oet5, oet6, oet7 = (functools.partial(_oet, number) for number in _OET)


def cw2(points: int = 501) -> Benchmark:
    """The optimum is the thesis's local one. Other starts reach lower values."""

    def g(x: Array, t: Array) -> Array:
        return (1 - x[0] ** 2 * t**2) ** 2 - x[0] * t**2 - x[1] ** 2 + x[1]

    def f(x: Array) -> Array:
        return x[0] ** 2 / 3 + x[1] ** 2 + x[0] / 2

    family = Inequality(g, over=np.linspace(0, 1, points))
    return Benchmark(f, [1, 2], (3 + math.sqrt(5)) / 2, (family,))


def cw3(points: int = 501) -> Benchmark:
    def g(x: Array, t: Array) -> Array:
        return x[0] + x[1] * jnp.exp(x[2] * t) + jnp.exp(2 * t) - 2 * jnp.sin(4 * t)

    family = Inequality(g, over=np.linspace(0, 1, points))
    return Benchmark(lambda x: x @ x, [-10, 0, 0], 5.334687280, (family,))


def cw5(points: int = 501) -> Benchmark:
    def g(x: Array, t: Array) -> Array:
        return 1 / (1 + t**2) - x[0] - x[1] * t - x[2] * t**2

    family = Inequality(g, over=np.linspace(0, 1, points), linear=True)
    return Benchmark(lambda x: jnp.sum(jnp.exp(x)), [1, 0.5, 0], 4.301183774, (family,))
