"""Jobs that any release can run, each with SciPy's way to the same answer."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import fsqpjax as fq
from experiments import peers
from experiments.races import large, large_problems
from experiments.races.models import MODELS
from experiments.races.real import jitted_functions
from experiments.races.small import starts_for
from experiments.races.small_problems import SMALL
from fsqpjax import problems
from tests.helpers import sparse_problems

POINTS = large.POINTS


class Job(NamedTuple):
    solve: Callable  # from `x0` to a solution
    x0: np.ndarray
    peer: Callable | None  # gives a function that makes one of the same solves with SLSQP
    solves: int = 1


def _slsqp(make, start, tolerance=peers.TOLERANCE):
    return lambda: functools.partial(peers.scipy_slsqp, make(), start, tolerance)


def _stated(f, g, x0):
    """The peer gets the functions and their derivatives compiled by JAX."""

    def plain():
        functions = map(jax.jit, (f, jax.grad(f), g, jax.jacfwd(g)))
        return peers.Plain(*(lambda x, call=call: np.array(call(x)) for call in functions))

    return Job(lambda x: fq.minimize(f, x, constraints=fq.Inequality(g)), x0, _slsqp(plain, x0))


def small(name):
    problem = getattr(problems, name)()
    x0 = np.array(problem.x0, float)
    return Job(problem.solve, x0, _slsqp(lambda: SMALL[name], x0))


def batch(name, count=1024):
    problem = getattr(problems, name)()
    stated = {"constraints": problem.constraints, "bounds": problem.bounds}
    solve = functools.partial(fq.minimize_batch, problem.objective, **stated)
    return Job(solve, starts_for(problem, count), small(name).peer, count)


def dense(n):
    plain, make = (
        large_problems.dense(jnp, n, 0),
        functools.partial(large_problems.dense, n=n, seed=0),
    )
    job = _stated(plain.f, plain.g, np.zeros(n))
    return job._replace(peer=_slsqp(lambda: peers.fastest(make, job.x0), job.x0))


def grid(name, points=POINTS):
    problem = getattr(problems, name)(points)
    make, start = large.grid_peer(problem, name)
    peer = _slsqp(lambda: peers.fastest(make, start), start, large.GRID_TOLERANCE)
    return Job(problem.solve, np.array(problem.x0, float), peer)


def interval():
    """oet4 at every point. The peer has only 2001."""
    error = fq.Max(problems.oet4(3).objective.f, over=fq.Interval(-1, 1), abs=True)
    return grid("oet4", 2001)._replace(solve=functools.partial(fq.minimize, error))


def springs():
    """The stiffest chain of springs for its weight, by `linalg.solve`."""
    stretch, load = np.eye(8) - np.eye(8, k=-1), np.linspace(1, 2, 8)

    def compliance(x):
        return load @ jnp.linalg.solve(stretch.T * jnp.exp(x) @ stretch, load)

    return _stated(compliance, lambda x: jnp.exp(x).sum(keepdims=True) - 10, np.zeros(8))


def model(name):
    stated = MODELS[name]()

    peer = _slsqp(lambda: jitted_functions(stated)(stated.data[0]), stated.x0)
    return Job(stated.solve, stated.data, peer, len(stated.data))


def sparse_trajectory(n=1000):
    problem = sparse_problems.shooting(n)
    return Job(functools.partial(problem.solve, method=fq.SQP()), problem.x0, None)


def search():
    def best(key):
        box = np.full(3, -2.0), np.full(3, 2.0)
        return fq.mlsl(lambda x: jnp.sum(x**2 - jnp.cos(5 * x)), key, bounds=box).solution

    return Job(best, jax.random.key(0), None)


def phases():
    """Its objective has no kernel, so XLA runs that."""

    def f(x):
        return jnp.abs(jnp.exp(1j * x).sum() - 1) ** 2 + x[0]

    starts, disc = np.random.default_rng(0).uniform(0, 0.6, (200, 2)), lambda x: x @ x - 2
    solve = jax.vmap(lambda x: fq.minimize(f, x, constraints=fq.Inequality(disc)))
    return Job(solve, starts, None, len(starts))


def lasso(n=500):
    """The peer is L-BFGS-B, on the positive and the negative parts."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(2 * n, n)) / n**0.5
    y = a @ (rng.normal(size=n) * (rng.random(n) < 0.1)) + 0.05 * rng.normal(size=2 * n)
    objective = fq.SumSquares(lambda x: a @ x - y) + 0.1 * fq.SumAbs(lambda x: x)

    def split(z):
        residuals = a @ (z[:n] - z[n:]) - y
        slope = 2 * residuals @ a
        return residuals @ residuals + 0.1 * z.sum(), 0.1 + np.r_[slope, -slope]

    options = {"jac": True, "method": "L-BFGS-B", "bounds": optimize.Bounds(0)}
    peer = functools.partial(optimize.minimize, split, np.zeros(2 * n), **options)
    return Job(functools.partial(fq.minimize, objective), np.zeros(n), lambda: peer)


JOBS = {
    "hs100": (small, "hs100"), "n = 40": (dense, 40), "n = 100": (dense, 100),
    "n = 300": (dense, 300), "oet4 on a grid": (grid, "oet4"), "cw3 on a grid": (grid, "cw3"),
    "an interval": (interval,), "linalg.solve": (springs,), "a lasso": (lasso,),
    "a sparse trajectory": (sparse_trajectory,), "a search": (search,),
    "a complex function": (phases,),
    **{f"1024 of {name}": (batch, name) for name in SMALL},
    **{name: (model, name) for name in MODELS},
}  # fmt: skip
