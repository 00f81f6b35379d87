"""The symbolic half of a sparse LDL': an order of elimination, and the tiles of its factor.

This runs on the host, once for each pattern. A tile is b consecutive rows of b consecutive columns.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

NARROW = 16  # a band of this mean width takes less than any other order would, in whole tiles
TILES = {4: 80, 8: 1000, 32: np.inf}  # each size, with the longest typical column that it suits


def fill_reducing_order(graph: Any) -> np.ndarray:
    """(n,) of a symmetric pattern with a diagonal: along a narrow band, or by minimum degree."""

    def mean_width(order: np.ndarray) -> float:
        place = np.argsort(order)
        first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
        return float(np.mean(place - first))

    banded = np.arange(graph.shape[0]), reverse_cuthill_mckee(graph, symmetric_mode=True)
    if mean_width(order := min(banded, key=mean_width)) <= NARROW:
        return order
    from scipy.sparse.linalg import spilu  # which is slow to import

    # SciPy gives SuperLU's order only with a factor, so this one drops all that it can.
    matrix = sparse.csc_matrix(graph * 1e-30 + sparse.eye_array(graph.shape[0]))
    options = {"SymmetricMode": True}
    found = spilu(
        matrix, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    )
    return np.argsort(found.perm_c)


class Schedule(NamedTuple):
    """The tiles of L by columns, each led by its diagonal one, and the products that they need."""

    rows: np.ndarray  # (tiles,)
    columns: np.ndarray  # (tiles,)
    diagonals: np.ndarray  # (tiles,) the one at the head of each one's column
    ends: np.ndarray  # (tiles,) of each one's products
    products: np.ndarray  # (products, 3) two tiles in an earlier column, and that column


class Elimination:
    """Of a `graph` in its own order, and then of a `border` of nodes that may touch any other.

    It is cheap to make, however much the factor fills in, so that it can be judged first.
    """

    def __init__(self, graph: Any, border: int, least_tile: int):
        parents = _elimination_tree(graph)
        order = _postorder(parents)
        self._parents = np.append(np.argsort(order), order.size)[parents[order]]
        self._later, self._border = sparse.triu(graph[order][:, order], 1, "csr"), border
        counts = np.array([len(rows) for _, rows in self._columns(1)], float) + 1
        counts = np.append(counts + border, np.arange(border, 0, -1))
        self.entries, self.work = int(counts.sum()), float(counts @ counts) / 2
        suited = (size for size, most in TILES.items() if 2 * self.work / self.entries <= most)
        self.tile = max(next(suited), least_tile)
        self.size = -(-(order.size + border) // self.tile) * self.tile
        self.place = np.append(np.argsort(order), np.arange(order.size, self.size))

    @property
    def numbers(self) -> int:
        """About how many a few factors take, and the making of their schedule."""
        return int(8 * (self.entries + self.size * self.tile) + 16 * self.work / self.tile**3)

    def _columns(self, tile: int) -> Iterator[tuple[int, set[int]]]:
        """Each column, with its tiles below the diagonal: its own and its children's."""
        labels, starts = (self._later.indices // tile).tolist(), self._later.indptr.tolist()
        waiting: dict[int, set[int]] = {}
        for j, parent in enumerate(self._parents.tolist()):
            rows = waiting.pop(j, None) or set()
            rows.update(labels[starts[j] : starts[j + 1]])
            rows.discard(j // tile)
            yield j, rows
            fewer, more = sorted((rows, waiting.get(parent, set())), key=len)
            more |= fewer
            waiting[parent] = more

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        """(tiles,) sorted: each one's column times their count, and its row."""
        tile, count, inner = self.tile, self.size // self.tile, self._parents.size
        leaves = (self._parents // tile > np.arange(inner) // tile).tolist()
        keys = [j // tile * count + i for j, rows in self._columns(tile) if leaves[j] for i in rows]
        every = np.arange(count)
        below = every[inner // tile :] if self._border else every[:0]
        border = (every[:, None] * count + below)[every[:, None] <= below]
        return np.unique(np.concatenate([np.array(keys, int), border, every * (count + 1)]))

    def slots(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Where the entries between these nodes are kept. Each tile is held as its transpose."""
        row, column = (f(self.place[i], self.place[j]) for f in (np.maximum, np.minimum))
        (row, across), (column, down) = divmod(row, self.tile), divmod(column, self.tile)
        tile = np.searchsorted(self._keys, column * (self.size // self.tile) + row)
        return ((tile * self.tile + down) * self.tile + across).astype(np.int32)

    @functools.cached_property
    def schedule(self) -> Schedule:
        keys, count = self._keys, self.size // self.tile
        columns, rows = divmod(keys, count)
        # Each tile below the diagonal meets itself, and those under it in its column.
        meetings = (np.searchsorted(columns, columns, "right") - np.arange(keys.size)) * (
            rows > columns
        )
        upper = np.repeat(np.arange(keys.size), meetings)
        lower = upper + np.arange(upper.size) - (np.cumsum(meetings) - meetings)[upper]
        wanted = rows[upper] * count + rows[lower]
        target = np.searchsorted(keys, wanted)
        kept = np.flatnonzero(keys[target] == wanted)  # any other product is 0
        kept = kept[np.argsort(target[kept], kind="stable")]
        products = np.stack([upper[kept], lower[kept], columns[upper[kept]]], axis=1)
        ends = np.cumsum(np.bincount(target[kept], minlength=keys.size))
        products = np.pad(products, ((0, 1), (0, 0)))  # so that it is never empty
        parts = rows, columns, np.searchsorted(columns, columns), ends, products
        return Schedule(*(part.astype(np.int32) for part in parts))


def _elimination_tree(graph: Any) -> np.ndarray:
    """(n,) each column's parent, or n for a root, by Liu's method."""
    earlier, n = sparse.tril(graph, -1, "csr"), graph.shape[0]
    nodes, starts = earlier.indices.tolist(), earlier.indptr.tolist()
    parents, ancestors = [n] * n, [n] * n
    for i in range(n):
        for j in nodes[starts[i] : starts[i + 1]]:
            while j < i:
                above, ancestors[j] = ancestors[j], i
                if above == n:
                    parents[j] = i
                j = above
    return np.array(parents)


def _postorder(parents: np.ndarray) -> np.ndarray:
    """(n,) the same fill, with each subtree in one run, so that neighbours share tiles."""
    n, above = parents.size, parents.tolist()
    sizes = [1] * (n + 1)
    for j in range(n):
        sizes[above[j]] += sizes[j]
    place, free = [0] * n, [0] * n + [n]
    for j in np.lexsort((-np.array(sizes[:n]), -parents)).tolist():  # the largest child comes last
        place[j] = free[j] = free[above[j]] - 1
        free[above[j]] -= sizes[j]
    return np.argsort(place)
