"""SciPy's own tests of SLSQP, from the installed SciPy, with `fq.scipy_method` swapped in.

    python -m experiments.scipy_suite

Then the problems that SciPy tests trust-constr on. It needs pytest, and fails if any case does.
"""

import sys
import time
from unittest import mock

import numpy as np
import pytest
from scipy import optimize

import fsqpjax as fq

# Tests that assert something of SLSQP itself, and what they assert.
EXCUSED = {
    "test_callback": "ends by asserting SLSQP's wording",
    "test_nested_minimization": "asserts an exact zero",
}


def swapped(fun, x0, args=(), method=None, **keywords):
    return optimize.minimize(fun, x0, args, method=fq.scipy_method, **keywords)


def for_fmin_slsqp(fun, x0, args=(), jac=None, **keywords):
    return fq.scipy_method(fun, x0, args, jac=jac, **keywords)


class Swap:
    """A pytest plugin."""

    @pytest.fixture(autouse=True)
    def _swap(self, request):
        with (
            mock.patch.object(request.module, "minimize", swapped),
            mock.patch("scipy.optimize._slsqp_py._minimize_slsqp", for_fmin_slsqp),
        ):
            yield

    def pytest_collection_modifyitems(self, items):
        for item in items:
            if item.name in EXCUSED:
                item.add_marker(pytest.mark.xfail(reason=EXCUSED[item.name], strict=True))


def slsqp_tests():
    options = ["-q", "-rx", "--noconftest", "-p", "no:cacheprovider", "--tb=short"]
    module = ["--pyargs", "scipy.optimize.tests.test_slsqp", "-W", "ignore:Unknown pytest.mark"]
    return pytest.main(options + module, plugins=[Swap()]) == 0


def constrained_problems():
    from scipy.optimize.tests.test_minimize_constrained import TestTrustRegionConstr

    solved = []
    for problem in TestTrustRegionConstr.list_of_problems:
        stated = {"bounds": problem.bounds, "constraints": problem.constr}
        best = problem.x_opt
        for jac in [problem.grad] + [None] * (problem.grad is not True):
            result = swapped(problem.fun, problem.x0, jac=jac, **stated)
            if best is None:
                peer = optimize.minimize(problem.fun, problem.x0, tol=1e-12, **stated)
                right = abs(result.fun - peer.fun) < 1e-8
            else:
                right = np.allclose(result.x, best, rtol=0, atol=1.5e-5)
            solved.append(result.success and right)
            if not solved[-1]:
                print(type(problem).__name__, result.x, best, result.message)
    print(f"test_minimize_constrained.py: {sum(solved)} of {len(solved)} solved")
    return all(solved)


if __name__ == "__main__":
    start = time.perf_counter()
    passed = slsqp_tests()
    print(f"test_slsqp.py took {time.perf_counter() - start:.0f} s")
    sys.exit(not (constrained_problems() and passed))
