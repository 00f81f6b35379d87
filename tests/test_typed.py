"""A slice of the typed families. `python -m experiments.typed` runs them all."""

import jax
import numpy as np
import pytest

import fsqpjax as fq
from tests.helpers.typed import report
from tests.helpers.typed.judge import Judge

FSQP, SQP, SLOW = fq.FSQP(), fq.SQP(), pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "dtype", "method", "declared"),
    [
        ("inside_diamond", "float32", FSQP, True),
        ("singular_qp", "float64", FSQP, False),
        ("saddle_on_a_simplex", "float64", SQP, True),
        ("cones", "float64", SQP, False),
        pytest.param("beamformer", "float32", FSQP, False, marks=SLOW),
        pytest.param("bent_diamond", "float32", FSQP, False, marks=SLOW),
        pytest.param("unicycle", "float64", FSQP, True, marks=SLOW),
        pytest.param("least_time", "float64", FSQP, False, marks=SLOW),
        pytest.param("quartic", "float32", FSQP, False, marks=SLOW),
        pytest.param("lasso", "float64", fq.SQP.filter_sqp(), True, marks=SLOW),
        pytest.param("onto_diamond", "float64", fq.SQP(linear_algebra="sparse"), True, marks=SLOW),
    ],
)
def test_every_draw_is_solved_quickly(name, dtype, method, declared):
    results = report.results(name, dtype, method, declared)
    assert results.solved.all() and not results.false.any()
    if name == "cones" and method == SQP:
        # Rounding decides which rare draw goes to a wrong apex first, and so makes two approaches.
        assert np.sort(results.iterations)[-4] <= 75 and results.iterations.max() <= 2 * 75
    else:
        assert results.iterations.max() <= 100
    if report.FAMILIES[name].kind == "QP" and method in (FSQP, SQP):
        assert np.median(results.iterations) <= 3


@pytest.mark.parametrize(
    ("name", "p", "minimum", "other"),
    [
        ("sphere", np.diag([3.0, 4, 2, 5]), [0, 0, 1, 0], [1, 0, 0, 0]),
        ("onto_simplex", np.array([2.0, 0, 0, 0, 0]), [1, 0, 0, 0, 0], [0.99, 0.01, 0, 0, 0]),
        ("median", np.array([1.0, 2, 9]), [2, 1, 0, 7], [3, 2, 1, 6]),
        ("median", np.array([1.0, 2, 9]), [2, 1, 0, 7], [2, 0, 0, 0]),
    ],
)
def test_the_judge_tells_a_minimum_from_a_saddle_a_near_miss_and_a_violation(
    name, p, minimum, other
):
    judge = Judge(report.FAMILIES[name], p, len(minimum))
    assert [judge.is_minimum(np.array(x, float), 1e-6) for x in (minimum, other)] == [True, False]


@SLOW
def test_a_variable_that_nothing_depends_on_does_not_fail_the_answer():
    """A few draws in a thousand have a column of zeros, and rounding picks which of them suffer."""
    assert report.results("nonnegative_fit", "float64", SQP, False, 1000).solved.all()


def test_on_the_sparse_path_repeated_rows_do_not_keep_huge_multipliers():
    method = fq.FSQP(linear_algebra="sparse")
    assert report.results("rotation", "float32", method, True, count=60).solved.all()


@SLOW
@pytest.mark.parametrize("name", ["blending", "water_filling", "unicycle"])
def test_the_sparse_path_copes_with_dependent_active_rows(name):
    """At a saddle where more rows hold than there are variables, and on a set with no interior."""
    assert report.results(name, "float64", fq.SQP(linear_algebra="sparse"), True).solved.all()


@pytest.mark.slow
def test_keeping_rows_clear_of_their_limits_loses_no_cones():
    """Under 0.4% fail at an apex in float32. Twice as many would, if a stall kept that margin."""
    family = report.FAMILIES["cones"]
    with jax.enable_x64(False):
        solve = jax.vmap(lambda p, x0: family.solve(fq.FSQP(), False, p, x0).success)
        assert np.sum(~jax.jit(solve)(*family.draws(10_000, 1))) < 60
