"""The optimal-control example against IPOPT and SciPy."""

import jax
import numpy as np

import fsqpjax as fq
from experiments import peers
from experiments.examples import optimal_control as model
from experiments.measure import is_right, on_one_core
from experiments.races.record import in_turn, our_sides, print_races, summary

MEMBERS = 8
X0 = np.zeros(3 * model.STEPS)
FUNCTIONS = [
    jax.jit(function)
    for function in (model.cost, jax.grad(model.cost), model.dynamics, jax.jacfwd(model.dynamics))
]
HESSIAN = jax.jit(
    jax.hessian(lambda x, start, a, b: a * model.cost(x, start) + b @ model.dynamics(x, start))
)


def plain(start):
    f, df, h, dh = (lambda x, call=call: np.array(call(x, start)) for call in FUNCTIONS)
    return peers.Plain(f, df, h=h, dh=dh, bounds=model.BOUNDS)


def patterns():
    """The true sparsity, for IPOPT."""
    rng = np.random.default_rng(0)
    x, start, weights = (rng.normal(size=k) for k in (X0.size, 2, 2 * model.STEPS))
    return np.nonzero(plain(start).dh(x)), np.nonzero(np.tril(HESSIAN(x, start, 1.0, weights)))


def ipopt(start, sparsity):
    def hessian(x, weights, factor):
        return HESSIAN(x, start, factor, weights)

    return peers.ipopt(plain(start), hessian, X0, sparsity)[0]


def race():
    starts, sparsity = model.random_starts(MEMBERS), patterns()
    sides, compiling = our_sides(lambda xs, method: model.solve(xs, method).x, starts, fq.SQP)
    sides |= {
        "IPOPT": lambda: [ipopt(start, sparsity) for start in starts],
        "SciPy": lambda: [peers.scipy_slsqp(plain(start), X0) for start in starts],
    }

    def judged(points):
        pairs = zip(map(plain, starts), np.array(points), strict=True)
        return np.array([(problem.f(x), problem.violation(x)) for problem, x in pairs]).T

    def right(results):
        ends = {side: judged(points) for side, points in results.items()}
        best = np.min([np.where(off <= 1e-6, fun, np.inf) for fun, off in ends.values()], axis=0)
        return {side: is_right(*end, best).sum() for side, end in ends.items()}

    return in_turn(sides, right, compiling)


def control():
    races, work = [on_one_core(race)], "optimal control, n = 99, by fq.SQP()"
    print_races("Milliseconds for each right answer", [work], races)
    return [summary(work, races, peer) for peer in ("IPOPT", "SciPy")]
