"""A sparse Jacobian from a few products with it (Curtis, Powell and Reid).

Rows that share no column have one colour, and one reverse product finds them all. A long column
would give every row a colour of its own, so it is found by a forward product.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from fsqpjax.kernels.matrix import as_places, picked
from fsqpjax.kernels.numerics import indices
from fsqpjax.sparse.qp.kkt import is_long

Product = Callable[[Array], Array]


class Colouring:
    def __init__(self, nonzero: Any, rows: np.ndarray, columns: np.ndarray):
        """For the entries at `rows` and `columns` of a matrix with the SciPy pattern `nonzero`."""
        m, n = self.shape = nonzero.shape
        long = is_long(np.bincount(nonzero.indices, minlength=n), m)
        self.long = np.flatnonzero(long).astype(np.int32)
        self.colours = _greedy(nonzero[:, np.flatnonzero(~long)])
        self.count = int(self.colours.max(initial=-1)) + 1
        by_row = self.colours[rows].astype(int) * n + columns
        by_column = self.count * n + (np.cumsum(long) - 1)[columns] * m + rows
        stored = nonzero.tocoo()
        present = np.isin(rows * n + columns, stored.row.astype(int) * n + stored.col)
        absent = self.count * n + self.long.size * m
        self.places = as_places(
            np.where(present, np.where(long[columns], by_column, by_row), absent)
        )

    @property
    def numbers(self) -> int:
        """In all the products."""
        return (self.count + self.long.size) * sum(self.shape)

    def entries(self, pull: Product, push: Product, dtype: Any) -> Array:
        """Given the matrix's products from the left, (m,) to (n,), and from the right."""
        parts = []
        if self.count:
            parts.append(
                jax.vmap(pull)((indices(self.count)[:, None] == self.colours).astype(dtype))
            )
        if self.long.size:
            parts.append(
                jax.vmap(push)((self.long[:, None] == indices(self.shape[1])).astype(dtype))
            )
        found = jnp.concatenate([*map(jnp.ravel, parts), jnp.zeros(1, dtype)])
        return picked(found, self.places)


def _greedy(nonzero: Any) -> np.ndarray:
    """(m,) for each row the first colour that its columns have not met; -1 if it is empty."""
    nonzero = sparse.csr_array(nonzero)
    columns, ends = nonzero.indices.tolist(), nonzero.indptr.tolist()
    met, colours = [0] * nonzero.shape[1], []  # sets of colours, as bits
    for start, stop in zip(ends, ends[1:], strict=False):
        taken = 0
        for column in columns[start:stop]:
            taken |= met[column]
        colour = ~taken & (taken + 1)
        for column in columns[start:stop]:
            met[column] |= colour
        colours.append(colour.bit_length() - 1 if stop > start else -1)
    return np.array(colours, np.int32)
