"""The regularised KKT equations of a sparse QP (survey, A.3), in the variables z = (d, γ):

    H z + A'y = top,    A z - y / weight = bottom

The factor has no pivoting, so two things keep its pivots sound. Each short row moves a little of
its weight into H, as a multiple of aa', so that a variable with no curvature has a pivot all the
same. And each row is eliminated after its variables, so that it needs next to no regularisation.

On a mesh or a network that fills the factor far more. There float64 takes the *bare* matrix in any
order, and regularises both its blocks by about the root of the rounding unit. Refinement removes
that.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from fsqpjax.kernels import ldl
from fsqpjax.kernels.elimination import Elimination, fill_reducing_order
from fsqpjax.kernels.matrix import (
    Pattern,
    Sparse,
    added,
    as_places,
    by_row,
    diagonal_of,
    picked,
    squared,
)
from fsqpjax.kernels.numerics import epsilon, ratio, where

COSTLY = 500  # multiplications for each node; with fewer, a factor costs less than its solves


def is_long(counts: np.ndarray, length: int) -> np.ndarray:
    """A row or column this full would fill the factor more than any mesh does."""
    return counts > max(32, 2 * length**0.5)


class Kinds(NamedTuple):
    """What the plan must know beside the patterns."""

    tilted: np.ndarray  # (m,) the rows that may involve γ
    equality: np.ndarray  # (m,)
    fixed: np.ndarray  # (n,) variables that the bounds are known to hold, and the factor leaves out
    memory: int  # vectors in each of a limited-memory Hessian's two sums
    least_tile: int
    precise: bool  # the dtype is float64


class Ordering:
    """The host's plan. Its nodes are d, γ, the rows, and then the Hessian's vectors."""

    def __init__(self, jacobian: Pattern, hessian: Pattern, kinds: Kinds):
        (m, n), self.hessian, self.kinds = jacobian.shape, hessian, kinds
        self.tilted = np.flatnonzero(kinds.tilted)
        self.rows = Pattern(
            np.append(jacobian.rows, self.tilted),
            np.append(jacobian.columns, np.full(self.tilted.size, n)),
            (m, n + 1),
        )
        lengths = np.bincount(jacobian.rows, minlength=m)
        self.is_long = is_long(lengths, n)

        self.moves = np.append(~kinds.fixed, True)
        short = _boolean(jacobian, ~self.is_long[jacobian.rows] & self.moves[jacobian.columns])
        self.bends = self.moves[hessian.rows] & self.moves[hessian.columns]
        curved = _boolean(hessian, self.bends | (hessian.rows == hessian.columns))
        joined = sparse.csr_array(short.T @ short + curved)
        long = is_long(np.diff(joined.indptr), n)
        long[np.argmin(np.diff(joined.indptr))] = False  # some must be left to order
        variables, rows = np.flatnonzero(~long), np.flatnonzero(~self.is_long)
        short, identity = short[rows][:, variables], sparse.eye_array(rows.size, dtype=bool)
        vectors = n + 1 + m + np.arange(2 * kinds.memory)
        border = np.r_[np.flatnonzero(long), n + 1 + np.flatnonzero(self.is_long), vectors, n]

        def whole(graph: Any) -> Any:
            own = graph[variables][:, variables]
            return sparse.block_array([[own, short.T], [short, identity]], format="csr")

        def planned(graph: Any, order: np.ndarray) -> tuple[Elimination, np.ndarray]:
            turns = np.argsort(np.append(np.append(variables, n + 1 + rows)[order], border))
            return Elimination(graph[order][:, order], border.size, kinds.least_tile), turns

        turn = np.argsort(fill_reducing_order(joined[variables][:, variables]))
        last, (within, columns) = np.zeros(rows.size, int), short.nonzero()
        np.maximum.at(last, within, turn[columns])
        best = planned(whole(joined), np.argsort(np.append(turn, last), kind="stable"))
        self.is_bare = False
        if kinds.precise and short.nnz and best[0].work > COSTLY * (n + m):
            bare = planned(graph := whole(curved), fill_reducing_order(graph))
            self.is_bare = 2 * bare[0].work < best[0].work
            best = bare if self.is_bare else best
        self.elimination, self.turns = best
        self.is_squared = ~self.is_long & (not self.is_bare)
        self.pairs = int(np.sum((lengths * self.is_squared + 1) ** 2)) // 2

    @property
    def numbers(self) -> int:
        """About how many a solve holds at once."""
        return self.elimination.numbers + 6 * self.pairs

    @property
    def work(self) -> float:
        """Multiplications in one factorisation."""
        return self.elimination.work + self.pairs

    @functools.cached_property
    def tables(self) -> "_Tables":
        return _Tables(self)


def _boolean(pattern: Pattern, kept: Any) -> Any:
    rows, columns = pattern.rows[kept], pattern.columns[kept]
    return sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), pattern.shape)


class _Tables:
    """Where in the tiles each term of the matrix goes."""

    def __init__(self, plan: Ordering):
        rows, hessian, elimination, turns = plan.rows, plan.hessian, plan.elimination, plan.turns
        (m, size), vectors = rows.shape, np.arange(2 * plan.kinds.memory)

        def slots(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return as_places(elimination.slots(turns[i], turns[j]))

        def pairs(chosen: np.ndarray) -> tuple[np.ndarray, ...]:
            """The entries that meet in the `chosen` rows (m,), and the slots of their products."""
            own = np.flatnonzero((chosen & plan.is_squared)[rows.rows] & plan.moves[rows.columns])
            member = sparse.csr_array(
                (np.ones(own.size, bool), (own, rows.rows[own])), (rows.rows.size, m)
            )
            left, right = sparse.tril(member @ member.T).nonzero()
            return as_places(left), as_places(right), slots(rows.columns[left], rows.columns[right])

        self.equalities, self.others = pairs(plan.kinds.equality), pairs(~plan.kinds.equality)
        lower = np.flatnonzero((hessian.rows >= hessian.columns) & plan.bends)
        self.lower, self.hessian = (
            as_places(lower),
            slots(hessian.rows[lower], hessian.columns[lower]),
        )
        moving = np.flatnonzero(plan.moves[rows.columns])
        self.moving, self.rows = (
            as_places(moving),
            slots(size + rows.rows[moving], rows.columns[moving]),
        )
        self.vectors = slots(size + m + vectors[:, None], np.arange(size - 1))
        spare = np.arange(turns.size, elimination.size)  # they fill up the last tile
        nodes = np.append(turns, spare)
        self.diagonal = as_places(elimination.slots(nodes, nodes))
        self.place = as_places(elimination.place[turns[: size + m]])
        self.order = as_places(np.argsort(elimination.place[nodes]))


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
    factor: ldl.LDL
    gain: Array  # (m,) from a row's right side to its node's, and from that node to y
    direct: Array  # (m,) from its right side to y
    definite: Array  # H + A'WA is, by the inertia


def of_equalities(plan: Ordering, a: Sparse, moved: Array | None = None) -> Array | None:
    """The tiles of any aa' of theirs, times the weight that has `moved` (m,), which is mostly 1."""
    pairs = plan.tables.equalities
    return _with_squares(_no_tiles(plan, a), pairs, a, moved) if pairs[0].size else None


def _no_tiles(plan: Ordering, like: Sparse) -> Array:
    return jnp.zeros(
        plan.elimination.schedule.rows.size * plan.elimination.tile**2, like.entries.dtype
    )


def _with_squares(tiles: Array, pairs: tuple[np.ndarray, ...], a: Sparse, moved: Any) -> Array:
    left, right, slots = pairs
    weighted = a.entries if moved is None else a.entries * by_row(a, moved)
    return added(tiles, slots, picked(weighted, left) * picked(a.entries, right))


def factorise(
    plan: Ordering, hessian: HessianTerms, extra: Array, a: Sparse, weight: Array, base: Any
) -> Factors:
    """For the rows `a` (m, n + 1) with their `weight` (m,), and an `extra` diagonal (n + 1,).

    The `base` is what `of_equalities` gives for those rows.
    """
    tables, memory, (m, size) = plan.tables, plan.kinds.memory, a.shape
    # The regularisation of any other row must outweigh the rounding in its pivot.
    eps, extra = epsilon(weight), extra + jnp.pad(hessian.diagonal, (0, 1))
    most: Any = eps**-0.65
    if plan.is_bare:
        curvature = jnp.abs(diagonal_of(hessian.matrix) + extra[:-1]) + eps**0.5
        most = jnp.minimum(most, eps**-0.9 / (squared(a) @ jnp.pad(1 / curvature, (0, 1))))
    weight = where(plan.is_squared, weight, jnp.minimum(weight, most))
    moved = where(plan.is_squared, jnp.minimum(weight / 2, 1.0), 0.0)
    left = weight - moved
    root = jnp.sqrt(left / (1 + left))

    tiles = _no_tiles(plan, a)
    if base is not None:
        usual = jnp.all((moved == 1) | ~plan.kinds.equality | plan.is_long)
        tiles = lax.cond(usual, lambda: base, lambda: of_equalities(plan, a, moved))
    tiles = _with_squares(tiles, tables.others, a, moved)
    tiles = added(tiles, tables.hessian, picked(hessian.matrix.entries, tables.lower))
    tiles = added(tiles, tables.rows, picked(a.entries * by_row(a, root), tables.moving))
    if hessian.plus.size:
        tiles = added(tiles, tables.vectors, jnp.concatenate([hessian.plus, hessian.minus]))
    signs = np.where(np.arange(plan.elimination.size - size - m) < memory, -1, 1).astype(left.dtype)
    diagonal = jnp.concatenate([extra, -1 / (1 + left), signs])
    factor = ldl.factorised(plan.elimination, added(tiles, tables.diagonal, diagonal))

    definite = (jnp.sum(factor.pivots < 0) == m + memory) & jnp.isfinite(jnp.sum(1 / factor.pivots))
    whole = ratio(weight, left)
    return Factors(factor, root * whole, moved * whole, definite)


def solve(plan: Ordering, factors: Factors, top: Array, bottom: Array) -> tuple[Array, Array]:
    """z (n + 1,) and y (m,)."""
    rest = jnp.zeros(plan.elimination.size - top.size - bottom.size, top.dtype)
    right = picked(jnp.concatenate([top, factors.gain * bottom, rest]), plan.tables.order)
    found = picked(ldl.solved(plan.elimination, factors.factor, right), plan.tables.place)
    return found[: top.size], factors.gain * found[top.size :] + factors.direct * bottom
