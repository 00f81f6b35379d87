"""Many starts on small problems."""

import jax
import numpy as np

from experiments import peers
from experiments.measure import is_right
from experiments.races.record import in_turn, our_sides
from experiments.races.small_problems import SMALL
from fsqpjax import problems

STARTS = 1024


def starts_for(problem, count=STARTS):
    return np.array(problem.x0) + 0.1 * np.random.default_rng(0).standard_normal(
        (count, len(problem.x0))
    )


def race(name):
    problem, plain = getattr(problems, name)(), SMALL[name]
    starts = starts_for(problem)

    def batch(xs, method):
        return jax.vmap(lambda x0: problem.solve(x0, method=method).x)(xs)

    sides, compiling = our_sides(batch, starts)
    nlopt = peers.nlopt_slsqp(plain, starts[0])
    sides |= {
        "SciPy": lambda: [peers.scipy_slsqp(plain, x) for x in starts],
        "NLopt": lambda: [nlopt(x) for x in starts],
    }

    def right(ends):
        return sum(
            is_right(plain.f(x), plain.violation(x), problem.optimum) for x in np.array(ends)
        )

    return in_turn(sides, lambda results: {k: right(v) for k, v in results.items()}, compiling)
