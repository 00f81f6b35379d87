"""Compile time follows the traced program, so neither it nor the user's share may grow unseen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fsqpjax as fq
from fsqpjax.functions.jaxprs import equations


def objective(x, shift):
    return jnp.sum(jnp.arctan(x - shift) ** 2)


def row(x, *t):
    return jnp.arcsinh(x @ x + t[0]) - 1


ROWS = fq.Inequality(row)
KINDS = {
    "no constraints": {},
    "bounds": {"bounds": (0, 1)},
    "inequalities": {"constraints": ROWS},
    "equalities": {"constraints": fq.Equality(row), "method": fq.SQP()},
    "grid": {"constraints": fq.Inequality(row, over=np.linspace(0, 1, 1001))},
    "fine grid": {"constraints": fq.Inequality(row, over=np.linspace(0, 1, 50_001))},
    "sparse": {"constraints": ROWS, "method": fq.SQP(linear_algebra="sparse")},
    "gradient": {"constraints": ROWS},
}
# Operations; and copies of the objective and the constraint, those inside derivatives included.
PINNED = {
    "no constraints": (3083, 6, 0), "bounds": (4322, 6, 0), "inequalities": (5243, 6, 7),
    "equalities": (5590, 6, 7), "grid": (5953, 8, 12), "fine grid": (6070, 8, 12),
    "sparse": (11258, 6, 8), "gradient": (6250, 10, 11),
}  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
def test_the_counts_are_as_pinned(kind):
    def solve(shift):
        return fq.minimize(objective, np.zeros(3), (shift,), **KINDS[kind]).x[0]

    program = jax.make_jaxpr(jax.grad(solve) if kind == "gradient" else solve)(1.0)
    names = [equation.primitive.name for equation in equations(program.jaxpr)]
    operations, *copies = PINNED[kind]
    assert [names.count("atan"), names.count("asinh")] == copies
    assert len(names) == pytest.approx(operations, rel=0.03)  # JAX's releases differ a little
