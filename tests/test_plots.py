import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsqpjax as fq


def test_family_marks_the_alternation_points_and_convergence_draws_the_history():
    line = fq.Max(lambda c, t: t**2 - c[0] - c[1] * t, over=np.linspace(0, 1, 21), abs=True)
    solution = fq.minimize(line, [0, 0], history=True)
    marks = [
        drawn.get_xdata()
        for drawn in fq.plot.family(line, solution).lines
        if drawn.get_marker() == "o"
    ]
    assert_allclose(np.sort(np.concatenate(marks)), [0, 0.5, 1])
    assert len(fq.plot.convergence(solution).lines[0].get_xdata()) == solution.iterations + 1
    with pytest.raises(ValueError, match="over="):
        fq.plot.family(fq.Max(abs), solution)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    solution = fq.minimize(lambda x: x**2, 1.0, history=True)
    with pytest.raises(ImportError, match="'plot' extra"):
        fq.plot.convergence(solution)
