"""A message says what happened in its own solve, with a remedy that applies to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fsqpjax as fq
from fsqpjax.runtime.options import prepare


def message(status, objective, x0=(0.5, 0.5), **options):
    """That of a solve which ends at its start, with this status."""
    driver, task = prepare(objective, np.array(x0), **options)

    @jax.jit
    def ended(task):
        progress = driver.begin(task)
        state = progress.state._replace(status=jnp.int32(status), scale=jnp.ones(2, task.x0.dtype))
        return driver.end(task, progress._replace(state=state)).solution(task.problem)

    return ended(task).message


def square(x):
    return x @ x


STUCK, CAPPED, NONFINITE = fq.Status.LINE_SEARCH_FAILED, fq.Status.MAX_ITER, fq.Status.NONFINITE
ONE_NORM = fq.Inequality(lambda x: jnp.abs(x).sum() - 1)
LOG = fq.Inequality(lambda x: jnp.log(-x))
RING = [fq.Inequality(square, upper=0.5), fq.Inequality(square, lower=0.5)]
CASES = [
    (STUCK, square, {"constraints": ONE_NORM}, ["[0], which uses abs", "fq.SumAbs"], "noise"),
    (CAPPED, lambda x: x.max(), {}, ["the objective", "fq.Max", "max_iter"], "Equality"),
    (STUCK, square, {"constraints": fq.Inequality(jax.nn.relu, upper=1)}, ["whole vector"], "abs"),
    (STUCK, lambda x: jax.nn.logsumexp(jax.nn.softplus(x)), {}, ["noise"], "kink"),
    (CAPPED, lambda x: square(x) * jnp.abs(-2.0), {"constraints": RING}, ["Equality"], "kink"),
    (STUCK, square, {"x0": np.float32([1, 1])}, ["float64"], "Equality"),
    (NONFINITE, square, {"x0": (np.nan, 0)}, ["x0"], "bounds"),
    (NONFINITE, square, {"constraints": LOG}, ["value of constraints[0]"], "x0"),
    (NONFINITE, jnp.linalg.norm, {"x0": (0.0, 0.0)}, ["gradient of the objective"], "data"),
]  # fmt: skip


@pytest.mark.parametrize(("status", "objective", "options", "said", "unsaid"), CASES)
def test_the_remedy_fits(status, objective, options, said, unsaid):
    text = message(status, objective, **options)
    assert all(words in text for words in said) and unsaid not in text, text


def test_a_table_in_args_gets_a_hint():
    class DataFrame:
        def to_numpy(self):
            return np.ones(2)

    with pytest.raises(TypeError) as error:
        fq.minimize(lambda x, table: x @ table, np.ones(2), (DataFrame(),))
    assert "DataFrame" in (notes := " ".join(error.value.__notes__)) and ".to_numpy()" in notes
