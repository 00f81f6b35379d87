"""Solving again from an answer gains nothing. `python -m experiments.again` runs every family."""

import pytest

from tests.helpers.again.report import beside_scipy, results


@pytest.mark.parametrize(
    ("name", "dtype", "least"),
    [
        ("line, minimax", "float64", 1.0),
        ("parabola", "float32", 0.6),
        ("decay, 1-norm", "float32", 1.0),
        ("Gaussian", "float32", 0.95),
        ("can", "float32", 1.0),
    ],
)
def test_a_status_depends_on_the_point(name, dtype, least):
    found = results(name, dtype, count=48, seed=1)
    assert not found.false.any() and not found.fickle.any() and found.success.mean() >= least


def test_fits_take_no_more_iterations_than_scipy_takes_jacobians():
    solved, iterations, theirs, jacobians = beside_scipy("rise", count=16).T
    assert solved.all() and iterations @ theirs <= jacobians @ theirs
