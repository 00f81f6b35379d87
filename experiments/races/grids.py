"""Fine grids: against SLSQP's exchange loop, in any order, and in batches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

import fsqpjax as fq
from experiments import demo, peers
from experiments.measure import compiled, on_one_core, print_table, timed
from experiments.races import large_problems
from experiments.races.grid_problems import FRESH, OnGrid, combination, powers
from experiments.races.large import GRID_TOLERANCE, POINTS, against_scipy, duel, grid_peer
from experiments.races.record import in_turn, summary
from fsqpjax import problems

EXCHANGING, FITS, FIT_POINTS = "SciPy, exchanging points", 256, 5001


def grid_duel(name):
    if name in FRESH:
        problem, grid = FRESH[name], np.linspace(*FRESH[name].ends, POINTS)
        make, start = functools.partial(problem.plain, grid=grid), problem.peer_start(grid)
        solve = functools.partial(problem.solve, grid)
    else:
        problem = getattr(problems, name)(POINTS)
        (make, start), solve = grid_peer(problem, name), problem.solve
    plain, on_few = peers.fastest(make, start), functools.partial(make, np)
    loop = functools.partial(peers.exchange, on_few, make.keywords["grid"], plain, start)
    sides = {EXCHANGING: lambda: loop(GRID_TOLERANCE)}
    return duel(solve, np.array(problem.x0, float), plain, sides, gradients=False)


def fits_duel():
    """Cubics for exp(rate·t) + sin(t), with each member's own rate."""
    grid, rates = np.linspace(0, 1, FIT_POINTS), np.linspace(0.5, 3, FITS)

    def member(rate):
        family = combination(lambda xp, t: xp.exp(rate * t) + xp.sin(t), powers(4))
        return OnGrid(family, (0, 1), [0] * 4)

    def exchanged(problem):
        plain, on_few = problem.plain(np, grid), functools.partial(problem.plain, np)
        return peers.exchange(on_few, grid, plain, problem.peer_start(grid), GRID_TOLERANCE)[-1]

    def right(results):
        ours, theirs = results["fsqpjax"], np.array(results[EXCHANGING])
        assert np.all(ours.success) and np.allclose(ours.fun, theirs, rtol=0, atol=1e-6)
        return dict.fromkeys(results, FITS)

    batch, compiling = compiled(jax.vmap(lambda rate: member(rate).solve(grid, np.zeros(4))), rates)
    sides = {
        "fsqpjax": lambda: batch(rates),
        EXCHANGING: lambda: [exchanged(member(rate)) for rate in rates],
    }
    return in_turn(sides, right, compiling)


def _surface(x, point):
    u, v = point
    return jnp.exp(u * v) + jnp.sin(2 * u) - x @ jnp.stack([1, u, v, u * u, u * v, v * v])


def layouts():
    """Milliseconds for the same fits on grids in other orders, of vectors, and of other sizes."""
    rng, side = np.random.default_rng(0), np.linspace(0, 1, round(POINTS**0.5))
    line, square = np.linspace(0, 3, POINTS), np.stack(np.meshgrid(side, side), -1).reshape(-1, 2)
    rows = []

    def row(name, solve, grid):
        program = compiled(solve, grid, np.zeros(6))[0]
        seconds, end = timed(functools.partial(program, jnp.asarray(grid), np.zeros(6)), 9)
        assert end.success
        rows.append((name, len(grid), 1e3 * seconds, int(end.iterations), float(end.fun)))

    def surface(grid, x0):
        return fq.minimize(fq.Max(_surface, over=grid, abs=True), x0)

    quintic, surface = jax.jit(FRESH["a quintic"].solve), jax.jit(surface)
    row("a line, in order", quintic, line)
    row("in no order", quintic, rng.permutation(line))
    row("a square, by rows", surface, square)
    row("in no order", surface, rng.permutation(square))
    row("a longer line", quintic, np.linspace(0, 3, 10**6))
    return rows


def low_pass():
    """Remez's exchange is made for this one problem, and has 16 points for each coefficient."""
    x0 = np.zeros(demo.TAPS // 2 + 1)
    ours = functools.partial(compiled(demo.low_pass, x0)[0], x0)
    seconds, design = timed(ours)
    remez, taps = timed(lambda: signal.remez(demo.TAPS, [0, 0.2, 0.25, 0.5], [1, 0]))
    gain = np.abs(signal.freqz(taps, worN=np.linspace(0.25, 0.5, demo.POINTS), fs=1)[1])
    return [("fsqpjax", 1e3 * seconds, float(design.fun)), ("remez", 1e3 * remez, gain.max())]


def grids():
    old = [*large_problems.RESIDUALS, *large_problems.FAMILIES]
    rows = against_scipy(f"oet1-oet6, cw2, cw3, cw5 on {POINTS:,} points", grid_duel, old)
    rows += against_scipy("nine problems written after the tuning", grid_duel, list(FRESH))
    fits = [on_one_core(fits_duel)]
    print_table("Layouts", ["grid", "points", "ms", "iterations", "value"], on_one_core(layouts))
    print_table("The demo's filter", ["solver", "ms", "ripple"], on_one_core(low_pass))
    return [*rows, summary(f"{FITS} fits on {FIT_POINTS} points", fits, EXCHANGING)]
