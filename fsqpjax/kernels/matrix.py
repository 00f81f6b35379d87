"""Matrices with a fixed pattern, and the operations that dense matrices share with them."""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tables = list[np.ndarray]  # each (longest, groups, 1); the place after the last stands for a 0

PADDED = 1.3  # times its entries: the largest that a table may be
_FIRST_AXIS = lax.GatherDimensionNumbers((), (0,), (0,))


def picked(vector: Array, places: np.ndarray) -> Array:
    """`vector[places]`, for places (..., 1) that are known to be in range."""
    if not vector.size:
        return jnp.zeros(places.shape[:-1], vector.dtype)
    if places.size and np.all(np.diff(places.ravel()) == 1):
        return lax.slice_in_dim(vector, places.flat[0], places.flat[-1] + 1).reshape(
            places.shape[:-1]
        )
    return lax.gather(vector, places, _FIRST_AXIS, (1,), mode="promise_in_bounds")


def added(vector: Array, places: np.ndarray, terms: Array) -> Array:
    """`vector.at[places].add(terms)`, likewise."""
    if not places.size:
        return vector
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter_add(vector, places, terms, numbers, mode="promise_in_bounds")


def stored(vector: Any) -> Array:
    """The same `vector`, or XLA would compute an entry afresh each time that it is picked."""
    return lax.optimization_barrier(vector) if isinstance(vector, Array) else jnp.asarray(vector)


def as_places(numbers: Any) -> np.ndarray:
    return np.ascontiguousarray(numbers, np.int32)[..., None]


class Groups:
    """Reduces the entries of a vector by group. Groups of like size share one padded table."""

    def __init__(self, labels: np.ndarray, count: int):
        order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels, minlength=count)
        starts, padded = np.cumsum(sizes) - sizes, np.append(order, labels.size)
        self.tables: Tables = []
        place, taken = np.full(count, np.count_nonzero(sizes)), 0
        for members in _classes(sizes):
            depth = np.arange(sizes[members].max())[:, None]
            slots = np.where(depth < sizes[members], starts[members] + depth, labels.size)
            self.tables.append(as_places(padded[slots]))
            place[members], taken = taken + np.arange(members.size), taken + members.size
        self.place = as_places(place)

    def through(self, places: np.ndarray, size: int) -> Tables:
        """For entries that lie at these `places` (entries,) of a vector of this `size`."""
        return [as_places(np.append(places, size)[table[..., 0]]) for table in self.tables]

    def reduced(self, entries: Array, reduction: Callable[..., Array]) -> Array:
        """(count,) Missing entries count as 0, so a maximum needs `entries` >= 0."""
        padded = jnp.pad(entries, (0, 1))
        return self._joined([reduction(picked(padded, t), 0) for t in self.tables], padded)

    def dot(self, left: Array, of_left: Tables, right: Array, of_right: Tables) -> Array:
        """(count,) sums of products. If `left` stays the same in a loop, XLA picks from it once."""
        left, right = jnp.pad(left, (0, 1)), stored(jnp.pad(right, (0, 1)))
        terms = (picked(left, i) * picked(right, j) for i, j in zip(of_left, of_right, strict=True))
        return self._joined([jnp.sum(table, 0) for table in terms], left)

    def _joined(self, parts: list[Array], like: Array) -> Array:
        """Each part is stored, since LLVM vectorises nothing that XLA fuses into a join."""
        parts = list(map(stored, parts))
        if parts and np.array_equal(self.place[:, 0], np.arange(sum(part.size for part in parts))):
            return jnp.concatenate(parts)
        return stored(picked(jnp.concatenate([*parts, jnp.zeros(1, like.dtype)]), self.place))


def _classes(sizes: np.ndarray) -> list[np.ndarray]:
    """The groups that are not empty, in classes that padding makes little larger."""
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    classes = []
    while order.size:
        waste = sizes[order[0]] * np.arange(1, order.size + 1) - PADDED * np.cumsum(sizes[order])
        count = np.count_nonzero(waste <= 256)
        classes.append(np.sort(order[:count]))
        order = order[count:]
    return sorted(classes, key=min)


class Pattern:
    """Where a matrix has entries. Patterns with the same entries are equal."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]):
        self.rows, self.columns, self.shape = rows.astype(int), columns.astype(int), shape
        self._key = shape, hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest()
        self.places = as_places(rows), as_places(columns)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    @functools.cached_property
    def groups(self) -> tuple[Groups, Groups]:
        """The entries by column and by row, which is along axis 0 and along axis 1."""
        return Groups(self.columns, self.shape[1]), Groups(self.rows, self.shape[0])

    @functools.cached_property
    def partners(self) -> tuple[Tables, Tables]:
        """For a product along each axis, where in the vector each entry finds its factor."""
        (m, n), (by_column, by_row) = self.shape, self.groups
        return by_column.through(self.rows, m), by_row.through(self.columns, n)

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """(n, 1) the places of a whole diagonal, in a pattern that is sorted by rows."""
        return as_places(np.flatnonzero(self.rows == self.columns))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    entries: Array  # (entries,)
    pattern: Pattern = field(metadata={"static": True})

    __array_ufunc__ = None  # so that a NumPy vector leaves the product to this class

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def __abs__(self) -> "Sparse":
        return Sparse(jnp.abs(self.entries), self.pattern)

    def __sub__(self, other: "Sparse") -> "Sparse":
        return Sparse(self.entries - other.entries, self.pattern)

    def __matmul__(self, vector: Any) -> Array:
        return self._along(1, vector)

    def __rmatmul__(self, vector: Any) -> Array:
        return self._along(0, vector)

    @functools.partial(jax.jit, static_argnums=1)  # so that it is traced and compiled once
    def _along(self, axis: int, vector: Any) -> Array:
        groups = self.pattern.groups[axis]
        return groups.dot(self.entries, groups.tables, vector, self.pattern.partners[axis])


Matrix = Any  # an array (m, n) or a `Sparse`; a Hessian may also be an `Operator`


def entries(matrix: Matrix) -> Array:
    """What a matrix stores. `by_row` and `by_column` lay vectors out to match."""
    return matrix.entries if isinstance(matrix, Sparse) else matrix


def with_entries(matrix: Matrix, new: Array) -> Matrix:
    return Sparse(new, matrix.pattern) if isinstance(matrix, Sparse) else new


def by_row(matrix: Matrix, vector: Any) -> Array:
    """Each entry's row's element of `vector` (m,)."""
    if isinstance(matrix, Sparse):
        return picked(stored(vector), matrix.pattern.places[0])
    return vector[:, None]


def by_column(matrix: Matrix, vector: Any) -> Array:
    """Each entry's column's element of `vector` (n,)."""
    if isinstance(matrix, Sparse):
        return picked(stored(vector), matrix.pattern.places[1])
    return vector[None]


def largest(matrix: Matrix, values: Array, axis: int) -> Array:
    """The maximum along an `axis` of non-negative or boolean `values`, one for each entry."""
    reduction: Any = jnp.any if values.dtype == bool else jnp.max
    if isinstance(matrix, Sparse):
        return matrix.pattern.groups[axis].reduced(values, reduction)
    return reduction(values, axis=axis)


def scaled(matrix: Matrix, rows: Any = None, columns: Any = None) -> Matrix:
    """With its rows multiplied by `rows` (m,), and its columns by `columns` (n,)."""
    sides = (by_row, rows), (by_column, columns)
    factors = [spread(matrix, vector) for spread, vector in sides if vector is not None]
    return with_entries(matrix, entries(matrix) * math.prod(factors[1:], start=factors[0]))


def squared(matrix: Matrix) -> Matrix:
    return with_entries(matrix, entries(matrix) ** 2)


def diagonal_of(matrix: Matrix) -> Array:
    if isinstance(matrix, Operator):
        return matrix.diagonal
    if isinstance(matrix, Sparse):
        return picked(matrix.entries, matrix.pattern.diagonal)
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


@dataclass(frozen=True)
class Operator:
    """A symmetric matrix that is too full to keep."""

    product: Callable[[Array], Array]
    diagonal: Array  # (n,) an estimate

    def __matmul__(self, vector: Array) -> Array:
        return self.product(vector)

    __rmatmul__ = __matmul__

    def __abs__(self) -> "Operator":
        """Less than the true one, so that no more than the true rounding is excused."""
        return Operator(lambda vector: jnp.abs(self.diagonal) * vector, jnp.abs(self.diagonal))
