"""Large sparse problems against CasADi's IPOPT, on `SX` expressions with exact Hessians."""

import resource
import time
import types

import jax
import numpy as np

import fsqpjax as fq
from experiments.measure import (
    announced,
    compiled,
    geometric_mean,
    is_right,
    on_one_core,
    print_table,
    timed,
)
from experiments.races import sparse_problems as problems
from experiments.races.record import in_turn, our_sides
from fsqpjax.extras import require

SIZES, STEPS = (1000, 10_000), 20


def ipopt(problem, symbols="SX", **options):
    """A function of CasADi's arguments that gives its result, and the seconds of its set-up."""
    casadi, start = require("casadi", "bench"), time.perf_counter()
    names = {name: getattr(casadi, name) for name in ("sin", "cos", "sqrt", "exp", "log", "cosh")}
    xp = types.SimpleNamespace(sum=casadi.sum1, **names)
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

    return solve, time.perf_counter() - start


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
    best = float(ipopt(problem)[0](x0=problem.x0, p=0)["f"])
    right = is_right(float(result["f"]), np.abs(result["g"]).max(), best)
    return n, 1e3 * seconds if right else np.inf


def ours(problem, method):
    """Seconds to compile, seconds to solve, and the solution."""
    program, compiling = compiled(lambda x0: problem.solve(x0, method=method), problem.x0)
    return compiling, *timed(lambda: program(problem.x0), 3)


def race(name, n):
    problem = problems.STRUCTURES[name](n)
    peer, set_up = ipopt(problem)
    seconds, theirs = timed(lambda: peer(x0=problem.x0, p=0), 3)
    cells = [1e3 * seconds if float(theirs["f"]) < np.inf else np.inf, set_up]
    for method in fq.SQP(), fq.FSQP():
        compiling, seconds, found = ours(problem, method)
        right = found.success & is_right(found.fun, found.violation, float(theirs["f"]))
        cells += [1e3 * seconds if right else np.inf, int(found.iterations), compiling]
    return name, n, *cells


def duel(name, known=problems.STRUCTURES, n=SIZES[0]):
    """The default method against IPOPT, in turn."""
    problem = known[name](n)
    peer = ipopt(problem)[0]
    sides, compiling = our_sides(problem.solve, problem.x0, gradients=False)

    def right(results):
        found, best = results["fsqpjax"], float(results["IPOPT"]["f"])
        solved = found.success & is_right(found.fun, found.violation, best)
        return {"fsqpjax": int(solved), "IPOPT": int(best < np.inf)}

    return in_turn(sides | {"IPOPT": lambda: peer(x0=problem.x0, p=0)}, right, compiling)


def controller_steps():
    """Seconds for each warm-started step, as the cart's position drifts: ours, and IPOPT's."""
    problem, places = problems.controller(1000), 0.5 + 0.01 * np.sin(np.arange(STEPS + 1))
    pushes = dict.fromkeys(["warm_start_bound_push", "warm_start_mult_bound_push", "mu_init"], 1e-8)
    peer = ipopt(problem, warm_start_init_point="yes", **pushes)[0]
    step = jax.jit(lambda last, p: problem.solve(last.x, p, method=fq.SQP(), warm_start=last))
    found = step(problem.solve(problem.x0, places[0], method=fq.SQP()), places[0])
    theirs, totals = ipopt(problem)[0](x0=problem.x0, p=places[0]), np.zeros(2)
    for p in places[1:]:
        warm = {"x0": theirs["x"], "lam_x0": theirs["lam_x"], "lam_g0": theirs["lam_g"], "p": p}
        mine, found = timed(lambda last=found, p=p: step(last, p), 1)
        other, theirs = timed(lambda warm=warm: peer(**warm), 1)
        assert found.success and is_right(found.fun, found.violation, float(theirs["f"]))
        totals += mine, other
    return totals / STEPS


def gradient_cost():
    problem = problems.controller(1000)

    def force(p):
        return problem.solve(problem.x0, p, method=fq.SQP()).x[504]

    programs = [compiled(f, 0.5)[0] for f in (force, jax.value_and_grad(force))]
    plain, with_gradient = (timed(lambda f=f: f(0.5), 9)[0] for f in programs)
    return with_gradient / plain


def growth(name, n):
    compiling, seconds, found = ours(getattr(problems, name)(n), fq.SQP())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return name, n, bool(found.success), int(found.iterations), seconds, compiling, peak


def limited_memory_peer(n):
    problem = problems.moments(n)
    peer = ipopt(problem, "MX", hessian_approximation="limited-memory")[0]
    seconds, result = timed(lambda: peer(x0=problem.x0, p=0), 1)
    return "moments, by IPOPT", n, float(result["f"]) < np.inf, "", seconds, "", ""


def sparse():
    cases = [(name, n) for n in SIZES for name in problems.STRUCTURES]
    rows = [on_one_core(race, *case) for case in announced(cases)]
    header = ["problem", "n", "IPOPT, ms", "set-up, s", "fq.SQP(), ms", "iterations", "compile, s"]
    print_table("Right answers", [*header, "fq.FSQP(), ms", *header[-2:]], rows)
    print_table("shooting, by fatrop", ["n", "ms"], [on_one_core(fatrop, n) for n in SIZES])
    compared = [row for row in rows if row[2] < np.inf]
    return [
        (
            f"large sparse problems, by {name}",
            "IPOPT",
            geometric_mean(r[2] / r[i] for r in compared),
        )
        for name, i in (("fq.SQP()", 4), ("fq.FSQP()", 7))
    ]


def sparse_uses():
    cases = [("fit", 10**k) for k in (3, 4, 5)] + [("moments", 10**5)]
    rows = [on_one_core(growth, *case) for case in announced(cases)]
    rows.append(on_one_core(limited_memory_peer, 10**5))
    header = ["problem", "n", "solved", "iterations", "solve, s", "compile, s", "peak GB"]
    print_table("Growth", header, rows)
    mine, theirs = on_one_core(controller_steps)
    return [
        ("a warm-started controller step", "IPOPT", theirs / mine),
        ("a sparse solve", "that and its gradient", on_one_core(gradient_cost)),
    ]
