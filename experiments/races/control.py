"""The optimal-control example against IPOPT and SciPy."""

import jax
import numpy as np

import fsqpjax as fq
from experiments.examples import optimal_control as model
from experiments.measure import is_right, on_one_core
from experiments.races import peers
from experiments.races.record import in_turn, our_sides, print_races, summary
from fsqpjax.extras import require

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


class Ipopt:
    """With exact Hessians and the true sparsity."""

    def __init__(self):
        x, start, weights = (
            np.random.default_rng(0).normal(size=k) for k in (X0.size, 2, 2 * model.STEPS)
        )
        self.in_jacobian = np.nonzero(plain(start).dh(x))
        self.in_hessian = np.nonzero(np.tril(HESSIAN(x, start, 1.0, weights)))

    def __call__(self, start):
        self.start, self.problem, rows = start, plain(start), np.zeros(2 * model.STEPS)
        self.objective, self.gradient, self.constraints = (
            self.problem.f,
            self.problem.df,
            self.problem.h,
        )
        solver = require("cyipopt", "bench").Problem(
            X0.size, rows.size, self, *model.BOUNDS, rows, rows
        )
        solver.add_option("print_level", 0)
        solver.add_option("sb", "yes")
        return solver.solve(X0)[0]

    def jacobianstructure(self):
        return self.in_jacobian

    def jacobian(self, x):
        return self.problem.dh(x)[self.in_jacobian]

    def hessianstructure(self):
        return self.in_hessian

    def hessian(self, x, weights, factor):
        return np.array(HESSIAN(x, self.start, factor, weights))[self.in_hessian]


def race():
    starts, ipopt = model.random_starts(MEMBERS), Ipopt()
    sides, compiling = our_sides(lambda xs, method: model.solve(xs, method).x, starts, fq.SQP)
    sides |= {
        "IPOPT": lambda: [ipopt(start) for start in starts],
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
