"""Reading the matrix of an `fq.Linear`, dense or sparse."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fsqpjax.functions.layout import (
    is_complex,
    namespace,
    number_array,
)


class _Triplets(NamedTuple):
    """A sparse matrix, whose product shows its pattern to whoever reads the program."""

    values: Array  # (entries,)
    places: Any  # (entries, 2); as in JAX, one may count from the end, or be out of range
    shape: tuple[int, int]
    ndim: int = 2

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def __matmul__(self, vector: Array) -> Array:
        rows, columns = self.places[:, 0], self.places[:, 1]
        terms = self.values * jnp.asarray(vector).at[columns].get(mode="fill", fill_value=0)
        return jnp.zeros(self.shape[0], terms.dtype).at[rows].add(terms, mode="drop")


def read_matrix(matrix: Any, name: str, dtype: Any) -> Any:
    if hasattr(matrix, "tocoo") and matrix.ndim == 2:
        listed = matrix.tocoo()
        places = np.stack([listed.row, listed.col], axis=1).astype(np.int32)
        return _Triplets(_entries(listed.data, name, dtype), places, listed.shape)
    if hasattr(matrix, "nse"):
        with jax.ensure_compile_time_eval():
            listed = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if not hasattr(listed, "n_sparse") or (listed.ndim, listed.n_sparse) != (2, 2):
            raise TypeError(f"{name} must be a BCOO or BCSR matrix with two sparse dimensions.")
        places = namespace(listed.indices).asarray(listed.indices)
        return _Triplets(_entries(listed.data, name, dtype), places, listed.shape)
    return _entries(matrix, name, dtype, in_place=True)


def _entries(values: Any, name: str, dtype: Any, *, in_place: bool = False) -> Array:
    array = number_array(values, name, in_place=in_place)
    return array.astype(np.result_type(dtype, np.complex64) if is_complex(array) else dtype)
