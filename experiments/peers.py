"""The other solvers, behind one description of a problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

from experiments.measure import compiled, timed
from fsqpjax.extras import require

TOLERANCE = 1e-8
FIRST_POINTS, MAX_EXCHANGES = 21, 50


@dataclass(frozen=True)
class Plain:
    """Minimise f subject to g <= 0, h = 0 and bounds. Beside each function is its derivative."""

    f: Callable
    df: Callable
    g: Callable | None = None
    dg: Callable | None = None
    h: Callable | None = None
    dh: Callable | None = None
    bounds: tuple | None = None

    @staticmethod
    def of(at, x0, bounds):
        """From `at(x)`, which gives (f, g, h) and their derivatives. g or h may be empty."""

        def part(order, i):
            return (lambda x: at(x)[order][i]) if np.size(at(x0)[0][i]) else None

        return Plain(*(part(order, i) for i in range(3) for order in range(2)), bounds)

    def violation(self, x):
        parts = [self.g(x) if self.g else [], np.abs(self.h(x)) if self.h else [], [0.0]]
        if self.bounds is not None:
            parts += [self.bounds[0] - x, x - self.bounds[1]]
        return np.max(np.concatenate(parts))

    def box(self, n):
        return [np.broadcast_to(side, n).astype(float) for side in self.bounds or (-np.inf, np.inf)]


def fastest(make, x):
    """`make(xp)`, with each function from NumPy or compiled by JAX, whichever is faster at `x`."""
    plain, traced, chosen = make(np), make(jnp), {}
    for name in ("f", "df", "g", "dg", "h", "dh"):
        if getattr(plain, name) is not None:
            jitted = jax.jit(getattr(traced, name))
            both = getattr(plain, name), lambda x, jitted=jitted: np.array(jitted(x))
            chosen[name] = min(both, key=lambda function: timed(lambda: function(x))[0])
    return replace(plain, **chosen)


def faster_batch(solve, inputs):
    """`solve` compiled over a batch by `vmap` or by `lax.map`, whichever is faster."""
    both = [compiled(f, inputs)[0] for f in (jax.vmap(solve), lambda xs: jax.lax.map(solve, xs))]
    return min(both, key=lambda run: timed(lambda: run(inputs), 1)[0])


def exchange(make, grid, everywhere, x0, tolerance):
    """SLSQP on a few points of the `grid`, adding the violated peaks until there are none.

    `make(grid=points)` states the problem on some points, and `everywhere` is it on them all.
    """
    chosen, x = np.linspace(0, len(grid) - 1, FIRST_POINTS).astype(int), x0
    for _ in range(MAX_EXCHANGES):
        x = scipy_slsqp(make(grid=grid[chosen]), x, tolerance)
        worst = everywhere.g(x).reshape(-1, len(grid)).max(axis=0)
        padded = np.pad(worst, 1, constant_values=-np.inf)
        peaks = (worst > TOLERANCE) & (worst > padded[:-2]) & (worst >= padded[2:])
        new = np.setdiff1d(np.flatnonzero(peaks), chosen)
        if not new.size:
            break
        chosen = np.append(chosen, new)
    return x


def scipy_slsqp(problem, x0, tolerance=TOLERANCE):
    return slsqp(problem, x0, ftol=tolerance, maxiter=500).x


def slsqp(problem, x0, **options):
    """SciPy's whole result."""
    constraints = []
    if problem.g:
        constraints.append(
            {"type": "ineq", "fun": lambda x: -problem.g(x), "jac": lambda x: -problem.dg(x)}
        )
    if problem.h:
        constraints.append({"type": "eq", "fun": problem.h, "jac": problem.dh})
    optimize = require("scipy.optimize", "bench")
    return optimize.minimize(
        problem.f, x0, jac=problem.df, constraints=constraints, method="SLSQP",
        bounds=problem.bounds and optimize.Bounds(*problem.box(x0.size)),
        options=options,
    )  # fmt: skip


def ipopt(problem, hessian, x0, patterns=None, **options):
    """The end point, and whether IPOPT reported success.

    `hessian(x, weights, factor)` is that of the Lagrangian, with the rows of g before those of h.
    `patterns` are the places of the Jacobian's entries, and of the Hessian's lower triangle.
    """
    sides = [side for side in ((problem.g, problem.dg), (problem.h, problem.dh)) if side[0]]
    least = np.concatenate([
        np.full(len(rows(x0)) if rows else 0, limit)
        for rows, limit in ((problem.g, -np.inf), (problem.h, 0.0))
    ])  # fmt: skip
    whole = np.nonzero(np.ones((least.size, x0.size))), np.tril_indices(x0.size)
    in_jacobian, in_hessian = patterns or whole
    callbacks = SimpleNamespace(
        objective=problem.f,
        gradient=problem.df,
        constraints=lambda x: np.concatenate([x[:0], *(rows(x) for rows, _ in sides)]),
        jacobian=lambda x: np.vstack([x[None][:0], *(d(x) for _, d in sides)])[in_jacobian],
        jacobianstructure=lambda: in_jacobian,
        hessian=lambda *point: np.array(hessian(*point))[in_hessian],
        hessianstructure=lambda: in_hessian,
    )
    solver = require("cyipopt", "bench").Problem(
        x0.size, least.size, callbacks, *problem.box(x0.size), least, np.zeros(least.size)
    )
    for option, value in ({"print_level": 0, "sb": "yes"} | options).items():
        solver.add_option(option, value)
    x, result = solver.solve(x0)
    return x, result["status"] == 0


def nlopt_slsqp(problem, like):
    """A function from a start to the end point. The optimiser is built once."""
    nlopt = require("nlopt", "bench")
    optimiser, last = nlopt.opt(nlopt.LD_SLSQP, like.size), np.zeros(like.size)

    def objective(x, gradient):
        last[:] = x
        if gradient.size:
            gradient[:] = problem.df(x)
        return float(problem.f(x))

    def rows(function, derivative):
        def fill(values, x, jacobian):
            values[:] = function(x)
            if jacobian.size:
                jacobian[:] = derivative(x)

        return fill, np.full(len(function(like)), TOLERANCE)

    optimiser.set_min_objective(objective)
    if problem.g:
        optimiser.add_inequality_mconstraint(*rows(problem.g, problem.dg))
    if problem.h:
        optimiser.add_equality_mconstraint(*rows(problem.h, problem.dh))
    lower, upper = problem.box(like.size)
    optimiser.set_lower_bounds(lower)
    optimiser.set_upper_bounds(upper)
    optimiser.set_xtol_rel(TOLERANCE)
    optimiser.set_maxeval(1000)

    def solve(x0):
        try:
            return optimiser.optimize(np.clip(x0, lower, upper))
        except (nlopt.RoundoffLimited, nlopt.runtime_error, RuntimeError):
            return last.copy()

    return solve
