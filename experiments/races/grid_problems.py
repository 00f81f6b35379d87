"""Problems over grids that were written after the pool was tuned, each for NumPy or jax.numpy.

A `family(xp, x, t)` gives its values, and a function for the columns of their Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments.peers import Plain
from experiments.races.large_problems import epigraph


class OnGrid(NamedTuple):
    """The worst size of the family; or with an objective and its gradient, family <= 0."""

    family: Callable
    ends: tuple
    x0: list
    objective: Callable | None = None

    def solve(self, grid, x0, **options):
        def rows(x, t):
            return self.family(jnp, x, t)[0]

        if self.objective is None:
            return fq.minimize(fq.Max(rows, over=grid, abs=True), x0, **options)
        limit = fq.Inequality(rows, over=grid)
        return fq.minimize(lambda x: self.objective(jnp, x)[0], x0, constraints=limit, **options)

    def plain(self, xp, grid):
        def block(x, derivative):
            values, columns = self.family(xp, x, grid)
            return xp.stack(columns(), axis=1) if derivative else values

        def both_sides(x, derivative):
            return xp.concatenate([rows := block(x, derivative), -rows]), rows[:0]

        if self.objective is None:
            return epigraph(xp, both_sides, len(self.x0))
        f, df = (lambda x, i=i: self.objective(xp, x)[i] for i in (0, 1))
        return Plain(f, df, lambda x: block(x, False), lambda x: block(x, True))

    def peer_start(self, grid):
        x0 = np.array(self.x0, float)
        return x0 if self.objective else np.append(x0, np.abs(self.family(np, x0, grid)[0]).max())


def combination(target, basis):
    """The target less a combination of the basis functions."""

    def family(xp, x, t):
        terms = basis(xp, t)
        return target(xp, t) - sum(x[i] * term for i, term in enumerate(terms)), lambda: [
            -term for term in terms
        ]

    return family


def powers(count):
    return lambda xp, t: [t**k for k in range(count)]


def _rational(xp, x, t):
    below = 1 + x[2] * t + x[3] * t**2
    quotient = (x[0] + x[1] * t) / below
    return xp.arctan(t) - quotient, lambda: [
        -1 / below, -t / below, quotient * t / below, quotient * t**2 / below,
    ]  # fmt: skip


def _bell(xp, x, t):
    bell = xp.exp(-x[1] * t**2)
    return 1 / (1 + t**2) - x[0] * bell - x[2], lambda: [-bell, x[0] * t**2 * bell, 0 * t - 1]


def _circle(xp, x, t):
    across, up = 2 * xp.cos(t) + xp.cos(2 * t) - x[0], xp.sin(t) + xp.cos(3 * t) / 2 - x[1]
    return across**2 + up**2 - x[2], lambda: [-2 * across, -2 * up, 0 * t - 1]


def _decay(xp, x, t):
    fall = xp.exp(-x[1] * t)
    return t / (1 + t**3) - x[0] * fall, lambda: [-fall, x[0] * t * fall]


def _costs(*weights):
    weights = np.array(weights, float)
    return lambda xp, x: (weights @ x, weights)


def _from_corner(xp, x):
    gap = x - np.array([0, 2])
    return gap @ gap, 2 * gap


def _logarithms(xp, x):
    return xp.log(1 + x @ x) + x[0], 2 * x / (1 + x @ x) + np.eye(3)[0]


FRESH = {
    "a quintic": OnGrid(combination(lambda xp, t: xp.log(1 + t), powers(6)), (0, 3), [0] * 6),
    "cosines": OnGrid(
        combination(
            lambda xp, t: 1 / (2 + xp.cos(t)), lambda xp, t: [xp.cos(k * t) for k in range(5)]
        ),
        (0, 3), [0] * 5,
    ),
    "a line": OnGrid(combination(lambda xp, t: xp.sqrt(t), powers(2)), (0, 4), [0, 0]),
    "a rational": OnGrid(_rational, (0, 2), [0, 1, 0, 0]),
    "a bell": OnGrid(_bell, (0, 3), [1, 1, 0]),
    "above tan": OnGrid(
        combination(lambda xp, t: xp.tan(t), powers(4)), (0, 1), [2, 0, 0, 0],
        _costs(1, 1 / 2, 1 / 3, 1 / 4),
    ),
    "a circle": OnGrid(_circle, (0, 2 * np.pi), [0, 0, 20], _costs(0, 0, 1)),
    "an envelope": OnGrid(_decay, (0, 5), [1, 0], _from_corner),
    "above a sine": OnGrid(
        combination(lambda xp, t: xp.sin(3 * t), powers(3)), (0, 2), [2, 0, 0], _logarithms
    ),
}  # fmt: skip
