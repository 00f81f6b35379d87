"""Time to the best known value: `fq.mlsl` against other global solvers, on one core.

Name sections, `multimodal`, `signals` or `multistart`, to run only those.
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import fsqpjax as fq
from experiments.measure import (
    announced,
    compiled,
    geometric_mean,
    on_one_core,
    print_table,
    run_sections,
    timed,
)
from experiments.races.large import signal_peer
from experiments.signal_sets import CASES, published_target
from fsqpjax import problems
from fsqpjax.extras import require

KEYS, OWN_KEYS, BUDGET = 5, 20, 1024


def signal_race(case):
    """Mean seconds to the published value. A miss adds its time and no hit."""
    problem = problems.signal_set(case[0], case[2], case[1])
    target, keys = published_target(problem), jax.random.split(jax.random.key(1), KEYS)
    search = compiled(lambda key: problem.search(key, target=target).fun, keys[0])[0]
    ours = [timed(functools.partial(search, key), 1) for key in keys]
    peer, draw = signal_peer(problem, case[2]), jax.jit(jax.vmap(problem.sample))

    def multistart(starts):
        return next((value for x0 in starts if (value := peer(x0)) <= target), np.inf)

    theirs = [
        timed(functools.partial(multistart, np.array(draw(jax.random.split(key, BUDGET)))), 1)
        for key in keys
    ]
    hits = [sum(bool(fun <= target) for _, fun in runs) for runs in (ours, theirs)]
    totals = [sum(seconds for seconds, _ in runs) for runs in (ours, theirs)]
    means = [total / count if count else np.inf for total, count in zip(totals, hits, strict=True)]
    return *means, f"{hits[0]}, {hits[1]}"


def signals():
    rows = [(*case, *on_one_core(signal_race, case)) for case in announced(CASES)]
    header = ["M", "basis", "noise", "fq.mlsl, s", "multistart SLSQP, s", f"hits of {KEYS}"]
    print_table("Time to the published value", header, rows)
    print(f"\nGeometric mean: {geometric_mean(row[4] / row[3] for row in rows):.1f} times shorter")


def camel(xp, x):
    return (
        (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2
        + x[0] * x[1]
        + 4 * (x[1] ** 2 - 1) * x[1] ** 2
    )


def shubert(xp, x):
    j = np.arange(1.0, 6.0)
    return (xp.cos((j + 1) * x[0] + j) @ j) * (xp.cos((j + 1) * x[1] + j) @ j)


def rastrigin(xp, x):
    return xp.sum(10 + x**2 - 10 * xp.cos(2 * np.pi * x))


def styblinski_tang(xp, x):
    return xp.sum(x**4 - 16 * x**2 + 5 * x) / 2


# name: function, lower, upper, least value. No box is centred on its minimum.
MULTIMODAL = {
    "six-hump camel": (camel, [-3.0, -2.0], [3.0, 2.0], -1.031628453),
    "Shubert": (shubert, [-10.0] * 2, [10.0] * 2, -186.7309088),
    "Rastrigin, n = 3": (rastrigin, [-4.0] * 3, [6.2] * 3, 0.0),
    "Styblinski-Tang, n = 6": (styblinski_tang, [-5.0] * 6, [5.0] * 6, -39.16616570 * 6),
}


class Reached(Exception):
    pass


def nlopt_mlsl(f, gradient, lower, upper, seed):
    nlopt = require("nlopt", "bench")

    def objective(x, slope):
        if slope.size:
            slope[:] = gradient(x)
        return f(x)

    nlopt.srand(seed)
    search, local = nlopt.opt(nlopt.G_MLSL, len(lower)), nlopt.opt(nlopt.LD_SLSQP, len(lower))
    local.set_xtol_rel(1e-7)
    search.set_local_optimizer(local)
    search.set_min_objective(objective)
    search.set_lower_bounds(lower)
    search.set_upper_bounds(upper)
    search.set_maxeval(30_000)
    search.optimize(np.random.default_rng(seed).uniform(lower, upper))


def multimodal_race(name):
    function, lower, upper, least = MULTIMODAL[name]
    target, box = least + 1e-5 * max(1, abs(least)), list(zip(lower, upper, strict=True))
    traced = functools.partial(function, jnp)
    search = compiled(
        lambda key: fq.mlsl(traced, key, bounds=(lower, upper), target=target).fun,
        jax.random.key(0),
    )[0]

    def f(x):
        """Every peer is stopped the moment that it evaluates a value as low as the target."""
        if (value := float(function(np, x))) <= target:
            raise Reached
        return value

    def gradient(x):
        return np.array([function(np, x + 1e-30j * unit).imag * 1e30 for unit in np.eye(x.size)])

    def ours(seed):
        if search(keys[seed]) <= target:
            raise Reached

    def cell(run):
        hits, start = 0, time.perf_counter()
        for seed in range(KEYS):
            try:
                run(seed)
            except Reached:
                hits += 1
        return f"{1e3 * (time.perf_counter() - start) / KEYS:.3g} ({hits})"

    keys = [jax.random.key(seed) for seed in range(KEYS)]
    cell(ours)  # so that nothing is compiled while the clock runs
    return name, *map(cell, [
        ours,
        lambda seed: nlopt_mlsl(f, gradient, lower, upper, seed),
        lambda seed: optimize.shgo(f, box, n=128, sampling_method="sobol"),
        lambda seed: optimize.differential_evolution(f, box, rng=seed),
    ])  # fmt: skip


def multimodal():
    header = ["problem", "fq.mlsl", "NLopt MLSL", "shgo", "differential_evolution"]
    rows = [on_one_core(multimodal_race, name) for name in MULTIMODAL]
    print_table(
        f"Milliseconds per run, and (runs of {KEYS} that reached the minimum)", header, rows
    )


def own_race(case):
    """Mean local solves and milliseconds to the known value, and misses: MLSL, then multistart."""
    if case in MULTIMODAL:
        function, lower, upper, least = MULTIMODAL[case]
        objective, box = functools.partial(function, jnp), (np.array(lower), np.array(upper))
        target = least + 1e-5 * max(1, abs(least))
        search = functools.partial(fq.mlsl, objective, bounds=box)
        solve = functools.partial(fq.minimize, objective, bounds=box)

        def sample(key):
            return jax.random.uniform(key, box[0].shape, float, *box)
    else:
        problem = problems.signal_set(case[0], case[2], case[1])
        target, search, sample = published_target(problem), problem.search, problem.sample
        stated = {"constraints": problem.constraints, "bounds": problem.bounds}
        solve = functools.partial(fq.minimize, problem.objective, **stated)

    def linked(key):
        found = search(key, target=target)
        return found.solves, found.fun <= target

    def plain(key):
        def start(carry):
            end = solve(sample(jax.random.fold_in(key, carry[0])))
            return carry[0] + 1, end.success & (end.fun <= target)

        return jax.lax.while_loop(lambda c: (c[0] < BUDGET) & ~c[1], start, (0, False))

    def cells(run):
        keys = jax.random.split(jax.random.key(2), OWN_KEYS)
        program = compiled(lambda keys: jax.lax.map(run, keys), keys)[0]
        seconds, (solves, hit) = timed(lambda: program(keys), 1)
        return float(np.mean(solves)), 1e3 * seconds / OWN_KEYS, int(np.sum(~hit))

    return str(case), *cells(linked), *cells(plain)


def multistart():
    rows = [on_one_core(own_race, case) for case in announced([*MULTIMODAL, *CASES[::5]])]
    header = ["problem", "fq.mlsl: solves", "ms", "misses", "multistart: solves", "ms", "misses"]
    print_table(f"Against uniform starts for our own solver, over {OWN_KEYS} keys", header, rows)
    solves, time = (geometric_mean(row[i + 3] / row[i] for row in rows) for i in (1, 2))
    print(f"\nGeometric means: {solves:.2f} times fewer solves, {time:.2f} times sooner")


if __name__ == "__main__":
    run_sections(sys.argv[1:], multimodal, signals, multistart)
