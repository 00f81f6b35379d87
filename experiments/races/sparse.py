"""Large sparse problems against CasADi's IPOPT, on `SX` expressions with exact Hessians."""

import resource
import types

import jax
import numpy as np

from experiments.measure import compiled, geometric_mean, is_right, on_each_core, print_table, timed
from experiments.races import sparse_held_out
from experiments.races import sparse_problems as problems
from experiments.races.record import in_turn, our_sides, print_races, summary
from fsqpjax.extras import require

SIZES, STEPS = (1000, 10_000), 20
KNOWN = problems.STRUCTURES | sparse_held_out.STRUCTURES
EVERY = KNOWN | {"moments": problems.moments, "controller": problems.controller}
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


def fatrop(n):
    """Milliseconds on the car, the one problem here with explicit dynamics. Time is a state."""
    casadi, stages, problem = require("casadi", "bench"), n // 3, problems.shooting(n)
    x, rows = casadi.SX.sym("x", 4, stages), []  # place, speed, time, thrust
    for k in range(stages - 1):
        moves = problems.car_moves(x[1, k], x[3, k], x[2, k] / (stages - 1))
        rows += [x[:3, k + 1] - (x[:3, k] + casadi.vertcat(*moves, 0))] + [x[:2, 0]] * (k == 0)
    g = casadi.vertcat(*rows, x[0, -1] - 5, x[1, -1])
    stated = {
        "x": casadi.vec(x)[:-1],
        "f": casadi.sum2(x[2, :] * (1 + 0.5 * x[3, :] ** 2)) / stages,
        "g": g,
    }
    stated["f"] = casadi.substitute(stated["f"], x[3, -1], 0)  # the last stage has no control
    options = {"structure_detection": "auto", "equality": [True] * g.numel(), "print_time": False}
    solver = casadi.nlpsol("solver", "fatrop", stated, options | {"fatrop": {"print_level": 0}})
    x0, lower, upper = (
        np.insert(v[:-1].reshape(-1, 3), 2, v[-1], axis=1).ravel()[:-1]
        for v in (problem.x0, *problem.bounds)
    )
    seconds, result = timed(lambda: solver(x0=x0, lbx=lower, ubx=upper, lbg=0, ubg=0), 3)
    best = float(ipopt(problem)(x0=problem.x0, p=0)["f"])
    right = is_right(float(result["f"]), np.abs(result["g"]).max(), best)
    return n, 1e3 * seconds if right else np.inf


def duel(name, n=SIZES[0]):
    """The default method against IPOPT, in turn."""
    problem = KNOWN[name](n)
    peer = ipopt(problem)
    sides, compiling = our_sides(problem.solve, problem.x0, gradients=False)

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


def gradient_cost(n):
    """Of the controller's force at half time, beside the solve alone."""
    problem = problems.controller(n)

    def force(p):
        return problem.solve(problem.x0, p).x.reshape(-1, 5)[n // 10, -1]

    programs = [compiled(f, 0.5)[0] for f in (force, jax.value_and_grad(force))]
    plain, with_gradient = (timed(lambda f=f: f(0.5), 9)[0] for f in programs)
    return with_gradient / plain


def growth(name, n):
    problem = EVERY[name](n)
    program, compiling = compiled(problem.solve, problem.x0)
    seconds, found = timed(lambda: program(problem.x0), 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    iterations, steps = int(found.iterations), int(found.stats.qp_steps)
    paces = 1e6 * seconds / n / np.array([iterations, steps])
    return name, n, bool(found.success), iterations, seconds, *paces, compiling, peak


def limited_memory_peer(n):
    problem = problems.moments(n)
    peer = ipopt(problem, "MX", hessian_approximation="limited-memory")
    seconds, result = timed(lambda: peer(x0=problem.x0, p=0), 1)
    return "moments, by IPOPT", n, float(result["f"]) < np.inf, "", seconds, "", "", "", ""


def sparse():
    duels = [(duel, name, SIZES[1]) for name in KNOWN]
    found = on_each_core([*duels, *((fatrop, n) for n in SIZES)])
    races, work = found[: len(KNOWN)], "sparse, 10,000 variables"
    print_races(f"{work}: milliseconds for each right answer", KNOWN, races)
    print_table("shooting, by fatrop", ["n", "ms"], found[len(KNOWN) :])
    return [summary(work, races, "IPOPT")]


def limited_memory():
    rows = on_each_core([(growth, "moments", 10**5), (limited_memory_peer, 10**5)])
    print_table("A full Hessian", GROWTH, rows)
    return []


def sparse_uses():
    jobs = [(growth, name, 10**k) for k in (5, 4, 3) for name in ("fit", "road")]
    jobs += [(controller_steps, name) for name in ("controller", "oscillator")]
    *rows, first, second, gradient = on_each_core([*jobs, (gradient_cost, 1000)])
    print_table("Growth", GROWTH, sorted(rows))
    header = ["problem", "ms", "IPOPT, ms", "times faster", "iterations", "compile, s"]
    print_table("Warm-started steps", header, [first, second])
    return [
        ("a warm-started controller step", "IPOPT", geometric_mean([first[3], second[3]])),
        ("a sparse solve", "that and its gradient", gradient),
    ]
