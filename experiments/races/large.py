"""Fine grids, signal sets and dense problems, against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments.measure import compiled, geometric_mean, is_right, on_one_core, print_table, timed
from experiments.races import large_problems, peers
from fsqpjax import problems

POINTS, SIGNAL_STARTS = 50001, 16
GRID_TOLERANCE = 1e-10  # with less, SLSQP stops short on oet5


def duel(solve, x0, make, peer_start, tolerance=peers.TOLERANCE):
    """Seconds for each side, and our iterations. The lower feasible value counts as the optimum."""
    ours = compiled(solve, x0)[0]
    seconds, solution = timed(lambda: ours(x0))
    plain = peers.fastest(make, peer_start)
    peer_seconds, end = timed(lambda: peers.scipy_slsqp(plain, peer_start, tolerance), 3)
    ends = [
        (float(solution.fun), float(solution.violation)),
        (float(plain.f(end)), plain.violation(end)),
    ]
    best = min(fun for fun, violation in ends if violation <= 1e-6)
    assert solution.success and all(is_right(*end, best) for end in ends), ends
    return 1e3 * seconds, 1e3 * peer_seconds, int(solution.iterations)


def grid_peer(problem, name):
    """The peer's functions, given `xp`, and its start."""
    x0 = start = np.array(problem.x0, float)
    grid = (problem.constraints[0] if problem.constraints else problem.objective).over
    if name in large_problems.RESIDUALS:
        start = np.append(x0, np.abs(large_problems.RESIDUALS[name](np, x0, grid)[0]).max())
    return functools.partial(large_problems.on_grid, name=name, grid=grid, size=x0.size), start


def grid_duel(name):
    problem = getattr(problems, name)(POINTS)
    x0 = np.array(problem.x0, float)
    return duel(problem.solve, x0, *grid_peer(problem, name), GRID_TOLERANCE)


def dense_duel(n):
    plain = large_problems.dense(jnp, n, 0)

    def solve(x0):
        return fq.minimize(plain.f, x0, constraints=fq.Inequality(plain.g))

    return duel(
        solve, np.zeros(n), functools.partial(large_problems.dense, n=n, seed=0), np.zeros(n)
    )


def signal_peer(problem, noise):
    """A function from a start (M, 2) to SLSQP's value there, or inf if it ended infeasible."""
    make = functools.partial(large_problems.signal_set, problem=problem, noise=noise)
    plain, pairs = peers.fastest(make, np.append(problem.x0, 0)), len(problem.objective.over)

    def solve(x0):
        level = plain.g(np.append(x0, 0))[:pairs].max()
        end = peers.scipy_slsqp(plain, np.append(x0, level))
        return end[-1] if plain.violation(end) <= 1e-6 else np.inf

    return solve


def signal_duel(case):
    """Local minima differ between the solvers, so any converged feasible solve counts."""
    problem = problems.signal_set(*case)
    starts = np.array(jax.vmap(problem.sample)(jax.random.split(jax.random.key(0), SIGNAL_STARTS)))
    ours, peer = compiled(jax.vmap(problem.solve), starts)[0], signal_peer(problem, case[1])
    seconds, solutions = timed(lambda: ours(starts), 3)
    peer_seconds, values = timed(lambda: [peer(x0) for x0 in starts], 1)
    return (
        1e3 * seconds / int(solutions.success.sum()),
        1e3 * peer_seconds / np.isfinite(values).sum(),
        int(np.median(solutions.iterations)),
    )


def _each(function, cases):
    return [function(case) for case in cases]


def against_scipy(work, function, cases):
    rows = on_one_core(_each, function, cases)
    header = ["problem", "fsqpjax, ms", "SciPy, ms", "iterations"]
    print_table(work, header, [(case, *row) for case, row in zip(cases, rows, strict=True)])
    return [(work, "SciPy", geometric_mean(theirs / ours for ours, theirs, _ in rows))]


def grids():
    names = [*large_problems.RESIDUALS, *large_problems.FAMILIES]
    return against_scipy(f"oet1-oet6, cw2, cw3, cw5 on {POINTS:,} points", grid_duel, names)


def signals():
    kinds = [("gaussian", "sine_sine"), ("cauchy", "sine_cosine")]
    cases = [(signals, *kind) for signals in (8, 16) for kind in kinds]
    return against_scipy("signal sets, M = 8 and 16, per local solve", signal_duel, cases)


def dense():
    return against_scipy("dense problems, n = m = 100 and 300", dense_duel, [100, 300])
