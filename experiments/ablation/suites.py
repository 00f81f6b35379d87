"""What the switches are tried on. Each suite gives a function from a switch to its `Score`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fsqpjax as fq
from experiments.ablation.switches import SWITCHES, with_switches
from experiments.planted import draws
from experiments.planted.families import FAMILIES

METHODS = {"FSQP": fq.FSQP(), "SQP": fq.SQP(), "BFGS": fq.FSQP(hessian="bfgs")}


class Score(NamedTuple):
    unsolved: int
    false: int  # successes
    work: int  # iterations and trial points

    @staticmethod
    def of(solutions, solved, false):
        trials = np.maximum(*solutions.stats[:2])
        return Score(
            int(np.sum(~solved)), int(np.sum(false)), int(np.sum(solutions.iterations + trials))
        )


def scores(job):
    """(1 + switches, 3) for a suite and its arguments: with everything on, then with each off."""
    score = job[0](*job[1:])
    return np.array([score(switch) for switch in (None, *SWITCHES)])


def family(name, dtype, method, count=64):
    chosen = FAMILIES[name]
    batch = draws.draws(chosen, count, dtype, seed=1)
    run = with_switches(functools.partial(draws.solve, chosen, METHODS[method]), batch)

    def score(switch):
        solutions = run(switch)
        return Score.of(solutions, *draws.verdicts(chosen, batch, solutions.x, solutions.success))

    return score


def hock_schittkowski(name):
    """From the standard start, three perturbed ones, and in two sets of units."""
    from experiments import hs_set

    case, rng = hs_set.load(name), np.random.default_rng(list(name.encode()))
    runs = [(case.x0, case.plain_units)]
    runs += [(case.perturbed_start(rng), case.plain_units) for _ in range(3)]
    runs += [(case.x0, case.random_units(rng)) for _ in range(2)]
    x0, units = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    run = with_switches(case.solve, x0, units)

    def score(switch):
        solutions = jax.device_get(run(switch))
        optimal, stationary = np.transpose([case.judge(x) for x in solutions.x / units.variables])
        return Score.of(solutions, solutions.success & optimal, solutions.success & ~stationary)

    return score


def _square(x):
    return x @ x


def _infeasible_pair(x):
    return jnp.stack([x @ x - 1, 4 - x[0] * x[1]])


# name: objective, inequalities, equalities, and the optimum or the right status. All are posed in
# two variables on [-1, 1] x [-1, 1] or the plane, so that they share one compiled solver.
SMALL = {
    "tangent rows": (lambda x: 3 * x[0] + x[1], None, lambda x: x[0] ** 2 + x[1] - 1, 1, -3.0),
    "saddle": (lambda x: x[0] ** 2 - x[1] ** 2, None, None, 1, -1.0),
    "cancelling terms": (lambda x: jnp.sum(jnp.cosh(x - 0.3) - 1), None, None, np.inf, 0.0),
    "hidden origin": (
        lambda x: jnp.sum(x + 1e4) - 2e4, None, lambda x: _square((x + 1e4) - 9999) - 2, np.inf, -4.0,
    ),
    "expanded square": (
        lambda x: _square(x + 30) - 60.6 * jnp.sum(x + 30) + 2 * 30.3**2, None, None, np.inf, 0.0,
    ),
    "quartic": (lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 1) ** 4, None, None, np.inf, 0.0),
    "no room": (
        lambda x: _square(x - 1), lambda x: (0.3 * x[0] + 0.7 * x[1] - 0.1) * jnp.array([1, -3]),
        None, np.inf, 0.81 / 0.58,
    ),
    "well": (lambda x: 1 - jnp.exp(-_square(x - 3)), None, None, np.inf, 0.0),
    "concave": (lambda x: -jnp.exp(x[0]) + x[1] ** 2, None, None, np.inf, fq.Status.UNBOUNDED),
    "infeasible rows": (jnp.sum, _infeasible_pair, None, np.inf, fq.Status.INFEASIBLE),
    "infeasible equality": (jnp.prod, None, lambda x: x @ x + 1, np.inf, fq.Status.INFEASIBLE),
    "flat row": (
        _square, lambda x: 0.5 - jnp.exp(-_square(x - 1e9)) * jnp.ones(2), None, np.inf,
        fq.Status.LINE_SEARCH_FAILED,
    ),
    "no interior": (jnp.sum, lambda x: (x @ x - 1) * jnp.array([1, -1]), None, np.inf, -(2**0.5)),
}  # fmt: skip


def small(dtype, method, starts=16):
    """Inputs of kinds that the families lack, each from the origin and from random starts."""
    cases = list(SMALL.values())

    def solve(number, x0, max_iter):
        def part(index, shape):
            functions = [case[index] or (lambda x: jnp.zeros(shape, x.dtype)) for case in cases]
            typed = [lambda x, f=f: f(x).astype(x.dtype) for f in functions]
            return lambda x: jax.lax.switch(number, typed, x)

        used = [jnp.array([case[index] is not None for case in cases])[number] for index in (1, 2)]
        limits = [jnp.where(is_used, 0, np.inf) for is_used in used]
        rows = [
            fq.Inequality(part(1, 2), upper=limits[0]),
            fq.Inequality(part(2, ()), lower=-limits[1], upper=limits[1]),
        ]
        box = jnp.array([case[3] for case in cases], float)[number]
        options = {"constraints": rows, "bounds": (-box, box), "method": METHODS[method]}
        return fq.minimize(part(0, ()), x0, max_iter=max_iter, **options)

    numbers = np.repeat(np.arange(len(cases)), starts)
    x0 = np.random.default_rng(0).uniform(0, 1, (numbers.size, 2)).astype(dtype)
    x0[::starts] = 0
    run = with_switches(solve, numbers, x0)
    ends = [case[4] for case in cases]
    status = np.array([end if isinstance(end, fq.Status) else 0 for end in ends])[numbers]
    optimum = np.array([-np.inf if isinstance(end, fq.Status) else end for end in ends])[numbers]

    def score(switch):
        solutions = jax.device_get(run(switch))
        right = np.abs(solutions.fun - optimum) <= 10 * draws.TOLERANCE[dtype]
        solved = (solutions.status == status) & (right | (status != 0))
        score.last = solutions, solved
        return Score.of(solutions, solved, solutions.success & ~right)

    return score
