"""A slice of the planted families. `python -m experiments.planted` runs them all."""

import functools

import jax
import numpy as np
import pytest

import fsqpjax as fq
from tests.helpers.planted import draws
from tests.helpers.planted.families import FAMILIES

FSQP, SQP = fq.FSQP(), fq.SQP()


@pytest.mark.parametrize(
    ("name", "dtype", "method"),
    [
        ("winding_valley", "float32", FSQP),
        ("stiff_with_balls", "float32", SQP),
        ("entropy", "float32", FSQP),
        ("largest_bowl", "float64", SQP),
        ("degenerate_lp", "float64", FSQP),
    ],
)
def test_successes_are_true_and_a_fresh_solve_gains_nothing(name, dtype, method):
    check_family(name, dtype, method)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [("stiff_with_balls", SQP), ("entropy", FSQP)])
def test_in_lockstep(name, method, lockstep):
    check_family(name, "float32", method)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["assignment", "product"])
def test_on_the_sparse_path(name):
    check_family(name, "float64", fq.FSQP(linear_algebra="sparse"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype", "method"),
    [("largest_bowl", "float64", fq.SQP.slp_eqp()), ("fence", "float32", fq.SQP.filter_sqp())],
)
def test_in_a_trust_region(name, dtype, method):
    check_family(name, dtype, method)


def check_family(name, dtype, method):
    family = FAMILIES[name]
    batch = draws.draws(family, 100, dtype, seed=3)
    solve = jax.jit(jax.vmap(functools.partial(draws.solve, family, method)))
    solutions = solve(batch)
    solved, false = draws.verdicts(family, batch, solutions.x, solutions.success)
    assert not false.any() and solved.mean() >= 0.98
    assert not np.any(draws.gains_afresh(family, batch, solutions, solve))


@pytest.mark.slow
def test_a_violation_that_the_sparse_qp_spread_over_dependent_rows_is_no_success():
    family, method = FAMILIES["envelope"], fq.FSQP(linear_algebra="sparse")
    batch = jax.tree.map(
        lambda leaf: leaf[np.r_[:33, 156]], draws.draws(family, 250, "float32", seed=2)
    )
    solutions = jax.jit(jax.vmap(functools.partial(draws.solve, family, method)))(batch)
    solved, false = draws.verdicts(family, batch, solutions.x, solutions.success)
    assert solved.any() and not false.any()
