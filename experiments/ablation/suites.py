"""What the switches are tried on. Each suite gives a function from a switch to its `Score`."""

import functools
from typing import NamedTuple

import jax
import numpy as np

import fsqpjax as fq
from experiments.ablation.switches import SWITCHES, with_switches
from tests.helpers.planted import draws
from tests.helpers.planted.families import FAMILIES
from tests.helpers.small_inputs import SMALL, STARTS, solve_case
from tests.helpers.typed.report import FAMILIES as TYPED
from tests.helpers.typed.report import judged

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
    batch = draws.with_variations(chosen, draws.draws(chosen, count, dtype, seed=1))
    run = with_switches(functools.partial(draws.solve, chosen, METHODS[method]), batch)

    def score(switch):
        solutions = run(switch)
        return Score.of(solutions, *draws.verdicts(chosen, batch, solutions.x, solutions.success))

    return score


def typed(name, dtype, method, declared, count=64):
    chosen = TYPED[name]
    p, x0 = chosen.draws(count, seed=1)
    inputs = jax.tree.map(lambda leaf: leaf.astype(dtype), (p, x0))
    run = with_switches(functools.partial(chosen.solve, METHODS[method], declared), *inputs)
    known = {}

    def score(switch):
        solutions = run(switch)
        return Score.of(solutions, *judged(chosen, p, solutions, known)[:2])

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


def small_inputs(dtype, method):
    """Each of the `SMALL` cases; or with `only`, one of them."""
    cases, ranks = list(SMALL.values()), np.arange(STARTS)
    run = with_switches(
        functools.partial(solve_case, METHODS[method]), ranks, cases[0].starts(dtype)
    )

    def of_case(switch, case):
        numbers = np.full_like(ranks, cases.index(case))
        solutions = jax.device_get(run(switch, numbers, case.starts(dtype)))
        return Score.of(solutions, *case.verdicts(solutions, 10 * draws.TOLERANCE[dtype]))

    def score(switch, only=None):
        chosen = [SMALL[only]] if only else cases
        return Score(*np.sum([of_case(switch, case) for case in chosen], axis=0))

    return score
