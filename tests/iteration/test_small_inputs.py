"""Small inputs on which some recovery or constant is needed."""

import functools

import jax
import numpy as np
import pytest

import fsqpjax as fq
from tests.helpers.planted.draws import TOLERANCE
from tests.helpers.small_inputs import SMALL, STARTS, solve_case


@pytest.mark.parametrize("method, dtype", [(fq.FSQP(), "float64"), (fq.SQP(), "float32")])
def test_every_small_input_ends_as_it_should(method, dtype):
    solve, unsolved = jax.jit(jax.vmap(functools.partial(solve_case, method, max_iter=1000))), 0
    for number, case in enumerate(SMALL.values()):
        solutions = jax.device_get(solve(np.full(STARTS, number), case.starts(dtype)))
        solved, false = case.verdicts(solutions, 10 * TOLERANCE[dtype])
        assert not np.any(false)
        unsolved += np.sum(~solved)
    assert unsolved <= 2  # hs15 has a second local minimum
