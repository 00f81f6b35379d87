"""`fq.SQP.filter_sqp()` against Uno's filterSQP. Both have exact Hessians."""

import functools
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments import hs_set
from experiments.measure import announced, compiled, geometric_mean, on_one_core, print_table, timed
from fsqpjax.extras import require


class Result(NamedTuple):
    x: np.ndarray
    success: bool
    nit: int
    own_seconds: float  # outside the Python callbacks


class FilterSQP:
    """Uno on one of the 82 problems, with default options."""

    def __init__(self, case):
        def rows(y, units):
            return jnp.hstack(case.scaled(y, units))

        self.case, self.rows, self.jacobian = case, jax.jit(rows), jax.jit(jax.jacfwd(rows))
        self.hessian = jax.jit(jax.hessian(lambda y, units, weights: weights @ rows(y, units)))

    def __call__(self, x0, units):
        uno, n, waited = require("unopy", "bench"), x0.size, []
        least = np.append(0 * units.equalities, -np.inf * units.inequalities)
        m, triangle = least.size, np.tril_indices(n)

        def called(function):
            def callback(*arguments):
                start = time.perf_counter()
                result = function(*arguments)
                waited.append(time.perf_counter() - start)
                return result

            return callback

        def filling(function, part):
            return called(
                lambda y, out: np.copyto(out, np.ravel(np.array(function(y, units))[part]))
            )

        def hessian(y, factor, multipliers, out):
            out[:] = np.array(self.hessian(y, units, np.append(factor, multipliers)))[triangle]

        lower, upper = (side * units.variables for side in self.case.bounds)
        model = uno.Model(uno.PROBLEM_NONLINEAR, n, lower, upper, uno.ZERO_BASED_INDEXING)
        objective = called(lambda y: float(np.array(self.rows(y, units))[0]))
        model.set_objective(uno.MINIMIZE, objective, filling(self.jacobian, 0))
        if m:
            values, slopes = (filling(f, slice(1, None)) for f in (self.rows, self.jacobian))
            places = np.indices((m, n)).reshape(2, -1)
            model.set_constraints(m, values, least, np.zeros(m), m * n, *places, slopes)
        model.set_lagrangian_hessian(
            triangle[0].size, uno.LOWER_TRIANGLE, *triangle, called(hessian)
        )
        model.set_lagrangian_sign_convention(uno.MULTIPLIER_POSITIVE)
        model.set_initial_primal_iterate(x0 * units.variables)
        solver = uno.UnoSolver()
        solver.set_preset("filtersqp")
        solver.set_option("logger", "SILENT")
        seconds, result = timed(lambda: solver.optimize(model), 1)
        success = result.solution_status == uno.FEASIBLE_KKT_POINT
        x = np.array(result.primal_solution)[:n]
        return Result(x, success, result.number_iterations, seconds - sum(waited))


def race(name):
    case = hs_set.load(name)
    start, peer = (case.x0, case.plain_units), FilterSQP(case)
    solve, compiling = compiled(functools.partial(case.solve, method=fq.SQP.filter_sqp()), *start)
    (ours, found), (theirs, result) = (timed(lambda f=f: f(*start), 21) for f in (solve, peer))
    own = np.median([peer(*start).own_seconds for _ in range(21)])
    right = found.success and all(case.judge(np.array(r.x))[0] for r in (found, result))
    counts = int(found.iterations), result.nit
    return name, bool(right), *counts, 1e3 * ours, 1e3 * theirs, 1e3 * own, compiling


def uno():
    """On every eighth problem. `experiments.reliability` counts what each solves of them all."""
    rows = [on_one_core(race, name) for name in announced(list(hs_set.TABLE)[4::8])]
    header = ["problem", "both right", "iterations", "Uno's", "ms", "Uno, ms", "less callbacks"]
    print_table("Trust-region filter SQP", [*header, "compile, s"], rows)
    peers = {"Uno": 5, "Uno, less its callbacks": 6}
    return [
        ("fq.SQP.filter_sqp()", peer, geometric_mean(r[i] / r[4] for r in rows if r[1]))
        for peer, i in peers.items()
    ]
