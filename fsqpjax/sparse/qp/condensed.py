"""The regularised KKT equations of a sparse QP (survey, A.3), in the variables z = (d, γ):

    H z + A'y = top,    A z - y / weight = bottom

Short rows are condensed into H + A'WA, a band once it is ordered. Long rows and columns, and the
vectors of a limited-memory H, form a border that is solved by its Schur complement (A.4.2).
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fsqpjax.kernels.cholesky import inverse_cholesky
from fsqpjax.kernels.matrix import Groups, Pattern, Sparse, as_places, by_row, picked
from fsqpjax.kernels.numerics import where
from fsqpjax.sparse.qp.banded import Band


def is_long(counts: np.ndarray, length: int) -> np.ndarray:
    """A row or column this full would widen the band more than any mesh does."""
    return counts > max(32, 2 * length**0.5)


class Ordering:
    """The host's plan for the equations. It is cheap to make, so that it can be judged first."""

    def __init__(self, jacobian: Pattern, tilted: np.ndarray, hessian: Pattern):
        (m, n), self.hessian = jacobian.shape, hessian
        self.tilted = np.flatnonzero(tilted)
        self.rows = Pattern(
            np.append(jacobian.rows, self.tilted),
            np.append(jacobian.columns, np.full(self.tilted.size, n)),
            (m, n + 1),
        )
        self.is_long = is_long(np.bincount(jacobian.rows, minlength=m), n)
        self.short = np.flatnonzero(~self.is_long[self.rows.rows])  # entries
        self.pairs = int(np.sum(np.bincount(self.rows.rows[self.short]) ** 2)) // 2

        short = _boolean(jacobian, ~self.is_long[jacobian.rows])
        graph = sparse.csr_array(short.T @ short + _boolean(hessian, slice(None)))
        long = is_long(np.diff(graph.indptr), n)
        long[np.argmin(np.diff(graph.indptr))] = False  # the band may not be empty
        inner = np.flatnonzero(~long)
        order, width = _narrowest(graph[inner][:, inner])
        self.band, self.inner = Band(inner.size, width), inner[order]
        self.outer = np.append(np.flatnonzero(long), n)

    @property
    def border(self) -> int:
        return self.outer.size + int(self.is_long.sum())

    @property
    def numbers(self) -> int:
        """About how many a solve holds at once."""
        kept = int(np.prod(self.band.shape)) + (self.band.padded + self.border) * self.border
        return 8 * kept + 6 * self.pairs

    @property
    def work(self) -> float:
        """Multiplications in one factorisation."""
        return self.band.order * (self.band.width + self.border) ** 2 + self.border**3 + self.pairs

    @functools.cached_property
    def tables(self) -> "_Tables":
        return _Tables(self)


def _boolean(pattern: Pattern, kept: Any) -> Any:
    rows, columns = pattern.rows[kept], pattern.columns[kept]
    return sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), pattern.shape)


def _narrowest(graph: Any) -> tuple[np.ndarray, int]:
    """The user's order or the reverse Cuthill-McKee one, either with a few sweeps to tighten it."""
    edges, candidates = graph.tocoo(), []
    for order in np.arange(graph.shape[0]), reverse_cuthill_mckee(graph, symmetric_mode=True):
        for _ in range(4):
            place = np.argsort(order)
            candidates.append((int(np.max(place[edges.row] - place[edges.col])), order))
            ends = (
                f.reduceat(place[graph.indices], graph.indptr[:-1])
                for f in (np.minimum, np.maximum)
            )
            order = np.lexsort((place, np.add(*ends)))
    width, order = min(candidates, key=lambda candidate: candidate[0])
    return order, width


class _Tables:
    """Where each term of H + A'WA goes: in the band, beside it, or in the corner."""

    def __init__(self, plan: Ordering):
        rows, band, k = plan.rows, plan.band, plan.outer.size
        size, short = rows.shape[1], plan.short[np.argsort(rows.rows[plan.short], kind="stable")]
        order = np.concatenate([plan.inner, np.full(band.padded - band.order, size), plan.outer])
        place = np.zeros(size + 1, int)
        place[order] = np.arange(order.size)
        self.order, self.place = as_places(order), as_places(place[:size])

        def wanted(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return (i >= j) | (j >= band.padded) & (i >= band.padded)

        member = sparse.csr_array(
            (np.ones(short.size, bool), (np.arange(short.size), rows.rows[short])),
            (short.size, rows.shape[0]),
        )
        left, right = (short[side] for side in (member @ member.T).nonzero())
        kept = wanted(place[rows.columns[left]], place[rows.columns[right]])
        left, right = left[kept], right[kept]
        curved = np.flatnonzero(wanted(place[plan.hessian.rows], place[plan.hessian.columns]))

        diagonal, in_band = np.arange(order.size), int(np.prod(band.shape))
        i = np.concatenate([place[rows.columns[left]], place[plan.hessian.rows[curved]], diagonal])
        j = np.concatenate(
            [place[rows.columns[right]], place[plan.hessian.columns[curved]], diagonal]
        )
        slots = np.where(i < band.padded, band.place(i, j), in_band + j * k + i - band.padded)
        self.terms = Groups(slots, in_band + order.size * k)
        # Each term is an entry of A or 1, times an entry of WA, H or the diagonal.
        in_a, in_both = rows.rows.size, rows.rows.size + plan.hessian.rows.size
        left = np.pad(left, (0, slots.size - left.size), constant_values=in_a)
        right = np.concatenate([right, in_a + curved, in_both + order])
        self.left = self.terms.through(left, in_a + 1)
        self.right = self.terms.through(right, in_both + size + 1)

        long = np.flatnonzero(plan.is_long)
        number, entries = np.cumsum(plan.is_long) - 1, np.flatnonzero(plan.is_long[rows.rows])
        table = np.full((long.size, order.size), rows.rows.size)
        table[number[rows.rows[entries]], place[rows.columns[entries]]] = entries
        self.long, self.long_entries = as_places(long), as_places(table)
        self.long_number = as_places(np.where(plan.is_long, number, 0))


class HessianTerms(NamedTuple):
    """`matrix` + diag(`diagonal`) + `plus`'`plus` - `minus`'`minus`."""

    matrix: Sparse  # (n, n)
    diagonal: Array  # (n,)
    plus: Array  # (k, n)
    minus: Array  # (k, n)

    @staticmethod
    def of(diagonal: Array, matrix: Sparse | None = None) -> "HessianTerms":
        numbers, none = np.arange(diagonal.size), jnp.zeros((0, diagonal.size), diagonal.dtype)
        if matrix is None:
            matrix = Sparse(
                jnp.zeros_like(diagonal), Pattern(numbers, numbers, (numbers.size,) * 2)
            )
        return HessianTerms(matrix, diagonal, none, none)

    def times(self, d: Array) -> Array:
        product = self.matrix @ d + self.diagonal * d
        if not self.plus.size:
            return product
        return product + (self.plus @ d) @ self.plus - (self.minus @ d) @ self.minus


class Factors(NamedTuple):
    band: Array
    border: Array  # (r + c, padded) L⁻¹ times each of the border's r rows and c columns
    of_rows: Array  # (r, r) the inverse Cholesky factor of the rows' negated Schur complement
    coupling: Array  # (r, c)
    of_columns: Array  # (c, c) likewise for the columns, once the rows are eliminated

    @property
    def definite(self) -> Array:
        """Whether H + A'WA is. Any NaN in the band has spread to the corner."""
        return jnp.isfinite(jnp.sum(self.of_columns))


def factorise(
    plan: Ordering, hessian: HessianTerms, extra: Array, a: Sparse, weight: Array
) -> Factors:
    """For the rows `a` (m, n + 1) with their `weight` (m,), and an `extra` diagonal (n + 1,)."""
    tables, band, k = plan.tables, plan.band, plan.outer.size
    diagonal = jnp.append(extra + jnp.pad(hessian.diagonal, (0, 1)), jnp.ones(1, extra.dtype))
    varying = jnp.concatenate([a.entries * by_row(a, weight), hessian.matrix.entries, diagonal])
    fixed = jnp.pad(a.entries, (0, 1), constant_values=1)
    terms = tables.terms.dot(fixed, tables.left, varying, tables.right)
    inner, outer = jnp.split(terms, [int(np.prod(band.shape))])
    outer = outer.reshape(-1, k)

    def ordered(vectors: Array) -> Array:
        return jnp.pad(vectors, ((0, 0), (0, 2)))[:, tables.order[:, 0]]

    rows = picked(jnp.pad(a.entries, (0, 1)), tables.long_entries)
    rows *= jnp.sqrt(picked(weight, tables.long))[:, None]
    if hessian.plus.size:
        rows, minus = jnp.concatenate([rows, ordered(hessian.plus)]), ordered(hessian.minus)
        beside = jnp.concatenate(
            [minus[:, band.padded :], jnp.eye(len(minus), dtype=rows.dtype)], 1
        )
        outer = jnp.concatenate([jnp.concatenate([outer, minus.T], axis=1), beside])
        rows = jnp.pad(rows, ((0, 0), (0, len(minus))))

    r, factor = len(rows), band.cholesky(inner.reshape(band.shape))
    border = jnp.concatenate([rows.T, outer], axis=1)
    solved = band.solve(factor, border[: band.padded], transposed=False).T
    gram, corner = solved @ solved.T, border[band.padded :]
    of_rows = inverse_cholesky(gram[:r, :r] + jnp.eye(r, dtype=gram.dtype)) if r else gram[:0, :0]
    coupling = of_rows.T @ (corner - gram[r:])[:, :r].T
    of_columns = inverse_cholesky((corner - gram[r:])[:, r:] + coupling.T @ coupling)
    return Factors(factor, solved, of_rows, coupling, of_columns)


def solve(
    plan: Ordering, factors: Factors, a: Sparse, weight: Array, top: Array, bottom: Array
) -> tuple[Array, Array]:
    """z (n + 1,) and y (m,)."""
    tables, band, (r, c) = plan.tables, plan.band, factors.coupling.shape
    top = picked(jnp.pad(top + where(plan.is_long, 0.0, weight * bottom) @ a, (0, 1)), tables.order)
    inner = band.solve(factors.band, top[: band.padded], transposed=False)
    rows, columns = picked(jnp.sqrt(weight) * bottom, tables.long), top[band.padded :]
    border = jnp.concatenate(
        [jnp.pad(rows, (0, r - rows.size)), jnp.pad(columns, (0, c - columns.size))]
    )
    border -= factors.border @ inner

    rows = border[:r] @ factors.of_rows
    columns = factors.of_columns @ ((border[r:] + rows @ factors.coupling) @ factors.of_columns)
    rows = factors.of_rows @ (factors.coupling @ columns - rows)
    inner -= jnp.concatenate([rows, columns]) @ factors.border
    inner = band.solve(factors.band, inner, transposed=True)
    z = picked(jnp.concatenate([inner, columns]), tables.place)
    of_long = jnp.sqrt(weight) * picked(rows, tables.long_number)
    return z, where(plan.is_long, of_long, weight * (a @ z - bottom))
