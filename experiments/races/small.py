"""Many starts on small problems, one compiled solve, and the first call."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments import peers
from experiments.measure import compiled, is_right, on_one_core, print_table, timed
from experiments.races.record import Race, in_turn, our_sides, print_races, summary
from experiments.races.small_problems import SMALL
from fsqpjax import problems

STARTS, JAX_PEER_STARTS = 1024, 32


def starts_for(problem, count=STARTS):
    return np.array(problem.x0) + 0.1 * np.random.default_rng(0).standard_normal(
        (count, len(problem.x0))
    )


def as_functions(problem):
    """The arguments for a JAX peer."""

    def rows(statement, x):
        return (
            statement.A @ x - statement.upper
            if isinstance(statement, fq.Linear)
            else statement.g(x)
        )

    kinds = [
        [c for c in problem.constraints if isinstance(c, fq.Equality) == eq] for eq in (False, True)
    ]
    return (
        problem.objective,
        lambda x: jnp.hstack([rows(statement, x) for statement in kinds[0]]),
        (lambda x: jnp.hstack([statement.h(x) for statement in kinds[1]])) if kinds[1] else None,
        problem.bounds,
        np.array(problem.x0, float),
    )


def race(name, everyone=False):
    return many_starts(getattr(problems, name)(), SMALL[name], everyone)


def many_starts(problem, plain, everyone=False, gradients=True):
    starts = starts_for(problem)

    def batch(xs, method):
        return jax.vmap(lambda x0: problem.solve(x0, method=method).x)(xs)

    sides, compiling = our_sides(batch, starts, gradients=gradients)
    nlopt = peers.nlopt_slsqp(plain, starts[0])
    sides |= {
        "SciPy": lambda: [peers.scipy_slsqp(plain, x) for x in starts],
        "NLopt": lambda: [nlopt(x) for x in starts],
    }
    if everyone:
        single, few = (
            compiled(lambda x0: problem.solve(x0).x, starts[0])[0],
            starts[:JAX_PEER_STARTS],
        )
        sides["singly"] = lambda: [np.asarray(single(x)) for x in starts]
        for side, peer in ("slsqp-jax", peers.slsqp_jax), ("septal", peers.septal):
            sides[side] = functools.partial(
                peers.faster_batch(peer(*as_functions(problem)), few), few
            )

    def right(ends):
        return sum(
            is_right(plain.f(x), plain.violation(x), problem.optimum) for x in np.array(ends)
        )

    return in_turn(sides, lambda results: {k: right(v) for k, v in results.items()}, compiling)


def small():
    races = [on_one_core(race, name, True) for name in SMALL]
    print_races("Milliseconds for each right answer", SMALL, races)
    work = f"{STARTS} starts on hs43, hs100, hs113, hs71"
    rows = [summary(work, races, peer) for peer in ("SciPy", "NLopt", "slsqp-jax", "septal")]
    return [*rows, summary("one compiled solve of each", races, "SciPy", "singly")[:4]]


def first_call_seconds(side):
    problem = problems.hs100()
    solve = peers.slsqp_jax(*as_functions(problem)) if side == "slsqp-jax" else problem.solve
    solve = solve if side == "plain call" else jax.jit(solve)
    jax.block_until_ready(jnp.zeros(1) + 1)  # every side starts with a running backend
    return timed(functools.partial(solve, np.array(problem.x0, float)), 1)[0]


def first_call():
    """Under `jit` both sides get XLA's full optimisation. Our plain call starts on cheap code."""
    sides = ["fsqpjax", "slsqp-jax", "plain call"]
    runs = np.array([[on_one_core(first_call_seconds, side) for side in sides] for _ in range(3)])
    print_table("First call on hs100, seconds", sides, runs.tolist())
    race = Race(dict(zip(sides, runs.T, strict=True)), 0.0)
    return [summary("first call on hs100, under jit", [race], "slsqp-jax")[:4]]
