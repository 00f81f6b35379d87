"""Large sparse problems against CasADi's IPOPT, on `SX` expressions with exact Hessians."""

import resource
import types

import numpy as np

import fsqpjax as fq
from experiments.measure import compiled, geometric_mean, is_right, on_each_core, print_table, timed
from experiments.races import sparse_held_out
from experiments.races.record import in_turn, our_sides, print_races, summary
from fsqpjax.extras import require
from tests.helpers import sparse_problems as problems

SIZES, STEPS = (1000, 10_000), 20
KNOWN = problems.STRUCTURES | sparse_held_out.STRUCTURES
EVERY = KNOWN | {"controller": problems.controller}
GROWTH = [
    "problem", "n", "solved", "iterations", "solve, s", "µs a variable: an iteration",
    "a factorisation", "compile, s", "peak GB",
]  # fmt: skip


def ipopt(problem, symbols="SX", **options):
    """A function of CasADi's arguments that gives its result."""
    casadi = require("casadi", "bench")
    names = {name: getattr(casadi, name) for name in ("sin", "cos", "sqrt", "exp", "log", "cosh")}
    xp = types.SimpleNamespace(sum=casadi.sum1, matrix=casadi.DM, **names)
    x, p = getattr(casadi, symbols).sym("x", problem.x0.size), getattr(casadi, symbols).sym("p")
    h, g = (
        casadi.vertcat(*(rows(xp, x, p) if rows else []))
        for rows in (problem.equalities, problem.inequalities)
    )
    stated = {"x": x, "p": p, "f": problem.objective(xp, x, p), "g": casadi.vertcat(h, g)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **options}}
    solver = casadi.nlpsol("solver", "ipopt", stated, quiet)
    lower, upper = problem.bounds or (-np.inf, np.inf)
    sides = np.append(np.zeros(h.numel()), np.full(g.numel(), -np.inf))
    limits = {"lbx": lower, "ubx": upper, "lbg": sides, "ubg": 0}

    def solve(**given):
        result = solver(**limits, **given)
        return result if solver.stats()["success"] else result | {"f": np.inf}

    return solve


def duel(name, n):
    """`fq.SQP()` against IPOPT, in turn. Like it, that may step outside the inequalities."""
    problem = KNOWN[name](n)
    peer = ipopt(problem)
    sides, compiling = our_sides(problem.solve, problem.x0, fq.SQP, gradients=False)

    def right(results):
        found, best = results["fsqpjax"], float(results["IPOPT"]["f"])
        solved = found.success & is_right(found.fun, found.violation, best)
        return {"fsqpjax": int(solved), "IPOPT": int(best < np.inf)}

    return in_turn(sides | {"IPOPT": lambda: peer(x0=problem.x0, p=0)}, right, compiling)


def controller_steps(name):
    """Warm-started steps against IPOPT's, in turn, as the first position drifts."""
    problem, places = EVERY[name](1000), 0.5 + 0.01 * np.sin(np.arange(STEPS + 1))
    pushes = dict.fromkeys(["warm_start_bound_push", "warm_start_mult_bound_push", "mu_init"], 1e-8)
    peer = ipopt(problem, warm_start_init_point="yes", **pushes)
    found, theirs = problem.solve(problem.x0, places[0]), ipopt(problem)(x0=problem.x0, p=0.5)
    step, compiling = compiled(
        lambda last, p: problem.solve(last.x, p, warm_start=last), found, places[0]
    )
    found, seconds, iterations = step(found, places[0]), [], 0
    for p in places[1:]:
        warm = {"x0": theirs["x"], "lam_x0": theirs["lam_x"], "lam_g0": theirs["lam_g"], "p": p}
        mine, found = timed(lambda last=found, p=p: step(last, p), 1)
        other, theirs = timed(lambda warm=warm: peer(**warm), 1)
        assert found.success and is_right(found.fun, found.violation, float(theirs["f"]))
        seconds.append((mine, other))
        iterations += int(found.iterations)
    mine, other = 1e3 * np.mean(seconds, axis=0)
    return name, mine, other, other / mine, iterations / STEPS, compiling


def growth(name, n):
    problem = EVERY[name](n)
    program, compiling = compiled(problem.solve, problem.x0)
    seconds, found = timed(lambda: program(problem.x0), 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    iterations, steps = int(found.iterations), int(found.stats.qp_steps)
    paces = 1e6 * seconds / n / np.array([iterations, steps])
    return name, n, bool(found.success), iterations, seconds, *paces, compiling, peak


def sparse():
    rows = []
    for n in SIZES:
        races = dict(zip(KNOWN, on_each_core([(duel, name, n) for name in KNOWN]), strict=True))
        print_races(
            f"{n} variables: milliseconds for each right answer", KNOWN, list(races.values())
        )
        for kind, names in ("tuned", problems.STRUCTURES), ("held out", sparse_held_out.STRUCTURES):
            rows.append(summary(f"sparse, {n}, {kind}", [races[name] for name in names], "IPOPT"))
    return rows


def sparse_uses():
    jobs = [(growth, "oscillator", n) for n in (10**4, 10**5)]
    jobs += [(controller_steps, name) for name in ("controller", "oscillator")]
    *rows, first, second = on_each_core(jobs)
    print_table("Growth", GROWTH, rows)
    header = ["problem", "ms", "IPOPT, ms", "times faster", "iterations", "compile, s"]
    print_table("Warm-started steps", header, [first, second])
    return [("a warm-started controller step", "IPOPT", geometric_mean([first[3], second[3]]))]
