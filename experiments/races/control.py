"""The optimal-control example against IPOPT, SciPy and the JAX peers."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.examples import optimal_control as model
from experiments.measure import compiled, is_right, on_one_core, print_table, timed
from experiments.races import peers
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


def jax_peer(make):
    def solve(start):
        functions = lambda x: model.cost(x, start), None, lambda x: model.dynamics(x, start)
        with jax.ensure_compile_time_eval():  # the peers need concrete bounds
            run = make(*functions, model.BOUNDS, X0)
        return run(jnp.asarray(X0))

    return lambda starts: jax.lax.map(solve, starts)


def race():
    starts, ipopt = model.random_starts(MEMBERS), Ipopt()
    solvers = {
        "fsqpjax": compiled(lambda starts: model.solve(starts).x, starts)[0],
        "IPOPT": lambda starts: [ipopt(start) for start in starts],
        "SciPy": lambda starts: [peers.scipy_slsqp(plain(start), X0) for start in starts],
        "slsqp-jax": compiled(jax_peer(peers.slsqp_jax), starts)[0],
        "septal": compiled(jax_peer(peers.septal), starts)[0],
    }
    times, ends = {}, {}
    for name, solve in solvers.items():
        times[name], points = timed(
            lambda solve=solve: solve(starts), 1 if name in ("slsqp-jax", "septal") else 3
        )
        pairs = zip(map(plain, starts), np.array(points), strict=True)
        ends[name] = np.array([(problem.f(x), problem.violation(x)) for problem, x in pairs]).T
    best = np.min(
        [np.where(violation <= 1e-6, fun, np.inf) for fun, violation in ends.values()], axis=0
    )
    return [
        (name, 1e3 * times[name] / MEMBERS, int(is_right(*ends[name], best).sum()))
        for name in solvers
    ]


def control():
    ours, *others = rows = on_one_core(race)
    print_table("Optimal control", ["solver", "ms per solve", f"right of {MEMBERS}"], rows)
    work = "optimal control, n = 99, by fq.SQP()"
    return [(work, name, ms / ours[1] * ours[2] / right) for name, ms, right in others if right]
