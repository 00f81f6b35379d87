import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq


def design(wanted, cap):
    specs = [
        fq.Spec(lambda x: x, good=2, bad=4, name="cost"),
        fq.Spec(lambda x: x, good=wanted, bad=wanted - 1, kind="soft", name="strength"),
        fq.Spec(lambda x: x**2, good=cap, bad=cap + 1, kind="hard", name="size"),
    ]
    return fq.trade_off(specs, 10.0)


def test_one_batch_reaches_each_phase():
    results = jax.vmap(design)(np.array([1.0, 5.0, 5.0, 1.0]), np.array([25.0, 25.0, 9.0, -1.0]))
    assert list(results.phase) == [3, 2, 2, 1] and list(results.success) == [True] * 3 + [False]
    # Phase 3 spends the slack on cost; phase 2 balances (x - 2)/2 = 5 - x unless the cap binds.
    assert_allclose(results.x, [1, 4, 3, 0], atol=1e-4)
    assert_allclose(results.scaled[1], [1, 1, -9], atol=1e-6)
    assert_allclose(results.values[1], [4, 4, 16], atol=1e-6)
    second = jax.tree.map(lambda leaf: leaf[1], results)
    assert "phase 2" in repr(second) and "strength" in repr(second)
    assert_allclose([bar.get_width() for bar in fq.plot.trade_off(second).patches], second.scaled)


@pytest.mark.parametrize(
    ("spec", "message"),
    [(fq.Spec(abs, 1, 1), "differ"), (fq.Spec(abs, 0, 1, kind="firm"), "kind"), (abs, "Spec")],
)
def test_bad_input_is_named(spec, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fq.trade_off([spec], 0.0)
