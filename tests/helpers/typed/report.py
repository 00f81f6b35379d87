"""One family's results, with one method."""

import functools
from typing import NamedTuple

import jax
import numpy as np

import fsqpjax as fq
from tests.helpers.typed.held_out import HELD_OUT
from tests.helpers.typed.judge import TOLERANCE, Judge
from tests.helpers.typed.manual import MANUAL
from tests.helpers.typed.sums import SUMS
from tests.helpers.typed.tuned import TUNED

FAMILIES = TUNED | HELD_OUT | MANUAL | SUMS
DRAWS, SEED = 100, 0
VERDICTS = fq.Status.INFEASIBLE, fq.Status.INFEASIBLE_LINEAR, fq.Status.UNBOUNDED


class Results(NamedTuple):
    """One entry for each draw."""

    solved: np.ndarray
    false: np.ndarray  # success away from a minimum, or a verdict that there is none
    iterations: np.ndarray
    status: np.ndarray


def judged(family, p, solutions, known=None):
    """`known` keeps the verdicts, for points that other runs on the same data reach again."""
    known = {} if known is None else known
    solutions = jax.device_get(solutions)
    x, tolerance = solutions.x.astype(float), TOLERANCE[solutions.x.dtype.name]
    solved = np.array(solutions.success)
    for i in np.flatnonzero(solved):
        key = i, np.round(x[i] / tolerance * 10).tobytes()
        if key not in known:
            judge = Judge(family, jax.tree.map(lambda leaf, i=i: leaf[i], p), x.shape[1])
            known[key] = judge.is_minimum(x[i], tolerance)
        solved[i] = known[key]
    false = (solutions.success & ~solved) | np.isin(solutions.status, VERDICTS)
    return Results(solved, false, solutions.iterations, solutions.status)


def results(name, dtype, method, declared, count=DRAWS, seed=SEED):
    family = FAMILIES[name]
    p, x0 = family.draws(count, seed)
    one = functools.partial(family.solve, method, declared)
    with jax.enable_x64(dtype == "float64"):
        solutions = jax.jit(jax.vmap(one))(p, x0)
    return judged(family, p, solutions)


def run(job):
    """A family with affine rows is run twice: with them declared, and not."""
    name, method, dtype = job
    ways = (False, True)[: 1 + FAMILIES[name].has_affine_rows]
    return np.hstack([results(name, dtype, method, way) for way in ways])
