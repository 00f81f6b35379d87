"""Signal sets and dense problems, against SciPy."""

import functools

import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments import peers
from experiments.measure import is_right
from experiments.races import large_problems
from experiments.races.record import in_turn, our_sides

POINTS = 50001
GRID_TOLERANCE = 1e-10  # with less, SLSQP stops short on oet5


def duel(solve, x0, plain, peer_sides, gradients=True):
    """The lowest feasible value counts as the optimum. Each peer gives its end point."""
    sides, compiling = our_sides(solve, x0, gradients=gradients)

    def right(results):
        ends = {
            side: (plain.f(end), plain.violation(end))
            if side in peer_sides
            else (end.fun, end.violation if end.success else np.inf)
            for side, end in results.items()
        }
        best = min(fun for fun, violation in ends.values() if violation <= 1e-6)
        assert all(is_right(*ends[side], best) for side in sides), ends
        return {side: int(is_right(*end, best)) for side, end in ends.items()}

    return in_turn(sides | peer_sides, right, compiling)


def grid_peer(problem, name):
    """The peer's functions, given `xp`, and its start."""
    x0 = start = np.array(problem.x0, float)
    grid = (problem.constraints[0] if problem.constraints else problem.objective).over
    if name in large_problems.RESIDUALS:
        start = np.append(x0, np.abs(large_problems.RESIDUALS[name](np, x0, grid)[0]).max())
    return functools.partial(large_problems.on_grid, name=name, grid=grid, size=x0.size), start


def dense_duel(n, family=large_problems.dense, gradients=True):
    make, x0 = functools.partial(family, n=n), np.zeros(n)
    traced, plain = make(jnp), peers.fastest(make, x0)
    solve = functools.partial(fq.minimize, traced.f, constraints=fq.Inequality(traced.g))
    return duel(solve, x0, plain, {"SciPy": lambda: peers.scipy_slsqp(plain, x0)}, gradients)


def dense_race(case):
    family, n = case
    return dense_duel(n, getattr(large_problems, family))


def signal_peer(problem, noise):
    """A function from a start (M, 2) to SLSQP's value there, or inf if it ended infeasible."""
    make = functools.partial(large_problems.signal_set, problem=problem, noise=noise)
    plain, pairs = peers.fastest(make, np.append(problem.x0, 0)), len(problem.objective.over)

    def solve(x0):
        level = plain.g(np.append(x0, 0))[:pairs].max()
        end = peers.scipy_slsqp(plain, np.append(x0, level))
        return end[-1] if plain.violation(end) <= 1e-6 else np.inf

    return solve
