import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import fsqpjax as fq


def rosen(x, scale=1.0):
    return scale * optimize.rosen(x)


def disc(x, radius=1.0):
    return radius**2 - x @ x


FORMS = {
    "nothing": {},
    "pairs": {"bounds": [(None, 0.5), (0, None)]},
    "Bounds and jac": {"bounds": optimize.Bounds(-1, [0.5, 2]), "jac": optimize.rosen_der},
    "jac=True": {"fun": lambda x: (rosen(x), optimize.rosen_der(x)), "jac": True},
    "ineq and args": {"args": (3.0,), "constraints": {"type": "ineq", "fun": disc, "args": (0.9,)}},
    "eq with jac": {"constraints": [{"type": "eq", "fun": disc, "jac": lambda x: -2 * x}]},
    "NonlinearConstraint": {"constraints": optimize.NonlinearConstraint(lambda x: x @ x, 0.2, 1)},
    "LinearConstraint": {
        "constraints": optimize.LinearConstraint(sparse.csr_array([[1, 2]]), 1, 1)
    },
}


def run(method=fq.scipy_method, **options):
    return optimize.minimize(**{"fun": rosen, "x0": [0.5, 0.1], "method": method, **options})


@pytest.mark.parametrize("form", FORMS)
def test_agrees_with_slsqp_in_float64_with_x64_off(form):
    with jax.enable_x64(False):
        ours = run(**FORMS[form])
        assert not jax.config.jax_enable_x64
    theirs = run("SLSQP", tol=1e-13, **FORMS[form])
    assert isinstance(ours, optimize.OptimizeResult) and ours.success, ours.message
    assert ours.x.dtype == np.float64 and ours.fun == pytest.approx(theirs.fun, abs=1e-9)
    assert_allclose(ours.x, theirs.x, atol=1e-4)
    if "multipliers" in theirs:
        assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-3)


def test_differences_stay_inside_the_bounds():
    points = []
    result = run(fun=lambda x: points.append(x) or x[0] - x[1], bounds=[(0, 1), (0, 1e-7)])
    assert result.success and list(result.x) == [0, 1e-7] and result.nfev == len(points)
    assert np.min(points) >= 0 and np.all(np.max(points, axis=0) <= [1, 1e-7])


def test_an_exception_reaches_the_caller_and_leaves_no_trace():
    def fragile(x):
        if x[0] > 0.7:
            raise KeyError("mine")
        return rosen(x)

    with pytest.raises(KeyError, match="mine"):
        run(fun=fragile)
    assert run().success


def test_callbacks_and_maxiter():
    points = []
    result = run(callback=points.append, options={"maxiter": 3})
    assert result.status == fq.Status.MAX_ITER and result.nit == len(points) == 3

    def stop(intermediate_result):
        raise StopIteration

    stopped = run(callback=stop)
    assert stopped.status == fq.Status.STOPPED and np.array_equal(stopped.x, points[0])


def coarse(x):
    return np.float32(1000 + (x[0] - 1) ** 2 + (x[1] - 2) ** 2)


@pytest.mark.parametrize("options", [{"eps": 1e-2}, {"finite_diff_rel_step": 1e-2}, {}])
def test_a_function_with_few_digits(options):
    points = []
    result = run(fun=lambda x: points.append(x) or coarse(x), x0=[0, 0], options=options)
    assert result.success and (not options or [1e-2, 0] in np.array(points).tolist())
    assert_allclose(result.x, [1, 2], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-10, 1e-7, 1e-4])
def test_noise_gives_no_false_success(size):
    rng = np.random.default_rng(0)
    solved = 0
    for x0 in rng.normal(size=(5, 2)):
        result = run(fun=lambda x: 1 + (x - 1) @ (x - 1) + size * rng.normal(), x0=x0)
        assert "warm_start" not in result.message
        assert not result.success or np.sum((result.x - 1) ** 2) < 100 * size
        solved += result.success
    assert solved >= 3


def test_slsqps_looser_forms_and_no_second_compilation(caplog):
    rows = {"only": {"type": "ineq", "fun": disc, "args": (3.0,)}}
    box = [(np.array([1]), None), (0, np.array([9.0]))]
    for constraints in (rows.values(), (row for row in rows.values())):
        caplog.clear()
        with jax.log_compiles():
            result = run(fun=lambda x: x @ x, x0=[0, 0], bounds=box, constraints=constraints)
        assert result.success
        assert_allclose(result.x, [1, 0], atol=1e-7)
    assert "ompiling" not in caplog.text


def test_a_slope_that_is_only_rounding_does_not_stop_the_solve():
    result = run(fun=lambda x: x @ x, x0=[3, 1e-11], bounds=[(1, None), (0, None)])
    assert result.success and result.fun == pytest.approx(1)


def test_multipliers_of_a_mixed_constraint_are_in_slsqps_order_and_a_transpose_is_refused():
    def solve(method, *constraints):
        return optimize.minimize(
            lambda x: np.sum((x - [1, 2, 3]) ** 2),
            np.zeros(3),
            method=method,
            constraints=constraints,
        )

    mixed = optimize.LinearConstraint(np.eye(3)[:2], [0, -np.inf], [0, 0])
    last = optimize.LinearConstraint(np.eye(3)[2:], ub=0)
    with pytest.warns(optimize.OptimizeWarning):
        theirs = solve("SLSQP", mixed, last)
    expected = theirs.get("multipliers", [-2, 6, 4])  # SciPy gives them from 1.16
    assert_allclose(solve(fq.scipy_method, mixed, last).multipliers, expected, atol=1e-5)
    with pytest.raises(ValueError, match="expected shape"):
        solve(
            fq.scipy_method,
            {"type": "ineq", "fun": lambda x: -x[:2], "jac": lambda x: -np.eye(3, 2)},
        )


ODDITIES = {
    "both steps": {"options": {"eps": 1e-8, "finite_diff_rel_step": 0.5}},
    "a zero step": {"options": {"eps": [0, 1e-8]}},
    "objects": {"fun": lambda x: np.array(rosen(x), object)},
    "a spare slope": {"jac": lambda x: np.append(optimize.rosen_der(x), 0)},
    "an array of dicts": {"constraints": np.array([{"type": "ineq", "fun": disc}])},
}


@pytest.mark.parametrize("oddity", ODDITIES)
def test_what_slsqp_happens_to_take(oddity):
    stated = {"fun": rosen, "x0": [0, 0], "constraints": {"type": "ineq", "fun": disc}}
    found = optimize.minimize(**stated | ODDITIES[oddity], method=fq.scipy_method)
    assert found.success
    assert_allclose(found.x, optimize.minimize(**stated, method="SLSQP", tol=1e-14).x, atol=1e-5)


@pytest.mark.parametrize("radius", [0.01, 0.3])
def test_a_start_at_the_centre_of_a_ball_costs_no_step_for_each_variable(radius, caplog):
    """The row's differences are all error there. Its solver is also too long to write out."""
    target = np.linspace(0, 1, 30)
    ball = {"type": "ineq", "fun": lambda x: radius**2 - x @ x}
    with caplog.at_level("INFO", "fsqpjax"):
        result = optimize.minimize(
            lambda x: -target @ x, np.zeros(30), constraints=ball, method=fq.scipy_method
        )
    assert result.success and result.nit < 15
    assert_allclose(result.x, radius * target / np.linalg.norm(target), atol=1e-6 * radius)
    assert "XLA compiles this solve" not in caplog.text
