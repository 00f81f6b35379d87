"""Problems of each kind that were written after the tuning, and prompted no change."""

import math

import numpy as np

import fsqpjax as fq
from experiments.peers import Plain
from experiments.races.models import Model, module_of, states
from experiments.races.small_problems import plain
from fsqpjax.problems import Benchmark


def reactor(count=64, steps=10, h=0.1):
    """Heat a batch for the most of B in A -> B -> C, with a limit on the waste."""

    def step(s, u):
        xp = module_of(s)
        first, second = 2 * xp.exp(u[0]) * s[0] ** 2, 0.5 * xp.exp(2 * u[0]) * s[1]
        return s + h * xp.stack([-first, first - second, second])

    def end(x, p):
        return states(step, p[:3], x.reshape(steps, 1))[-1]

    feeds = np.random.default_rng(0).uniform([0.8, 0, 0, 0.05], [1, 0.1, 0, 0.2], (count, 4))
    return Model(
        lambda x, p: 0.01 * ((x[1:] - x[:-1]) ** 2).sum() - end(x, p)[1], np.zeros(steps), feeds,
        (-1.0, 1.0), g=lambda x, p: end(x, p)[2:] - p[3],
    )  # fmt: skip


def dispatch(count=256, n=12):
    """Generators meet a demand and the losses in the lines, under a cap on emissions."""
    rng = np.random.default_rng(0)
    price, wear, dirt = rng.integers(1, 6, (3, n))
    losses = 0.01 * 0.5 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    demands_and_caps = rng.uniform([6, 72], [9, 90], (count, 2))
    return Model(
        lambda x, p: price @ x + wear @ x**2, np.zeros(n), demands_and_caps, (0.0, 1.0),
        g=lambda x, p: dirt[None] @ module_of(x).exp(x) - p[1:],
        h=lambda x, p: x.sum() - x @ losses @ x - p[:1],
    )  # fmt: skip


def can():
    """The least metal for a can that holds 2π, and is no taller than it is wide."""
    rows = fq.Inequality(lambda x: 2 - x[0] ** 2 * x[1]), fq.Inequality(lambda x: x[1] - x[0])
    ours = Benchmark(lambda x: x[0] * (x[0] + x[1]), [2, 1], 2 ** (5 / 3), rows, (0, 10))
    return ours, plain(
        lambda r, h: r * (r + h), lambda r, h: [2 * r + h, r], lambda r, h: [2 - r * r * h, h - r],
        lambda r, h: [[-2 * r * h, -r * r], [-1, 1]], bounds=(0, 10),
    )  # fmt: skip


def cantilever():
    """Svanberg's beam of five hollow sections. Each side goes as the fourth root of its load."""
    loads = np.array([61, 37, 19, 7, 1])
    stiff = fq.Inequality(lambda x: loads @ x**-3 - 1)
    ours = Benchmark(lambda x: x.sum(), [5] * 5, np.sum(loads**0.25) ** (4 / 3), (stiff,), (1, 10))
    return ours, Plain(
        np.sum, np.ones_like, lambda x: np.array([loads @ x**-3 - 1]),
        lambda x: -3 * (loads * x**-4)[None], bounds=(1, 10),
    )  # fmt: skip


def balls(xp, n):
    """A correlated quadratic and a soft maximum, in the overlap of n balls round the origin."""
    rng = np.random.default_rng(0)
    centres, scores = rng.normal(size=(2, n, n)) / math.sqrt(n)
    spread = 0.9 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    returns = rng.integers(-3, 4, n)

    def df(x):
        weights = xp.exp(scores @ x)
        return spread @ x - returns + weights @ scores / weights.sum()

    return Plain(
        lambda x: x @ spread @ x / 2 - returns @ x + xp.log(xp.exp(scores @ x).sum()), df,
        lambda x: x @ x / n - 2 * centres @ x - 1, lambda x: 2 * x / n - 2 * centres,
    )  # fmt: skip


MODELS = {"a reactor": reactor, "a dispatch": dispatch}
SMALL = {"a can": can, "a cantilever": cantilever}
