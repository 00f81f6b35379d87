"""How time and memory grow, what slow members cost, and what a gradient costs."""

import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments import peers
from experiments.measure import compiled, geometric_mean, on_one_core, print_table, timed
from experiments.races import large_problems
from experiments.races.small import starts_for
from experiments.races.small_problems import SMALL
from fsqpjax import problems


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def warm_seconds(solve, repeats=3):
    assert np.all(solve().success)
    return timed(lambda: solve().success, repeats)[0]


def batch_cost(size):
    problem = problems.hs43()
    starts = starts_for(problem, size)
    seconds = warm_seconds(
        lambda: fq.minimize_batch(problem.objective, starts, constraints=problem.constraints),
        3 if size < 10**6 else 1,
    )
    gigabytes = peak_gigabytes()
    peer = timed(lambda: [peers.scipy_slsqp(SMALL["hs43"], x0) for x0 in starts[:1000]], 3)[0]
    return seconds, peer * size / 1000, gigabytes


def grid_cost(points):
    problem, x0 = problems.oet4(points), np.zeros(3)
    solve = compiled(problem.solve, x0)[0]
    seconds, gigabytes = warm_seconds(lambda: solve(x0)), peak_gigabytes()
    plain, start = (
        large_problems.on_grid(np, "oet4", problem.objective.over, 3),
        np.append(x0, np.e),
    )
    return seconds, timed(lambda: peers.scipy_slsqp(plain, start), 1)[0], gigabytes


def wide_grid_cost():
    def error(c, t):
        return jnp.sqrt(t**2 + 1e-3) - jnp.cos(np.arange(50) * jnp.arccos(t)) @ c

    objective = fq.Max(error, over=np.linspace(-1, 1, 10**6), abs=True)
    seconds, solution = timed(lambda: fq.minimize(objective, np.zeros(50)), 1)
    assert solution.success
    return seconds, peak_gigabytes()


def scaling():
    sweeps = {
        "members of hs43": {size: on_one_core(batch_cost, size) for size in 10 ** np.arange(3, 7)},
        "grid points of oet4": {
            size: on_one_core(grid_cost, size) for size in 10 ** np.arange(4, 7)
        },
    }
    for label, costs in sweeps.items():
        rows = [(int(size), *cost) for size, cost in costs.items()]
        print_table("Scaling", [label, "fsqpjax, s", "SciPy, s", "peak GB"], rows)
    header = ["seconds, compiling included", "peak GB"]
    print_table("A million grid points with n = 50", header, [on_one_core(wide_grid_cost)])
    return []


def uneven_cost():
    def valley(x, stiffness):
        return (1 - x[0]) ** 2 + stiffness * (x[1] - x[0] ** 2) ** 2

    def solve(stiffness):
        disc = fq.Inequality(lambda x, _: x @ x - 1.9)
        return fq.minimize_batch(
            valley, np.array([-1.0, 0.9]), (stiffness,), in_axes=(None, 0), constraints=disc
        )

    even = np.full(20000, 0.3)
    uneven = np.where(np.random.default_rng(0).random(even.size) < 0.01, 2e4, even)
    iterations = solve(uneven).iterations
    ratio = warm_seconds(lambda: solve(uneven), 5) / warm_seconds(lambda: solve(even), 5)
    return int(iterations.min()), int(iterations.max()), ratio


def uneven():
    header = ["iterations of most", "of the slow 1%", "time, over that of an even batch"]
    print_table("Slow members", header, [on_one_core(uneven_cost)])
    return []


def gradient_cost(name):
    problem = getattr(problems, name)()
    starts = starts_for(problem)

    def loss(tilt, x0):
        solution = fq.minimize(
            lambda x: problem.objective(x) + tilt @ x,
            x0,
            constraints=problem.constraints,
            bounds=problem.bounds,
        )
        return jnp.sum(solution.x**2)

    data = 0 * starts, starts
    both = [compiled(jax.vmap(function), *data)[0] for function in (loss, jax.value_and_grad(loss))]
    alone, together = (timed(lambda run=run: run(*data), 9)[0] for run in both)
    return together / alone


def gradient():
    names = ["hs43", "hs71"]
    ratios = [on_one_core(gradient_cost, name) for name in names]
    print_table(
        "Solve and gradient, over the solve", [*names, "mean"], [(*ratios, geometric_mean(ratios))]
    )
    return []
