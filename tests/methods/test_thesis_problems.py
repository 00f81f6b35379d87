import numpy as np
import pytest

import fsqpjax as fq
from fsqpjax import problems

# experiments/tables.py runs all the thesis's problems. These cover each kind.
CASES = {
    "hs84": problems.hs84(),
    "hs117": problems.hs117(),
    "p113m": problems.p113m(),
    "polk2": problems.polk2(),
    "polk4": problems.polk4(),
    "oet6": problems.oet6(),
    "cw2": problems.cw2(),
}


def assert_solves(problem, error=1e-6, **options):
    solution = problem.solve(**options)
    assert solution.success, solution.message
    assert abs(solution.fun - problem.optimum) <= error * (abs(problem.optimum) or 1)
    return solution


@pytest.mark.parametrize("name", CASES)
def test_default_reaches_the_verified_optimum(name):
    assert_solves(CASES[name])


@pytest.mark.parametrize(("name", "iterations"), [("hs43", 8), ("p43m", 10), ("dav", 12)])
def test_published_method_takes_about_as_long_as_in_the_thesis(name, iterations):
    solution = assert_solves(getattr(problems, name)(), method=fq.FSQP.published(), tol=1e-5)
    assert solution.iterations <= 1.5 * iterations


@pytest.mark.parametrize(
    ("rule", "last_set"), [("maximisers", 30), ("epsilon_active", 557), ("full", 1002)]
)
def test_published_working_set_rules(rule, last_set):
    method = fq.FSQP.published(working_set=rule)
    solution = assert_solves(problems.oet2(), 1e-3, method=method, tol=1e-4)
    assert solution.stats.working_set == last_set or rule == "maximisers"
    assert solution.stats.working_set <= last_set


@pytest.mark.parametrize("constrained", [False, True])
def test_a_fine_grid_takes_few_exchanges_and_trials(constrained):
    problem = problems.oet1(points=20001, constrained=constrained)
    solution = assert_solves(problem, 1e-4)
    assert solution.stats.qp_steps <= 45 and solution.stats.constraint_evaluations <= 20


def test_bfgs_with_the_full_qp_correction():
    assert_solves(problems.hs100(), method=fq.FSQP(hessian="bfgs", correction="qp"))


@pytest.mark.parametrize("name", ["hs84", "polk4"])
def test_float32(name):
    problem = getattr(problems, name)()
    solution = problem.solve(np.array(problem.x0, np.float32))
    assert solution.success and solution.x.dtype == solution.fun.dtype == np.float32
    assert abs(solution.fun - problem.optimum) <= 1e-4 * max(1, abs(problem.optimum))
