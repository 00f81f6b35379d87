"""The sparse LDL', against dense solves and eigenvalues."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from fsqpjax.kernels import ldl
from fsqpjax.kernels.elimination import Elimination, fill_reducing_order


@pytest.mark.parametrize("tile, border, seed", [(4, 0, 0), (4, 3, 1), (8, 9, 2), (32, 2, 3)])
def test_solutions_and_inertia_of_indefinite_matrices(tile, border, seed):
    rng, n = np.random.default_rng(seed), 150
    matrix = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.015)
    matrix[n - border :] = rng.normal(size=(border, n)) / 4
    matrix = matrix + matrix.T + np.diag(rng.choice([-9.0, 9.0], n))
    graph = sparse.csr_array(matrix[: n - border, : n - border] != 0)
    order = np.append(fill_reducing_order(graph), np.arange(n - border, n))
    matrix = matrix[order][:, order]
    plan = Elimination(sparse.csr_array(matrix[: n - border, : n - border] != 0), border, tile)

    whole, right = np.eye(plan.size), np.zeros(plan.size)
    whole[:n, :n], right[plan.place[:n]] = matrix, matrix @ np.arange(n)
    i, j = np.nonzero(np.tril(whole))
    tiles = np.zeros(plan.schedule.rows.size * tile**2)
    tiles[plan.slots(i, j)] = whole[i, j]
    factor = jax.jit(lambda tiles: ldl.factorised(plan, tiles))(tiles)
    assert_allclose(ldl.solved(plan, factor, right)[plan.place[:n]], np.arange(n), atol=1e-10)
    assert np.sum(factor.pivots < 0) == np.sum(np.linalg.eigvalsh(matrix) < 0)


def test_the_count_of_entries_is_that_of_a_dense_factor_and_a_mesh_fills_less_than_its_band():
    line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    mesh = sparse.csr_array(sparse.kronsum(line, line))
    order = fill_reducing_order(mesh != 0)
    mesh = mesh[order][:, order]
    entries = Elimination(mesh != 0, 0, 1).entries
    assert entries == np.count_nonzero(np.linalg.cholesky(mesh.toarray())) < 30**3 / 2
