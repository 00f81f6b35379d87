"""The programs that are compiled for devices, in float32: each a function and its one input."""

import os

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments.races.small import starts_for
from fsqpjax import problems
from fsqpjax.extras import require
from tests.helpers import sparse_problems

LARGE, SMALL = 1 << 18, 2048


def starts(name, count, **options):
    problem = getattr(problems, name)()

    def solve(x0):
        stated = {"constraints": problem.constraints, "bounds": problem.bounds}
        solution = fq.minimize(problem.objective, x0, **stated, **options)
        return solution.iterations, solution.success, solution.x

    return jax.vmap(solve), starts_for(problem, count).astype(np.float32)


def projections(count):
    """Points on the nearest side of a bent disc, and their gradient."""

    def height(target):
        rows = fq.Inequality(lambda x, target: x @ x + x[0] * x[1] ** 3 - 1)
        distance = lambda x, target: jnp.sum((x - target) ** 2)  # noqa: E731
        return fq.minimize(distance, jnp.zeros(3), (target,), constraints=rows, bounds=(-1, 1)).x[0]

    return jax.vmap(jax.grad(height)), _normal(count, 3)


def fits(count):
    grid = np.linspace(0, 1, 10_001, dtype=np.float32)
    error = fq.Max(lambda x, t, rate: jnp.exp(rate * t) - jnp.polyval(x, t), over=grid, abs=True)
    return (
        lambda rates: fq.minimize_batch(error, jnp.zeros(4), (rates,), in_axes=(None, 0)).x,
        _normal(count),
    )


def controllers(count):
    problem = sparse_problems.controller(250)

    def solve(place):
        method = fq.SQP(linear_algebra="sparse")
        return problem.solve(problem.x0.astype(np.float32), place, method=method).x

    return jax.vmap(solve), 0.1 * _normal(count)


def decays(count):
    """Rates fitted through Diffrax, with its default adjoint."""
    # Equinox raises by a host callback, which cannot be lowered for a device that is not there.
    os.environ["EQX_ON_ERROR"] = "nan"
    diffrax = require("diffrax", "devices")

    def misfit(rate, end):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        ys = diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.25, 1.0, args=rate, throw=False).ys
        return (ys[0] - end) ** 2

    return jax.vmap(lambda end: fq.minimize(misfit, 0.1, (end,)).x), 0.5 + _normal(count) / 20


def signal_set():
    problem = problems.signal_set(8, "gaussian", "sine_cosine")
    return lambda seed: problem.search(jax.random.key(seed)).x, np.int32(0)


def _normal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


# Each has its maker, and the fewest members that a loop over them could have.
CASES = {
    "small": (lambda: projections(SMALL), SMALL // 2),
    "kernel": (lambda: starts("hs71", LARGE, method=fq.FSQP(compiler="kernel")), 8192),
    "hs100": (lambda: starts("hs100", LARGE), 8192),
    "hs71": (lambda: starts("hs71", LARGE), 8192),
    "grid": (lambda: fits(1024), 1024),
    "sqp": (lambda: starts("hs71", SMALL, method=fq.SQP()), SMALL),
    "trust-region": (lambda: starts("hs71", SMALL, method=fq.SQP.filter_sqp()), SMALL),
    "diffrax": (lambda: decays(SMALL), SMALL),
    "sparse": (lambda: controllers(512), 512),
    "mlsl": (signal_set, 1024),
}
