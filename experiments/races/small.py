"""Many starts on small problems, one compiled solve, and the first call."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments.measure import compiled, geometric_mean, is_right, on_one_core, print_table, timed
from experiments.races import peers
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


def rate(name, solve, starts):
    """Right answers per second."""
    seconds, ends = timed(lambda: solve(starts), 3)
    plain, optimum = SMALL[name], getattr(problems, name)().optimum
    return sum(is_right(plain.f(x), plain.violation(x), optimum) for x in np.array(ends)) / seconds


def race(name):
    problem, plain = getattr(problems, name)(), SMALL[name]
    starts = starts_for(problem)
    ours = compiled(jax.vmap(lambda x0: problem.solve(x0).x), starts)[0]
    single = compiled(lambda x0: problem.solve(x0).x, starts[0])[0]
    few, nlopt = starts[:JAX_PEER_STARTS], peers.nlopt_slsqp(plain, starts[0])
    slsqp_jax = jax.vmap(peers.slsqp_jax(*as_functions(problem)))
    septal = functools.partial(jax.lax.map, peers.septal(*as_functions(problem)))
    jax_peers = [rate(name, compiled(solve, few)[0], few) for solve in (slsqp_jax, septal)]
    return (
        rate(name, ours, starts),
        rate(name, lambda xs: [np.asarray(single(x)) for x in xs], starts),
        rate(name, lambda xs: [peers.scipy_slsqp(plain, x) for x in xs], starts),
        rate(name, lambda xs: [nlopt(x) for x in xs], starts),
        *jax_peers,
    )


def small():
    rates = {name: on_one_core(race, name) for name in SMALL}
    header = [
        "problem",
        "fsqpjax, vmap",
        "fsqpjax, singly",
        "SciPy",
        "NLopt",
        "slsqp-jax",
        "septal",
    ]
    print_table("Right answers per second", header, [(name, *row) for name, row in rates.items()])
    ours, single, scipy, nlopt, *jax_peers = np.array(list(rates.values())).T
    work = f"{STARTS} starts on hs43, hs100, hs113, hs71"
    return [
        (work, "SciPy", geometric_mean(ours / scipy)),
        (work, "NLopt", geometric_mean(ours / nlopt)),
        (
            work,
            "the faster of slsqp-jax and septal",
            geometric_mean(ours / np.max(jax_peers, axis=0)),
        ),
        ("one compiled solve of each", "SciPy", geometric_mean(single / scipy)),
    ]


def first_call_seconds(peer):
    problem = problems.hs100()
    solve = jax.jit(peers.slsqp_jax(*as_functions(problem))) if peer else problem.solve
    jax.block_until_ready(jnp.zeros(1) + 1)  # both sides start with a running backend
    return timed(functools.partial(solve, np.array(problem.x0, float)), 1)[0]


def first_call():
    runs = [[on_one_core(first_call_seconds, peer) for peer in (False, True)] for _ in range(3)]
    ours, theirs = np.median(runs, axis=0)
    print_table("First call on hs100, seconds", ["fsqpjax", "slsqp-jax"], [(ours, theirs)])
    return [("first call on hs100, tracing and compiling", "slsqp-jax", theirs / ours)]
