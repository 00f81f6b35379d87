"""One family's results: each draw is solved, and then solved again from its answer."""

import functools
from typing import NamedTuple

import jax
import numpy as np

import fsqpjax as fq
from tests.helpers.again import designs, fits

HELD_OUT = fits.HELD_OUT | designs.HELD_OUT
FAMILIES = fits.TUNED | designs.TUNED | HELD_OUT
AT_ONCE = 3  # iterations
PROOFS = fq.Status.INFEASIBLE_LINEAR, fq.Status.UNBOUNDED  # no draw is either


class Results(NamedTuple):
    """One entry for each draw."""

    success: np.ndarray
    false: np.ndarray  # a success that the judge or a second solve improves, or a false proof
    fickle: np.ndarray  # a failure from whose point a second solve succeeds at once
    refused: np.ndarray  # a failure that blames the precision
    iterations: np.ndarray


def solved_twice(family, dtype, count, seed, method):
    with jax.enable_x64(True):
        p, x0 = family.draws(count, seed, dtype)
    with jax.enable_x64(dtype == "float64"):
        solve = jax.jit(jax.vmap(functools.partial(family.solve, method)))
        first = jax.device_get(solve(p, x0))
        return p, x0, first, jax.device_get(solve(p, first.x))


def member(tree, i):
    return jax.tree.map(lambda leaf: leaf[i], tree)


def results(name, dtype, count, seed=0, method=None):
    family = FAMILIES[name]
    p, _, first, second = solved_twice(family, dtype, count, seed, method)
    false = np.isin(first.status, PROOFS)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for i in np.flatnonzero(first.success):
            own, x, again = member(p, i), first.x[i].astype(float), second.x[i].astype(float)
            gained = family.is_better(own, again, x, dtype)
            false[i] = gained or not family.is_minimum(own, x, dtype)
    fickle = ~first.success & second.success & (second.iterations <= AT_ONCE)
    refused = np.zeros(count, bool)
    for i in np.flatnonzero(~first.success):
        refused[i] = "this precision" in member(first, i).message
    return Results(first.success, false, fickle, refused, first.iterations)


def beside_scipy(name, count, seed=0):
    """(count, 4) in float64: whether we find the best fit, our iterations, and SciPy's likewise."""
    family, rows = FAMILIES[name], []
    p, x0, ours, _ = solved_twice(family, "float64", count, seed, None)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for i in range(count):
            own = member(p, i)
            best = family.polished(own, family.polished(own, own["x"]))
            theirs, jacobians = family.by_scipy(own, x0[i])
            right = [not family.is_better(own, best, x, "float64") for x in (ours.x[i], theirs)]
            rows.append((right[0] and ours.success[i], ours.iterations[i], right[1], jacobians))
    return np.array(rows, int)


def run(job):
    return np.array(results(*job))


def race(job):
    return beside_scipy(*job)
