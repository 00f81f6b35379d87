"""Limits on fine grids, beside SLSQP on a few points that are exchanged."""

import functools

import numpy as np

from experiments import peers
from experiments.races.grid_problems import FRESH
from experiments.races.large import GRID_TOLERANCE, POINTS, duel

EXCHANGING = "SciPy, exchanging points"


def grid_duel(name):
    problem, grid = FRESH[name], np.linspace(*FRESH[name].ends, POINTS)
    make, start = functools.partial(problem.plain, grid=grid), problem.peer_start(grid)
    solve = functools.partial(problem.solve, grid)
    plain, on_few = peers.fastest(make, start), functools.partial(make, np)
    loop = functools.partial(peers.exchange, on_few, make.keywords["grid"], plain, start)
    sides = {EXCHANGING: lambda: loop(GRID_TOLERANCE)}
    return duel(solve, np.array(problem.x0, float), plain, sides, gradients=False)
