"""How a solution prints. The fields are made up, so nothing is compiled."""

import dataclasses

import numpy as np

import fsqpjax as fq


def printed(x, status=0, fun=2.5):
    status, fun = np.asarray(status), np.asarray(fun)
    fields = dict.fromkeys((field.name for field in dataclasses.fields(fq.Solution)), 0 * status)
    given = {"x": x, "fun": fun, "status": status, "diagnosis": np.zeros((*status.shape, 0), int)}
    return repr(fq.Solution(**fields | given)).splitlines()


def test_a_pytree_has_a_line_for_each_array():
    lines = printed({"w": np.array([1.0, -0.0]), "b": np.float32(0.1), "act": np.tanh})
    assert lines[2:5] == ["  x['b']      0.1", "  x['w']      [1 0]", "  fun         2.5"]


def test_long_vectors_matrices_and_many_leaves_stay_short():
    lines = printed([np.arange(1000.0), np.eye(2), *np.ones((30, 1))])
    assert lines[2].endswith("[0 1 ... 998 999], shape (1000,)")
    assert lines[3].endswith("[1 0 0 1], shape (2, 2)")
    assert "and 22 more leaves" in lines[12] and len(lines) == 17


def test_a_batch_counts_its_statuses_and_gives_ranges():
    lines = printed(np.zeros((2, 2, 7)), [[0, 0], [0, 2]], [[3, 1], [2, np.nan]])
    assert lines[0] == "Solution: a batch of 2 × 2" and lines[1].startswith("3 of 4 CONVERGED")
    assert "  x           shape (2, 2, 7)" in lines
    assert "  fun         1 to 3, median 2; 1 NaN" in lines
    assert max(map(len, lines)) <= 88


def test_an_empty_batch_prints():
    assert "  fun         none" in printed(np.zeros((0, 2)), np.zeros(0, int), [])
