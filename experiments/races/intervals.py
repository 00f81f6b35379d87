"""The thesis's problems on their whole intervals, beside the release."""

import dataclasses

import jax
import numpy as np

import fsqpjax as fq
from experiments.measure import (
    geometric_mean,
    print_table,
    settle,
    timed,
    usable_cores,
    use_float64,
)
from experiments.races.release import ROOT, called_in, release_tree

NAMES = *(f"oet{number}" for number in range(1, 8)), "cw2", "cw3", "cw5"


def _whole(statement):
    if getattr(statement, "over", None) is None:
        return statement
    return dataclasses.replace(statement, over=fq.Interval(statement.over[0], statement.over[-1]))


def measure(name):
    """Seconds for the first call and a warm one; the objective; and whether it is certified."""
    use_float64()
    problem = getattr(fq.problems, name)()
    objective, constraints = _whole(problem.objective), list(map(_whole, problem.constraints))
    solve = jax.jit(lambda x0: fq.minimize(objective, x0, constraints=constraints))
    x0 = jax.block_until_ready(jax.numpy.array(problem.x0, float))
    first, solution = timed(lambda: solve(x0), 1)
    settle()
    fun = float(solution.fun) if solution.success else np.nan
    return first, timed(lambda: solve(x0), 15)[0], fun, bool(getattr(solution, "certified", False))


def intervals():
    core, rows = sorted(usable_cores())[:1], []
    with release_tree() as tree:
        for name in NAMES:
            old, new = (called_in(t, core, __name__, "measure", name) for t in (tree, ROOT))
            rows.append(
                (name, old[0] / new[0], old[1] / new[1], f"{old[2]:.8g}", f"{new[2]:.8g}", new[3])
            )
    rows.append(("mean", *(geometric_mean(row[i] for row in rows) for i in (1, 2)), "", "", ""))
    header = "problem", "first call sooner", "warm faster", "release's value", "ours", "certified"
    print_table("Times beside the release, under jit", header, rows)
    return []
