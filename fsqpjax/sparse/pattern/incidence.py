"""Boolean matrices on the host that say what depends on what. None stands for an empty one."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

Incidence = Any  # a `scipy.sparse.csr_array` of booleans, or None

MAX_ENTRIES = 3 * 10**7


class TooDense(Exception):
    """More entries than are worth following."""


def selected(on: Incidence, rows: np.ndarray) -> Incidence:
    """These `rows`, of any shape, in order. A row numbered -1 is empty."""
    if on is None:
        return None
    padded = sparse.csr_array(
        (on.data, on.indices, np.append(on.indptr, on.indptr[-1:])), (on.shape[0] + 1, on.shape[1])
    )
    _check(np.diff(padded.indptr)[rows].sum(dtype=np.int64))
    return padded[np.ravel(rows)]


def merged(targets: np.ndarray, count: int, on: Incidence = None) -> Incidence:
    """`count` rows, each the union of those of `on` that name it. By default `on` is diagonal."""
    targets = np.ravel(targets)
    (sources,) = np.nonzero(targets >= 0)
    entries = np.ones(sources.size, bool), (targets[sources], sources)
    incidence = sparse.csr_array(entries, (count, targets.size))
    return incidence if on is None else incidence @ on


def spread(
    on: Incidence, shape: Sequence[int], axes: Iterable[int], keep: bool = True
) -> Incidence:
    """The union along some `axes` of an array: for each of its entries if it is to `keep` them."""
    if on is None or not (axes := tuple(axes)):
        return on
    reduced = [1 if axis in axes else size for axis, size in enumerate(shape)]
    targets = np.broadcast_to(np.arange(math.prod(reduced)).reshape(reduced), shape)
    unions = merged(targets, math.prod(reduced), on)
    return selected(unions, targets) if keep else unions


def union(parts: Sequence[Incidence]) -> Incidence:
    present = list({id(part): part for part in parts if part is not None}.values())
    return functools.reduce(operator.add, present) if present else None


def gathered(parts: Sequence[Incidence], sizes: Sequence[int]) -> Incidence:
    """The rows of the `parts`, which have these `sizes`, one after another."""
    present = [part for part in parts if part is not None]
    if not present:
        return None
    _check(sum(part.nnz for part in present))
    pairs = zip(parts, sizes, strict=True)
    return sparse.vstack([whole(p, (size, present[0].shape[1])) for p, size in pairs], "csr")


def whole(on: Incidence, shape: tuple[int, int]) -> Any:
    return sparse.csr_array(shape, dtype=bool) if on is None else on


def _check(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise TooDense
